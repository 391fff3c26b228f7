"""Sums over the whole grid: exact from the full map, or estimated where that is too large."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpverify.estimation.grid_map import Block, block_probability, blocks
from gpverify.estimation.importance_sample import importance_sample
from gpverify.execution import Progress
from gpverify.numerics import plain_torch
from gpverify.surrogate.model import Surrogate

MapFn = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""The built-in `map`, or one that runs on a cluster."""

_REPLICATES = 8
_SUBGRIDS = (256, 32)
_SAMPLE_POINTS = 4096


class Total(NamedTuple):
    """Under one weighting of the grid: the share labelled failed, and the expected error.

    `sampling_error` is the standard error of `failed`; 0 if every point was counted.
    """

    failed: float
    expected_error: float
    sampling_error: float = 0.0


def map_totals(
    surrogate: Surrogate, keep: Callable[[Tensor], None], progress: Progress | None, spread: MapFn
) -> tuple[Total, Total]:
    """The plain and the weighted total. `keep` gets the float32 map in flat pieces, in C order."""
    grid, done = surrogate.grid, 0
    sums = torch.zeros((2, 2), dtype=torch.float64, device=surrogate.device)
    pieces = spread(partial(_piece, surrogate), blocks(grid))
    axis_weights = [grid.weights(axis, surrogate.device) for axis in range(grid.dimension)]
    for block, piece in zip(blocks(grid), pieces, strict=True):
        keep(piece := piece.to(surrogate.device))
        for column, values in enumerate([piece <= 0.5, piece.minimum(1 - piece)]):
            sums[0, column] += values.sum(dtype=torch.float64)
            if grid.weighted:
                total = values.double()
                for span, weights in zip(block, axis_weights, strict=True):
                    total = weights[span.start : span.stop] @ total.view(len(span), -1)
                sums[1, column] += total[0]
        done += len(piece)
        if progress:
            progress("Mapping", done, grid.size)
    plain = Total(*(total / grid.size for total in sums[0].tolist()))
    return plain, Total(*sums[1].clamp(max=1).tolist()) if grid.weighted else plain


def _piece(surrogate: Surrogate, block: Block) -> Tensor:
    with plain_torch(surrogate.device):
        return block_probability(surrogate, block).float()


def sampled_total(surrogate: Surrogate, generator: torch.Generator, *, weighted: bool) -> Total:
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
