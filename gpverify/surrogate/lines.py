"""The posterior variance on a whole block of the grid, a line at a time.

Samples lie on the grid, so along one axis they take only a few values. Whitening each such group
once serves every point of a line: n² operations for the line, in place of n² for each point.
"""

import math

import torch
from torch import Tensor

from gpverify.grid import unravel
from gpverify.numerics import in_blocks
from gpverify.surrogate.gp import GaussianProcess

_CPU_ENTRIES = 2**20
_GPU_ENTRIES = 2**25
_PASS = 100  # operations that could be done in the time of an elementwise pass over one entry


def pairings(axes: list[Tensor], device: torch.device, flat: Tensor | None = None) -> Tensor:
    """`(points, len(axes))`: the axes' values combined in C order, or just those at `flat`."""
    shape = tuple(len(values) for values in axes)
    cells = unravel(torch.arange(math.prod(shape), device=device) if flat is None else flat, shape)
    points = cells.double()
    for axis, values in enumerate(axes):
        points[:, axis] = values[cells[:, axis]]
    return points


def cheapest_axis(gp: GaussianProcess, axes: list[Tensor], share: float) -> int | None:
    """The axis to go along, or `None` if it is cheaper to do `share` of the points one by one."""
    count = len(gp.inputs)
    costs = [
        (3 * count + _PASS * (groups := len(sampled.unique()))) / len(values) + 2 * groups + _PASS
        for values, sampled in zip(axes, gp.inputs.T, strict=True)
    ]
    pointwise = share * (count + _PASS * (len(axes) + 2))
    return costs.index(min(costs)) if min(costs) < pointwise else None


def line_variance(gp: GaussianProcess, axes: list[Tensor], axis: int) -> Tensor:
    """The variance of `gp.latent` at every pairing of the unit `axes`, flat in C order."""
    device, count = gp.inputs.device, len(gp.inputs)
    sampled, order = gp.inputs[:, axis].sort(stable=True)
    values, sizes = sampled.unique_consecutive(return_counts=True)
    identity = torch.eye(count, dtype=torch.float64, device=device)
    inverse = gp.whiten(identity)[order].contiguous().split(sizes.tolist())
    along = gp.kernel(axes[axis][:, None], values[:, None], slice(axis, axis + 1))

    # With this axis's coordinate at 0 on both sides, its factor is 1.
    others = [
        coordinates[:1] * 0 if i == axis else coordinates for i, coordinates in enumerate(axes)
    ]
    inputs = gp.inputs[order].index_fill(1, order.new_tensor([axis]), 0)
    entries = _CPU_ENTRIES if inputs.is_cpu else _GPU_ENTRIES

    def explained(lines: Tensor) -> Tensor:
        whitened = lines.new_empty((len(values), len(lines), count))
        groups = gp.kernel(lines, inputs).split(sizes.tolist(), 1)
        for group, rows, out in zip(groups, inverse, whitened, strict=True):
            torch.mm(group, rows, out=out)
        whitened = (along @ whitened.flatten(1)).view(-1, len(lines), count)
        norms: Tensor = torch.linalg.vector_norm(whitened, dim=2)
        return norms.T

    size = max(16, entries // (count * max(along.shape)))
    shape = [len(coordinates) for i, coordinates in enumerate(axes) if i != axis]
    norms = in_blocks(explained, pairings(others, device), size).view(*shape, -1).movedim(-1, axis)
    return (1 - norms.flatten() ** 2).clamp(min=0)
