"""Kernels that are products over the axes, with a lengthscale for each (ARD).

That makes the mean on a grid a matrix product. And as grid points share their coordinates, each
axis's factor is a small table, looked up instead of computed for every pair.

With r = |x - x'| / lengthscale on one axis, the factors are (Rasmussen and Williams 2006, 4.2):

    matern12              exp(-r)
    matern32              (1 + s) exp(-s)           with s = √3 r
    matern52              (1 + s + s² / 3) exp(-s)  with s = √5 r
    squared-exponential   exp(-r² / 2)

Between different listed values, |x - x'| is 1.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify.gp.listed import Listed
from gpverify.numerics import in_blocks

ORDERS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "squared-exponential": math.inf}
"""The kernels by name, roughest first, with their Matérn orders."""

_NEGLIGIBLE = 1e-100  # keeps products of entries clear of slow subnormal numbers
CACHE_ENTRIES = 2**16  # of a block, so that its elementwise passes stay in a CPU's cache

# Past this many axes a map is sampled, so points share few coordinates and tables save nothing.
_MANY_AXES = 8
_FEW_AXES = 2  # past these, one exponential is quicker than a table for each axis
_LONGEST = 600.0  # sum of the distances past which the polynomials' product could overflow

Array = NDArray[np.float64]

Gram = tuple[Tensor, Callable[[Tensor], Array]]
"""A kernel matrix K `(n, n)`, and a function from a symmetric W to the gradient of sum(W * K)."""

Levels = list[tuple[Tensor, Tensor]]
"""For each axis, the distinct coordinates of some points and which of them each point has."""


def levels(points: Tensor) -> Levels:
    """The `Levels` of `points` `(m, d)`."""
    return [values.unique(return_inverse=True) for values in points.T]


def _distances(
    here: Tensor, there: Tensor, lengthscale: Tensor, order: float, count: int
) -> Tensor:
    """The distances `(m, n)` along one axis, which lists `count` values or is ordered."""
    scale = (1 if math.isinf(order) else math.sqrt(2 * order)) / lengthscale
    if count:
        return ((here * (count - 1)).round()[:, None] != (there * (count - 1)).round()) * scale
    return ((here * scale)[:, None] - there * scale).abs_()


def decay(distance: Tensor, order: float) -> Tensor:
    """Turn `distance`, in place, into the correlation. A Matérn's is scaled by sqrt(2 * order)."""
    if math.isinf(order):
        return distance.square_().mul_(-0.5).clamp_(min=-200).exp_()
    if order == 0.5:
        return distance.clamp_(max=200).neg_().exp_()
    fall = distance.clamp_(max=200).neg().exp_()
    if order == 2.5:
        distance.addcmul_(distance, distance, value=1 / 3)
    return torch.addcmul(fall, fall, distance, out=distance)


def decay_of_squares(squares: Tensor, order: float) -> Tensor:
    """`decay` of the distances whose `squares` are given, which round-off may take below 0."""
    if math.isinf(order):
        return squares.mul_(-0.5).clamp_(-200, 0).exp_()
    # On AMD's processors, torch's `sqrt` takes twice as long as this.
    return decay(squares.mul_(squares.clamp_(min=_NEGLIGIBLE).rsqrt()), order)


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """Squared distances `(m, n)` from `left` `(m, d)` to `right` `(n, d)`, by one product."""
    squares = torch.addmm(right.square().sum(1), left, right.T, alpha=-2)
    return squares.add_(left.square().sum(1, keepdim=True))


def correlation(
    left: Tensor,
    right: Tensor,
    lengthscales: Tensor,
    kernel: str,
    known: Levels | None = None,
    listed: Listed = (),
) -> Tensor:
    """`(m, n)` correlations of `left` `(m, d)` with `right` `(n, d)`; all ones where d is 0.

    `known` saves finding the `levels` of `left` again.
    """
    order = ORDERS[kernel]
    if not left.shape[1]:
        return left.new_ones((len(left), len(right)))
    if left.shape[1] > (_FEW_AXES if math.isinf(order) else _MANY_AXES) and not any(listed):
        return _without_tables(left, right, lengthscales, order)
    counts = listed or (0,) * left.shape[1]
    axes = list(zip(known or levels(left), right.T, lengthscales, counts, strict=True))
    tables = [
        decay(_distances(values, there, scale, order, count), order)
        if 3 * len(values) <= 2 * len(left)
        else None
        for (values, _), there, scale, count in axes
    ]
    result = left.new_empty((len(left), len(right)))
    rows = max(1, CACHE_ENTRIES // max(1, len(right)) if left.is_cpu else len(left))
    for start in range(0, len(left), rows):
        block = result[start : start + rows]
        for axis, (((values, which), there, scale, count), table) in enumerate(
            zip(axes, tables, strict=True)
        ):
            block_levels = which[start : start + rows]
            if table is None:
                factor = decay(_distances(values[block_levels], there, scale, order, count), order)
            else:
                factor = table.index_select(0, block_levels)
            block.mul_(factor) if axis else block.copy_(factor)
        block.clamp_(min=_NEGLIGIBLE)
    return result


def _without_tables(left: Tensor, right: Tensor, lengthscales: Tensor, order: float) -> Tensor:
    """`correlation` with one exponential for all the axes together."""
    scales = (1 if math.isinf(order) else math.sqrt(2 * order)) / lengthscales
    left, right = (left - 0.5) * scales, (right - 0.5) * scales
    if math.isinf(order):
        return decay_of_squares(squared_distances(left, right), order)
    columns = right.T.contiguous()

    def block(points: Tensor) -> Tensor:
        product = points.new_ones((len(points), len(right)))
        total, distance = torch.zeros_like(product), torch.empty_like(product)
        for here, there in zip(points.T.contiguous()[:, :, None], columns, strict=True):
            total.add_(torch.sub(here, there, out=distance).abs_())
            if order == 2.5:
                distance.addcmul_(distance, distance, value=1 / 3)
            if order > 0.5:
                product.addcmul_(product, distance)
        far = total > _LONGEST
        return product.mul_(total.neg_().exp_()).masked_fill_(far, 0).clamp_(min=_NEGLIGIBLE)

    rows = CACHE_ENTRIES // 2 // max(1, len(right)) if left.is_cpu else len(left)
    return in_blocks(block, left, max(1, rows))


def product_gram(
    inputs: Tensor,
    lengthscales: Sequence[float],
    kernel: str,
    known: Levels | None = None,
    listed: Listed = (),
) -> Gram:
    """The `Gram` of a Matérn kernel, with the gradient by the log lengthscales.

    ∂K/∂log(lengthscale) is K times r, s² / (1 + s) or s² (1 + s) / (3 + 3 s + s²).
    """
    order, scales, known = ORDERS[kernel], inputs.new_tensor(lengthscales), known or levels(inputs)
    matrix = correlation(inputs, inputs, scales, kernel, known, listed)
    counts = listed or (0,) * len(known)

    def gradient(weights: Tensor) -> Array:
        weighted, slopes = (weights * matrix).flatten(), []
        for (values, which), there, scale, count in zip(
            known, inputs.T, scales, counts, strict=True
        ):
            distance = _distances(values, there, scale, order, count)
            slope = distance if order == 0.5 else distance.square()
            if order == 1.5:
                slope.div_(distance.add_(1))
            elif order == 2.5:
                slope.div_(slope.div(distance.add_(1)).add_(3))
            slopes.append(slope.index_select(0, which).flatten() @ weighted)
        return torch.stack(slopes).cpu().numpy()

    return matrix, gradient
