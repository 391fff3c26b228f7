"""A result as a certificate and an estimate leave it: its map, its figures and its warnings."""

import math
from dataclasses import replace
from decimal import ROUND_CEILING
from pathlib import Path

import torch
from torch import Tensor

from gpverify import constants
from gpverify.assessment.caveats import caveats, cut_tails
from gpverify.assessment.sweep_result import Tally
from gpverify.certification.bound import CONFIDENCE, narrowed_blind_spot, upper_bound
from gpverify.certification.cells import cell_weights, simulated_cells
from gpverify.certification.correction import Correction
from gpverify.certification.evidence import CPU, Evidence
from gpverify.certification.global_map import GlobalMap, is_discrete
from gpverify.certification.procedure import PURPOSE
from gpverify.certification.record import Record, Trial, estimate_from_json
from gpverify.estimation.map_file import open_map, writing_map
from gpverify.estimation.sensitivity import requirement_summaries
from gpverify.estimation.totals import weighted_total
from gpverify.numerics import sobol, stream
from gpverify.report.wording import interval, percent, shorten
from gpverify.result import Result
from gpverify.summary import Certificate, Interval, Summary, disjoint

_BLOCK = 2**18  # cells of the map at a time
_REPLICATES = 8
_REPLICATE_POINTS = (2**11, 2**16)  # the fewest and the most: each may cost a local GP
_STANDARD_ERRORS = 3  # of sampling: it is estimated from few replicates, and skewed


def with_evidence(
    result: Result, evidence: Evidence, record: Record, map_path: Path | None
) -> Result:
    """The search's `result`, corrected by `evidence`. Its map is rewritten to any `map_path`."""
    estimate = estimate_from_json(record.estimated) if record.estimated else None
    result = replace(result, evidence=evidence, estimate=estimate)
    if evidence.grid.seed is None:  # one run of a random model settles no point
        correction = Correction.tested_by(GlobalMap(result.surrogate, evidence), record.best)
        corrected = None if result.map is None else _corrected(result.map, correction, map_path)
        result = replace(result, correction=correction, map=corrected)
        result = _certified(result, correction, record)
    warnings = (*result.summary.warnings, *_warnings(result, evidence, record))
    return replace(result, summary=replace(result.summary, warnings=warnings))


def _corrected(probability: Tensor, correction: Correction, path: Path | None) -> Tensor:
    """`probability`, changed in place."""
    grid, flat = correction.evidence.grid, probability.view(-1)
    for start in range(0, grid.size if correction.frozen else 0, _BLOCK):
        own = flat[start : start + _BLOCK]
        feasible = (~own.isnan()).nonzero()[:, 0]
        local = correction.probability(grid.points(grid.unravel(start + feasible))).float()
        own[feasible] = own[feasible].where(local.isnan(), local)
    cells, robustness = simulated_cells(correction.evidence)
    flat[cells.to(flat.device)] = (robustness > 0).to(flat)
    if path is None:
        return probability
    with writing_map(path, grid.shape) as append:
        append(flat)
    return open_map(path, grid.shape)


def _certified(result: Result, correction: Correction, record: Record) -> Result:
    """`result` with the figures of its corrected map, and with its certificate if it has one."""
    grid, evidence, best = result.grid, correction.evidence, record.best
    summary, bound, unknown = result.summary, best.bound if best else 1.0, 0.0
    flat = None if result.map is None or grid.continuous else result.map.to(CPU).flatten()
    if flat is not None:
        passing = int((flat > 0.5).sum()) / int((~flat.isnan()).sum())
        summary = replace(summary, satisfied_fraction=passing)
    counted = flat is not None and is_discrete(grid)
    if flat is not None and counted:
        weights = cell_weights(grid, flat)
        chance = min(1.0, float(weights[flat <= 0.5].sum())) if grid.weighted else 1 - passing
        summary = replace(summary, failure_probability=chance)
        cells, robustness = simulated_cells(evidence)
        unknown = float(weights[cells[robustness.isnan()]].sum())
        bound = min(bound, float(weights.index_fill(0, cells, 0).sum()))  # all that is unseen
    if record.target is not None:
        if best is not None or bound <= record.target:
            failed, margin = summary.failure_probability, 0.0
            if not counted:
                assert best is not None
                failed, margin = _labelled_failed(result, correction, best)
            if best and (best.errors or summary.errors or evidence.messages) and bound:
                unknown = upper_bound(best.errors, best.draws, best.number)
            summary = _bounded(result, summary, record, bound, failed, margin, unknown)
        bulk = evidence.robustness(slice(evidence.searched, None))
        certificate = Certificate(
            met=bound <= record.target,
            target=record.target,
            error_bound=bound,
            confidence=CONFIDENCE,
            simulations=record.spent_on(PURPOSE, evidence.bulk),
            budget=record.budget,
            tests=record.begun,
            draws=best.draws if best else 0,
            misses=best.misses if best else 0,
            errors=int(bulk.isnan().sum()),
        )
        result = replace(result, certificate=certificate)
    scores = evidence.samples.by_requirement()
    if flat is not None and counted and not bound and (exact := _tallied(evidence, flat)):
        shares = exact.requirements
        summary = replace(
            summary, importance=exact.importance, unknown_fraction=exact.unknown_fraction
        )
    else:
        failed = 1 - summary.satisfied_fraction
        generator = stream(summary.seed, "corrected summary", 0, result.surrogate.device)
        shares = requirement_summaries(
            result.surrogate, failed, min(failed, summary.unknown_fraction), generator
        )
    summary = replace(
        summary,
        satisfied_interval=_reaching(summary.satisfied_interval, summary.satisfied_fraction),
        failure_interval=_reaching(summary.failure_interval, summary.failure_probability),
        requirements={
            name: replace(own, failures=int((scores[name] <= 0).sum()))
            for name, own in shares.items()
        },
    )
    return replace(result, summary=summary)


