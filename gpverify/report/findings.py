"""Sentences on safe ranges, margins, certificates and costs, for the terminal and the page."""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from gpverify.analysis.safe_ranges.margins import Margin, Side
from gpverify.analysis.safe_ranges.ranges import SafeRanges
from gpverify.data.figures import Certificate, ClosestCall
from gpverify.data.samples import OVERALL
from gpverify.guarantees.binomial import draws_needed
from gpverify.report import parameter_text
from gpverify.report.protocol import ResultView, swept
from gpverify.space.axis import Axis
from gpverify.text import counted, percent

_USUAL_ERROR = 1e-4
_USUAL_ESTIMATE = 10_000
_CORRECTIONS = 2  # a certificate spends about as much again on correcting the map
_CHEAP_SECONDS = 600

_ENDS = {
    "range": "the range ends",
    "doubt": "the map is unsure",
    "constraint": "a constraint ends it",
    "unknown": "the simulator fails",
    "divergence": "it diverges",
    "failure": "it fails",
}
_NOMINAL = {
    "doubt": "the map is unsure of the nominal point",
    "constraint": "the nominal point breaks a constraint",
    "unknown": "the simulator gives no verdict at the nominal point",
    "divergence": "the nominal point diverges",
    "failure": "the nominal point fails",
}


def safe_span(axis: Axis, ends: Sequence[Any]) -> str:
    """One parameter's part of the safe box. A continuous one is rounded inwards."""
    if not axis.ordered:
        return " or ".join(map(str, ends))
    low, high = ends
    if axis.continuous:
        figures = parameter_text.figures(axis)
        inner = _rounded(low, figures, ROUND_CEILING), _rounded(high, figures, ROUND_FLOOR)
        if inner[0] > inner[1]:
            return f"{low:.12g} to {high:.12g} {axis.unit or ''}".rstrip()
        low, high = inner
    return f"{parameter_text.number(axis, low)} to {parameter_text.quantity(axis, high)}"


def _rounded(value: float, figures: int, rounding: str) -> float:
    return float(Context(prec=figures, rounding=rounding).plus(Decimal(f"{value:.14g}")))


def is_whole(axis: Axis, ends: Sequence[Any]) -> bool:
    """Whether the safe box takes all of a parameter's values."""
    return list(ends) == [axis.low, axis.high] if axis.ordered else len(ends) == axis.points


def box_standing(result: ResultView) -> str:
    """What the safe box rests on and how much it holds, or why there is none."""
    ranges = result.safe_ranges
    if ranges.box is None:
        return f"none: {why_no_box(ranges)}"
    basis = ranges.basis
    if basis == "certified" and result.certificate and result.certificate.error_bound:
        basis += f" to within {percent(result.certificate.error_bound, 2, ROUND_CEILING)}"
    elif basis == "predicted" and not result.counterexample_count:
        basis += ", with no failure seen"
    whole = "the probability" if result.grid.weighted else parameter_text.space(result.grid)
    return f"{basis}; together they hold {percent(ranges.share)} of {whole}"


def why_no_box(ranges: SafeRanges) -> str:
    """Why there is no safe box."""
    return _NOMINAL.get(ranges.nominal or "", "no point is satisfied with confidence")


def ending(side: Side) -> str:
    """What lies beyond a margin."""
    named = side.requirement not in (None, OVERALL)
    return f"{side.requirement} breaks" if named else _ENDS[side.ends_at]


def step(axis: Axis, side: Side, sign: str) -> str:
    """A margin with its `sign` and unit, rounded down."""
    size = side.margin or 0
    text = f"{size}" if axis.whole else f"{_rounded(size, 3, ROUND_FLOOR):.12g}"
    return f"{sign}{text} {axis.unit or ''}".rstrip()


def margin_text(axis: Axis, margin: Margin) -> str:
    """How far one parameter can move, and what stops it."""
    if margin.below is None or margin.above is None:
        return (
            ", ".join(f'{ending(s)} at "{s.limit}"' for s in margin.others) or "any value will do"
        )
    sides = ((margin.below, "-"), (margin.above, "+"))
    return ", ".join(f"{step(axis, side, sign)} ({ending(side)})" for side, sign in sides)


def tightness(axis: Axis, margin: Margin) -> float:
    """The least margin that ends in a failure, as a share of the range; else infinity."""
    if not axis.ordered:
        return 1.0 if margin.others else math.inf
    sides = [side for side in (margin.below, margin.above) if side and side.ends_at != "range"]
    if axis.log:
        shares = (math.log(s.limit / margin.nominal, axis.high / axis.low) for s in sides)
    else:
        shares = ((s.limit - margin.nominal) / (axis.high - axis.low) for s in sides)
    return min(map(abs, shares), default=math.inf)


def closest(call: ClosestCall) -> str:
    """By how much the closest call passed."""
    score = f"robustness {call.robustness:.3g}"
    return score if call.requirement == OVERALL else f"meets {call.requirement} ({score})"


def certified(certificate: Certificate) -> str:
    """What a certificate says."""
    spent = counted(certificate.simulations, "more simulation")
    if not certificate.error_bound:
        return f"no label is wrong: every grid point is simulated, with {spent}"
    bound = (
        f"the map's error is at most {percent(certificate.error_bound, 2, ROUND_CEILING)} "
        f"({100 * certificate.confidence:g} % confidence), from {spent}"
    )
    return bound if certificate.met else f"NOT MET ({percent(certificate.target, 2)}): {bound}"


def cost_hint(result: ResultView) -> str | None:
    """What an answer that rests on simulations would cost, if that is little."""
    seconds, grid = result.provenance.simulation_seconds, result.grid
    if not seconds or swept(result) or result.certificate or not result.summary.blind_spot:
        return None
    counts = {}
    if result.summary.level is None:
        draws = _CORRECTIONS * draws_needed(_USUAL_ERROR)
        between = not grid.discrete
        counts["a sweep (of the grid's points alone)" if between else "a sweep"] = (
            grid.feasible_size
        )
        # A sweep may be both cheaper and exact, and a rarer failure is beyond that certificate.
        rarer = grid.weighted and result.failure_interval[1] < _USUAL_ERROR
        if (between or draws < grid.feasible_size) and not rarer:
            counts["--certify 1e-4"] = draws
        counts = dict(sorted(counts.items(), key=lambda option: option[1]))
    if (grid.weighted or result.summary.level is not None) and not result.estimate:
        counts[f"--estimate {_USUAL_ESTIMATE}"] = _USUAL_ESTIMATE
    costs = [
        f"{name} about {_duration(count * seconds)}"
        for name, count in counts.items()
        if count < _CHEAP_SECONDS / seconds
    ]
    if not costs:
        return None
    costs[0] = costs[0].replace(" about ", " would simulate for about ")
    return ", ".join(costs)


def _duration(seconds: float) -> str:
    return f"{math.ceil(seconds)} s" if seconds < 100 else f"{round(seconds / 60)} min"
