"""Simulations on disk: a log that gpverify reads, and a table of it that people read.

The log only grows. An entry holds simulations that finished together, and counts once its last
byte is written. To correct a row, a later entry replaces it, so the log keeps what was replaced.
The table is derived from the log, so whatever happens to it loses nothing.
"""

import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from gpverify.caveat import Caveat, Code
from gpverify.data.samples import Samples
from gpverify.errors import InputError
from gpverify.execution import Notify
from gpverify.numerics import CPU
from gpverify.space.grid import Grid
from gpverify.store.folder import TABLE, free_name
from gpverify.store.logs.sample_table import SampleTable, truncate


class Entry(NamedTuple):
    """Simulations on the CPU, and the number of the row that each replaces, if they are not new."""

    samples: Samples
    replaces: Sequence[int] = ()


@dataclass
class LogCounts:
    """What a log holds.

    Attributes:
        rows: Simulations that stand. Rows are numbered from 0 in the order of their arrival.
        logged: Simulations ever stored. It grows with every change, and so names a version.
        size: Bytes of the file that hold whole entries.
        requirements: Those of the first simulation with scores.
    """

    rows: int = 0
    logged: int = 0
    size: int = 0
    requirements: tuple[str, ...] = ()
    replacements: list[Entry] = field(default_factory=list)

    def add(self, entry: Entry, size: int) -> None:
        """Count `entry`, which ends at byte `size`."""
        self.size, self.logged = size, self.logged + len(entry.samples)
        if entry.replaces:
            self.replacements.append(entry)
        else:
            self.rows += len(entry.samples)
        if not self.requirements and entry.samples.ok.any():
            self.requirements = entry.samples.requirements


class SampleLog(ABC):
    """The simulations of one folder. Reading needs no lock and changes nothing.

    Args:
        sync_every: Least seconds between two fsyncs. Every entry reaches the operating system at
            once, so this only bounds what a power cut can take.

    Attributes:
        before_append: Stores whatever must be on disk before further simulations are.
    """

    FILE: ClassVar[str]

    def __init__(self, directory: Path, grid: Grid, *, sync_every: float = 0.0) -> None:
        self.dimension = grid.dimension
        self.path, self.table = directory / self.FILE, SampleTable(directory / TABLE, grid)
        self._sync_every, self._synced = sync_every, -math.inf
        self._counts: LogCounts | None = None
        self.before_append: Callable[[], None] = lambda: None

    @abstractmethod
    def _encode(self, entry: Entry) -> bytes:
        """`entry` as it is appended to the file."""

    @abstractmethod
    def _decode(self) -> Iterator[tuple[Entry, int]]:
        """Each whole entry, and the byte at which it ends. Damage is an `InputError`."""

    @property
    def counts(self) -> LogCounts:
        """Read from the file once, and kept up to date by `append`."""
        if self._counts is None:
            counts = LogCounts()
            for entry, size in self._entries():
                if not all(0 <= row < counts.rows for row in entry.replaces):
                    raise InputError(f"{self.path} has entries missing: put back a copy")
                counts.add(entry, size)
            self._counts = counts
        return self._counts

    def pieces(self, device: torch.device = CPU) -> Iterator[Samples]:
        """The rows that stand now, in order and in the groups in which they were appended."""
        size, (replaced, replacements) = self.counts.size, self._replacements()
        start = 0
        for entry, end in self._entries():
            if end > size:  # appended meanwhile
                return
            if entry.replaces:
                continue
            piece, stop = entry.samples, start + len(entry.samples)
            if len(replaced):
                first, last = torch.searchsorted(replaced, replaced.new_tensor([start, stop]))
                if first < last:
                    piece = piece.replaced(replaced[first:last] - start, replacements[first:last])
            yield piece.to(device)
            start = stop

    def read(self, device: torch.device = CPU) -> Samples:
        """All the rows that stand."""
        return Samples.concat([Samples.empty(self.dimension, CPU), *self.pieces()]).to(device)

    def has_verdict(self) -> bool:
        """Whether any simulation ended in something other than an error."""
        return any(entry.samples.judged.any() for entry, _ in self._entries())

    def clear(self) -> None:
        """Forget every simulation."""
        self.table.path.unlink(missing_ok=True)
        self.path.unlink(missing_ok=True)
        self._counts = None

    def recover(self, notify: Notify) -> None:
        """Drop a torn last entry and make the table agree with the log. Call before `append`."""
        size = self.counts.size
        self.path.touch()
        truncate(self.path, size)
        if self.complete_table():
            return
        surplus = self.table.count_rows() - self.counts.rows
        kept = self.table.path.rename(free_name(self.table.path, "edited"))
        self.complete_table()
        cause = f"{self.table.path} was changed by another program"
        if surplus > 0:
            cause = f"{self.path} was cut short by {surplus:,} of {TABLE}'s rows, or else {cause}"
        notify(
            Caveat(
                Code.FILE_EDITED,
                f"{cause}. That table is not used: it is now {kept.name}, and {TABLE} was written "
                f"again from {self.FILE}.",
            )
        )

    def append(self, samples: Samples, replaces: Sequence[int] = ()) -> None:
        """Store `samples`: all of them or, after a crash, none.

        Args:
            replaces: The row that each of them replaces. The table is then absent until the
                next plain `append` or `complete_table`, as it would be written anew every time.
        """
        if not len(samples):
            return
        self.before_append()
        counts, entry = self.counts, Entry(samples.to(CPU), tuple(replaces))
        known = counts.requirements
        names = samples.requirements if entry.samples.ok.any() else ()
        if names and known and set(names) != set(known):
            raise InputError(
                "every simulation must score the same requirements, but the stored ones have "
                f"{list(known)} and a new one {list(names)}"
            )
        # Only the first scores show the table's columns, which the rows so far lack.
        if entry.replaces or (names and not known):
            self.table.path.unlink(missing_ok=True)
        with self.path.open("ab") as file:
            file.write(self._encode(entry))
            file.flush()
            if time.monotonic() - self._synced >= self._sync_every:
                os.fsync(file.fileno())
                self._synced = time.monotonic()
            counts.add(entry, file.tell())
        if self.table.path.exists():
            self.table.append(entry.samples, counts.requirements)
        elif not entry.replaces:
            self.complete_table()

    def complete_table(self) -> bool:
        """Add the rows that the table lacks. False, with no change, if it holds any others."""
        return self.table.complete(self.pieces(), self.counts.requirements)

    def require_file(self) -> None:
        """Refuse a folder whose log was deleted or left behind."""
        if not self.path.exists():
            raise InputError(
                f"{self.path} is missing, and it holds the simulations: put it back, or start "
                f"a new folder with ask and tell it the rows of {TABLE}"
            )

    def _entries(self) -> Iterator[tuple[Entry, int]]:
        if self.table.path.exists():
            self.require_file()
        return self._decode() if self.path.exists() else iter(())

    def _replacements(self) -> tuple[Tensor, Samples]:
        """The replaced rows `(m,)` in ascending order, and the latest simulation for each."""
        entries = self.counts.replacements
        latest = {row: at for at, row in enumerate(r for entry in entries for r in entry.replaces)}
        pairs = torch.tensor(sorted(latest.items()), dtype=torch.int64, device=CPU).view(-1, 2)
        parts = [Samples.empty(self.dimension, CPU), *(entry.samples for entry in entries)]
        return pairs[:, 0].contiguous(), Samples.concat(parts)[pairs[:, 1]]
