"""The probability of satisfaction on the whole grid, block by block.

Cheap bounds settle most points. The exact moments, of which the variance costs n² a point, are
computed only where the bounds leave the probability more than 1e-6 from 0 or 1.
"""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from gpverify.gp.posterior import GaussianProcess
from gpverify.maps.on_grid.line_variance import cheapest_axis, line_variance, pairings
from gpverify.maps.on_grid.variance_bounds import calibration_bound, moment_bounds
from gpverify.space.grid import Grid
from gpverify.surrogate.model import Surrogate

Block = tuple[range, ...]

_SURE = 5.2  # standard deviations: 1e-7 of probability for each GP
_BLOCK_POINTS = 2**20
_LONGEST_AXIS = 2**12


def blocks(grid: Grid) -> Iterator[Block]:
    """Boxes of cells that cover the grid, each one a consecutive run in C order."""
    axis, inner = grid.dimension - 1, 1
    while axis and inner * grid.shape[axis] <= _BLOCK_POINTS:
        inner *= grid.shape[axis]
        axis -= 1
    spans = _pieces(range(grid.shape[axis]), min(_LONGEST_AXIS, _BLOCK_POINTS // inner))
    whole = [range(points) for points in grid.shape[axis + 1 :]]
    for outer in itertools.product(*(range(points) for points in grid.shape[:axis])):
        for span in spans:
            yield (*(range(i, i + 1) for i in outer), span, *whole)


def _pieces(span: range, most: int) -> list[range]:
    count = -(-len(span) // most)
    return [span[len(span) * i // count : len(span) * (i + 1) // count] for i in range(count)]


def block_probability(surrogate: Surrogate, block: Block) -> Tensor:
    """The probability of satisfaction on `block`, flat in C order, with simulated verdicts.

    It is NaN where a constraint is broken.
    """
    return _in_tiles(surrogate, block).flatten()


def _in_tiles(surrogate: Surrogate, block: Block) -> Tensor:
    """The same in the block's shape, with long axes cut: their tables grow as their square."""
    for axis, span in enumerate(block):
        if len(span) > _LONGEST_AXIS:
            tiles = (
                (*block[:axis], part, *block[axis + 1 :]) for part in _pieces(span, _LONGEST_AXIS)
            )
            return torch.cat([_in_tiles(surrogate, tile) for tile in tiles], axis)
    grid, device = surrogate.grid.coarse, surrogate.device
    shape = tuple(len(span) for span in block)
    axes = [
        torch.arange(span.start, span.stop, dtype=torch.float64, device=device) / (points - 1)
        for span, points in zip(block, grid.shape, strict=True)
    ]
    probability = torch.ones(math.prod(shape), dtype=torch.float64, device=device)
    bounded = [(gp, *moment_bounds(gp, axes), calibration_bound(gp, axes)) for gp in surrogate.gps]
    margins = [mean / sd / calibration for _, mean, sd, calibration in bounded]
    for margin in margins:
        probability.masked_fill_(margin < -_SURE, 0)
    # The GPs that fail most go first: where one has failed, the others no longer matter.
    for index in sorted(range(len(margins)), key=lambda i: -int(margins[i].signbit().sum())):
        gp, *bounds = bounded[index]
        flat = ((margins[index] < _SURE) & (probability > 1e-8)).nonzero()[:, 0]
        probability[flat] *= torch.special.ndtr(_scores(gp, axes, flat, *(b[flat] for b in bounds)))
    probability = surrogate.clamp_unseen(probability).view(shape)

    robustness = surrogate.settled.robustness
    cells, on_grid = grid.nearest(surrogate.settled.points)
    cells -= cells.new_tensor([span.start for span in block])
    inside = on_grid & ((cells >= 0) & (cells < cells.new_tensor(shape))).all(1)
    # A simulator error has a robustness of NaN, and so is not satisfied either.
    probability[cells[inside].unbind(1)] = (robustness[inside] > 0).double()
    if grid.constraints is not None:
        spans = [torch.arange(span.start, span.stop, device=device) for span in block]
        feasible = grid.feasible(grid.points(pairings(spans, device).long()))
        probability.masked_fill_(~feasible.view(shape), torch.nan)
    return probability


def _scores(
    gp: GaussianProcess,
    axes: list[Tensor],
    flat: Tensor,
    mean: Tensor,
    sd: Tensor,
    calibration: Tensor,
) -> Tensor:
    """Mean over sd at the positions `flat`: exact, or else past `_SURE` as the exact one is.

    The bounds `mean`, `sd` and `calibration` are tightened in place, the cheapest first, and each
    only where the sign is still in doubt.
    """

    def points(rows: Tensor) -> Tensor:
        return pairings(axes, flat.device, flat[rows])

    def unsure(rows: Tensor) -> Tensor:
        return rows[mean[rows].abs() < _SURE * sd[rows] * calibration[rows]]

    rows = torch.arange(len(flat), device=flat.device)
    if gp.hyper.calibrated:
        calibration[rows] = gp.calibration(points(rows))
        rows = unsure(rows)
    if gp.hyper.radial:
        mean[rows] = gp.mean(points(rows))
        rows = unsure(rows)
    if (axis := cheapest_axis(gp, axes, len(rows) / math.prod(map(len, axes)))) is None:
        sd[rows] = (gp.latent(points(rows))[1] + gp.hyper.nugget).sqrt()
    else:
        sd[rows] = (line_variance(gp, axes, axis, flat[rows]) + gp.hyper.nugget).sqrt()
    return mean / sd / calibration
