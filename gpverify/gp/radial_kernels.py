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
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify.gp.kernels import (
    CACHE_ENTRIES,
    ORDERS,
    Array,
    Gram,
    decay_of_squares,
    squared_distances,
)
from gpverify.gp.listed import Listed, columns_of, embedded, ordered_count
from gpverify.numerics import in_blocks


def offdiag_count(dimension: int) -> int:
    """How many off-diagonal entries a full metric has: one for each pair of axes."""
    return dimension * (dimension - 1) // 2


def metric_matrix(
    lengthscales: Sequence[float], metric_offdiag: Sequence[float], listed: Listed = ()
) -> Array:
    """The square matrix that takes a row of `embedded` unit offsets to lengthscales.

    `metric_offdiag` fills both triangles of a matrix with a unit diagonal, and is empty for none.
    """
    scales = np.array(lengthscales)[columns_of(listed)] if listed else np.array(lengthscales)
    mixing = np.eye(len(scales))
    if metric_offdiag:
        rows, columns = _pairs(ordered_count(len(lengthscales), listed))
        mixing[rows, columns] = mixing[columns, rows] = metric_offdiag
    metric: Array = mixing / scales[:, None]
    return metric


@cache
def _pairs(axes: int) -> tuple[NDArray[np.intp], ...]:
    return np.triu_indices(axes, 1)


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
        decay_of_squares(torch.mm(part, there, out=block), order)
    return result


def radial_product(
    left: Tensor, right: Tensor, metric: Tensor, kernel: str, weights: Tensor
) -> Tensor:
    """`radial_correlation` times `weights` `(n, ...)`, in blocks that stay in a CPU's cache."""
    order = ORDERS[kernel]
    here, there = _lifted(left, right, metric, order)
    rows = max(1, CACHE_ENTRIES // len(right))
    return in_blocks(lambda part: decay_of_squares(part @ there, order) @ weights, here, rows)


def radial_gram(
    inputs: Tensor,
    lengthscales: Sequence[float],
    metric_offdiag: Sequence[float],
    kernel: str,
    listed: Listed = (),
) -> Gram:
    """The `Gram`, with the gradient by the log lengthscales and then `metric_offdiag`.

    Matérn 1/2, whose slope is infinite at 0, is fitted only as a product.
    """
    order, dimension = ORDERS[kernel], inputs.shape[1]
    metric, centred = (
        metric_matrix(lengthscales, metric_offdiag, listed),
        embedded(inputs, listed) - 0.5,
    )
    scaled = centred @ inputs.new_tensor(
        metric * (1 if math.isinf(order) else math.sqrt(2 * order))
    )
    distance = squared_distances(scaled, scaled)
    # `slope` is -2 / `times` of the kernel's slope by the squared distance in lengthscales.
    if math.isinf(order):
        matrix = slope = decay_of_squares(distance, order)
        times = 1.0
    else:
        fall = distance.abs_().sqrt_().clamp_(max=200).neg().exp_()
        matrix = fall.addcmul(fall, distance)
        slope, times = fall, 3.0
        if order == 2.5:
            slope, times = matrix, 5 / 3
            matrix = slope.addcmul(fall, distance.square_(), value=1 / 3)

    def gradient(weights: Tensor) -> Array:
        pulls = (weights * slope).fill_diagonal_(0)
        moments = centred.T @ (pulls @ centred).addcmul_(pulls.sum(1)[:, None], centred, value=-1)
        by_metric = 2 * times * moments.cpu().numpy() @ metric
        axes = columns_of(listed or (0,) * dimension)
        by_mixing = by_metric / np.array(lengthscales)[axes, None]
        by_offdiag = (by_mixing + by_mixing.T)[_pairs(ordered_count(dimension, listed))]
        by_scale = np.bincount(axes, -(by_metric * metric).sum(1))
        return np.concatenate([by_scale, by_offdiag[: len(metric_offdiag)]])

    return matrix, gradient
