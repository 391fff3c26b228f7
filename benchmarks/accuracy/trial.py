"""One run of one method, judged against the truth."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from benchmarks.accuracy.ablation import VARIANTS
from benchmarks.accuracy.case import Case
from benchmarks.accuracy.truth import Truth
from gpverify import Result, Verifier
from gpverify.analysis.intervals import failure_interval
from gpverify.analysis.shares import Total
from gpverify.data.samples import Samples
from gpverify.execution import Notify
from gpverify.maps.on_grid.line_variance import pairings
from gpverify.maps.on_grid.variance_bounds import product_mean
from gpverify.numerics import stream
from gpverify.surrogate.model import Surrogate
from gpverify.surrogate.training import Learner

FIXED = "paper-fixed"
"""The paper's method with the hyperparameters of the initial set kept to the end."""

MAPPED = ("lookahead", "paper", *VARIANTS)
"""The methods whose whole result is computed and judged. The others' confidence is sampled."""

CHECKPOINTS = (0.4, 0.6, 0.8)  # of the budget; the initial set and the end are measured too
_SAMPLED = 2**13
_SURE = 0.95


class _Frozen(Learner):
    def updated(self, samples: Samples, notify: Notify) -> Self:
        return self.extended(samples) if self.surrogate else super().updated(samples, notify)


def run_trial(
    case: Case, truth: Truth, method: str, seed: int, device: torch.device
) -> dict[str, Any]:
    """Errors along the way and at the end, and the CPU seconds that the method itself took."""
    started, judging = time.process_time(), 0.0
    budget, initial, batch = case.problem.search()
    marks = [initial + (round(share * budget) - initial) // batch * batch for share in CHECKPOINTS]
    rule = "paper" if method == FIXED else "lookahead" if method in VARIANTS else method
    verifier = Verifier(case.problem, method=rule, seed=seed, device=device)
    if method in VARIANTS:
        verifier._learner = replace(verifier._learner, settings=VARIANTS[method].settings)
    if method == FIXED:
        verifier._learner = _Frozen(case.problem.grid, False, settings=verifier._learner.settings)
    curve = []
    while True:
        count = len(verifier.samples)
        if method in ("random", "sobol"):  # they never look at the GP: go straight to the next mark
            ahead = next((mark for mark in marks if mark > count), budget)
            verifier.search = verifier.search._replace(batch=ahead - count)
        if not len(points := verifier.ask()):
            break
        paused = time.process_time()
        if method not in VARIANTS and count in (initial, *marks) and verifier._learner.surrogate:
            curve.append((count, _error(verifier._learner.surrogate, truth)))
        samples = truth.simulate(points, clauses=rule == "lookahead")
        judging += time.process_time() - paused
        verifier.record(samples)

    if method in MAPPED:
        result = verifier.result()
        record = {"seconds": time.process_time() - started - judging} | _judge(result, truth)
        if method == "lookahead":
            record["plain"]["unwidened"] = _unwidened(result, verifier._n_space_filling)
    else:
        surrogate = verifier._learner.updated(verifier._told.in_order(), print).surrogate
        assert surrogate is not None
        seconds = time.process_time() - started - judging
        measures = _judge_sample(surrogate, truth) | {"error": _error(surrogate, truth)}
        record = {"seconds": seconds, "weighted": measures}
    return record | {"curve": [*curve, (budget, record["weighted"]["error"])]}


def _judge(result: Result, truth: Truth) -> dict[str, Any]:
    summary, measures = result.summary, []
    success = [1 - end for end in reversed(summary.failure_interval)]
    claims: list[tuple[float, float, Sequence[float]]] = [
        (summary.expected_error, summary.satisfied_fraction, summary.satisfied_interval),
        (summary.weighted_error, 1 - summary.failure_probability, success),
    ]
    for (points, weights, verdicts), true_share, (expected, share, interval) in zip(
        truth.tests, truth.shares, claims, strict=False
    ):
        on_map = points is None and result.map is not None
        probability = result.map.flatten() if on_map else result.predict(points).probability
        claim = {"expected_error": expected, "share": share, "interval": list(interval)}
        measures.append(_tally(probability, weights, verdicts) | claim | {"true_share": true_share})
    return {"gps": len(result.surrogate.gps), "plain": measures[0], "weighted": measures[-1]}


def _unwidened(result: Result, n_space_filling: int) -> list[float]:
    """The interval on the satisfied share, as the GPs alone would have it."""
    summary, surrogate = result.summary, result.surrogate
    total = Total(1 - summary.satisfied_fraction, summary.expected_error, summary.sampling_error)
    draws = stream(summary.seed, "unwidened", 0, surrogate.device)
    ends = failure_interval(surrogate, total, n_space_filling, draws, weighted=False, widening=1.0)
    return [1 - end for end in reversed(ends)]


def _judge_sample(surrogate: Surrogate, truth: Truth) -> dict[str, float]:
    points, weights, verdicts = truth.tests[-1]
    rows = torch.multinomial(
        weights, _SAMPLED, True, generator=stream(0, "test", 0, weights.device)
    )
    points = truth.grid.points(truth.grid.unravel(rows)) if points is None else points[rows]
    even = torch.full_like(points[:, 0], 1 / _SAMPLED)
    return _tally(surrogate.probability(points), even, verdicts[rows])


def _tally(probability: Tensor, weights: Tensor, verdicts: Tensor) -> dict[str, float]:
    wrong = weights * ((probability > 0.5) != verdicts)
    sure = probability.maximum(1 - probability) >= _SURE
    return {
        "error": float(wrong.sum()),
        "sure": float(weights[sure].sum()),
        "sure_wrong": float(wrong[sure].sum()),
    }


def _error(surrogate: Surrogate, truth: Truth) -> float:
    """The share of the test points that the GPs' means misclassify.

    For one GP these labels are the map's. For several they differ only where two are in doubt.
    """
    grid, samples = surrogate.grid, surrogate.samples
    points, weights, verdicts = truth.tests[-1]
    if points is not None:
        means = [gp.mean(grid.unit(points)) for gp in surrogate.gps]
        return float(weights @ ((torch.stack(means) > 0).all(0) != verdicts).double())
    axes = [torch.linspace(0, 1, n, dtype=torch.float64, device=weights.device) for n in grid.shape]
    satisfied = torch.ones_like(verdicts)
    for gp in surrogate.gps:
        if gp.hyper.radial:
            rows = satisfied.nonzero()[:, 0]
            satisfied[rows] = gp.mean(pairings(axes, rows.device, rows)) > 0
        else:
            satisfied &= product_mean(gp, axes) > 0
    satisfied[grid.keys(grid.nearest(samples.points)[0])] = samples.robustness > 0
    return float(weights @ (satisfied != verdicts).double())
