"""Every simulation of a run, which may be millions, with a quick search for a point."""

from collections import Counter
from enum import StrEnum
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify.data.counts import Counts, notable_rows
from gpverify.data.samples import Samples, Status
from gpverify.numerics import CPU, in_blocks
from gpverify.space.grid import Grid
from gpverify.stl.clauses import Column

_BLOCK = 2**18  # points in memory at a time
_GROWTH = 1.3  # of the arrays when they are full: both copies must fit in memory


class Purpose(StrEnum):
    """Why points are simulated."""

    SEARCH = "search"
    SWEEP = "sweep"
    CERTIFICATE = "certificate"
    ESTIMATE = "estimate"
    AUDIT = "audit"
    INSPECTION = "inspection"  # of points that the user chose

    @property
    def in_bulk(self) -> bool:
        """Whether they may be millions, of which a score for each requirement is enough."""
        return self in (Purpose.SWEEP, Purpose.CERTIFICATE, Purpose.ESTIMATE)


Turn = tuple[Purpose, int]
"""A purpose, and the bulk row from which on it holds. Bulk rows are counted from 0."""


class Dataset:
    """The search's simulations, then the *bulk* ones of certificates and estimates, on the CPU.

    Rows hold one score for each requirement, and are only ever added. An audit's are never among
    them: a map that had seen those could not be judged by them.

    Args:
        turns: The purposes of the bulk rows. The dataset keeps this very list up to date.

    Attributes:
        searched: How many rows are the search's.
        messages: How often the simulator gave each error message.
    """

    def __init__(self, grid: Grid, search: Samples, turns: list[Turn] | None = None) -> None:
        self.grid, self._search, self.searched = grid, search, len(search)
        self._turns = [] if turns is None else turns
        self.requirements = search.requirements
        self.messages: Counter[str] = Counter()
        self._count, self._counts = 0, Counts()
        self._points = torch.empty((0, grid.dimension), dtype=torch.float64, device=CPU)
        self._scores = self._points.new_empty((0, len(self.requirements)))
        self._status = torch.empty(0, dtype=torch.int8, device=CPU)
        # Sorted keys and their rows, in runs of falling length, so that adding stays cheap.
        self._index: list[tuple[NDArray[np.uint64], NDArray[np.int32]]] = []
        self._indexed = 0
        self.add(search)

    def __len__(self) -> int:
        return self._count

    @property
    def bulk(self) -> int:
        """How many rows came after the search's."""
        return self._count - self.searched

    @property
    def points(self) -> Tensor:
        """`(n, d)` in the user's units."""
        return self._points[: self._count]

    @property
    def samples(self) -> Samples:
        """All the rows, not copied. The search's alone are given as it has them, on its device."""
        return self.rows(slice(self._count)) if self.bulk else self._search

    @property
    def notable(self) -> Samples:
        """The search's rows, and the worst failures and the closest call of all."""
        rows = notable_rows(self.rows(slice(self._count)))
        return self.rows(torch.cat([torch.arange(self.searched, device=CPU), rows]).unique())

    def rows(self, chosen: Tensor | slice) -> Samples:
        """The `chosen` rows, without their messages."""
        points, scores, status = self._points[chosen], self._scores[chosen], self._status[chosen]
        columns = tuple(map(Column, self.requirements))
        return Samples(points, scores, status, columns, ("",) * len(points))

    def counts(self, *purposes: Purpose) -> Counts:
        """Of the simulations for `purposes`, or else of all."""
        if purposes:
            spans = (slice(s.start, s.stop) for purpose in purposes for s in self._spans(purpose))
            return sum((Counts.of(self.rows(span)) for span in spans), Counts())
        if self._counts.total < self._count:
            self._counts += Counts.of(self.rows(slice(self._counts.total, self._count)))
        return self._counts

    def spent_on(self, purpose: Purpose) -> int:
        """How many simulations were for `purpose`."""
        return sum(map(len, self._spans(purpose)))

    def begin(self, purpose: Purpose) -> None:
        """Count the rows that are added from now on for `purpose`."""
        self._turns[:] = [turn for turn in self._turns if turn[1] < self.bulk]
        if not self._turns or self._turns[-1][0] != purpose:
            self._turns.append((purpose, self.bulk))

    def _spans(self, purpose: Purpose) -> list[range]:
        if purpose == Purpose.SEARCH:
            return [range(self.searched)]
        turns = [*self._turns, (None, self.bulk)]
        return [
            range(self.searched + start, self.searched + min(end, self.bulk))
            for (one, start), (_, end) in pairwise(turns)
            if one == purpose and start <= self.bulk
        ]

    def robustness(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """Of `rows`: -inf where diverged, and NaN after an error."""
        scores, status = self._scores[: self._count][rows], self._status[: self._count][rows]
        least = scores.amin(1) if self.requirements else scores.new_full(status.shape, torch.nan)
        return least.masked_fill_(status == Status.DIVERGED, -torch.inf)

    def add(self, samples: Samples) -> None:
        """Append finished simulations."""
        samples = by_requirement(samples.to(CPU))
        start, end = self._count, self._count + len(samples)
        if samples.ok.any() and not self.requirements:  # the search saw no scores at all
            self.requirements = samples.requirements
            self._scores = self._scores.new_full(
                (len(self._points), len(self.requirements)), torch.nan
            )
        self.reserve(end if end <= len(self._points) else int(_GROWTH * end))
        self._points[start:end] = self.grid.snap(samples.points)
        self._status[start:end] = samples.status
        self._scores[start:end] = torch.nan
        if samples.ok.any():
            order = [samples.requirements.index(name) for name in self.requirements]
            self._scores[start:end] = samples.scores[:, order]
        if not samples.judged.all():
            self.messages.update(filter(None, samples.messages))
        self._count = end

    def reserve(self, rows: int) -> None:
        """Make room for `rows` in all."""

        def grown(old: Tensor) -> Tensor:
            new = old.new_empty((rows, *old.shape[1:]))
            new[: self._count] = old[: self._count]
            return new

        if rows > len(self._points):
            self._points, self._scores = grown(self._points), grown(self._scores)
            self._status = grown(self._status)

    def find(self, points: Tensor) -> Tensor:
        """For each of `points` `(m, d)`, on the CPU, the first row that is that point, or -1."""
        self._catch_up()
        points = self.grid.snap(points)
        keys = point_keys(points)
        order = keys.argsort()  # sorted questions stay in the cache
        keys, matches = keys[order], np.full(len(keys), -1)
        for known, rows in reversed(self._index):
            at = known.searchsorted(keys).clip(max=len(known) - 1)
            hit = known[at] == keys
            matches[order[hit]] = rows[at[hit]]
        row = torch.from_numpy(matches)
        return row.masked_fill_((self._points[row.clamp(min=0)] != points).any(1), -1)

    def known(self, points: Tensor) -> tuple[Tensor, Samples]:
        """The positions of the simulated ones of `points`, and their rows, on the same device."""
        row = self.find(points.to(CPU))
        positions, row = (row >= 0).nonzero()[:, 0], row[row >= 0]
        return positions.to(points.device), self.rows(row).to(points.device)

    def on_cells(self, first: int = 0) -> tuple[Tensor, Tensor]:
        """The rows from `first` on that lie on the grid, and their cells' positions in C order."""
        rows, flat = [], []
        for start in range(first, self._count + 1, _BLOCK):
            cells, on_grid = self.grid.nearest(self.points[start : start + _BLOCK])
            rows.append(start + on_grid.nonzero()[:, 0])
            flat.append(self.grid.keys(cells[on_grid]))
        return torch.cat(rows), torch.cat(flat)

    def unsimulated_cells(self, simulated: Tensor) -> Tensor:
        """The positions in C order of the feasible cells, less those that `on_cells` gave."""
        grid, waiting = self.grid, torch.ones(self.grid.size, dtype=torch.bool, device=CPU)
        waiting[simulated] = False
        flat = waiting.nonzero()[:, 0]
        if grid.constraints is None:
            return flat
        return flat[in_blocks(lambda f: grid.feasible(grid.points(grid.unravel(f))), flat, _BLOCK)]

    def unseen(self, points: Tensor) -> Tensor:
        """`(m,)` bool: the point is neither simulated yet, nor a repeat of an earlier one."""
        first = torch.zeros(len(points), dtype=torch.bool, device=CPU)
        keys = point_keys(self.grid.snap(points))
        first[torch.from_numpy(np.unique(keys, return_index=True)[1])] = True
        return first & (self.find(points) < 0)

    def _catch_up(self) -> None:
        if self._indexed == self._count:
            return
        keys = point_keys(self.points[self._indexed :])
        rows = np.arange(self._indexed, self._count, dtype=np.int32)
        while self._index and len(self._index[-1][0]) <= 2 * len(keys):
            earlier, their_rows = self._index.pop()
            keys, rows = np.concatenate([earlier, keys]), np.concatenate([their_rows, rows])
        order = keys.argsort(kind="stable")
        self._index.append((keys[order], rows[order]))
        self._indexed = self._count


def point_keys(points: Tensor) -> NDArray[np.uint64]:
    """A 64-bit hash `(m,)` of each of `points` `(m, d)`, with SplitMix64's mixing steps."""
    keys = np.zeros(len(points), dtype=np.uint64)
    for values in points.numpy().T:
        keys ^= (values + 0.0).view(np.uint64)  # the sum makes -0.0 into 0.0
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            keys ^= keys >> np.uint64(shift)
            keys *= np.uint64(factor)
    return keys


def by_requirement(samples: Samples) -> Samples:
    """`samples` with one score per requirement: nothing is learnt from the clauses of bulk ones."""
    if len(samples.columns) == len(samples.requirements):
        return samples
    least = samples.by_requirement()
    scores = torch.stack(list(least.values()), 1).masked_fill(~samples.ok[:, None], torch.nan)
    columns = tuple(Column(name) for name in least)
    return Samples(samples.points, scores, samples.status, columns, samples.messages)
