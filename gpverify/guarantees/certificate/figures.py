"""The figures of a corrected map, with what the tests show in place of what the GPs believe."""

import math
from dataclasses import replace

import torch

from gpverify.analysis.sensitivity import requirement_summaries
from gpverify.analysis.shares import weighted_total
from gpverify.data.dataset import Dataset, Purpose
from gpverify.data.figures import Certificate, Interval, Summary
from gpverify.guarantees.binomial import CONFIDENCE, narrowed_blind_spot, upper_bound
from gpverify.guarantees.state import BinomialTest, GuaranteeState
from gpverify.maps.corrected.corrected_map import CorrectedMap
from gpverify.numerics import CPU, sobol, stream
from gpverify.space.grid import Grid
from gpverify.space.integration import map_weights

_REPLICATES = 8
_REPLICATE_POINTS = (2**11, 2**16)  # the fewest and the most: each may cost a local GP
_STANDARD_ERRORS = 3  # of sampling: it is estimated from few replicates, and skewed


def certificate_of(state: GuaranteeState, data: Dataset, bound: float) -> Certificate | None:
    """The certificate of a map whose error is at most `bound`, if `state` asks for one."""
    if state.target is None:
        return None
    best = state.best
    return Certificate(
        met=bound <= state.target,
        target=state.target,
        error_bound=bound,
        confidence=CONFIDENCE,
        simulations=data.spent_on(Purpose.CERTIFICATE),
        budget=state.budget,
        tests=state.begun,
        draws=best.draws if best else 0,
        misses=best.misses if best else 0,
        errors=data.counts(Purpose.CERTIFICATE, Purpose.ESTIMATE).errors,
    )


def corrected_figures(
    corrected: CorrectedMap, summary: Summary, state: GuaranteeState
) -> tuple[Summary, float]:
    """The GPs' `summary` as it is for `corrected`, and a bound on that map's error."""
    grid, data, best = corrected.grid, corrected.data, state.best
    bound, unknown = best.bound if best else 1.0, 0.0
    stored = None if grid.continuous else corrected.stored
    counted = stored is not None and grid.discrete
    if stored is not None:
        flat = stored.to(CPU).flatten()
        passing = int((flat > 0.5).sum()) / int((~flat.isnan()).sum())
        summary = replace(summary, satisfied_fraction=passing)
    if counted:
        weights = map_weights(grid, flat)
        chance = min(1.0, float(weights[flat <= 0.5].sum())) if grid.weighted else 1 - passing
        summary = replace(summary, failure_probability=chance)
        rows, cells = data.on_cells()
        unknown = float(weights[cells[data.robustness(rows).isnan()]].sum())
        bound = min(bound, float(weights.index_fill(0, cells, 0).sum()))  # all that is unseen
    if state.target is not None and (best is not None or bound <= state.target):
        failed, margin = summary.failure_probability, 0.0
        if not counted:
            assert best is not None
            failed, margin = _labelled_failed(corrected, summary, best)
        if best and bound and (best.errors or data.counts().errors):
            unknown = upper_bound(best.errors, best.draws, best.number)
        summary = _bounded(grid, summary, state, bound, failed, margin, unknown)
    failed = 1 - summary.satisfied_fraction
    generator = stream(summary.seed, "corrected summary", 0, corrected.device)
    requirements = requirement_summaries(
        corrected.surrogate, failed, min(failed, summary.unknown_fraction), generator
    )
    summary = replace(
        summary,
        satisfied_interval=_reaching(summary.satisfied_interval, summary.satisfied_fraction),
        failure_interval=_reaching(summary.failure_interval, summary.failure_probability),
        requirements=requirements,
    )
    return summary, bound


def _labelled_failed(
    corrected: CorrectedMap, summary: Summary, best: BinomialTest
) -> tuple[float, float]:
    """The weight that the corrected map labels failed, and a margin for having sampled it.

    It is the GPs' weight, which is cheap to integrate well, and the change that the correction
    makes, which is small.
    """
    grid, surrogate = corrected.grid, corrected.surrogate
    failed, error = summary.failure_probability, summary.sampling_error
    if grid.weighted:
        generator = stream(summary.seed, "certified total", 0, surrogate.device)
        failed, _, error, _ = weighted_total(surrogate, generator)
    least, most = _REPLICATE_POINTS
    count = min(most, max(least, 2 ** math.ceil(math.log2(best.draws / _REPLICATES + 1))))
    generator, changes, feasible = stream(summary.seed, "certified change", 0, CPU), [], 0
    for _ in range(_REPLICATES):
        points = grid.draw(sobol(count, grid.dimension, generator))
        points = points[grid.feasible(points)]
        local = corrected.corrections(points)
        lost = int(corrected.base.labels(points[~local.isnan()]).sum()) - int((local > 0.5).sum())
        changes.append(lost / max(1, len(points)))
        feasible += len(points)
    change = torch.tensor(changes, dtype=torch.float64, device=CPU)
    # Changes too small to meet a point still count as one point's worth of error.
    error = math.hypot(error, float(change.std()) / _REPLICATES**0.5, 1 / max(1, feasible))
    return min(1.0, max(0.0, failed + float(change.mean()))), _STANDARD_ERRORS * error


def _bounded(
    grid: Grid,
    summary: Summary,
    state: GuaranteeState,
    bound: float,
    failed: float,
    margin: float,
    unknown: float,
) -> Summary:
    """`summary` with the intervals that follow from `bound`.

    The map labels `failed` ± `margin` of the weight failed. Of that, `unknown` may give no verdict.
    """
    best = state.best
    error = min(bound, (best.misses + 1) / (best.draws + 2) if best else bound)  # Laplace's rule
    failure = (max(0.0, failed - margin - bound - unknown), min(1.0, failed + margin + bound))
    draws = sum(trial.draws for trial in state.trials)
    summary = replace(
        summary,
        failure_probability=failed,
        failure_interval=failure,
        weighted_error=error,
        blind_spot=min(bound, narrowed_blind_spot(summary.blind_spot, draws)),
    )
    if grid.weighted:  # shares by count are not what was tested
        return summary
    ends = (1 - failure[1], 1 - failure[0])
    return replace(
        summary, satisfied_fraction=1 - failed, satisfied_interval=ends, expected_error=error
    )


def _reaching(ends: Interval, value: float) -> Interval:
    return min(ends[0], value), max(ends[1], value)
