"""Kernels of the distance between points, under a fitted metric.

A product of Matérn kernels expects kinks to run along the axes. These have no such preference,
and the metric's off-diagonal lets the smooth direction be any, as where two parameters act
through their sum.

The kernels are those of `kernels`, of the Mahalanobis distance (Rasmussen and Williams 2006, 5.1)

    r = |(x - x') M|,   M = diag(1 / lengthscales) S,

where S is symmetric, with a unit diagonal and `metric_offdiag` beside it. Listed values enter as
`listed.embedded` places them, and mix with no other axis.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpverify.gp.kernels import CACHE_ENTRIES, ORDERS, decay
from gpverify.gp.listed import Listed, columns_of, embedded, ordered_count
from gpverify.numerics import in_blocks


def offdiag_count(dimension: int) -> int:
    """One for each pair of axes."""
    return dimension * (dimension - 1) // 2


def metric_matrix(lengthscales: Tensor, metric_offdiag: Tensor, listed: Listed = ()) -> Tensor:
    """The square matrix that takes a row of `embedded` unit offsets to lengthscales.

    `metric_offdiag` fills both triangles of a matrix with a unit diagonal, and is empty for none.
    """
    ordered = ordered_count(len(lengthscales), listed)
    lengthscales = lengthscales[columns_of(listed)] if listed else lengthscales
    mixing = torch.ones_like(lengthscales).diag()
    if len(metric_offdiag):
        rows, columns = torch.triu_indices(ordered, ordered, 1, device=metric_offdiag.device)
        mixing[rows, columns] = mixing[columns, rows] = metric_offdiag
    return mixing / lengthscales[:, None]


def _lifted(left: Tensor, right: Tensor, metric: Tensor, order: float) -> tuple[Tensor, Tensor]:
    """Two matrices whose product holds the squared distances that `decay` takes."""
    metric = metric * (1 if math.isinf(order) else math.sqrt(2 * order))
    here, there = (left - 0.5) @ metric, (right - 0.5) @ metric
    near, far = here.square().sum(1, keepdim=True), there.square().sum(1, keepdim=True)
    return (
        torch.cat([here, near, torch.ones_like(near)], 1),
        torch.cat([-2 * there, torch.ones_like(far), far], 1).T,
    )


def radial_correlation(left: Tensor, right: Tensor, metric: Tensor, kernel: str) -> Tensor:
    """`(m, n)` correlations of `left` `(m, d)` with `right` `(n, d)`."""
    order = ORDERS[kernel]
    here, there = _lifted(left, right, metric, order)
    result = left.new_empty((len(left), len(right)))
    rows = max(1, CACHE_ENTRIES // max(1, len(right)) if left.is_cpu else len(left))
    for part, block in zip(here.split(rows), result.split(rows), strict=True):
        decay(torch.mm(part, there, out=block).abs_().sqrt_(), order)
    return result


def radial_product(
    left: Tensor, right: Tensor, metric: Tensor, kernel: str, weights: Tensor
) -> Tensor:
    """`radial_correlation` times `weights` `(n, ...)`, in blocks that stay in a CPU's cache."""
    order = ORDERS[kernel]
    here, there = _lifted(left, right, metric, order)
    rows = max(1, CACHE_ENTRIES // len(right))
    return in_blocks(lambda part: decay((part @ there).abs_().sqrt_(), order) @ weights, here, rows)


def radial_gram(
    inputs: Tensor, shape: Tensor, kernel: str, listed: Listed = ()
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The kernel matrix K `(n, n)`, and a function from W to the gradient of sum(W * K).

    The gradient is by `shape`: the log lengthscales, then `metric_offdiag`. W must be symmetric.
    """
    order, dimension = ORDERS[kernel], inputs.shape[1]
    scales, metric_offdiag = shape[:dimension].exp(), shape[dimension:]
    metric, inputs = metric_matrix(scales, metric_offdiag, listed), embedded(inputs, listed)
    ordered, axes = ordered_count(dimension, listed), columns_of(listed or (0,) * dimension)
    distance = torch.mm(*_lifted(inputs, inputs, metric, order)).abs_().sqrt_()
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
        by_metric = 2 * centred.T @ (pulls @ centred - pulls.sum(1)[:, None] * centred) @ metric
        by_mixing = by_metric / scales[axes, None]
        rows, columns = torch.triu_indices(ordered, ordered, 1, device=metric_offdiag.device)
        by_offdiag = (by_mixing + by_mixing.T)[rows, columns][: len(metric_offdiag)]
        by_scale = -(by_metric * metric).sum(1)
        if listed:
            by_scale = torch.ones_like(scales).diag()[:, axes] @ by_scale
        return torch.cat([by_scale, by_offdiag])

    return matrix, gradient
