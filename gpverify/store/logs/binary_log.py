"""The log of bulk simulations, which may be millions: 8 bytes a number and 1 for a status.

The file is a sequence of frames, one for each entry. All numbers are little-endian.

| part | holds |
|---|---|
| header | "GPVB"; as uint32 the rows n, the score columns m and the bytes of the notes |
| checks | as uint32 the CRC-32 of the header, and that of the body |
| body | points `(n, d)` and scores `(n, m)` as float64, status `(n,)` as uint8, then the notes |

The notes are a JSON object, or nothing. It may have "columns" (else they are those of the frame
before), "messages" (for each text, the positions that have it) and "replaces".
"""

import json
import os
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO
from zlib import crc32

import numpy as np
import torch

from gpverify.data.samples import Samples
from gpverify.errors import InputError
from gpverify.stl.clauses import Column
from gpverify.store.folder import BINARY_LOG
from gpverify.store.logs.sample_log import Entry, SampleLog

_MAGIC = b"GPVB"
_HEADER, _CHECKS = struct.Struct("<4sIII"), struct.Struct("<II")
_HEAD = _HEADER.size + _CHECKS.size


class BinaryLog(SampleLog):
    """scores.bin. It is read a frame at a time, so it never has to fit in memory."""

    FILE = BINARY_LOG
    _written: tuple[int, tuple[Column, ...]] | None = None  # the last frame's end and columns

    def _encode(self, entry: Entry) -> bytes:
        samples, size = entry.samples, self.counts.size
        notes: dict[str, Any] = {}
        if not size or self._written != (size, samples.columns):
            notes["columns"] = samples.columns
        if any(samples.messages):
            positions: dict[str, list[int]] = {}
            for position, message in enumerate(samples.messages):
                if message:
                    positions.setdefault(message, []).append(position)
            notes["messages"] = positions
        if entry.replaces:
            notes["replaces"] = entry.replaces
        text = json.dumps(notes, separators=(",", ":")).encode() if notes else b""
        arrays = ((samples.points, "<f8"), (samples.scores, "<f8"), (samples.status, "u1"))
        parts = [values.numpy().astype(kind, copy=False).tobytes() for values, kind in arrays]
        body = b"".join([*parts, text])
        header = _HEADER.pack(_MAGIC, len(samples), len(samples.columns), len(text))
        self._written = (size + _HEAD + len(body), samples.columns)
        return header + _CHECKS.pack(crc32(header), crc32(body)) + body

    def _decode(self) -> Iterator[tuple[Entry, int]]:
        columns: tuple[Column, ...] = ()
        dimension, end = self.dimension, 0
        with self.path.open("rb") as file:
            while len(head := file.read(_HEAD)) == _HEAD:
                magic, count, width, noted = _HEADER.unpack_from(head)
                header_check, body_check = _CHECKS.unpack_from(head, _HEADER.size)
                if magic != _MAGIC or crc32(head[: _HEADER.size]) != header_check:
                    self._require_last(file, end)
                    return
                numbers = count * (dimension + width)
                size = 8 * numbers + count + noted
                body = file.read(size)
                if len(body) < size:
                    return
                if crc32(body) != body_check:
                    self._require_last(file, end)
                    return
                notes = json.loads(body[-noted:]) if noted else {}
                columns = tuple(Column(*column) for column in notes.get("columns", columns))
                messages = [""] * count
                for message, positions in notes.get("messages", {}).items():
                    for position in positions:
                        messages[position] = message
                values = torch.from_numpy(np.frombuffer(body, "<f8", numbers).astype(np.float64))
                status = np.frombuffer(body, "u1", count, 8 * numbers).astype(np.int64)
                samples = Samples(
                    values[: count * dimension].view(count, dimension),
                    values[count * dimension :].view(count, width),
                    torch.from_numpy(status),
                    columns,
                    tuple(messages),
                )
                end += _HEAD + size
                yield Entry(samples, tuple(notes.get("replaces", ()))), end

    def _require_last(self, file: BinaryIO, start: int) -> None:
        """A frame that fails its check is torn only if nothing follows but a power cut's zeros."""
        if any(chunk.strip(b"\0") for chunk in iter(lambda: file.read(2**20), b"")):
            raise InputError(
                f"{self.path} is damaged after byte {start} of {file.seek(0, os.SEEK_END)}: put "
                f"back a copy, or cut it to {start} bytes to simulate the rest again"
            )


class BulkLog(BinaryLog):
    """The simulations of a run's certificate and estimate. A table would treble their size."""

    def complete_table(self) -> bool:
        return True
