"""Kernels of the distance between points, after the unit box is stretched and tilted.

A product of Matérn kernels expects kinks to run along the axes. These have no such preference,
and the tilt lets the smooth direction be any, as where two parameters act through their sum.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpverify.gp.kernels import CACHE_ENTRIES, ORDERS, decay
from gpverify.numerics import in_blocks


def tilt_count(dimension: int) -> int:
    """One for each pair of axes."""
    return dimension * (dimension - 1) // 2


def stretching(lengthscales: Tensor, tilt: Tensor) -> Tensor:
    """The `(d, d)` matrix that takes a row of unit offsets to lengthscales.

    `tilt` fills both triangles of a matrix with a unit diagonal, and is empty for none.
    """
    mixing = torch.ones_like(lengthscales).diag()
    if len(tilt):
        rows, columns = torch.triu_indices(len(mixing), len(mixing), 1, device=tilt.device)
        mixing[rows, columns] = mixing[columns, rows] = tilt
    return mixing / lengthscales[:, None]


def _lifted(left: Tensor, right: Tensor, stretch: Tensor, order: float) -> tuple[Tensor, Tensor]:
    """Two matrices whose product holds the squared distances that `decay` takes."""
    stretch = stretch * (1 if math.isinf(order) else math.sqrt(2 * order))
    here, there = (left - 0.5) @ stretch, (right - 0.5) @ stretch
    near, far = here.square().sum(1, keepdim=True), there.square().sum(1, keepdim=True)
    return (
        torch.cat([here, near, torch.ones_like(near)], 1),
        torch.cat([-2 * there, torch.ones_like(far), far], 1).T,
    )


def radial_correlation(left: Tensor, right: Tensor, stretch: Tensor, kernel: str) -> Tensor:
    """`(m, n)` correlations of `left` `(m, d)` with `right` `(n, d)`."""
    order = ORDERS[kernel]
    here, there = _lifted(left, right, stretch, order)
    result = left.new_empty((len(left), len(right)))
    rows = max(1, CACHE_ENTRIES // max(1, len(right)) if left.is_cpu else len(left))
    for part, block in zip(here.split(rows), result.split(rows), strict=True):
        decay(torch.mm(part, there, out=block).abs_().sqrt_(), order)
    return result


def radial_product(
    left: Tensor, right: Tensor, stretch: Tensor, kernel: str, weights: Tensor
) -> Tensor:
    """`radial_correlation` times `weights` `(n, ...)`, in blocks that stay in a CPU's cache."""
    order = ORDERS[kernel]
    here, there = _lifted(left, right, stretch, order)
    rows = max(1, CACHE_ENTRIES // len(right))
    return in_blocks(lambda part: decay((part @ there).abs_().sqrt_(), order) @ weights, here, rows)


def radial_gram(
    inputs: Tensor, shape: Tensor, kernel: str
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The kernel matrix K `(n, n)`, and a function from W to the gradient of sum(W * K).

    The gradient is by `shape`: the log lengthscales, then the tilt. W must be symmetric.
    """
    order, dimension = ORDERS[kernel], inputs.shape[1]
    scales, tilt = shape[:dimension].exp(), shape[dimension:]
    stretch = stretching(scales, tilt)
    distance = torch.mm(*_lifted(inputs, inputs, stretch, order)).abs_().sqrt_()
    matrix = decay(distance.clone(), order)
    # -2 times the kernel's slope by the squared distance in lengthscales.
    if order == 1.5:
        slope = matrix.div(distance.add_(1)).mul_(3)
    elif order == 2.5:
        slope = matrix.div(distance.square().div_(distance.add_(1)).add_(3)).mul_(5)
    else:
        slope = matrix

    def gradient(weights: Tensor) -> Tensor:
        pulls, centred = (weights * slope).fill_diagonal_(0), inputs - 0.5
        by_stretch = 2 * centred.T @ (pulls @ centred - pulls.sum(1)[:, None] * centred) @ stretch
        by_mixing = by_stretch / scales[:, None]
        rows, columns = torch.triu_indices(dimension, dimension, 1, device=tilt.device)
        by_tilt = (by_mixing + by_mixing.T)[rows, columns][: len(tilt)]
        return torch.cat([-(by_stretch * stretch).sum(1), by_tilt])

    return matrix, gradient
