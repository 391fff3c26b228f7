"""The simulations that a verifier has been told, each point once."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpverify import constants
from gpverify.errors import InputError
from gpverify.grid import Grid
from gpverify.points import describe, same_point
from gpverify.samples import OVERALL, Samples, Status

_SAME_SCORE = 1e-5  # relative: a score that was rounded on its way through a file


class Dataset:
    """Samples in an order that does not depend on which of a batch finished first."""

    def __init__(self, grid: Grid, device: torch.device) -> None:
        self._grid = grid
        points = torch.empty((0, grid.dimension), dtype=torch.float64, device=device)
        self.samples = Samples.unscored(points, Status.ERROR)
        self.settled = 0  # rows whose order is final

    def add(self, samples: Samples) -> None:
        """Keep the new rows. A contradiction is an `InputError`, and then nothing is kept."""
        grid, old = self._grid, len(self.samples)
        everything = Samples.concat(
            [self.samples, replace(samples, points=grid.snap(samples.points))]
        )
        rows = torch.arange(len(everything), device=samples.points.device)
        first = same_point(grid, everything.points, everything.points)
        repeats = rows[first != rows]
        self._check_agree(everything[first[repeats]], everything[repeats])
        if len(everything) - len(repeats) > max(old, 2 * constants.MAX_BUDGET):
            raise InputError(
                f"{len(everything):,} simulations are too many for an exact GP: "
                f"tell at most {2 * constants.MAX_BUDGET:,}"
            )
        self.samples = everything[first == rows]

    def _check_agree(self, earlier: Samples, later: Samples) -> None:
        before, now = earlier.by_requirement(), later.by_requirement()
        before[OVERALL], now[OVERALL] = earlier.robustness, later.robustness
        for name in reversed(before):
            agree = torch.isclose(before[name], now[name], rtol=_SAME_SCORE, atol=0, equal_nan=True)
            if not agree.all():
                row = int((~agree).nonzero()[0])
                first, second = (_outcome(name, float(told[name][row])) for told in (before, now))
                raise InputError(
                    f"the point {describe(self._grid, later.points[row])} was told as {first} and "
                    f"now as {second}: remove the wrong one; a simulator must repeat its results"
                )

    def settle(self) -> None:
        """Fix the order of the rows that arrived since the last call: sorted by coordinates."""
        self.samples, self.settled = self.in_order(), len(self.samples)

    def in_order(self) -> Samples:
        """The samples as `settle` would leave them."""
        rows = torch.arange(len(self.samples), device=self.samples.points.device)
        fresh = rows[self.settled :]
        for values in self.samples.points.T.flip(0):
            fresh = fresh[values[fresh].argsort(stable=True)]
        return self.samples[torch.cat([rows[: self.settled], fresh])]

    def keys(self) -> Tensor:
        """The grid's keys of the simulated cells."""
        cells, on_grid = self._grid.nearest(self.samples.points)
        return self._grid.keys(cells[on_grid])


def _outcome(name: str, value: float) -> str:
    if math.isfinite(value):
        return f"{name} {value:.10g}"
    return '"error"' if math.isnan(value) else '"diverged"'
