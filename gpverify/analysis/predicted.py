"""The map and the figures that a search's GPs predict."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify import constants
from gpverify.analysis.intervals import (
    allowing_for_ties,
    blind_spot,
    failure_interval,
    run_failure,
    unresolved_ties,
)
from gpverify.analysis.sensitivity import importance, requirement_summaries
from gpverify.analysis.shares import MapFn, map_totals, totals
from gpverify.analysis.unknown import unknown_share
from gpverify.caveat import Caveat
from gpverify.data.figures import Summary
from gpverify.execution import Progress
from gpverify.maps.gp_map import GPMap
from gpverify.maps.map_file import open_map, writing_map
from gpverify.numerics import stream
from gpverify.surrogate.model import Surrogate
from gpverify.surrogate.random_model import RandomSurrogate


class SearchHistory(NamedTuple):
    """How the search went.

    Attributes:
        n_space_filling: The samples that were placed without the GP.
        spent: Its simulations, with those that repeated a point.
    """

    method: str
    seed: int
    n_space_filling: int
    history: Sequence[tuple[int, float]]
    stopped_early: bool
    spent: int
    caveats: Sequence[Caveat]


def predicted_figures(
    surrogate: Surrogate,
    search: SearchHistory,
    map_path: Path | None,
    full_map: bool | None,
    progress: Progress | None,
    spread: MapFn,
    auto: bool = False,
) -> tuple[GPMap, Summary]:
    """Map the grid, in memory or to `map_path`, and summarise it.

    Args:
        auto: A large map may be computed on a GPU.
    """
    grid, samples = surrogate.grid.coarse, surrogate.samples
    generator = stream(search.seed, "summary", 0, surrogate.device)
    probability: Tensor | None = None
    moves: list[Caveat] = []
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
    mapped = GPMap(surrogate, probability)
    counts = mapped.data.counts()
    summary = Summary(
        method=search.method,
        seed=search.seed,
        simulations=search.spent,
        diverged=counts.diverged,
        errors=counts.errors,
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
        caveats=(*search.caveats, *moves),
        unknown_fraction=unknown,
        blind_spot=blind_spot(surrogate, filling),
        level=surrogate.level,
    )
    return mapped, summary
