"""Bounds on a GP's moments over a block of the grid, from its moments at a few nodes.

Write f(x) as an interpolation from the nodes plus a remainder. By the triangle inequality its sd
is at most the weighted sds at the nodes plus the remainder's, and data can only shrink the
remainder's prior sd. Listed values cannot be interpolated, so each of them is a node.
"""

import math

import torch
from torch import Tensor

from gpverify.gp.posterior import GaussianProcess
from gpverify.maps.on_grid.line_variance import pairings
from gpverify.maps.weighted_points import balanced_split

_THINNING = 64  # grid points for each node
_STENCIL = 4
_ROUND_OFF = 1e-13


def moment_bounds(gp: GaussianProcess, axes: list[Tensor]) -> tuple[Tensor, Tensor]:
    """At every pairing of the evenly spaced unit `axes`, flat: a mean and an uncalibrated sd.

    The sd is at least the GP's. The mean lies between the GP's and 0, and is exact for a product
    kernel.
    """
    if gp.hyper.radial:
        mean, sd = _radial_bounds(gp, axes)
    else:
        mean, sd = product_mean(gp, axes), _product_sd(gp, axes)
    return mean, sd.clamp_(max=1).square_().add_(gp.hyper.nugget).sqrt_()


def product_mean(gp: GaussianProcess, axes: list[Tensor]) -> Tensor:
    """The mean under a product kernel at every pairing of the unit `axes`, flat."""
    split, device = balanced_split(tuple(map(len, axes))), axes[0].device
    halves = (pairings(half, device)[None] for half in (axes[:split], axes[split:]))
    return gp.subgrid_mean(*halves).flatten()


