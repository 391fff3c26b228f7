"""Numbers and sentences that the terminal and the page share. All of it is plain text."""

from decimal import ROUND_CEILING, ROUND_FLOOR

from gpverify.data.figures import Audit, Counterexample, Interval, RequirementSummary, Summary
from gpverify.data.samples import OVERALL
from gpverify.report.protocol import ResultView, swept
from gpverify.stl.agreement import Agreement
from gpverify.text import RARE, SMALLEST, chance_interval, counted, interval, percent, rare, shorten

DISCLAIMER = "This is statistical evidence and no proof: a failure can hide between simulations."
WEIGHTED = "under the parameters' distributions"
UNKNOWN = "where the simulator gives no verdict"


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


def failure_probability(result: ResultView) -> str:
    """The chance of failure, by the estimate if there is one. An upper bound, if it is 0."""
    chance, high = result.failure_probability, result.failure_interval[1]
    passed, failed = _seen(result)
    if (result.estimate or not failed) and high > chance == 0:
        return f"at most {rare(high, ROUND_CEILING)}"
    return rare(chance) if 0 < chance < RARE else estimate(chance, some=failed, not_all=passed)


def between_points(ends: Interval) -> str:
    """A sweep's interval, which allows for unknown points and for the values between points."""
    return f" (could be {chance_interval(ends)})" if ends[0] < ends[1] else ""


def level(summary: Summary) -> str:
    """For a random model, what it takes for a point to be satisfied."""
    return f"at least {100 * (summary.level or 0):g} % of the runs pass"


def disclaimer(result: ResultView) -> str:
    """What no result can rule out."""
    if swept(result):
        return "These figures are of the grid's points: a failure can hide between them."
    return DISCLAIMER


def headline(result: ResultView) -> str:
    """The one figure that matters most."""
    if result.by_chance:
        return f"failure probability {failure_probability(result)}"
    return f"{satisfied(result)} satisfied"


def byline(result: ResultView) -> str:
    """What the `headline` rests on."""
    summary = result.summary
    if swept(result):
        return f"Every one of the grid's {counted(summary.grid_points, 'point')} was simulated."
    ends = interval(summary.satisfied_interval)
    ends = chance_interval(result.failure_interval) if result.by_chance else ends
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
    if summary.weighted_error < SMALLEST:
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


def error_messages(result: ResultView, most: int) -> list[tuple[int, str]]:
    """The simulator's commonest error messages, each after its count."""
    return [(count, shorten(text, 600)) for text, count in result.error_counts.most_common(most)]
