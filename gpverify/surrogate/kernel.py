"""ARD kernels that are products over the axes, which makes the mean on a grid a matrix product."""

import math

import torch
from torch import Tensor

ORDERS = {"matern32": 1.5, "matern52": 2.5, "squared-exponential": math.inf}
"""The kernels by name, roughest first, with their Matérn orders."""

_LEAST_EXPONENT = -300.0  # keeps products of two entries clear of slow subnormal numbers


def correlation(left: Tensor, right: Tensor, lengthscales: Tensor, kernel: str) -> Tensor:
    """`(m, n)` correlations of `left` `(m, d)` with `right` `(n, d)`; all ones where d is 0."""
    order = ORDERS[kernel]
    exponent = left.new_zeros((len(left), len(right)))
    distance = torch.empty_like(exponent)
    scale = (1 if math.isinf(order) else math.sqrt(2 * order)) / lengthscales
    axes = zip((left * scale).T.contiguous(), (right * scale).T.contiguous(), strict=True)
    if math.isinf(order):
        for here, there in axes:
            torch.sub(here[:, None], there, out=distance)
            exponent.addcmul_(distance, distance, value=-0.5)
        return exponent.clamp_(min=_LEAST_EXPONENT).exp_()
    polynomial = torch.ones_like(exponent)
    for here, there in axes:
        torch.sub(here[:, None], there, out=distance).abs_()
        exponent.sub_(distance)
        if order == 2.5:
            distance.addcmul_(distance, distance, value=1 / 3)
        polynomial.addcmul_(polynomial, distance)
    # Unclamped: a large polynomial must meet its own small exponential.
    return exponent.exp_().mul_(polynomial).clamp_(min=math.exp(_LEAST_EXPONENT))


def log_lengthscale_gradient(
    inputs: Tensor, lengthscales: Tensor, kernel: str, weighted: Tensor
) -> Tensor:
    """`(d,)` gradient of sum(W * K) by the log lengthscales, given `weighted` = W * K `(n, n)`."""
    order = ORDERS[kernel]
    scale = (1 if math.isinf(order) else math.sqrt(2 * order)) / lengthscales
    gradient = []
    for values in (inputs * scale).T.contiguous():
        distance = (values[:, None] - values).abs_()
        slope = distance.square()
        if order == 1.5:
            slope.div_(distance.add_(1))
        elif order == 2.5:
            slope.div_(slope.div(distance.add_(1)).add_(3))
        gradient.append(slope.flatten() @ weighted.flatten())
    return torch.stack(gradient)
