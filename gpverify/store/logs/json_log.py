"""The log of a search, whose simulations are few and costly: a line of JSON for each entry."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from gpverify.data.samples import STATUS_WORDS, Samples
from gpverify.errors import InputError
from gpverify.stl.clauses import Column
from gpverify.store.folder import JSON_LOG
from gpverify.store.logs.sample_log import Entry, SampleLog


class JsonLog(SampleLog):
    """scores.jsonl, which people and other programs can read too."""

    FILE = JSON_LOG

    def _encode(self, entry: Entry) -> bytes:
        samples = entry.samples
        status = [STATUS_WORDS[code] for code in samples.status.tolist()]
        rows = zip(samples.scores.tolist(), status, strict=True)
        line: dict[str, Any] = {
            "points": samples.points.tolist(),
            "status": status,
            "columns": samples.columns,
            "scores": [row if word == "ok" else None for row, word in rows],
        }
        if any(samples.messages):
            line["messages"] = samples.messages
        if entry.replaces:
            line["replaces"] = entry.replaces
        return json.dumps(line, separators=(",", ":")).encode() + b"\n"

    def _decode(self) -> Iterator[tuple[Entry, int]]:
        end = 0
        with self.path.open("rb") as file:
            for number, line in enumerate(file, 1):
                if not line.endswith(b"\n"):
                    return
                try:
                    entry = _entry(json.loads(line), self.dimension)
                except (ValueError, KeyError, TypeError):
                    raise InputError(
                        f"{self.path}, line {number}, is damaged: put back a copy of the file, "
                        "or delete that line to do without its simulations"
                    ) from None
                end += len(line)
                yield entry, end


def _entry(line: dict[str, Any], dimension: int) -> Entry:
    columns = tuple(Column(*column) for column in line["columns"])
    status = np.array([STATUS_WORDS.index(word) for word in line["status"]], dtype=np.int64)
    rows = zip(line["scores"], line["status"], strict=True)
    filled = [row if word == "ok" else [math.nan] * len(columns) for row, word in rows]
    points, scores = (np.array(values, dtype=np.float64) for values in (line["points"], filled))
    count = len(status)
    messages = tuple(line.get("messages") or [""] * count)
    replaces = tuple(map(int, line.get("replaces", ())))
    sizes = (points.shape, scores.shape, len(messages), len(replaces) or count)
    if sizes != ((count, dimension), (count, len(columns)), count, count):
        raise ValueError("a row has the wrong length")
    points_, scores_, status_ = map(torch.from_numpy, (points, scores, status))
    return Entry(Samples(points_, scores_, status_, columns, messages), replaces)
