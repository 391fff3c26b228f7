"""The caveats that a finished map and its figures call for."""

from collections.abc import Iterator
from decimal import ROUND_CEILING

from scipy.special import bdtrc

from gpverify.analysis.intervals import unresolved_ties
from gpverify.analysis.unknown import stray_error_rate
from gpverify.caveat import Caveat, Code
from gpverify.constants import DEFAULT_METHOD
from gpverify.data.counts import Counts
from gpverify.data.figures import Certificate, Estimate, Summary
from gpverify.data.samples import OVERALL
from gpverify.maps.base import Map
from gpverify.maps.gp_map import GPMap
from gpverify.surrogate.model import Surrogate
from gpverify.text import chance_interval, counted, percent, shorten

CODES = frozenset(
    {
        *(Code.SIMULATOR_ERRORS, Code.CUT_TAILS, Code.COARSE_GRID, Code.BOUNDARY_TIES),
        *(Code.NO_FAILURE_SEEN, Code.NO_PASS_SEEN, Code.MISSED_BY_SEARCH),
        *(Code.UNCONFIRMED_FAILURES, Code.FLAT_ROBUSTNESS, Code.ROUGH_MAP),
        *(Code.TOO_FEW_RUNS, Code.LEVEL_CONTRADICTED, Code.UNCALIBRATED_METHOD),
    }
)
"""Those that `map_caveats` can give."""

# Of the failure probability: an error below this is within what its users accept of an estimate.
_MATTERS = 0.05
_DOUBTFUL = 0.5  # an expected error of this share of it leaves not even its first digit
_PER_PARAMETER = 10  # simulations that a GP is usually held to need
_FLAT = 0.25  # of the passed simulations at one robustness: no coincidence, but a ceiling
_FLAT_LEAST = 5
_TAIL_RUNS = 3  # expected beyond the level, below which the runs cannot show that tail
_SIGNIFICANCE = 0.01


def map_caveats(
    mapped: Map, summary: Summary, certificate: Certificate | None, estimate: Estimate | None
) -> Iterator[Caveat]:
    """What to know of `mapped` and of its figures in `summary`."""
    counts = mapped.data.counts()
    tested = certificate is not None and bool(certificate.draws or certificate.met)
    # The figures rest on the GPs unless tests have bounded them or every cell is simulated.
    surrogate = mapped.surrogate if isinstance(mapped, GPMap) and not tested else None
    yield from _errors(mapped, summary, counts, surrogate)
    yield from _cut_tails(mapped, summary)
    if not isinstance(mapped, GPMap):
        yield from _coarse_grid(mapped, summary)
    if surrogate is None:
        return
    yield from _unconfirmed(summary)
    instead = "use --estimate" if estimate is None else "rely on the estimate"
    if unresolved_ties(surrogate):
        yield Caveat(
            Code.BOUNDARY_TIES,
            "Some grid points lie exactly on the boundary, so the failure probability between them "
            "and their neighbours is a guess, and its interval is wide. Leave out the points of "
            f"the parameters that have a distribution, or {instead}.",
        )
    if surrogate.exhaustive:
        return
    if not (surrogate.passes and surrogate.failures):
        yield _unseen(surrogate, summary, counts)
    elif summary.level is None:
        yield from _flat(surrogate, summary)
        yield from _rough(surrogate, summary, instead)
    if summary.level is not None:
        yield from _tail(surrogate, summary.level)
    elif summary.method != DEFAULT_METHOD:
        yield Caveat(
            Code.UNCALIBRATED_METHOD,
            f'The method "{summary.method}" does not calibrate its GP, so its interval and '
            "expected error can be far too small. Check them with an audit, or use the default "
            "method.",
        )


def _errors(
    mapped: Map, summary: Summary, counts: Counts, surrogate: Surrogate | None
) -> Iterator[Caveat]:
    if not counts.errors:
        return
    sentences = [
        f"{counts.errors:,} of {counted(counts.total, 'simulation')} ended in a simulator error "
        "and gave no verdict."
    ]
    if summary.unknown_fraction and isinstance(mapped, GPMap):
        sentences.append(
            f"About {percent(summary.unknown_fraction, 2)} of the space is like them. It is "
            "unknown, and does not count as satisfied."
        )
    if summary.level is not None:
        sentences.append("In a random model they count as runs that did not pass.")
    elif surrogate is not None and (rate := stray_error_rate(surrogate)):
        sentences.append(
            f"{'Some' if surrogate.error_gp else 'They'} form no region, so the map between them "
            "is inferred from other points. The interval allows for such errors at up to "
            f"{percent(rate, 2, ROUND_CEILING)} of all points."
        )
    if surrogate is None or counts.total > len(surrogate.runs):
        if not (summary.unknown_fraction and isinstance(mapped, GPMap)):
            sentences.append("They count as not satisfied.")
        sentences.append("--retry-errors simulates them again.")
        for message, _ in mapped.data.messages.most_common(1):
            sentences.append(f"The commonest error was: {shorten(message.splitlines()[0], 300)}")
    yield Caveat(Code.SIMULATOR_ERRORS, " ".join(sentences))


