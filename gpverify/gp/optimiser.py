"""The bounded quasi-Newton search for a GP's hyperparameters, under its model's priors.

The search itself runs on the host, so that a GPU is asked only for the matrices of the data.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from gpverify.gp.hyperparameters import Hyperparameters, Range
from gpverify.gp.kernels import Array

Loss = Callable[[Hyperparameters], tuple[float, Array]]
"""Nats, and their gradient by the log lengthscales, `metric_offdiag` and the other fields' logs."""

# On a loss per sample. Loose, as hyperparameters within a fraction of a nat give the same map.
TOLERANCES = {"ftol": 1e-4, "gtol": 2e-3}
_EVALUATIONS = 12  # and one for each parameter: a refit starts where the last fit ended
_LINE_STEPS = 6


def least_loss(
    loss: Loss, count: int, start: Hyperparameters, ranges: Mapping[str, Range]
) -> tuple[Hyperparameters, float]:
    """The kernel, and the fields in `ranges`, at the least sum of `loss` and the priors; and that.

    `loss` is of `count` samples.
    """
    # GPyTorch is slow to import, and a sweep or a stored result fits nothing.
    from gpverify.gp.gpytorch_model import LatentGP

    model = LatentGP(start, ranges)
    table = np.concatenate([_rows(*parameter) for parameter in model.free()])
    first, low, high, centre, spread = table.T
    best = (start, math.inf)

    def objective(vector: Array) -> tuple[float, Array]:
        nonlocal best
        hyper, offset = model.hyperparameters(vector.tolist()), (vector - centre) / spread
        value, gradient = loss(hyper)
        value += float(offset @ offset) / 2
        if value < best[1]:
            best = (hyper, value)
        return value / count, (gradient + offset / spread) / count

    options = TOLERANCES | {"maxfun": _EVALUATIONS + len(first), "maxls": _LINE_STEPS}
    # SciPy's own BLAS threads would spin against torch's (SciPy's issue 22438).
    with _thread_pools().limit(limits=1, user_api="blas"):
        guess, bounds = first.clip(low, high), Bounds(low, high)
        minimize(objective, guess, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    if not math.isfinite(best[1]):
        raise FloatingPointError("the likelihood is not finite")
    return best


def _rows(parameter: Tensor, constraint: Any, prior: Any) -> Array:
    """`(k, 5)`: each entry's value, its limits, and the mean and sd of its normal prior."""
    normal = (0.0, math.inf) if prior is None else (prior.loc, prior.scale)
    columns = parameter.detach(), constraint.lower_bound, constraint.upper_bound, *normal
    return np.stack([np.broadcast_to(np.asarray(c), parameter.shape) for c in columns], 1)


@cache
def _thread_pools() -> Any:
    """Found once, as the search of the loaded libraries takes as long as a small fit."""
    return ThreadpoolController()


def autograd_loss(
    inputs: Tensor, values: Tensor, start: Hyperparameters, ranges: Mapping[str, Range]
) -> Callable[[Hyperparameters], tuple[float, Array, float]]:
    """`marginal_likelihood.warped_loss` by autograd through the GPyTorch model."""
    from gpverify.gp.gpytorch_model import LatentGP

    model = LatentGP(start, ranges).to(inputs.device)
    parameters = [parameter for parameter, _, _ in model.free()]

    def loss(hyper: Hyperparameters) -> tuple[float, Array, float]:
        logs = [np.log([getattr(hyper, name)]) for name in ranges]
        wanted = [np.log(hyper.lengthscales), hyper.metric_offdiag, *logs]
        with torch.no_grad():
            for parameter, entries in zip(parameters, wanted, strict=True):
                parameter.copy_(inputs.new_tensor(entries))
        with torch.enable_grad():
            value, amplitude = model.warped_loss(inputs, values)
            slopes = torch.autograd.grad(value, parameters, materialize_grads=True)
        return float(value.detach()), torch.cat(slopes).cpu().numpy(), float(amplitude.detach())

    return loss
