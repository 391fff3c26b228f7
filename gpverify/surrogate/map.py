"""The probability of satisfaction on the whole grid, block by block.

The mean on a block is one matrix product. The variance costs n² a point, so it is computed only
where an upper bound on it leaves the probability more than 1e-6 from 0 or 1.
"""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from gpverify.grid import Grid
from gpverify.surrogate.ensemble import Surrogate
from gpverify.surrogate.gp import GaussianProcess
from gpverify.surrogate.lines import cheapest_axis, line_variance, pairings
from gpverify.surrogate.survey import balanced_split

Block = tuple[range, ...]

_SURE = 5.4  # standard deviations: 3e-8 of probability for each GP
_BLOCK_POINTS = 2**20
_LONGEST_AXIS = 2**12
_THINNING = 64  # grid points for each node of the variance bound
_STENCIL = 4


def blocks(grid: Grid) -> Iterator[Block]:
    """Boxes of cells that cover the grid, each one a consecutive run in C order."""
    axis, inner = grid.dimension - 1, 1
    while axis and grid.shape[axis] <= _LONGEST_AXIS and inner * grid.shape[axis] <= _BLOCK_POINTS:
        inner *= grid.shape[axis]
        axis -= 1
    length = grid.shape[axis]
    pieces = -(-length // min(_LONGEST_AXIS, _BLOCK_POINTS // inner))
    edges = [length * piece // pieces for piece in range(pieces + 1)]
    whole = [range(points) for points in grid.shape[axis + 1 :]]
    for outer in itertools.product(*(range(points) for points in grid.shape[:axis])):
        for start, stop in itertools.pairwise(edges):
            yield (*(range(i, i + 1) for i in outer), range(start, stop), *whole)


def block_probability(surrogate: Surrogate, block: Block) -> Tensor:
    """The probability of satisfaction on `block`, flat in C order, with simulated verdicts."""
    grid, device = surrogate.grid, surrogate.device
    shape = tuple(len(span) for span in block)
    axes = [
        torch.arange(span.start, span.stop, dtype=torch.float64, device=device) / (points - 1)
        for span, points in zip(block, grid.shape, strict=True)
    ]
    split = balanced_split(shape)
    halves = pairings(axes[:split], device)[None], pairings(axes[split:], device)[None]
    probability = torch.ones(math.prod(shape), dtype=torch.float64, device=device)
    bounded = []
    for gp in surrogate.gps:
        mean = gp.crossed_mean(*halves).flatten()
        margin = mean / sd_bound(gp, axes)
        probability.masked_fill_(margin < -_SURE * gp.largest_calibration, 0)
        bounded.append((gp, mean, margin))
    # The GPs that fail most go first: where one has failed, the others no longer matter.
    for gp, mean, margin in sorted(bounded, key=lambda entry: int((entry[1] > 0).sum())):
        flat = ((margin < _SURE * gp.largest_calibration) & (probability > 1e-8)).nonzero()[:, 0]
        count = halves[1].shape[1]
        points = torch.cat([halves[0][0, flat // count], halves[1][0, flat % count]], 1)
        calibration = gp.calibration(points)
        z = margin[flat] / calibration
        doubt = z.abs() < _SURE
        rows = flat[doubt]
        axis = cheapest_axis(gp, axes, len(rows) / len(mean))
        variance = (
            gp.latent(points[doubt])[1] if axis is None else line_variance(gp, axes, axis)[rows]
        )
        z[doubt] = mean[rows] / (variance + gp.hyper.nugget).sqrt() / calibration[doubt]
        probability[flat] *= torch.special.ndtr(z)
    probability = surrogate.temper(probability).view(shape)

    robustness = surrogate.samples.robustness
    cells, on_grid = grid.nearest(surrogate.samples.points)
    cells -= cells.new_tensor([span.start for span in block])
    inside = (
        on_grid & ~robustness.isnan() & ((cells >= 0) & (cells < cells.new_tensor(shape))).all(1)
    )
    probability[cells[inside].unbind(1)] = (robustness[inside] > 0).double()
    return probability.flatten()


def sd_bound(gp: GaussianProcess, axes: list[Tensor]) -> Tensor:
    """An upper bound on the GP's uncalibrated sd at every pairing of the unit `axes`, flat.

    Write f(x) as an interpolation from coarse nodes plus a remainder. By the triangle inequality
    its sd is at most the weighted sds at the nodes plus the remainder's, and data can only
    shrink the remainder's prior sd, which is a product over the axes.
    """
    nodes, spreads = [], []
    shared = own = axes[0].new_ones(())
    for axis, (values, count) in enumerate(zip(axes, _node_counts(gp, axes), strict=True)):
        coarse = values[
            torch.arange(count, device=values.device) * (len(values) - 1) // max(1, count - 1)
        ]
        weights = _interpolation(coarse, values)
        along = slice(axis, axis + 1)
        cross = gp.kernel(values[:, None], coarse[:, None], along)
        among = gp.kernel(coarse[:, None], coarse[:, None], along)
        shared = shared[..., None] * (weights * cross).sum(1)
        own = own[..., None] * (weights * (weights @ among)).sum(1)
        nodes.append(coarse)
        spreads.append(weights.abs())
    round_off = 1e-13
    bound = (gp.latent(pairings(nodes, axes[0].device))[1] + round_off).sqrt()
    for coarse, spread in zip(nodes, spreads, strict=True):
        bound = bound.reshape(len(coarse), -1).T @ spread.T  # this axis moves to the end
    remainder = own.add_(shared, alpha=-2).add_(1).clamp_(min=0).add_(round_off).sqrt_()
    bound = bound.flatten().add_(remainder.flatten()).clamp_(max=1)
    return bound.square_().add_(gp.hyper.nugget).sqrt_()


def _node_counts(gp: GaussianProcess, axes: list[Tensor]) -> list[int]:
    """Nodes on each axis: as many to a lengthscale on all of them, within the allowance."""
    lengths = [len(values) for values in axes]
    spans = (torch.stack([values[-1] - values[0] for values in axes]) / gp.lengthscales).tolist()
    counts = [min(2, length) for length in lengths]
    while math.prod(counts) * _THINNING < math.prod(lengths):
        growable = [axis for axis, length in enumerate(lengths) if counts[axis] < length]
        axis = max(growable, key=lambda axis: spans[axis] / (counts[axis] - 1))
        counts[axis] += 1
    return counts


def _interpolation(nodes: Tensor, values: Tensor) -> Tensor:
    """`(values, nodes)` weights of piecewise cubic Lagrange interpolation."""
    order = min(_STENCIL, len(nodes))
    first = (torch.searchsorted(nodes, values) - order // 2).clamp(0, len(nodes) - order)
    used = first[:, None] + torch.arange(order, device=values.device)
    near = nodes[used]
    ratios = (values[:, None, None] - near[:, None]) / (near[:, :, None] - near[:, None])
    ratios.diagonal(dim1=1, dim2=2).fill_(1)
    return values.new_zeros((len(values), len(nodes))).scatter_(1, used, ratios.prod(2))
