"""The warnings that a finished map calls for."""

from decimal import ROUND_CEILING

from scipy.special import bdtrc

from gpverify.acquisition.strategies import STRATEGIES
from gpverify.estimation.interval import unresolved_ties
from gpverify.estimation.unknown import stray_error_rate
from gpverify.report.wording import no_verdict, percent, shorten
from gpverify.samples import OVERALL
from gpverify.summary import Summary
from gpverify.surrogate.model import Surrogate

# Of the failure probability: an error below this is within what its users accept of an estimate.
_MATTERS = 0.05
_DOUBTFUL = 0.5  # an expected error of this share of it leaves not even its first digit
_PER_PARAMETER = 10  # simulations that a GP is usually held to need
_FLAT = 0.25  # of the passed simulations at one robustness: no coincidence, but a ceiling
_FLAT_LEAST = 5
_TAIL_RUNS = 3  # expected beyond the level, below which the runs cannot show that tail
_SIGNIFICANCE = 0.01


def caveats(surrogate: Surrogate, summary: Summary) -> list[str]:
    """What to know about the map's figures, apart from the simulator's errors."""
    found = cut_tails(surrogate, summary) + _unconfirmed(summary)
    if unresolved_ties(surrogate):
        found.append(
            "Some grid points lie exactly on the boundary, so the failure probability between them "
            "and their neighbours is a guess, and its interval is wide. Leave out the points of "
            "the parameters that have a distribution, or use --estimate."
        )
    if surrogate.exhaustive:
        return found
    if summary.level is not None:
        return found + _unseen(surrogate, summary) + _tail(surrogate, summary.level)
    found += _unseen(surrogate, summary) or _flat(surrogate, summary) + _rough(surrogate, summary)
    if not STRATEGIES[summary.method].per_clause:
        found.append(
            f'The method "{summary.method}" does not calibrate its GP, so its interval and '
            "expected error can be far too small. Check them with an audit, or use the default "
            "method."
        )
    return found


def cut_tails(surrogate: Surrogate, summary: Summary) -> list[str]:
    """A warning where the ranges leave out a part of the distributions that matters."""
    cut = {
        axis.name: axis.distribution.cut_off for axis in surrogate.grid.axes if axis.distribution
    }
    total, chance = min(1.0, sum(cut.values())), summary.failure_probability
    # While nothing is predicted to fail, the bound on the probability is the figure that is used.
    if total <= _MATTERS * (chance or summary.failure_interval[1]):
        return []
    names = [name for name, share in cut.items() if share >= total / (2 * len(cut))]
    return [
        f"The ranges of {shorten(', '.join(names), 200)} cut off {percent(total, 2)} of their "
        "distributions, which matters beside the failure probability, since failures out there "
        "are not counted. Widen the ranges, unless those values cannot occur."
    ]


def _tail(surrogate: Surrogate, level: float) -> list[str]:
    """Whether a random model's runs are too few for its level, or contradict its map."""
    samples, found = surrogate.samples, []
    if len(samples) * (1 - level) < _TAIL_RUNS:
        found.append(
            f"{len(samples):,} runs are too few to show what happens once in "
            f"{1 / (1 - level):,.0f}, so the map extrapolates the noise, and misses any rare event "
            f"of another kind. Raise the budget to {_TAIL_RUNS / (1 - level):,.0f} or more, or "
            "lower the level."
        )
    inside = samples.robustness[surrogate.probability(samples.points) > 0.5]
    failed = int((~(inside > 0)).sum())
    if failed and bdtrc(failed - 1, len(inside), 1 - level) < _SIGNIFICANCE:
        found.append(
            f"{failed:,} of the {len(inside):,} runs in the satisfied region did not pass, which "
            "is more than the level allows. The map is too hopeful: raise the budget."
        )
    return found


def _flat(surrogate: Surrogate, summary: Summary) -> list[str]:
    robustness = surrogate.samples.robustness
    repeats = int(robustness[robustness > 0].unique(return_counts=True)[1].max())
    if repeats < max(_FLAT_LEAST, _FLAT * surrogate.passes):
        return []
    return [
        "The robustness is flat over much of the satisfied region, so nothing there would hint at "
        "a failure between the simulations, and the interval does not allow for one. The blind "
        f"spot is {percent(summary.blind_spot, 2, ROUND_CEILING)}: --certify narrows it."
    ]


def _rough(surrogate: Surrogate, summary: Summary) -> list[str]:
    grid = surrogate.grid
    few = len(surrogate.samples) < _PER_PARAMETER * grid.dimension
    doubtful = summary.weighted_error > _DOUBTFUL * summary.failure_probability
    if not grid.weighted or not (few or doubtful):
        return []
    return [
        "The map is too rough for the failure probability, whose interval may miss the truth. "
        "Raise the budget, or use --estimate, which does not depend on the map being right."
    ]


def error_warnings(surrogate: Surrogate, summary: Summary) -> list[str]:
    """What the simulations without a verdict mean for the map."""
    if not summary.errors:
        return []
    sentences = [no_verdict(summary)]
    if summary.unknown_fraction:
        sentences.append(
            f"About {percent(summary.unknown_fraction, 2)} of the space is like them. It is "
            "unknown, and does not count as satisfied."
        )
    if summary.level is not None:
        sentences.append("In a random model they count as runs that did not pass.")
    elif rate := stray_error_rate(surrogate):
        sentences.append(
            f"{'Some' if surrogate.error_gp else 'They'} form no region, so the map between them "
            "is inferred from other points. The interval allows for such errors at up to "
            f"{percent(rate, 2, ROUND_CEILING)} of all points."
        )
    return [" ".join(sentences)]


def _unconfirmed(summary: Summary) -> list[str]:
    """A warning for failures that were predicted too late, or too faintly, to be simulated."""
    names = [
        name
        for name, own in summary.requirements.items()
        if own.binding_fraction > 0 and not own.failures
    ]
    if not names:
        return []
    what = "failures" if names == [OVERALL] else f"failures of {shorten(', '.join(names), 200)}"
    return [
        f"The map predicts {what}, but no simulation has shown one: "
        "a larger budget would confirm or refute them."
    ]


def _unseen(surrogate: Surrogate, summary: Summary) -> list[str]:
    count, failure = surrogate.passes + surrogate.failures, summary.failure_interval
    if not surrogate.failures:
        return [
            f"None of the {count:,} simulations failed, so the GP has not seen what failure looks "
            "like. The evidence bounds the chance of failure at "
            f"{percent(failure[1], rounding=ROUND_CEILING)}, not at 0: "
            "a larger budget or an audit tightens that."
        ]
    if not surrogate.passes:
        return [
            f"None of the {count:,} simulations satisfied the requirements. Up to "
            f"{percent(1 - failure[0], rounding=ROUND_CEILING)} of the space still might: "
            "check the requirements and the ranges, or raise the budget."
        ]
    return []
