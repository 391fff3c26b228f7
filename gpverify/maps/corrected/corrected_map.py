"""The map as simulations in bulk have corrected it.

A simulated point has its simulated verdict, which can only take an error away. A point near
a mistake of the GPs is judged by a local GP of its nearest simulations. That can add errors too,
so the simulations that it uses are frozen before a test, and stay so if that test is the one cited.
"""

import math
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from gpverify.maps.corrected.gp_margins import GPMargins
from gpverify.maps.corrected.metrics import Metrics
from gpverify.maps.corrected.neighbourhoods import Neighbourhoods
from gpverify.maps.gp_map import GPMap
from gpverify.maps.map_file import kept_in
from gpverify.numerics import CPU

_BLOCK = 2**18  # cells of the stored map at a time


class CorrectedMap(GPMap):
    """The GPs of `base`, overruled by all of its simulations.

    Args:
        frozen: How many rows of the dataset the local GPs use; 0 for no local GPs.
        metrics: As `Neighbourhoods` takes them.
    """

    def __init__(
        self,
        base: GPMargins,
        frozen: int,
        metrics: Metrics | None = None,
        stored: Tensor | None = None,
    ) -> None:
        super().__init__(base.surrogate, stored, base.data)
        self.base, self.frozen, self.metrics = base, frozen, metrics

    @cached_property
    def _local(self) -> Neighbourhoods:
        return Neighbourhoods(self.base, self.frozen or len(self.data), self.metrics)

    def corrections(self, points: Tensor, rows: int | None = None) -> Tensor:
        """`(m,)` the probability of satisfaction, or NaN where the GPs' own stands.

        Args:
            rows: Take simulated verdicts from this many rows alone.
        """
        data, device, points = self.data, points.device, points.to(CPU)
        row = data.find(points)
        seen = (row >= 0) & (row < (len(data) if rows is None else rows))
        probability = points.new_full((len(points),), torch.nan)
        probability[seen] = (data.robustness(row[seen]) > 0).double()
        local = ~seen
        if not self.frozen:
            # Between the cells of a discrete grid no test has a say, so all that is known helps.
            local &= ~data.grid.nearest(points)[1] & data.grid.discrete
        if local.any():
            probability[local] = self._local.probability(data.grid.snap(points[local]))
        return probability.to(device)

    def labels(self, points: Tensor, rows: int | None = None) -> Tensor:
        """`(m,)` bool: the verdicts of `predict` at feasible `points` on the CPU, but quicker."""
        corrected = self.corrections(points, rows)
        labels, plain = corrected > 0.5, corrected.isnan()
        labels[plain] = self.base.labels(points[plain])
        return labels

    def store(self, uncorrected: Tensor, path: Path | None) -> None:
        """Make `stored` from the GPs' own, which is changed in place, and write it to `path`."""
        grid, flat = self.grid, uncorrected.view(-1)
        for start in range(0, grid.size if self.frozen else 0, _BLOCK):
            block = flat[start : start + _BLOCK]
            feasible = (~block.isnan()).nonzero()[:, 0]
            local = self.corrections(grid.points(grid.unravel(start + feasible))).float()
            block[feasible] = block[feasible].where(local.isnan(), local)
        rows, cells = self.data.on_cells()
        flat[cells.to(flat.device)] = (self.data.robustness(rows) > 0).to(flat)
        self.stored = kept_in(path, uncorrected)

    def probability(self, points: Tensor) -> Tensor:
        corrected = self.corrections(points)
        probability = super().probability(points).where(corrected.isnan(), corrected)
        return probability.masked_fill(~self.grid.feasible(points), math.nan)

    def unknown(self, points: Tensor) -> Tensor:
        unknown = super().unknown(points)
        unknown[unknown.clone()] = ~(self.corrections(points[unknown]) > 0.5)
        positions, simulated = self.data.known(points)
        unknown[positions] = ~simulated.judged
        return unknown

    def _least_robustness(self, points: Tensor) -> Tensor:
        least = super()._robustness_table(points).amin(1)
        positions, simulated = self.data.known(points)
        least[positions] = simulated.robustness
        return least

    def _robustness_table(self, points: Tensor) -> Tensor:
        table = super()._robustness_table(points)
        positions, simulated = self.data.known(points)
        table[positions, -1] = torch.inf
        table[positions[simulated.robustness.isneginf()], -1] = -torch.inf
        if simulated.scores.shape[1] == table.shape[1] - 1:
            table[positions[simulated.ok], :-1] = simulated.scores[simulated.ok]
        return table
