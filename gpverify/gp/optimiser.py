"""The bounded quasi-Newton search for a GP's hyperparameters, under its model's priors.

The search itself runs on the host, so that a GPU is asked only for the matrices of the data.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from gpverify.gp.hyperparameters import Hyperparameters, Range
from gpverify.gp.kernels import Array

Loss = Callable[[Hyperparameters], tuple[float, Array]]
"""Gives a loss in nats, and its gradient by the log lengthscales, `metric_offdiag` and the logs of
the other fields."""

# On a loss per sample. Loose, as hyperparameters within a fraction of a nat give the same map.
TOLERANCES = {"ftol": 1e-4, "gtol": 2e-3}
_EVALUATIONS = 12  # and one for each parameter: a refit starts where the last fit ended
_LINE_STEPS = 6


def least_loss(
    loss: Loss, count: int, start: Hyperparameters, ranges: Mapping[str, Range]
) -> tuple[Hyperparameters, float]:
    """The kernel and the fields in `ranges` that minimise `loss` plus the priors, and that sum.

    `loss` is of `count` samples.
    """
    rows = [(*map(math.log, ends), 0.0, math.inf) for ends in ranges.values()]
    kernel = _limits_and_priors(len(start.lengthscales), len(start.metric_offdiag))
    low, high, centre, spread = np.array([*kernel, *rows]).T
    fields = np.log([getattr(start, name) for name in ranges])
    first = np.concatenate([np.log(start.lengthscales), start.metric_offdiag, fields])
    best = (start, math.inf)

    def objective(vector: Array) -> tuple[float, Array]:
        nonlocal best
        hyper, offset = _at(start, ranges, vector.tolist()), (vector - centre) / spread
        value, gradient = loss(hyper)
        value += float(offset @ offset) / 2
        if value < best[1]:
            best = (hyper, value)
        return value / count, (gradient + offset / spread) / count

    options = TOLERANCES | {"maxfun": _EVALUATIONS + len(first), "maxls": _LINE_STEPS}
    # Reading a result needs no optimiser, which is slow to import. It must precede the limit.
    from scipy.optimize import Bounds, minimize

    # SciPy's own BLAS threads would spin against torch's (SciPy's issue 22438).
    with _thread_pools().limit(limits=1, user_api="blas"):
        guess, bounds = first.clip(low, high), Bounds(low, high)
        minimize(objective, guess, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    if not math.isfinite(best[1]):
        raise FloatingPointError("the likelihood is not finite")
    return best


def _at(start: Hyperparameters, names: Collection[str], vector: list[float]) -> Hyperparameters:
    """`start` at a point of the search."""
    axes, shape = len(start.lengthscales), len(vector) - len(names)
    fields: dict[str, Any] = dict(zip(names, map(math.exp, vector[shape:]), strict=True))
    scales, offdiag = tuple(map(math.exp, vector[:axes])), tuple(vector[axes:shape])
    return replace(start, lengthscales=scales, metric_offdiag=offdiag, **fields)


@cache
def _limits_and_priors(dimension: int, n_offdiag: int) -> tuple[tuple[float, ...], ...]:
    """For each parameter of the GPyTorch kernel: its limits, and its normal prior's mean and sd."""
    # GPyTorch is slow to import, and a sweep or a stored result fits nothing.
    from gpverify.gp.gpytorch_model import Correlation

    scales, offdiag = (1.0,) * dimension, (0.0,) * n_offdiag
    kernel = Correlation(
        Hyperparameters(kernel="matern52", lengthscales=scales, metric_offdiag=offdiag, nugget=0.0)
    )
    rows: list[tuple[float, ...]] = []
    for name, _, prior, value, _ in kernel.named_priors():
        limits = kernel.constraint_for_parameter_name(name.removesuffix("_prior"))
        columns = limits.lower_bound, limits.upper_bound, prior.mean, prior.stddev
        rows += zip(*(column.expand_as(value(kernel)).tolist() for column in columns), strict=True)
    return tuple(rows)


@cache
def _thread_pools() -> Any:
    """The loaded thread pools. They are looked up once, as that takes as long as a small fit."""
    return ThreadpoolController()


def autograd_loss(
    inputs: Tensor, values: Tensor, start: Hyperparameters, ranges: Mapping[str, Range]
) -> Callable[[Hyperparameters], tuple[float, Array, float]]:
    """`marginal_likelihood.warped_loss` by autograd through the GPyTorch model."""
    from gpverify.gp.gpytorch_model import LatentGP

    model = LatentGP(start, ranges).to(inputs.device)
    kernel, fields = model.covar_module, (getattr(model, f"log_{name}") for name in ranges)
    parameters = [kernel.log_lengthscales, kernel.metric_offdiag, *fields]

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
