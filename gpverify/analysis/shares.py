"""Shares of the whole space: counted on the map where it holds every point, else integrated."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpverify.caveat import Caveat, Code
from gpverify.execution import Notify, Progress
from gpverify.maps.failure_regions import failure_kernels
from gpverify.maps.on_grid.grid_map import blocks
from gpverify.maps.on_grid.map_device import BlockMapper
from gpverify.maps.weighted_points import WeightedPoints, importance_sample, typical_sd
from gpverify.numerics import priority_sample, sobol
from gpverify.space.integration import feasible_chance, weighted_sum
from gpverify.space.proposal import defended, effective_size, fitted, points_at
from gpverify.surrogate.model import Surrogate, log_satisfaction

MapFn = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""The built-in `map`, or one that runs on a cluster."""

_REPLICATES = 8
_SUBGRIDS = (256, 32)
_SAMPLE_POINTS = 4096
_TAIL_DRAWS = 2**13  # in each replicate: together they give a standard error of about 1 %
_WIDE, _PLAIN = 0.15, 0.15  # shares of those draws, for doubt that lies away from the failures
_REFIT_EVIDENCE = 100  # effective failures, which is about what the Markov chains are worth


class Total(NamedTuple):
    """Under one weighting of the grid: the share labelled failed, and the expected error.

    `sampling_error` is the standard error of `failed`; 0 if every point was counted. `sample`
    holds the points behind it, if they reach where a sample of the grid would not.
    """

    failed: float
    expected_error: float
    sampling_error: float = 0.0
    sample: WeightedPoints | None = None


def totals(
    surrogate: Surrogate, counted: tuple[Total, Total] | None, generator: torch.Generator
) -> tuple[Total, Total]:
    """The plain and the weighted total, from those `counted` by `map_totals` where they serve.

    A map's cells are all that there is only if no parameter takes the values between them.
    """
    grid = surrogate.grid
    if counted is None or grid.continuous:
        plain = sampled_total(surrogate, generator)
    else:
        plain = counted[0]
    if not grid.weighted:
        return plain, plain
    if counted is None or not grid.discrete:
        return plain, weighted_total(surrogate, generator)
    return counted


def map_totals(
    surrogate: Surrogate,
    keep: Callable[[Tensor], None],
    progress: Progress | None,
    spread: MapFn,
    auto: Notify | None = None,
) -> tuple[Total, Total]:
    """The plain and the weighted total. `keep` gets the float32 map in flat pieces, in C order.

    Args:
        auto: If given, a large map goes to a GPU, and this is told if it had to come back.
    """
    grid, done = surrogate.grid.coarse, 0
    sums = torch.zeros((2, 3), dtype=torch.float64, device=surrogate.device)
    pieces = spread(BlockMapper(surrogate, auto is not None), blocks(grid))
    for block, (piece, warning) in zip(blocks(grid), pieces, strict=True):
        if auto and warning:
            auto(Caveat(Code.SLOW_PATH, warning))
        keep(piece := piece.to(surrogate.device))
        doubt = piece.minimum(1 - piece).nan_to_num_(0)
        for column, values in enumerate([piece <= 0.5, doubt, ~piece.isnan()]):
            sums[0, column] += values.sum(dtype=torch.float64)
            if grid.weighted:
                sums[1, column] += weighted_sum(grid, values, block)
        done += len(piece)
        if progress:
            progress("Mapping", done, grid.size)
    plain, weighted = (sums[:, :2] / sums[:, 2:].clamp(min=1e-300)).clamp(max=1).tolist()
    return Total(*plain), Total(*(weighted if grid.weighted else plain))


def sampled_total(
    surrogate: Surrogate, generator: torch.Generator, *, weighted: bool = False
) -> Total:
    """A total from independent quasi-random replicates, whose scatter gives the sampling error."""
    replicates = (
        importance_sample(
            surrogate, generator, weighted=weighted, size=_SAMPLE_POINTS, subgrids=_SUBGRIDS
        )
        for _ in range(_REPLICATES)
    )
    estimates = [(one.failed_fraction, one.expected_error) for one in replicates]
    table = torch.tensor(estimates, dtype=torch.float64, device=surrogate.device)
    failed, expected_error = table.mean(0).tolist()
    return Total(failed, expected_error, float(table[:, 0].std()) / math.sqrt(_REPLICATES))


def weighted_total(surrogate: Surrogate, generator: torch.Generator) -> Total:
    """The total under the parameters' own distributions, however rare failure is.

    It is importance sampling round the GPs' failure regions. The means are taken at every draw,
    and the variances on a subsample that favours the boundary.
    """
    grid = surrogate.grid
    parts, wide = failure_kernels(surrogate, generator)
    feasible, _ = feasible_chance(grid, generator)

    def drawn(replicates: int) -> tuple[Tensor, Tensor, Tensor]:
        proposal = defended(parts, wide, _WIDE, _PLAIN)
        uniforms = [sobol(_TAIL_DRAWS, grid.dimension + 1, generator) for _ in range(replicates)]
        z = proposal.draw(torch.cat(uniforms))
        points = points_at(grid, z)
        weights = proposal.log_weights(z).exp() * grid.feasible(points)
        units = grid.unit(points)
        least = torch.stack([gp.mean(units) / typical_sd(gp) for gp in surrogate.gps]).amin(0)
        return z, weights / (feasible * len(z)), least

    # Independent draws describe the failure regions better than the Markov chains' could.
    z, weights, least = drawn(1)
    if effective_size(weights[least <= 0]) > _REFIT_EVIDENCE:
        refitted = fitted(z[least <= 0], weights[least <= 0], generator)
        parts = [*((share / 3, kernels) for share, kernels in parts), (2 / 3, refitted)]
    z, weights, least = drawn(_REPLICATES)
    sizes = (weights / weights.max()).sqrt() / (least.abs() + 0.5) ** 2
    chosen, factors = priority_sample(sizes, _SAMPLE_POINTS, generator)
    points = points_at(grid, z[chosen])
    mean, sd = surrogate.moments(points)
    probability = surrogate.clamp_unseen(log_satisfaction(mean, sd).exp())
    sample = WeightedPoints(grid.unit(points), weights[chosen] * factors, mean, sd, probability)
    failing = weights * (least <= 0)
    failing[chosen] += sample.weights * (
        (probability <= 0.5).double() - (least[chosen] <= 0).double()
    )
    replicates = failing.view(_REPLICATES, -1).sum(1) * _REPLICATES
    error = float(replicates.std()) / math.sqrt(_REPLICATES)
    return Total(float(replicates.mean().clamp(0, 1)), sample.expected_error, error, sample)
