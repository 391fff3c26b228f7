"""Numbers and sentences that the terminal and the page share. All of it is plain text."""

import math
from collections import Counter
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from gpverify.grid import Grid
from gpverify.report.protocol import ResultView
from gpverify.samples import OVERALL
from gpverify.space.axis import Axis
from gpverify.summary import Agreement, Audit, Counterexample, Interval, RequirementSummary, Summary

CAVEAT = "This is statistical evidence and no proof: a failure can hide between simulations."
WEIGHTED = "under the parameters' distributions"
UNKNOWN = "where the simulator gives no verdict"

_SMALLEST = 1e-8  # shares nearer than this to 0 or 1 are given as a bound


def percent(share: float, digits: int = 3, rounding: str = ROUND_HALF_EVEN) -> str:
    """A share with `digits` figures of its distance from 0 or 1, so it never rounds to either."""
    if not math.isfinite(share):
        return "unknown"
    margin = min(share, 1 - share)
    if margin <= 0:
        return "0 %" if share <= 0 else "100 %"
    if margin < _SMALLEST:
        return "<0.000001 %" if share < 0.5 else ">99.999999 %"
    decimals = max(1, digits - 1 - math.floor(math.log10(100 * margin)))
    context = Context(prec=28, rounding=rounding)
    value = context.scaleb(Decimal(f"{share:.15g}"), 2)
    text = f"{context.quantize(value, Decimal(f'1e-{decimals}')):f}".rstrip("0")
    return f"{text}0 %" if text.endswith(".") else f"{text} %"


def estimate(share: float, *, some: bool, not_all: bool) -> str:
    """A predicted share, which is not given as 0 or 100 % where a simulation says otherwise."""
    contradicted = (some and share <= 0) or (not_all and share >= 1)
    return "nearly " * contradicted + percent(share)


def satisfied(result: ResultView) -> str:
    """The share that satisfies: its lower bound, if nothing was seen or predicted to fail."""
    summary, (passed, failed) = result.summary, _seen(result)
    if not failed and summary.satisfied_interval[0] < summary.satisfied_fraction == 1:
        return f"at least {percent(summary.satisfied_interval[0], rounding=ROUND_FLOOR)}"
    if not passed and summary.satisfied_interval[1] > summary.satisfied_fraction == 0:
        return f"at most {percent(summary.satisfied_interval[1], rounding=ROUND_CEILING)}"
    return estimate(summary.satisfied_fraction, some=passed, not_all=failed)


def failure_probability(result: ResultView) -> str:
    """The chance of failure: its upper bound, if nothing was seen or predicted to fail."""
    summary, (passed, failed) = result.summary, _seen(result)
    if not failed and summary.failure_interval[1] > summary.failure_probability == 0:
        return f"at most {percent(summary.failure_interval[1], rounding=ROUND_CEILING)}"
    return estimate(summary.failure_probability, some=failed, not_all=passed)


def expected_error(summary: Summary) -> str:
    """The expected error, which is 0 only once every grid point has been simulated."""
    rounded = summary.expected_error <= 0 and summary.simulations < summary.grid_points
    return "nearly " * rounded + percent(summary.expected_error, 2)


def met(requirement: RequirementSummary) -> str:
    """The share on which one requirement holds."""
    return estimate(requirement.satisfied_fraction, some=False, not_all=requirement.failures > 0)


def _seen(result: ResultView) -> tuple[bool, bool]:
    """Whether any simulation passed, and whether any failed."""
    robustness = result.samples.robustness
    return bool((robustness > 0).any()), bool((robustness <= 0).any())


def interval(ends: Interval, digits: int = 3) -> str:
    """An interval of shares, rounded outwards."""
    low, high = percent(ends[0], digits, ROUND_FLOOR), percent(ends[1], digits, ROUND_CEILING)
    return f"{low.removesuffix(' %')} to {high}"


def counted(count: int, noun: str) -> str:
    """For example "1 simulation" or "1,200 simulations"."""
    number = f"{count:,}" if count < 10**12 else f"{Decimal(count):.2e}".replace("e+", "e")
    return f"{number} {noun}{'' if count == 1 else 's'}"


def shorten(text: str, most: int) -> str:
    """`text`, cut to `most` characters."""
    return text if len(text) <= most else text[: most - 3] + "..."


def figures(parameter: Axis) -> int:
    """Significant figures that tell a parameter's neighbouring grid values apart."""
    step = (parameter.high - parameter.low) / ((parameter.points or 2) - 1)
    size = max(abs(parameter.low), abs(parameter.high))
    whole = len(str(int(size))) if size < 1e9 else 0  # so that 32535 is not written 3.254e+04
    return min(17, max(4, whole, math.ceil(math.log10(size / step)) + 2))