def calibration_bound(gp: GaussianProcess, axes: list[Tensor]) -> Tensor:
    """At least the GP's calibration at every pairing of the unit `axes`, flat."""
    device, shape = axes[0].device, [len(values) for values in axes]
    if not gp.hyper.calibrated:
        return axes[0].new_full((1,), gp.spread).expand(math.prod(shape))
    strides = _strides(gp, torch.ones_like(gp.lengthscales), axes)
    halves = [float(_step(v)) * (stride - 1) / 2 for v, stride in zip(axes, strides, strict=True)]
    centres = [v[::stride] + half for v, stride, half in zip(axes, strides, halves, strict=True)]
    bound = gp.calibration(pairings(centres, device), math.hypot(*halves))
    bound = bound.view([len(values) for values in centres])
    for axis, (length, stride) in enumerate(zip(shape, strides, strict=True)):
        bound = bound.index_select(axis, torch.arange(length, device=device) // stride)
    return bound.flatten()


def _product_sd(gp: GaussianProcess, axes: list[Tensor]) -> Tensor:
    """Cubic interpolation, whose remainder's prior variance is made of products over the axes."""
    nodes, spreads = [], []
    shared = of_nodes = axes[0].new_ones(())
    for axis, (values, count) in enumerate(zip(axes, _node_counts(gp, axes), strict=True)):
        coarse = values[
            torch.arange(count, device=values.device) * (len(values) - 1) // max(1, count - 1)
        ]
        weights = _interpolation(coarse, values, _STENCIL)
        along = slice(axis, axis + 1)
        cross = gp.kernel(values[:, None], coarse[:, None], along)
        among = gp.kernel(coarse[:, None], coarse[:, None], along)
        shared = shared[..., None] * (weights * cross).sum(1)
        of_nodes = of_nodes[..., None] * (weights * (weights @ among)).sum(1)
        nodes.append(coarse)
        spreads.append(weights.abs())
    sd = (gp.latent(pairings(nodes, axes[0].device))[1] + _ROUND_OFF).sqrt()
    remainder = of_nodes.add_(shared, alpha=-2).add_(1).clamp_(min=0).add_(_ROUND_OFF).sqrt_()
    return _spread(sd, spreads).add_(remainder.flatten())


def _radial_bounds(gp: GaussianProcess, axes: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Linear interpolation on a regular lattice, whose cells all have the same remainder."""
    device, strides = axes[0].device, _strides(gp, gp.lengthscales, axes)
    nodes, spreads, offsets, corners, within = [], [], [], [], axes[0].new_ones((1, 1))
    for values, stride in zip(axes, strides, strict=True):
        count = math.ceil((len(values) - 1) / stride) + 1
        reach = _step(values) * stride
        nodes.append(values[0] + reach * torch.arange(count, dtype=values.dtype, device=device))
        spreads.append(_interpolation(nodes[-1], values, 2))
        offsets.append(values[:stride])
        corners.append(nodes[-1][: min(2, stride)])
        within = within.kron(spreads[-1][:stride, : len(corners[-1])].contiguous())
    cell, ends = pairings(offsets, device), pairings(corners, device)
    shared = within @ gp.kernel(ends, ends) - 2 * gp.kernel(cell, ends)
    # Distances come from a difference of squares, so short lengthscales magnify the round-off.
    round_off = _ROUND_OFF * (1 + float(gp.lengthscales.min()) ** -2 / 10)
    remainder = ((1 + (within * shared).sum(1)).clamp(min=0) + round_off).sqrt().view(strides)
    for axis, (values, stride) in enumerate(zip(axes, strides, strict=True)):
        remainder = remainder.index_select(axis, torch.arange(len(values), device=device) % stride)
    remainder = remainder.flatten()

    mean, variance = gp.latent(pairings(nodes, device))
    mean = _spread(mean, spreads)
    # The mean's remainder is at most the prior's, times the mean's norm in the kernel's space.
    norm = float((gp.weights @ gp.targets).clamp(min=0).sqrt())
    least = mean.abs().sub_(remainder, alpha=norm).clamp_(min=0).copysign_(mean)
    return least, _spread((variance + round_off).sqrt(), spreads).add_(remainder)


def _spread(at_nodes: Tensor, spreads: list[Tensor]) -> Tensor:
    """Values at the nodes' pairings, interpolated by each axis's `(values, nodes)` weights."""
    for weights in spreads:
        at_nodes = at_nodes.reshape(weights.shape[1], -1).T @ weights.T  # this axis moves last
    return at_nodes.flatten()


def _step(values: Tensor) -> Tensor:
    return (values[-1] - values[0]) / max(1, len(values) - 1)


def _node_counts(gp: GaussianProcess, axes: list[Tensor]) -> list[int]:
    """Nodes on each axis: as many to a lengthscale on all of them, within the allowance."""
    lengths = [len(values) for values in axes]
    spans = (torch.stack([values[-1] - values[0] for values in axes]) / gp.lengthscales).tolist()
    listed = gp.hyper.listed or (0,) * len(axes)
    counts = [length if n else min(2, length) for length, n in zip(lengths, listed, strict=True)]
    while math.prod(counts) * _THINNING < math.prod(lengths):
        growable = [axis for axis, length in enumerate(lengths) if counts[axis] < length]
        axis = max(growable, key=lambda axis: spans[axis] / (counts[axis] - 1))
        counts[axis] += 1
    return counts


def _strides(gp: GaussianProcess, scales: Tensor, axes: list[Tensor]) -> list[int]:
    """Grid steps between nodes on each axis: the same share of its scale on all of them."""
    steps = (torch.stack([_step(values) for values in axes]) / scales).tolist()
    strides, listed = [1] * len(axes), gp.hyper.listed or (0,) * len(axes)
    ordered = [axis for axis, count in enumerate(listed) if not count]
    while math.prod(strides) < _THINNING and (
        growable := [axis for axis in ordered if strides[axis] < len(axes[axis]) - 1]
    ):
        strides[min(growable, key=lambda axis: steps[axis] * (strides[axis] + 1))] += 1
    return strides


def _interpolation(nodes: Tensor, values: Tensor, stencil: int) -> Tensor:
    """`(values, nodes)` weights of piecewise Lagrange interpolation through `stencil` nodes."""
    order = min(stencil, len(nodes))
    first = (torch.searchsorted(nodes, values) - order // 2).clamp(0, len(nodes) - order)
    used = first[:, None] + torch.arange(order, device=values.device)
    near = nodes[used]
    ratios = (values[:, None, None] - near[:, None]) / (near[:, :, None] - near[:, None])
    ratios.diagonal(dim1=1, dim2=2).fill_(1)
    return values.new_zeros((len(values), len(nodes))).scatter_(1, used, ratios.prod(2))
