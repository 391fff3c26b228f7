"""The map as simulations in bulk have corrected it.

A simulated point has its simulated verdict, which can only take an error away. A point near
a mistake of the GPs is judged by a local GP of its nearest simulations. That can add errors too,
so the simulations that it uses are frozen before a test, and stay so if that test is the one cited.
"""

from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from gpverify.certification.evidence import CPU
from gpverify.certification.global_map import GlobalMap, is_discrete
from gpverify.certification.metrics import Metrics
from gpverify.certification.neighbourhoods import Neighbourhoods
from gpverify.certification.record import Trial


class Correction:
    """What the evidence changes in the GPs' answers.

    Args:
        frozen: How many rows of the evidence the local GPs use; 0 for no local GPs.
        metrics: As `Neighbourhoods` takes them.
    """

    def __init__(self, base: GlobalMap, frozen: int, metrics: Metrics | None = None) -> None:
        self.base, self.evidence, self.frozen, self.metrics = base, base.evidence, frozen, metrics

    @classmethod
    def tested_by(cls, base: GlobalMap, trial: Trial | None) -> Self:
        """The labels that `trial` is about."""
        return cls(base, trial.start, trial.metrics) if trial and trial.local else cls(base, 0)

    @cached_property
    def _local(self) -> Neighbourhoods:
        return Neighbourhoods(self.base, self.frozen or len(self.evidence), self.metrics)

    def probability(self, points: Tensor, rows: int | None = None) -> Tensor:
        """`(m,)` the probability of satisfaction, or NaN where the GPs' own stands.

        Args:
            rows: Take simulated verdicts from this many rows alone.
        """
        evidence, device, points = self.evidence, points.device, points.to(CPU)
        row = evidence.find(points)
        seen = (row >= 0) & (row < (len(evidence) if rows is None else rows))
        probability = points.new_full((len(points),), torch.nan)
        probability[seen] = (evidence.robustness(row[seen]) > 0).double()
        local = ~seen
        if not self.frozen:
            # Between the cells of a discrete grid no test has a say, so all that is known helps.
            local &= ~evidence.grid.nearest(points)[1] & is_discrete(evidence.grid)
        if local.any():
            probability[local] = self._local.probability(evidence.grid.snap(points[local]))
        return probability.to(device)

    def labels(self, points: Tensor, rows: int | None = None) -> Tensor:
        """`(m,)` bool: what `Result.predict` answers at feasible `points`, which are on the CPU."""
        corrected = self.probability(points, rows)
        labels, plain = corrected > 0.5, corrected.isnan()
        labels[plain] = self.base.labels(points[plain])
        return labels

    def unknown(self, points: Tensor, believed: Tensor) -> Tensor:
        """`(m,)` bool: no verdict is to be had at `points`, of which the GPs `believed` it."""
        unknown = believed.clone()
        unknown[believed] = ~(self.probability(points[believed]) > 0.5)
        row = self.evidence.find(points.to(CPU))
        seen = self.evidence.robustness(row).isnan().to(points.device)
        return unknown.where(row.to(points.device) < 0, seen)