def _cut_tails(mapped: Map, summary: Summary) -> Iterator[Caveat]:
    cut = {axis.name: axis.distribution.cut_off for axis in mapped.grid.axes if axis.distribution}
    total, chance = min(1.0, sum(cut.values())), summary.failure_probability
    # While nothing is predicted to fail, the bound on the probability is the figure that is used.
    if total > _MATTERS * (chance or summary.failure_interval[1]):
        names = [name for name, share in cut.items() if share >= total / (2 * len(cut))]
        yield Caveat(
            Code.CUT_TAILS,
            f"The ranges of {shorten(', '.join(names), 200)} cut off {percent(total, 2)} of their "
            "distributions, which matters beside the failure probability, since failures out there "
            "are not counted. Widen the ranges, unless those values cannot occur.",
        )


def _coarse_grid(mapped: Map, summary: Summary) -> Iterator[Caveat]:
    chance, ends = summary.failure_probability, summary.failure_interval
    if mapped.grid.weighted and ends[1] - chance > _MATTERS * chance:
        yield Caveat(
            Code.COARSE_GRID,
            "The grid is too coarse for the failure probability: the values between its points "
            f"could make it {chance_interval(ends)}. Give more, or use run --estimate.",
        )


def _unconfirmed(summary: Summary) -> Iterator[Caveat]:
    """Failures may be predicted too late, or too faintly, to be simulated."""
    names = [
        name
        for name, requirement in summary.requirements.items()
        if requirement.binding_fraction > 0 and not requirement.failures
    ]
    if names:
        what = "failures" if names == [OVERALL] else f"failures of {shorten(', '.join(names), 200)}"
        yield Caveat(
            Code.UNCONFIRMED_FAILURES,
            f"The map predicts {what}, but no simulation has shown one: "
            "a larger budget would confirm or refute them.",
        )


def _unseen(surrogate: Surrogate, summary: Summary, counts: Counts) -> Caveat:
    """For a search whose simulations all had the same verdict."""
    searched, failure = surrogate.passes + surrogate.failures, summary.failure_interval
    if counts.passed and counts.failed:
        what, later = ("failure", counts.failed) if surrogate.passes else ("pass", counts.passed)
        return Caveat(
            Code.MISSED_BY_SEARCH,
            f"The search met no {what}, and the simulations after it met {later:,}. The map knows "
            "nothing of that region, so do not rely on its satisfied share or its safe ranges: "
            "raise the budget, or use --certify.",
        )
    if not surrogate.failures:
        return Caveat(
            Code.NO_FAILURE_SEEN,
            f"None of the {searched:,} simulations failed, so the GP has not seen what failure "
            "looks like. The evidence bounds the chance of failure at "
            f"{percent(failure[1], rounding=ROUND_CEILING)}, not at 0: "
            "a larger budget or an audit tightens that.",
        )
    return Caveat(
        Code.NO_PASS_SEEN,
        f"None of the {searched:,} simulations satisfied the requirements. Up to "
        f"{percent(1 - failure[0], rounding=ROUND_CEILING)} of the space still might: "
        "check the requirements and the ranges, or raise the budget.",
    )


def _flat(surrogate: Surrogate, summary: Summary) -> Iterator[Caveat]:
    robustness = surrogate.samples.robustness
    repeats = int(robustness[robustness > 0].unique(return_counts=True)[1].max())
    if repeats >= max(_FLAT_LEAST, _FLAT * surrogate.passes):
        yield Caveat(
            Code.FLAT_ROBUSTNESS,
            "The robustness is flat over much of the satisfied region, so nothing there would hint "
            "at a failure between the simulations, and the interval does not allow for one. The "
            f"blind spot is {percent(summary.blind_spot, 2, ROUND_CEILING)}: --certify narrows it.",
        )


def _rough(surrogate: Surrogate, summary: Summary, instead: str) -> Iterator[Caveat]:
    few = len(surrogate.samples) < _PER_PARAMETER * surrogate.grid.dimension
    doubtful = summary.weighted_error > _DOUBTFUL * summary.failure_probability
    if surrogate.grid.weighted and (few or doubtful):
        yield Caveat(
            Code.ROUGH_MAP,
            "The map is too rough for the failure probability, whose interval may miss the truth. "
            f"Raise the budget, or {instead}, which does not depend on the map being right.",
        )


def _tail(surrogate: Surrogate, level: float) -> Iterator[Caveat]:
    """A random model's runs may be too few for its level, or contradict its map."""
    samples = surrogate.samples
    if len(samples) * (1 - level) < _TAIL_RUNS:
        yield Caveat(
            Code.TOO_FEW_RUNS,
            f"{len(samples):,} runs are too few to show what happens once in "
            f"{1 / (1 - level):,.0f}, so the map extrapolates the noise, and misses any rare event "
            f"of another kind. Raise the budget to {_TAIL_RUNS / (1 - level):,.0f} or more, or "
            "lower the level.",
        )
    inside = samples.robustness[surrogate.probability(samples.points) > 0.5]
    failed = int((~(inside > 0)).sum())
    if failed and bdtrc(failed - 1, len(inside), 1 - level) < _SIGNIFICANCE:
        yield Caveat(
            Code.LEVEL_CONTRADICTED,
            f"{failed:,} of the {len(inside):,} runs in the satisfied region did not pass, which "
            "is more than the level allows. The map is too hopeful: raise the budget.",
        )