def located(point: Mapping[str, object], grid: Grid) -> list[str]:
    """A "name = value" for each coordinate of `point`."""
    return [
        f"{name} = {value:.{figures(grid.parameters[name])}g}"
        if isinstance(value, float)
        else f"{name} = {value}"
        for name, value in point.items()
    ]


def breaks(example: Counterexample) -> str:
    """How a counterexample failed."""
    if example.requirement is None:
        return "diverged"
    score = f"robustness {example.robustness:.3g}"
    if example.requirement == OVERALL:
        return score
    text, others = f"breaks {example.requirement} ({score})", example.also_broken
    if len(others) == 1:
        [(name, robustness)] = others.items()
        return f"{text} and {name} ({robustness:.3g})"
    return f"{text} and {len(others):,} others" if others else text


def named_requirements(summary: Summary) -> bool:
    """Whether the requirements have names, rather than being the simulator's one number."""
    return any(name != OVERALL for name in summary.requirements)


def audited(audit: Audit) -> list[str]:
    """What an audit found, a sentence for each bound."""
    level = f"{100 * audit.confidence:g} % interval"
    sentences = [
        f"The map was wrong at {audit.wrong:,} of "
        f"{counted(audit.samples, 'fresh random simulation')}: "
        f"its error is {interval(audit.error_interval, 2)} ({level})."
    ]
    if audit.predicted_satisfied:
        sentences.append(
            f"Of the {audit.predicted_satisfied:,} that it called satisfied, "
            f"{audit.false_satisfied:,} failed: {interval(audit.false_satisfied_interval, 2)}."
        )
    if audit.errors:
        sentences.append(
            f"Another {audit.errors:,} gave no verdict: the upper ends count them as wrong."
        )
    return sentences


def agreed(agreement: Agreement | None) -> str:
    """The outcome of the check against rtamt."""
    if agreement is None:
        return "not checked: no formula was scored here"
    if not agreement.traces:
        return f"check skipped: {agreement.skipped}"
    closeness = f"to {agreement.difference:.1e}" if agreement.difference else "exactly"
    partly = f" ({agreement.skipped})" if agreement.skipped else ""
    return f"agrees {closeness} on {counted(agreement.traces, 'trace')}{partly}"


def outlook(summary: Summary) -> str:
    """Whether more simulations would help, judged by the second half of the run."""
    if summary.stopped_early:
        return "The run stopped early, because the expected error stayed below its target."
    if summary.simulations >= summary.grid_points and summary.expected_error == 0:
        return "Every grid point has been simulated."
    if summary.weighted_error < _SMALLEST:
        return "The map expects next to no error, so an audit would tell more than a larger budget."
    earlier = [entry for entry in summary.history if 2 * entry[0] <= summary.simulations]
    if not earlier or len(summary.history) < 3:
        return "The run is too short to show whether more simulations would help."
    (start, before), (_, after) = earlier[-1], summary.history[-1]
    change = (
        f"Since simulation {start:,} the expected error went from {percent(before, 2)} "
        f"to {percent(after, 2)}."
    )
    if after < 0.8 * before:
        return f"{change} It is still falling, so a larger budget should lower it further."
    if after > 1.25 * before:
        return f"{change} It rose as the search found more, so give the run a larger budget."
    return f"{change} It has levelled off, so a slightly larger budget would change little."


def no_verdict(summary: Summary) -> str:
    """How many simulations ended in an error."""
    return (
        f"{summary.errors:,} of {counted(summary.simulations, 'simulation')} ended in a "
        "simulator error and gave no verdict."
    )


def cautions(result: ResultView) -> list[str]:
    """The run's warnings, with those that its simulator errors and its audit call for."""
    summary, found = result.summary, list(dict.fromkeys(result.summary.warnings))
    if summary.errors and not any("no verdict" in warning for warning in found):
        found.insert(0, no_verdict(summary))
    if result.audit and result.audit.contradicts(summary.weighted_error):
        found.append(
            "The audit found more errors than the map expects of itself: "
            "rely on the audit's bounds rather than on the expected error."
        )
    return found


def error_messages(result: ResultView, most: int) -> list[tuple[int, str]]:
    """The simulator's commonest error messages, each after its count."""
    counts = Counter(message for message in result.samples.messages if message)
    return [(count, shorten(message, 600)) for message, count in counts.most_common(most)]
