"""The maps of formats 1 and 2, which had no blind spot and were drawn over simulator errors."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from gpverify.analysis.intervals import blind_spot
from gpverify.caveat import Caveat, Code
from gpverify.data.figures import Summary
from gpverify.maps.base import Prediction
from gpverify.maps.gp_map import GPMap
from gpverify.numerics import plain_torch
from gpverify.space.integration import share_where
from gpverify.space.points import same_point
from gpverify.surrogate.error_region import nearest_is_error
from gpverify.text import percent


class MappedOverErrors(GPMap):
    """GPs that know nothing of the simulator's errors. What is nearest to one is unknown."""

    def predict(self, points: Tensor) -> Prediction:
        """The probability goes on matching probability.npy, and the verdict does not."""
        judged = self.surrogate.settled[self.surrogate.settled.judged]
        row = same_point(self.grid, points, judged.points)
        probability = self.surrogate.probability(points)
        probability = probability.where(row < 0, (judged.robustness[row] > 0).double())
        probability = probability.masked_fill(~self.grid.feasible(points), math.nan)
        return Prediction((probability > 0.5) & ~self.unknown(points), probability)

    def probability(self, points: Tensor) -> Tensor:
        return super().probability(points).masked_fill(self.unknown(points), 0)

    def unknown(self, points: Tensor) -> Tensor:
        return nearest_is_error(self.grid, self.surrogate.samples, points)

    def slack(self, points: Tensor, deviations: float) -> Tensor:
        slack = super().slack(points, deviations)
        return slack.where(~self.unknown(points), -slack.abs())


def upgraded_map(mapped: GPMap, summary: Summary, state: dict[str, Any]) -> tuple[GPMap, Summary]:
    """`mapped` and its `summary` as they were read from `state`, with what those formats lack."""
    stored = state["summary"]
    if "blind_spot" not in stored:  # their history starts at the random initial set
        summary = replace(summary, blind_spot=blind_spot(mapped.surrogate, summary.history[0][0]))
    if summary.errors and "unknown_fraction" not in stored:
        mapped = MappedOverErrors(mapped.surrogate)
        return mapped, _allowing_for_errors(mapped, summary)
    # The result of such a map may have been stored again since, in a later format.
    if any(caveat.code == Code.MAPPED_OVER_ERRORS for caveat in summary.caveats):
        return MappedOverErrors(mapped.surrogate), summary
    return mapped, summary


def _allowing_for_errors(mapped: MappedOverErrors, old: Summary) -> Summary:
    """The summary of a map that was drawn over simulator errors, less what is nearest to them."""
    grid, device, unknown = mapped.grid, mapped.device, mapped.unknown

    def overstated(points: Tensor) -> Tensor:
        return unknown(points) & (mapped.surrogate.probability(points) > 0.5)

    with plain_torch(device):
        share, lost = (share_where(f, grid, device, weighted=False) for f in (unknown, overstated))
        chance, risk = share, lost
        if grid.weighted:
            chance, risk = (
                share_where(f, grid, device, weighted=True) for f in (unknown, overstated)
            )
    (low, high), (least, most) = old.satisfied_interval, old.failure_interval
    warning = (
        f"An earlier release mapped over the simulator's errors. The {percent(share, 2)} of the "
        "space that is nearest to them is now left out of the satisfied share, but not out of the "
        "stored probabilities. Run again with a larger budget to map that region."
    )
    return replace(
        old,
        unknown_fraction=share,
        satisfied_fraction=max(0.0, old.satisfied_fraction - lost),
        satisfied_interval=(max(0.0, low - share), min(1.0, high + share - lost)),
        failure_probability=min(1.0, old.failure_probability + risk),
        failure_interval=(max(0.0, least - chance + risk), min(1.0, most + chance)),
        caveats=(Caveat(Code.MAPPED_OVER_ERRORS, warning), *old.caveats),
    )
