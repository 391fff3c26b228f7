"""The simulations that a verifier has been told, each point once."""

from dataclasses import replace

import torch
from torch import Tensor

from gpverify import limits
from gpverify.errors import InputError
from gpverify.grid import Grid
from gpverify.points import describe, same_point
from gpverify.samples import Samples, Status

_SAME_SCORE = 1e-5  # relative: a score that was rounded on its way through a file


class Ledger:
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
        if len(everything) - len(repeats) > max(old, 2 * limits.BUDGET):
            raise InputError(
                f"{len(everything):,} simulations are too many for an exact GP: "
                f"tell at most {2 * limits.BUDGET:,}"
            )
        self.samples = everything[first == rows]

    def _check_agree(self, earlier: Samples, later: Samples) -> None:
        before, now = earlier.robustness, later.robustness
        agree = torch.isclose(before, now, rtol=_SAME_SCORE, atol=0, equal_nan=True)
        if not agree.all():
            row = int((~agree).nonzero()[0])
            raise InputError(
                f"the point {describe(self._grid, later.points[row])} was told as "
                f"{_outcome(earlier, row)} and now as {_outcome(later, row)}: "
                "remove the wrong one; a simulator must repeat its own results"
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


def _outcome(samples: Samples, row: int) -> str:
    status = Status(int(samples.status[row]))
    if status is Status.OK:
        return f"robustness {float(samples.robustness[row]):.10g}"
    return f'"{status.name.lower()}"'
