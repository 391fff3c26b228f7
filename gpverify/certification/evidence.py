"""Every simulation of a run, which may be millions, with a quick search for a point."""

from collections import Counter

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify.grid import Grid
from gpverify.samples import Column, Samples, Status

CPU = torch.device("cpu")

_GROWTH = 1.3  # of the arrays when they are full: both copies must fit in memory


class Evidence:
    """The search's simulations, then the bulk ones of certificates and estimates, on the CPU.

    Rows hold one score for each requirement, and are only ever added.

    Attributes:
        searched: How many rows are the search's.
        messages: How often each error message came from a bulk simulation.
    """

    def __init__(self, grid: Grid, search: Samples) -> None:
        self.grid, self.searched = grid, len(search)
        self.requirements = search.requirements
        self.messages: Counter[str] = Counter()
        self._count = 0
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
        """All the rows, not copied, and without their messages."""
        count, columns = self._count, tuple(map(Column, self.requirements))
        return Samples(
            self.points, self._scores[:count], self._status[:count], columns, ("",) * count
        )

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
        if start >= self.searched and not samples.judged.all():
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
        keys, found = keys[order], np.full(len(keys), -1)
        for known, rows in reversed(self._index):
            at = known.searchsorted(keys).clip(max=len(known) - 1)
            hit = known[at] == keys
            found[order[hit]] = rows[at[hit]]
        row = torch.from_numpy(found)
        return row.masked_fill_((self._points[row.clamp(min=0)] != points).any(1), -1)

    def known(self, points: Tensor) -> tuple[Tensor, Samples]:
        """The positions of the simulated ones of `points`, and their rows, on the same device."""
        row = self.find(points.to(CPU))
        positions, row = (row >= 0).nonzero()[:, 0], row[row >= 0]
        columns = tuple(map(Column, self.requirements))
        rows = self._points[row], self._scores[row], self._status[row], columns, ("",) * len(row)
        return positions.to(points.device), Samples(*rows).to(points.device)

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
