"""The map of a search: its simulations' verdicts, and the GPs' predictions between them."""

import math

from torch import Tensor

from gpverify.data.dataset import Dataset
from gpverify.maps.base import Map
from gpverify.maps.robustness import predicted_robustness
from gpverify.space.points import same_point
from gpverify.surrogate.model import Surrogate


class GPMap(Map):
    """What `surrogate` predicts.

    Args:
        data: Its samples, with any that came after them. Those do not change this map's answers.
    """

    data: Dataset

    def __init__(
        self, surrogate: Surrogate, stored: Tensor | None = None, data: Dataset | None = None
    ) -> None:
        self.surrogate, self.stored = surrogate, stored
        self.grid, self.device = surrogate.grid.coarse, surrogate.device
        self.level, self.requirements = surrogate.level, surrogate.samples.requirements
        self.data = Dataset(surrogate.full_grid.coarse, surrogate.runs) if data is None else data

    def probability(self, points: Tensor) -> Tensor:
        probability, settled = self.surrogate.probability(points), self.surrogate.settled
        if len(settled):
            row = same_point(self.grid, points, settled.points)
            probability = probability.where(row < 0, (settled.robustness[row] > 0).double())
        return probability.masked_fill(~self.grid.feasible(points), math.nan)

    def unknown(self, points: Tensor) -> Tensor:
        unknown, settled = self.surrogate.unknown(points), self.surrogate.settled
        if not len(settled):
            return unknown
        row = same_point(self.grid, points, settled.points)
        return unknown.where(row < 0, settled.robustness[row].isnan())

    def robustness(self, points: Tensor) -> Tensor:
        left_out = self.unknown(points) | ~self.grid.feasible(points)
        return self._least_robustness(points).masked_fill(left_out, math.nan)

    def binding(self, points: Tensor) -> Tensor:
        table = self._robustness_table(points)
        return table.argmin(1).masked_fill(table[:, -1] <= 0, -1)

    def slack(self, points: Tensor, deviations: float) -> Tensor:
        """`(n,)` and smooth: the least of the GPs' means, each less so many standard deviations."""
        mean, sd = self.surrogate.moments(points)
        return (mean - deviations * sd).amin(1)

    def _least_robustness(self, points: Tensor) -> Tensor:
        least, settled = self._robustness_table(points).amin(1), self.surrogate.settled
        if not len(settled):
            return least
        row = same_point(self.grid, points, settled.points)
        return least.where(row < 0, settled.robustness[row])

    def _robustness_table(self, points: Tensor) -> Tensor:
        return predicted_robustness(self.surrogate, points)
