"""Maximum likelihood for the default method's GPs.

The gradients are written out, because the method tries several models on each of several clauses
and autograd through the kernel takes several times as long.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.surrogate.gp import stable_cholesky
from gpverify.surrogate.hyperparameters import (
    LENGTHSCALE_RANGE,
    Hyperparameters,
    usual_lengthscales,
)
from gpverify.surrogate.kernel import Levels, correlation, levels, log_lengthscale_gradient
from gpverify.surrogate.model import minimise
from gpverify.surrogate.signs import Sites, propagate

_PRIOR_SD = 1.5  # of a log lengthscale: keeps a few samples from claiming a flat function

Range = tuple[float, float]
Loss = Callable[[Tensor], tuple[Tensor, Tensor]]


def warped_loss(
    inputs: Tensor,
    values: Tensor,
    hyper: Hyperparameters,
    logs: Tensor,
    known: Levels | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Negative log likelihood of `values` `(n,)`, up to a constant, at the best amplitude.

    `logs` `(d + 3,)` holds the logs of the lengthscales, nugget, knee and slack; the rest is
    `hyper`'s. Returns the loss, its gradient by `logs`, and that amplitude.
    """
    count = len(values)
    lengthscales, (nugget, knee, slack) = logs[:-3].exp(), logs[-3:].exp()
    slack = slack * (values / hyper.size).asinh().square()
    ratio, shift = (values - hyper.centre) / knee, hyper.centre / knee
    targets, stretch = ratio.asinh() + shift.asinh(), ratio.hypot(torch.ones_like(ratio))
    covariance = correlation(inputs, inputs, lengthscales, hyper.kernel, known)
    covariance.diagonal().add_(nugget + slack)
    factor = stable_cholesky(covariance)
    weights = torch.cholesky_solve(targets[:, None], factor)[:, 0]
    variance = (targets @ weights / count).clamp(min=1e-30)
    loss = count / 2 * variance.log() + factor.diagonal().log().sum() + (knee * stretch).log().sum()

    slopes = torch.cholesky_inverse(factor).T.addr_(weights / -variance, weights).mul_(0.5)
    by_nugget, by_slack = nugget * slopes.diagonal().sum(), slack @ slopes.diagonal()
    shrinking = ratio / stretch + shift / (1 + shift**2).sqrt()
    by_knee = stretch.pow(-2).sum() - weights @ shrinking / variance
    slopes.mul_(covariance)
    by_scales = log_lengthscale_gradient(inputs, lengthscales, hyper.kernel, slopes, known)
    gradient = torch.cat([by_scales, torch.stack([by_nugget, by_knee, by_slack])])
    return loss, gradient, variance.sqrt()


def fit_values(
    inputs: Tensor, values: Tensor, start: Hyperparameters, ranges: list[Range]
) -> Hyperparameters:
    """`start` at its likeliest, with the nugget, knee and slack kept within `ranges`."""
    # The likelihood is flat in a tiny nugget or slack and in a large knee: start them off that.
    knee = min(start.knee or start.size, 3 * start.size)
    guess = [max(start.nugget, 1e-8), knee, max(start.slack, 10 * start.nugget, 1e-7)]
    known = levels(inputs)
    amplitudes: dict[tuple[float, ...], Tensor] = {}

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient, amplitude = warped_loss(inputs, values, start, logs, known)
        amplitudes[tuple(logs.tolist())] = amplitude
        return value, gradient

    logs = _least(loss, inputs, [*start.lengthscales, *guess], ranges)
    *scales, nugget, knee, slack = logs.exp().tolist()
    fitted = replace(start, lengthscales=tuple(scales), nugget=nugget, knee=knee, slack=slack)
    return replace(fitted, amplitude=float(amplitudes[tuple(logs.tolist())]))


def fit_verdicts(inputs: Tensor, satisfied: Tensor, start: Hyperparameters) -> Hyperparameters:
    """`start`, with the lengthscales that best explain the verdicts `satisfied` `(n,)`."""
    sites: Sites | None = None

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal sites
        scales = logs.exp()
        covariance = correlation(inputs, inputs, scales, start.kernel)
        sites = propagate(covariance, satisfied, start.nugget, sites)
        weights = sites.precision @ sites.targets
        slopes = 0.5 * (sites.precision - weights.outer(weights)) * covariance
        return -sites.log_evidence, log_lengthscale_gradient(inputs, scales, start.kernel, slopes)

    logs = _least(loss, inputs, list(start.lengthscales), [])
    return replace(start, lengthscales=tuple(logs.exp().tolist()))


def _least(loss: Loss, inputs: Tensor, guess: list[float], ranges: list[Range]) -> Tensor:
    """Where `loss` plus the lengthscales' prior is least: logs of lengthscales, then the rest."""
    count, dimension = inputs.shape
    low, high = inputs.new_tensor([LENGTHSCALE_RANGE] * dimension + ranges).log().T
    logs = inputs.new_tensor(guess).log().clamp(low, high)
    centre = inputs.new_tensor(usual_lengthscales(dimension)).log()
    best = (math.inf, logs)

    def closure() -> tuple[Tensor, list[Tensor]]:
        nonlocal best
        value, gradient = loss(logs)
        offset = (logs[:dimension] - centre) / _PRIOR_SD
        value = value + offset.square().sum() / 2
        gradient[:dimension] += offset / _PRIOR_SD
        if float(value) < best[0]:
            best = (float(value), logs.clone())
        return value / count, [gradient / count]

    minimise(closure, {"logs": logs}, {"logs": (low, high)}, maxfun=15 + 2 * dimension, maxls=6)
    if not math.isfinite(best[0]):
        raise FloatingPointError("the likelihood is not finite")
    return best[1]
