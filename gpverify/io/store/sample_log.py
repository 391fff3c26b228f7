"""Simulations on disk: a journal that gpverify reads, and a table of it that people read.

A journal line holds simulations that finished together, and counts once its line end is
written. The table is derived from the journal, so whatever happens to it loses nothing.
"""

import json
import math
import os
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from gpverify.errors import InputError
from gpverify.execution import Notify
from gpverify.io.store.folder import JOURNAL, TABLE, free_name
from gpverify.io.tables.cells import csv_line
from gpverify.samples import OVERALL, Column, Samples, Status

STATUS_WORDS = [status.name.lower() for status in Status]

_CODES = {word: code for code, word in enumerate(STATUS_WORDS)}
_UNSCORED = {"diverged": -math.inf, "error": math.nan}

Entry = dict[str, Any]


class SampleLog:
    """The append-only simulations of one folder. Reading needs no lock and changes nothing.

    Args:
        names: The parameters' names.
        sync_every: Least seconds between two fsyncs. Every line reaches the operating system at
            once, so this only bounds what a power cut can take.
    """

    def __init__(self, directory: Path, names: Iterable[str], *, sync_every: float = 0.0) -> None:
        self.journal, self.table = directory / JOURNAL, directory / TABLE
        self._names = tuple(names)
        self._requirements: tuple[str, ...] = ()
        self._sync_every, self._synced = sync_every, -math.inf

    def pieces(self, device: torch.device) -> Iterator[Samples]:
        """The simulations in the order and groups in which they were appended."""
        for entry in self._entries():
            columns = tuple(Column(*column) for column in entry["columns"])
            rows = [row or [math.nan] * len(columns) for row in entry["scores"]]
            yield Samples(
                torch.tensor(entry["points"], dtype=torch.float64, device=device),
                torch.tensor(rows, dtype=torch.float64, device=device),
                torch.tensor([_CODES[word] for word in entry["status"]], device=device),
                columns,
                tuple(entry.get("messages") or [""] * len(rows)),
            )

    def read(self, device: torch.device) -> Samples:
        """All the simulations."""
        return Samples.concat([no_samples(len(self._names), device), *self.pieces(device)])

    def has_verdict(self) -> bool:
        """Whether any simulation ended in something other than an error."""
        return any(word != "error" for entry in self._entries() for word in entry["status"])

    def clear(self) -> None:
        """Forget every simulation."""
        self.table.unlink(missing_ok=True)
        self.journal.unlink(missing_ok=True)

    def recover(self, notify: Notify) -> None:
        """Drop torn last lines and make the table agree with the journal. Call before `append`."""
        self._requirements = next(filter(None, map(_requirements, self._entries())), ())
        self.journal.touch()
        _truncate(self.journal, _whole_lines(self.journal))
        if not self._complete_table():
            kept = self.table.rename(free_name(self.table, "edited"))
            self._complete_table()
            notify(
                f"{self.table} was changed by another program. Its changes are not used: it is "
                f"now {kept.name}, and {TABLE} was written again from {JOURNAL}."
            )

    def append(self, samples: Samples) -> None:
        """Store `samples`: all of them or, after a crash, none."""
        if not len(samples):
            return
        entry = _entry(samples)
        names, known = _requirements(entry), self._requirements
        if names and known and set(names) != set(known):
            raise InputError(
                "every simulation must score the same requirements, but the stored ones have "
                f"{list(known)} and a new one {list(names)}"
            )
        first_scores = bool(names) and not known
        if first_scores:  # only now is the header known, so the rows so far lack columns
            self.table.unlink(missing_ok=True)
        with self.journal.open("ab") as file:
            file.write(json.dumps(entry, separators=(",", ":")).encode() + b"\n")
            file.flush()
            if time.monotonic() - self._synced >= self._sync_every:
                os.fsync(file.fileno())
                self._synced = time.monotonic()
        self._requirements = known or names
        if self.table.exists():
            with self.table.open("ab") as file:
                file.write(self._rows(entry))
        else:
            self._complete_table()

    def require_journal(self) -> None:
        """Refuse a folder whose journal was deleted or left behind."""
        if not self.journal.exists():
            raise InputError(
                f"{self.journal} is missing, and it holds the simulations: put it back, or start "
                f"a new folder with ask and tell it the rows of {TABLE}"
            )

    def _entries(self) -> Iterator[Entry]:
        if self.table.exists():
            self.require_journal()
        if not self.journal.exists():
            return
        with self.journal.open("rb") as file:
            for number, line in enumerate(file, 1):
                if not line.endswith(b"\n"):
                    return
                try:
                    entry = json.loads(line)
                    _check(entry, len(self._names))
                except (ValueError, KeyError, TypeError):
                    raise InputError(
                        f"{self.journal}, line {number}, is damaged: put back a copy of the "
                        "file, or delete that line to do without its simulations"
                    ) from None
                yield entry

    def _complete_table(self) -> bool:
        """Append the rows that the table lacks. False, with no change, if it holds any others."""
        header = csv_line([*self._names, *self._columns(), "status"])
        texts = chain([header.encode()], map(self._rows, self._entries()))
        self.table.touch()
        left = whole = _whole_lines(self.table)
        lacking = b""
        with self.table.open("rb") as file:
            for text in texts:
                held = file.read(min(left, len(text)))
                left -= len(held)
                if not text.startswith(held):
                    return False
                if lacking := text[len(held) :]:
                    break
            file.seek(whole)
            if left or b"\r" in file.read():  # what follows the last line end is no torn line
                return False
        _truncate(self.table, whole)
        if lacking:
            with self.table.open("ab") as file:
                file.writelines(chain([lacking], texts))
        return True

    def _columns(self) -> list[str]:
        return [*(name for name in self._requirements if name != OVERALL), OVERALL]

    def _rows(self, entry: Entry) -> bytes:
        """The table's lines for one entry, built a column at a time for the sake of sweeps."""
        owners = [column[0] for column in entry["columns"]] or [OVERALL]
        rows = zip(entry["scores"], entry["status"], strict=True)
        filled = [row or [_UNSCORED[word]] * len(owners) for row, word in rows]
        scores = list(zip(*filled, strict=True))
        cells = [map(repr, values) for values in zip(*entry["points"], strict=True)]
        for name in self._columns():
            own = [values for values, owner in zip(scores, owners, strict=True) if owner == name]
            own = scores if name == OVERALL or not own else own
            cells.append(map(repr, own[0] if len(own) == 1 else map(min, *own)))
        lines = map(",".join, zip(*cells, entry["status"], strict=True))
        return ("\n".join(lines) + "\n").encode()