def _tallied(evidence: Evidence, flat: Tensor) -> Summary | None:
    """What a sweep would say, if every cell that the map `flat` labels is simulated."""
    grid, tally, samples = evidence.grid, Tally(evidence.grid), evidence.samples
    for cells in (~flat.isnan()).nonzero()[:, 0].split(_BLOCK):
        if ((rows := evidence.find(grid.points(grid.unravel(cells)))) < 0).any():
            return None
        tally.add(samples[rows])
    return tally.result(flat.view(grid.shape), 0.0, (), lambda: samples).summary


def _labelled_failed(result: Result, correction: Correction, best: Trial) -> tuple[float, float]:
    """The weight that the corrected map labels failed, and a margin for having sampled it.

    It is the GPs' weight, which is cheap to integrate well, and the change that the correction
    makes, which is small.
    """
    grid, summary, surrogate = result.grid, result.summary, result.surrogate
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
        corrected = correction.probability(points)
        own = ~corrected.isnan()
        lost = int(correction.base.labels(points[own]).sum()) - int((corrected[own] > 0.5).sum())
        changes.append(lost / max(1, len(points)))
        feasible += len(points)
    change = torch.tensor(changes, dtype=torch.float64, device=CPU)
    # Changes too small to meet a point still count as one point's worth of error.
    error = math.hypot(error, float(change.std()) / _REPLICATES**0.5, 1 / max(1, feasible))
    return min(1.0, max(0.0, failed + float(change.mean()))), _STANDARD_ERRORS * error


def _bounded(
    result: Result,
    summary: Summary,
    record: Record,
    bound: float,
    failed: float,
    margin: float,
    unknown: float,
) -> Summary:
    """`summary` with what the tests show in place of what the GPs believe.

    The map labels `failed` ± `margin` of the weight failed. Of that, `unknown` may give no verdict.
    """
    best = record.best
    error = min(bound, (best.misses + 1) / (best.draws + 2) if best else bound)  # Laplace's rule
    failure = (max(0.0, failed - margin - bound - unknown), min(1.0, failed + margin + bound))
    draws = sum(trial.draws for trial in record.trials)
    obsolete = set(caveats(result.surrogate, result.summary))
    summary = replace(
        summary,
        failure_probability=failed,
        failure_interval=failure,
        weighted_error=error,
        blind_spot=min(bound, narrowed_blind_spot(summary.blind_spot, draws)),
    )
    kept = [warning for warning in summary.warnings if warning not in obsolete]
    summary = replace(summary, warnings=(*kept, *cut_tails(result.surrogate, summary)))
    if result.grid.weighted and bound:  # shares by count are not what was tested
        return summary
    passing = summary.satisfied_fraction if result.grid.weighted else 1 - failed
    ends = (1 - failure[1], 1 - failure[0])
    if result.grid.weighted:
        ends = (passing, summary.satisfied_interval[1] if unknown else passing)
    return replace(
        summary, satisfied_fraction=passing, satisfied_interval=ends, expected_error=error
    )


def _reaching(ends: Interval, value: float) -> Interval:
    return min(ends[0], value), max(ends[1], value)


def _warnings(result: Result, evidence: Evidence, record: Record) -> list[str]:
    found, certificate, estimate = [], result.certificate, result.estimate
    if certificate and not certificate.met:
        if evidence.bulk >= constants.MAX_BULK:
            remedy = "A run holds no more simulations: ask for a larger error."
        elif certificate.simulations >= (certificate.budget or constants.MAX_BULK):
            remedy = "Raise --certify-budget to go on."
        else:
            remedy = "It is unfinished."
        found.append(
            f"The certificate is not met: the map's error is only shown to be at most "
            f"{percent(certificate.error_bound, 2, ROUND_CEILING)}, not "
            f"{percent(certificate.target, 2)}. {remedy}"
        )
    if certificate and certificate.errors:
        message = next(iter(evidence.messages.most_common(1)), ("", 0))[0]
        found.append(
            f"{certificate.errors:,} simulations after the search gave no verdict. The certificate "
            "takes such points as not satisfied, and --retry-errors simulates them again. The "
            f"commonest error was: {shorten(message, 300)}"
        )
    if estimate:
        found += estimate.warnings
        if disjoint(estimate.failure_interval, result.summary.failure_interval):
            found.append(
                f"The estimate's interval on the failure probability, "
                f"{interval(estimate.failure_interval)}, contradicts the map's, "
                f"{interval(result.summary.failure_interval)}. "
                + (
                    "Rely on the higher of the two."
                    if certificate or estimate.warnings
                    else "Rely on the estimate, which does not depend on the map being right."
                )
            )
    elif record.estimate is not None:
        found.append("The estimate is unfinished: go on with gpverify run.")
    return found
