"""Between which values the parameters are safe: the box, and the nominal point's margins."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from scipy.special import ndtri
from torch import Tensor

from gpverify.analysis.safe_ranges.margins import Margin, margins, nominal_point, verdict_at
from gpverify.analysis.safe_ranges.probe import Slack
from gpverify.analysis.safe_ranges.safe_box import CONFIDENCE, safe_box
from gpverify.data.figures import Certificate
from gpverify.maps.base import Map
from gpverify.maps.gp_map import GPMap
from gpverify.maps.swept import SweptMap
from gpverify.numerics import stream
from gpverify.space.integration import feasible_chance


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


def safe_ranges(mapped: Map, certificate: Certificate | None) -> SafeRanges:
    """The safe ranges of `mapped`, which keep clear of every simulation that did not pass."""
    if isinstance(mapped, SweptMap):
        cells_alone, notable = SweptMap(mapped.data, mapped.cell_robustness), mapped.data.notable
        between = notable.points[
            ~(notable.robustness > 0) & ~mapped.grid.nearest(notable.points)[1]
        ]
        return _ranges(cells_alone, "simulated", None, between, between[:0])
    assert isinstance(mapped, GPMap)
    surrogate, samples = mapped.surrogate, mapped.data.samples
    basis = "certified" if certificate and certificate.met else "predicted"
    basis = "simulated" if surrogate.exhaustive else basis
    # One run of a random model may fail where its point is satisfied.
    unsafe = ~(samples.robustness > 0) & (mapped.level is None)
    failed = samples.points[unsafe, : mapped.grid.dimension].to(mapped.device)
    passed = surrogate.samples.points[surrogate.samples.robustness > 0]
    slack = partial(mapped.slack, deviations=float(ndtri(CONFIDENCE)))
    # While no failure has been seen, no prediction rises above a ceiling.
    least = float(surrogate.clamp_unseen(passed.new_tensor(CONFIDENCE)))
    return _ranges(mapped, basis, slack, failed, passed, least)


def _ranges(
    mapped: Map,
    basis: str,
    slack: Slack | None,
    unsafe: Tensor,
    passed: Tensor,
    least: float = CONFIDENCE,
) -> SafeRanges:
    """The arguments are those of `safe_box`."""
    point = nominal_point(mapped)
    verdict = None if point is None else verdict_at(mapped, point)
    stated = all(axis.nominal is not None for axis in mapped.grid.axes)
    possible = verdict == "satisfied" or not stated
    box_and_share = safe_box(mapped, slack, unsafe, passed, least) if possible else None
    box, share = box_and_share or (None, 0.0)
    if mapped.grid.constraints is not None:
        allowed, _ = feasible_chance(mapped.grid, stream(0, "allowed", 0, mapped.device))
        share = min(1.0, share / allowed)
    room = margins(mapped, point, unsafe) if point is not None and verdict == "satisfied" else {}
    return SafeRanges(box=box, share=share, basis=basis, nominal=verdict, margins=room)
