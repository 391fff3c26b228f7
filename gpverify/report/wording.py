"""Numbers and sentences that the terminal and the page share. All of it is plain text."""

import math
from collections import Counter
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from gpverify.report.protocol import ResultView, swept
from gpverify.samples import OVERALL
from gpverify.summary import Agreement, Audit, Counterexample, Interval, RequirementSummary, Summary

CAVEAT = "This is statistical evidence and no proof: a failure can hide between simulations."
WEIGHTED = "under the parameters' distributions"
UNKNOWN = "where the simulator gives no verdict"

_RARE = 1e-5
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
    if summary.level is not None:  # one run's verdict is not its point's
        passed = failed = False
    if not failed and summary.satisfied_interval[0] < summary.satisfied_fraction == 1:
        return f"at least {percent(summary.satisfied_interval[0], rounding=ROUND_FLOOR)}"
    if not passed and summary.satisfied_interval[1] > summary.satisfied_fraction == 0:
        return f"at most {percent(summary.satisfied_interval[1], rounding=ROUND_CEILING)}"
    return estimate(summary.satisfied_fraction, some=passed, not_all=failed)


def by_chance(result: ResultView) -> bool:
    """Whether the failure probability, rather than the satisfied share, is the headline."""
    return result.grid.weighted or result.summary.level is not None or result.estimate is not None


def failure_interval(result: ResultView) -> Interval:
    """The interval on `failure_probability`."""
    return (result.estimate or result.summary).failure_interval


def failure_probability(result: ResultView) -> str:
    """The chance of failure, by the estimate if there is one. An upper bound, if it is 0."""
    chance, high = (
        (result.estimate or result.summary).failure_probability,
        failure_interval(result)[1],
    )
    passed, failed = _seen(result)
    if (result.estimate or not failed) and high > chance == 0:
        return f"at most {rare(high, ROUND_CEILING)}"
    return rare(chance) if 0 < chance < _RARE else estimate(chance, some=failed, not_all=passed)


def rare(chance: float, rounding: str = ROUND_HALF_EVEN) -> str:
    """A probability as a percentage, or as a power of ten where zeros would have to be counted."""
    if not 0 < chance < _RARE:
        return percent(chance, rounding=rounding)
    return f"{Context(prec=3, rounding=rounding).plus(Decimal(f'{chance:.15g}')):e}"


def chance_interval(ends: Interval) -> str:
    """An interval of probabilities, rounded outwards."""
    if not any(0 < end < _RARE for end in ends):
        return interval(ends)
    return f"{rare(ends[0], ROUND_FLOOR) if ends[0] else 0} to {rare(ends[1], ROUND_CEILING)}"


def between_points(ends: Interval) -> str:
    """A sweep's interval, which allows for unknown points and for the values between points."""
    return f" (could be {chance_interval(ends)})" if ends[0] < ends[1] else ""


def level(summary: Summary) -> str:
    """For a random model, what it takes for a point to be satisfied."""
    return f"at least {100 * (summary.level or 0):g} % of the runs pass"


def caveat(result: ResultView) -> str:
    """What no result can rule out."""
    if swept(result):
        return "These figures are of the grid's points: a failure can hide between them."
    return CAVEAT


def headline(result: ResultView) -> str:
    """The one figure that matters most."""
    if by_chance(result):
        return f"failure probability {failure_probability(result)}"
    return f"{satisfied(result)} satisfied"


def byline(result: ResultView) -> str:
    """What the `headline` rests on."""
    summary = result.summary
    if swept(result):
        return f"Every one of the grid's {counted(summary.grid_points, 'point')} was simulated."
    ends = interval(summary.satisfied_interval)
    ends = chance_interval(failure_interval(result)) if by_chance(result) else ends
    if result.estimate:
        return (
            f"95 % interval {ends}, from {counted(result.estimate.simulations, 'fresh simulation')}"
        )
    if certificate := result.certificate:
        bound = percent(certificate.error_bound, 2, ROUND_CEILING)
        spent = counted(summary.simulations + certificate.simulations, "simulation")
        return f"95 % interval {ends}, error certified to be at most {bound}, {spent}"
    return (
        f"95 % interval {ends}, expected error {expected_error(summary)}, "
        f"blind spot {blind_spot(result)}, {counted(summary.simulations, 'simulation')}"
    )


def expected_error(summary: Summary) -> str:
    """The expected error, which is 0 only once nothing is left to predict."""
    rounded = summary.expected_error <= 0 and summary.blind_spot > 0
    return "nearly " * rounded + percent(summary.expected_error, 2)


def blind_spot(result: ResultView) -> str:
    """The share that a failure region could cover unseen."""
    return percent(result.blind_spot, 2, ROUND_CEILING)


def met(requirement: RequirementSummary, summary: Summary) -> str:
    """The share on which one requirement holds: a lower bound, if it was not seen to fail."""
    if requirement.satisfied_fraction == 1 and not requirement.failures and summary.blind_spot:
        low = summary.satisfied_interval[0]
        least = low if summary.satisfied_fraction == 1 else max(low, 1 - summary.blind_spot)
        return f"at least {percent(least, rounding=ROUND_FLOOR)}"
    return estimate(requirement.satisfied_fraction, some=False, not_all=requirement.failures > 0)


def _seen(result: ResultView) -> tuple[bool, bool]:
    """Whether any simulation passed, and whether any failed."""
    return result.closest_call is not None, result.counterexample_count > 0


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
    if summary.blind_spot == 0 and summary.expected_error == 0:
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
    # A sweep's warning quotes its first error, which spares reading all its simulations.
    counts = Counter(filter(None, () if swept(result) else result.samples.messages))
    return [(count, shorten(message, 600)) for message, count in counts.most_common(most)]
