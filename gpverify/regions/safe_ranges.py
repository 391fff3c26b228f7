"""Between which values the parameters are safe: the box, and the nominal point's margins."""

from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, cast

from scipy.special import ndtri
from torch import Tensor

from gpverify.numerics import plain_torch, stream
from gpverify.regions.margins import Margin, margins, nominal_point, verdict_at
from gpverify.regions.probe import Slack
from gpverify.regions.protocol import Mapped
from gpverify.regions.safe_box import CONFIDENCE, safe_box
from gpverify.reliability.proposal import feasible_chance
from gpverify.samples import Samples
from gpverify.summary import Certificate
from gpverify.surrogate.model import Surrogate


@dataclass(frozen=True, kw_only=True)
class SafeRanges:
    """Where the design may move.

    Attributes:
        box: By parameter, `[low, high]`, or the safe ones of its listed values. All may vary at
            once. `None` if no point is satisfied with confidence, or the nominal one is not.
        share: Of the space that the box holds, under the parameters' weights.
        basis: "predicted", "certified", or "simulated" where every point in it was.
        nominal: The verdict at the nominal point: "satisfied" or one of `Side.ends_at`; `None`
            where no parameter has a nominal value.
        margins: By parameter, how far it alone can move from its nominal value.
    """

    box: dict[str, Any] | None
    share: float
    basis: str
    nominal: str | None = None
    margins: dict[str, Margin] = field(default_factory=dict)


def ranges_of_run(
    result: Mapped, surrogate: Surrogate, samples: Samples, certificate: Certificate | None
) -> SafeRanges:
    """The safe ranges of a run, which keep clear of all of its `samples` that did not pass."""
    basis = "certified" if certificate and certificate.met else "predicted"
    basis = "simulated" if surrogate.exhaustive else basis
    points, robustness = samples.points[:, : result.grid.dimension], samples.robustness
    # One run of a random model may fail where its point is satisfied.
    unsafe = points[~(robustness > 0) & (result.summary.level is None)]
    passed = surrogate.samples.points[surrogate.samples.robustness > 0]
    slack, unsafe = _slack_of(surrogate), unsafe.to(result.device)
    if result.summary.unknown_fraction and surrogate.error_gp is None:
        result, slack = _without_unknown(result, slack)
    # While no failure has been seen, no prediction rises above a ceiling.
    least = float(surrogate.clamp_unseen(passed.new_tensor(CONFIDENCE)))
    with plain_torch(result.device):
        return safe_ranges(result, basis, slack, unsafe, passed, least)


def _without_unknown(result: Mapped, slack: Slack) -> tuple[Mapped, Slack]:
    """For a result whose GPs know nothing of its unknown region, as in formats 1 and 2."""

    def predict(points: Tensor) -> SimpleNamespace:
        found = result.predict(points)
        probability = found.probability.masked_fill(result.unknown(points), 0)
        return SimpleNamespace(satisfied=found.satisfied, probability=probability)

    def lowered(points: Tensor) -> Tensor:
        own = slack(points)
        return own.where(~result.unknown(points), -own.abs())

    kept = {
        name: getattr(result, name) for name in ("grid", "device", "summary", "unknown", "binding")
    }
    return cast(Mapped, SimpleNamespace(**kept, map=None, predict=predict)), lowered


def _slack_of(surrogate: Surrogate) -> Slack:
    """How far the least of the GPs' lower confidence bounds lies above 0."""
    score = float(ndtri(CONFIDENCE))

    def slack(points: Tensor) -> Tensor:
        mean, sd = surrogate.moments(points)
        return (mean - score * sd).amin(1)

    return slack


def safe_ranges(
    result: Mapped,
    basis: str,
    slack: Slack | None,
    unsafe: Tensor,
    passed: Tensor,
    least: float = CONFIDENCE,
) -> SafeRanges:
    """The arguments are those of `safe_box`."""
    point = nominal_point(result)
    verdict = None if point is None else verdict_at(result, point)
    stated = all(axis.nominal is not None for axis in result.grid.axes)
    possible = verdict == "satisfied" or not stated
    found = safe_box(result, slack, unsafe, passed, least) if possible else None
    box, share = found or (None, 0.0)
    if result.grid.constraints is not None:
        allowed, _ = feasible_chance(result.grid, stream(0, "allowed", 0, result.device))
        share = min(1.0, share / allowed)
    room = margins(result, point, unsafe) if point is not None and verdict == "satisfied" else {}
    return SafeRanges(box=box, share=share, basis=basis, nominal=verdict, margins=room)
