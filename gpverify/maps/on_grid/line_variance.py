"""The posterior variance on a whole block of the grid, a line at a time.

Samples lie on the grid, so along one axis they take only a few values. Whitening each such group
once serves every point of a line: n² operations for the line, in place of n² for each point.
"""

import math
from itertools import accumulate

import torch
from torch import Tensor

from gpverify.gp.posterior import GaussianProcess
from gpverify.numerics import in_blocks
from gpverify.space.grid import unravel

_ROUND_OFF = 1e-15
_PANELS = 8
_CPU_ENTRIES = 2**20
_GPU_ENTRIES = 2**25
_PASS = 100  # operations that could be done in the time of an elementwise pass over one entry


def pairings(axes: list[Tensor], device: torch.device, flat: Tensor | None = None) -> Tensor:
    """`(points, len(axes))`: the axes' values combined in C order, or just those at `flat`."""
    shape = tuple(len(values) for values in axes)
    cells = unravel(torch.arange(math.prod(shape), device=device) if flat is None else flat, shape)
    points = cells.double()
    for axis, values in enumerate(axes):
        points[:, axis] = values[cells[:, axis]].double()
    return points


def cheapest_axis(gp: GaussianProcess, axes: list[Tensor], share: float) -> int | None:
    """The axis to go along, or `None` if it is cheaper to do `share` of the points one by one."""
    if gp.hyper.radial:
        return None
    count = len(gp.inputs)
    costs = [
        (3 * count + _PASS * (groups := len(sampled.unique()))) / len(values) + 2 * groups + _PASS
        for values, sampled in zip(axes, gp.inputs.T, strict=True)
    ]
    pointwise = share * (count + _PASS * (len(axes) + 2))
    # Of equals, the longest lengthscale has the lowest rank.
    axis = min(range(len(axes)), key=lambda i: (costs[i], -gp.hyper.lengthscales[i]))
    return axis if costs[axis] < pointwise else None


def line_variance(gp: GaussianProcess, axes: list[Tensor], axis: int, flat: Tensor) -> Tensor:
    """The variance of `gp.latent` at the positions `flat` among the pairings of the unit `axes`."""
    device = gp.inputs.device
    sampled, order = gp.inputs[:, axis].sort(stable=True)
    values, counts = sampled.unique_consecutive(return_counts=True)
    sizes = counts.tolist()
    along = gp.kernel(axes[axis][:, None], values[:, None], slice(axis, axis + 1))
    # A smooth kernel's table has a low rank. In an orthonormal basis of it, the whitened rows stay
    # of order 1, so that their Gram matrix loses no digits.
    basis, strengths, mixes = torch.linalg.svd(along, full_matrices=False)
    rank = int((strengths > _ROUND_OFF * strengths[0]).sum())
    basis, mixes = basis[:, :rank], (strengths[:, None] * mixes)[:rank]
    panels = _panels(gp.factor[order], sizes)

    # With this axis's coordinate at 0 on both sides, its factor is 1.
    others = [
        coordinates[:1] * 0 if i == axis else coordinates for i, coordinates in enumerate(axes)
    ]
    inputs = gp.inputs[order].index_fill(1, order.new_tensor([axis]), 0)

    entries, widest = _CPU_ENTRIES if inputs.is_cpu else _GPU_ENTRIES, panels[0][0].shape[1]
    size = max(16, entries // (widest * len(values)))
    # Made once: fresh memory of this size costs a page fault for every few operations on it.
    room, less_room = (inputs.new_empty(rows * size * widest) for rows in (len(values), rank))

    def explained(lines: Tensor) -> Tensor:
        groups = gp.kernel(lines, inputs).split(sizes, 1)
        gram = lines.new_zeros((len(lines), rank, rank))
        for panel in panels:
            each = len(lines) * panel[0].shape[1]
            whitened = room[: len(panel) * each].view(len(panel), len(lines), -1)
            for group, rows, out in zip(groups, panel, whitened, strict=False):
                torch.mm(group, rows, out=out)
            reduced = less_room[: rank * each].view(rank, len(lines), -1)
            torch.mm(mixes[:, : len(panel)], whitened.flatten(1), out=reduced.flatten(1))
            gram.baddbmm_(reduced.transpose(0, 1), reduced.permute(1, 2, 0))
        squares: Tensor = (gram @ basis.T).mul_(basis.T).sum(1)
        return squares

    # Only the lines that hold one of the positions.
    inner = math.prod(map(len, axes[axis + 1 :]))
    outer, place = flat // (inner * len(along)), flat // inner
    line = flat - (place - outer) * inner
    wanted = line.bincount() > 0
    table = in_blocks(explained, pairings(others, device, wanted.nonzero()[:, 0]), size)
    return (1 - table[wanted.cumsum(0)[line] - 1, place - outer * len(along)]).clamp(min=0)


def _panels(factor: Tensor, sizes: list[int]) -> list[list[Tensor]]:
    """A matrix that whitens kernel rows, given the Cholesky `factor` with its rows in groups.

    It is triangular, and cut into panels of columns that each list their groups' rows down to
    the last that is not zero.
    """
    upper = torch.linalg.qr(factor.T, mode="r").R
    identity = torch.ones_like(upper[0]).diag()
    inverse = torch.linalg.solve_triangular(upper, identity, upper=True)
    starts, panels, end = [0, *accumulate(sizes[:-1])], [], 0
    for columns in inverse.split(math.ceil(len(inverse) / _PANELS / 8) * 8, 1):
        end += columns.shape[1]
        groups = zip(starts, columns.contiguous().split(sizes), strict=True)
        panels.append([rows for start, rows in groups if start < end])
    return panels