def no_samples(dimension: int, device: torch.device) -> Samples:
    """The empty set of simulations."""
    points = torch.empty((0, dimension), dtype=torch.float64, device=device)
    return Samples.unscored(points, Status.OK)


def _entry(samples: Samples) -> Entry:
    status = [STATUS_WORDS[code] for code in samples.status.tolist()]
    rows = zip(samples.scores.tolist(), status, strict=True)
    entry = {
        "points": samples.points.tolist(),
        "status": status,
        "columns": samples.columns,
        "scores": [row if word == "ok" else None for row, word in rows],
    }
    return entry | {"messages": samples.messages} if any(samples.messages) else entry


def _check(entry: Entry, dimension: int) -> None:
    rows = list(zip(entry["points"], entry["status"], entry["scores"], strict=True))
    width = len([Column(*column) for column in entry["columns"]])
    if not rows or any(
        len(point) != dimension or len(scores or ()) != (0 if _CODES[word] else width)
        for point, word, scores in rows
    ):
        raise ValueError("a row has the wrong length")


def _requirements(entry: Entry) -> tuple[str, ...]:
    """The requirements that `entry` scores; none unless one of its simulations has scores."""
    if "ok" not in entry["status"]:
        return ()
    return tuple(dict.fromkeys(column[0] for column in entry["columns"]))


def _whole_lines(path: Path) -> int:
    """The number of bytes up to and including the file's last line end."""
    with path.open("rb") as file:
        end = file.seek(0, os.SEEK_END)
        while end:
            start = file.seek(max(0, end - 2**16))
            if (found := file.read(end - start).rfind(b"\n")) >= 0:
                return start + found + 1
            end = start
    return 0


def _truncate(path: Path, size: int) -> None:
    if path.stat().st_size > size:
        os.truncate(path, size)
