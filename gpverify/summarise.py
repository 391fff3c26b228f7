"""From the final surrogate to a result: the map, its summary, and what to warn about."""

from collections.abc import Sequence
from decimal import ROUND_CEILING
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify import constants
from gpverify.estimation.interval import failure_interval
from gpverify.estimation.map_file import open_map, writing_map
from gpverify.estimation.sensitivity import importance, requirement_summaries
from gpverify.estimation.totals import MapFn, map_totals, sampled_total
from gpverify.execution import Progress
from gpverify.numerics import stream
from gpverify.report.wording import percent
from gpverify.result import Result
from gpverify.samples import Status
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

    interval = failure = failure_interval(
        surrogate, plain, search.n_space_filling, generator, weighted=False
    )
    if grid.weighted:
        failure = failure_interval(
            surrogate, weighted, search.n_space_filling, generator, weighted=True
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
        requirements=requirement_summaries(surrogate, plain.failed, generator),
        importance=importance(surrogate, generator),
        history=(*history, (len(samples), weighted.expected_error)),
        stopped_early=search.stopped_early,
        warnings=tuple(dict.fromkeys([*search.warnings, *_caveats(surrogate, failure)])),
    )
    return Result(surrogate, summary, probability)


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
