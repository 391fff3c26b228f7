"""From the final surrogate to a result: the map, its summary, and what to warn about."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify import constants
from gpverify.assessment.caveats import caveats, error_warnings
from gpverify.estimation.interval import (
    allowing_for_ties,
    blind_spot,
    failure_interval,
    unresolved_ties,
)
from gpverify.estimation.map_file import open_map, writing_map
from gpverify.estimation.run_failure import run_failure
from gpverify.estimation.sensitivity import importance, requirement_summaries
from gpverify.estimation.totals import MapFn, map_totals, totals
from gpverify.estimation.unknown import unknown_share
from gpverify.execution import Progress
from gpverify.numerics import stream
from gpverify.result import Result
from gpverify.samples import Status
from gpverify.summary import Summary
from gpverify.surrogate.model import Surrogate
from gpverify.surrogate.random_model import RandomSurrogate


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
    auto: bool = False,
) -> Result:
    """Map the grid, in memory or to `map_path`, and summarise it.

    Args:
        auto: A large map may be computed on a GPU.
    """
    grid, samples = surrogate.grid.coarse, surrogate.samples
    generator = stream(search.seed, "summary", 0, surrogate.device)
    probability: Tensor | None = None
    moves: list[str] = []
    on_move = moves.append if auto else None
    if not (grid.size <= constants.MAX_MAP_POINTS if full_map is None else full_map):
        counted = None
    elif map_path is None:
        pieces: list[Tensor] = []
        counted = map_totals(surrogate, pieces.append, progress, spread, on_move)
        probability = torch.cat(pieces).view(grid.shape)
    else:
        with writing_map(map_path, grid.shape) as append:
            counted = map_totals(surrogate, append, progress, spread, on_move)
        probability = open_map(map_path, grid.shape)

    plain, weighted = totals(surrogate, counted, generator)
    filling = search.n_space_filling
    unknown = unknown_share(surrogate, plain.failed, weighted=False)
    interval = failure = failure_interval(
        surrogate, plain, filling, generator, weighted=False, unknown=unknown
    )
    chance = weighted.failed
    by_weight = unknown_share(surrogate, chance, weighted=True) if grid.weighted else unknown
    if isinstance(surrogate, RandomSurrogate):
        chance, failure = run_failure(surrogate, by_weight, generator)
    elif grid.weighted:
        failure = failure_interval(
            surrogate, weighted, filling, generator, weighted=True, unknown=by_weight
        )
        if unresolved_ties(surrogate):
            failure = allowing_for_ties(surrogate, failure, filling, generator, by_weight)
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
        failure_probability=chance,
        failure_interval=failure,
        weighted_error=weighted.expected_error,
        sampling_error=plain.sampling_error,
        requirements=requirement_summaries(surrogate, plain.failed, unknown, generator),
        importance=importance(surrogate, generator),
        history=(*history, (len(samples), weighted.expected_error)),
        stopped_early=search.stopped_early,
        warnings=(),
        unknown_fraction=unknown,
        blind_spot=blind_spot(surrogate, filling),
        level=surrogate.level,
    )
    warnings = [*error_warnings(surrogate, summary), *search.warnings, *caveats(surrogate, summary)]
    warnings += moves
    return Result(surrogate, replace(summary, warnings=tuple(dict.fromkeys(warnings))), probability)
