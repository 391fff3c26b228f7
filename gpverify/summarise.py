"""From the final surrogate to a result: the map, its summary, and what to warn about."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import ROUND_CEILING
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify import constants
from gpverify.acquisition.strategies import STRATEGIES
from gpverify.estimation.interval import failure_interval
from gpverify.estimation.map_file import open_map, writing_map
from gpverify.estimation.sensitivity import importance, requirement_summaries
from gpverify.estimation.totals import MapFn, map_totals, sampled_total
from gpverify.estimation.unknown import stray_error_rate, unknown_share
from gpverify.execution import Progress
from gpverify.numerics import stream
from gpverify.report.wording import no_verdict, percent, shorten
from gpverify.result import Result
from gpverify.samples import OVERALL, Status
from gpverify.summary import Summary
from gpverify.surrogate.model import Surrogate


class SearchHistory(NamedTuple):
    """How the search went. `n_space_filling` counts the samples that were placed without the GP."""

    method: str
    seed: int
    n_space_filling: int
    history: Sequence[tuple[int, float]]
    stopped_early: bool
    warnings: Sequence[str]


def summarise(
    surrogate: Surrogate,
    search: SearchHistory,
    map_path: Path | None,
    full_map: bool | None,
    progress: Progress | None,
    spread: MapFn,
) -> Result:
    """Map the grid, in memory or to `map_path`, and summarise it."""
    grid, samples = surrogate.grid, surrogate.samples
    generator = stream(search.seed, "summary", 0, surrogate.device)
    probability: Tensor | None = None
    if not (grid.size <= constants.MAX_MAP_POINTS if full_map is None else full_map):
        plain = weighted = sampled_total(surrogate, generator, weighted=False)
        if grid.weighted:
            weighted = sampled_total(surrogate, generator, weighted=True)
    elif map_path is None:
        pieces: list[Tensor] = []
        plain, weighted = map_totals(surrogate, pieces.append, progress, spread)
        probability = torch.cat(pieces).view(grid.shape)
    else:
        with writing_map(map_path, grid.shape) as append:
            plain, weighted = map_totals(surrogate, append, progress, spread)
        probability = open_map(map_path, grid.shape)

    filling = search.n_space_filling
    unknown = unknown_share(surrogate, plain.failed, weighted=False)
    interval = failure = failure_interval(
        surrogate, plain, filling, generator, weighted=False, unknown=unknown
    )
    if grid.weighted:
        by_weight = unknown_share(surrogate, weighted.failed, weighted=True)
        failure = failure_interval(
            surrogate, weighted, filling, generator, weighted=True, unknown=by_weight
        )
    history = [entry for entry in search.history if entry[0] < len(samples)]
    summary = Summary(
        method=search.method,
        seed=search.seed,
        simulations=len(samples),
        diverged=int((samples.status == Status.DIVERGED).sum()),
        errors=int((samples.status == Status.ERROR).sum()),
        grid_points=grid.size,
        satisfied_fraction=1 - plain.failed,
        satisfied_interval=(1 - interval[1], 1 - interval[0]),
        expected_error=plain.expected_error,
        failure_probability=weighted.failed,
        failure_interval=failure,
        weighted_error=weighted.expected_error,
        sampling_error=plain.sampling_error,
        requirements=requirement_summaries(surrogate, plain.failed, unknown, generator),
        importance=importance(surrogate, generator),
        history=(*history, (len(samples), weighted.expected_error)),
        stopped_early=search.stopped_early,
        warnings=(),
        unknown_fraction=unknown,
    )
    warnings = [
        *_error_warnings(surrogate, summary),
        *search.warnings,
        *_caveats(surrogate, failure),
        *_unconfirmed(summary),
    ]
    if not STRATEGIES[search.method].per_clause and not surrogate.exhaustive:
        warnings.append(
            f'The method "{search.method}" does not calibrate its GP, so its interval and expected '
            "error can be far too small. Check them with an audit, or use the default method."
        )
    return Result(surrogate, replace(summary, warnings=tuple(dict.fromkeys(warnings))), probability)


def _error_warnings(surrogate: Surrogate, summary: Summary) -> list[str]:
    if not summary.errors:
        return []
    if rate := stray_error_rate(surrogate):
        effect = (
            "They form no region, so the map between them is inferred from other points. The "
            f"interval allows for errors at up to {percent(rate, 2, ROUND_CEILING)} of all points."
        )
    elif summary.unknown_fraction:
        effect = (
            f"About {percent(summary.unknown_fraction, 2)} of the space is like them. It is "
            "unknown, and does not count as satisfied."
        )
    else:
        effect = "Those points do not count as satisfied."
    return [f"{no_verdict(summary)} {effect}"]


def _unconfirmed(summary: Summary) -> list[str]:
    """A warning for failures that were predicted too late, or too faintly, to be simulated."""
    names = [
        name
        for name, own in summary.requirements.items()
        if own.binding_fraction > 0 and own.failures <= summary.diverged
    ]
    if not names:
        return []
    what = "failures" if names == [OVERALL] else f"failures of {shorten(', '.join(names), 200)}"
    return [
        f"The map predicts {what}, but no simulation has shown one: "
        "a larger budget would confirm or refute them."
    ]


def _caveats(surrogate: Surrogate, failure: tuple[float, float]) -> list[str]:
    count = surrogate.passes + surrogate.failures
    if surrogate.exhaustive:
        return []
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
