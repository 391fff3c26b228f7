"""Maximum likelihood for the default method's GPs.

The gradients are written out, because the method tries several models on each of several clauses
and autograd through the kernel takes several times as long.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.gp.botorch_model import minimise
from gpverify.gp.ep import Sites, propagate
from gpverify.gp.hyperparameters import (
    LENGTHSCALE_RANGE,
    Hyperparameters,
    usual_lengthscales,
)
from gpverify.gp.kernels import Levels, levels, product_gram
from gpverify.gp.posterior import stable_cholesky
from gpverify.gp.radial_kernels import radial_gram

_PRIOR_SD = 1.5  # of a log lengthscale: keeps a few samples from claiming a flat function
_TILT_SD = 0.4

Range = tuple[float, float]
Loss = Callable[[Tensor], tuple[Tensor, Tensor]]


def gram(
    inputs: Tensor, hyper: Hyperparameters, shape: Tensor, known: Levels | None = None
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The kernel matrix and its gradient at `shape`: the log lengthscales, then any tilt."""
    if hyper.radial:
        return radial_gram(inputs, shape, hyper.kernel)
    return product_gram(inputs, shape, hyper.kernel, known)


def warped_loss(
    inputs: Tensor,
    values: Tensor,
    hyper: Hyperparameters,
    logs: Tensor,
    known: Levels | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Negative log likelihood of `values` `(n,)`, up to a constant, at the best amplitude.

    `logs` holds `gram`'s shape, then the logs of the nugget, knee and slack; the rest is
    `hyper`'s. Returns the loss, its gradient by `logs`, and that amplitude.
    """
    count = len(values)
    nugget, knee, slack = logs[-3:].exp()
    slack = slack * (values / hyper.size).asinh().square()
    ratio, shift = (values - hyper.centre) / knee, hyper.centre / knee
    targets, stretch = ratio.asinh() + shift.asinh(), ratio.hypot(torch.ones_like(ratio))
    covariance, by_shape = gram(inputs, hyper, logs[:-3], known)
    covariance.diagonal().add_(nugget + slack)
    factor = stable_cholesky(covariance)
    weights = torch.cholesky_solve(targets[:, None], factor)[:, 0]
    variance = (targets @ weights / count).clamp(min=1e-30)
    loss = count / 2 * variance.log() + factor.diagonal().log().sum() + (knee * stretch).log().sum()

    slopes = torch.cholesky_inverse(factor).T.addr_(weights / -variance, weights).mul_(0.5)
    by_nugget, by_slack = nugget * slopes.diagonal().sum(), slack @ slopes.diagonal()
    shrinking = ratio / stretch + shift / (1 + shift**2).sqrt()
    by_knee = stretch.pow(-2).sum() - weights @ shrinking / variance
    gradient = torch.cat([by_shape(slopes), torch.stack([by_nugget, by_knee, by_slack])])
    return loss, gradient, variance.sqrt()


def fit_values(
    inputs: Tensor, values: Tensor, start: Hyperparameters, ranges: list[Range]
) -> Hyperparameters:
    """`start` at its likeliest, with the nugget, knee and slack kept within `ranges`."""
    # The likelihood is flat in a tiny nugget or slack and in a large knee: start them off that.
    knee = min(start.knee or start.size, max(3 * start.size, float(values.abs().max())))
    guess = [max(start.nugget, 1e-8), knee, max(start.slack, 10 * start.nugget, 1e-7)]
    known = None if start.radial else levels(inputs)
    amplitudes: dict[tuple[float, ...], Tensor] = {}

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient, amplitude = warped_loss(inputs, values, start, logs, known)
        amplitudes[tuple(logs.tolist())] = amplitude
        return value, gradient

    _, logs = _least(loss, inputs, start, guess, ranges)
    nugget, knee, slack = logs[-3:].exp().tolist()
    fitted = replace(_shaped(start, logs[:-3]), nugget=nugget, knee=knee, slack=slack)
    return replace(fitted, amplitude=float(amplitudes[tuple(logs.tolist())]))


def fit_verdicts(
    inputs: Tensor, satisfied: Tensor, start: Hyperparameters
) -> tuple[Hyperparameters, float]:
    """`start` as it best explains the verdicts `satisfied` `(n,)`, and its loss in nats."""
    sites: Sites | None = None

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal sites
        covariance, by_shape = gram(inputs, start, logs)
        sites = propagate(covariance, satisfied, start.nugget, sites)
        weights = sites.precision @ sites.targets
        return -sites.log_evidence, by_shape(0.5 * (sites.precision - weights.outer(weights)))

    least, logs = _least(loss, inputs, start, [], [])
    return _shaped(start, logs), least


def _shaped(hyper: Hyperparameters, shape: Tensor) -> Hyperparameters:
    scales, tilt = shape.tensor_split([len(hyper.lengthscales)])
    return replace(hyper, lengthscales=tuple(scales.exp().tolist()), tilt=tuple(tilt.tolist()))


def _least(
    loss: Loss, inputs: Tensor, start: Hyperparameters, guess: list[float], ranges: list[Range]
) -> tuple[float, Tensor]:
    """The least of `loss` plus the prior, and where: `gram`'s shape, then the logs of the rest."""
    (count, dimension), tilts = inputs.shape, len(start.tilt)
    ends = [LENGTHSCALE_RANGE] * dimension + [(math.exp(-1), math.e)] * tilts + ranges
    low, high = inputs.new_tensor(ends).log().T
    logs = inputs.new_tensor([*start.lengthscales, *map(math.exp, start.tilt), *guess]).log()
    logs = logs.clamp(low, high)
    centre = inputs.new_tensor(usual_lengthscales(dimension) + (1.0,) * tilts).log()
    spread = inputs.new_tensor([_PRIOR_SD] * dimension + [_TILT_SD] * tilts)
    best = (math.inf, logs)

    def closure() -> tuple[Tensor, list[Tensor]]:
        nonlocal best
        value, gradient = loss(logs)
        offset = (logs[: len(centre)] - centre) / spread
        value = value + offset.square().sum() / 2
        gradient[: len(centre)] += offset / spread
        if float(value) < best[0]:
            best = (float(value), logs.clone())
        return value / count, [gradient / count]

    tries = 15 + 2 * dimension + tilts
    minimise(closure, {"logs": logs}, {"logs": (low, high)}, maxfun=tries, maxls=6)
    if not math.isfinite(best[0]):
        raise FloatingPointError("the likelihood is not finite")
    return best
