"""The default method's fit: lengthscales, nugget, warp and smoothness, all from the data.

The gradients are written out, because the method fits several kernels to each of several clauses
and autograd through the kernel takes several times as long.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from botorch.optim.core import scipy_minimize
from torch import Tensor

from gpverify.surrogate.gp import GaussianProcess, stable_cholesky
from gpverify.surrogate.hyperparameters import (
    LENGTHSCALE_RANGE,
    NUGGET_RANGE,
    Hyperparameters,
    typical_size,
)
from gpverify.surrogate.kernel import ORDERS, correlation, log_lengthscale_gradient
from gpverify.surrogate.signs import Sites, propagate

_KNEE_RANGE = (1e-2, 1e2)  # in typical sizes of the robustness
_SIGN_NUGGET = 1e-6
_PRIOR_SD = 1.5  # of a log lengthscale: keeps a few samples from claiming a flat function
_JUMP = 0.3
_USABLE = {"matern32": 2.0, "matern52": 1.0, "squared-exponential": 0.4}  # like lengthscales

Loss = Callable[[Tensor], tuple[Tensor, Tensor]]
Fit = tuple[float, Hyperparameters]


def fit_flexible(inputs: Tensor, values: Tensor, start: Hyperparameters | None) -> Hyperparameters:
    """The best model of robustness `values` `(n,)` at unit `inputs` `(n, d)`."""
    satisfied = values > 0
    mixed = bool(satisfied.any() and not satisfied.all())
    if mixed and len(values.unique()) == 2:
        return fit_signs(inputs, satisfied, start)[1]
    regression = _fit_regression(inputs, values, None if start and start.signs_only else start)
    if not mixed:
        return regression
    targets = regression.warp(values)
    mean, sd = leave_one_out(GaussianProcess(inputs, values, regression))
    chances = torch.special.ndtr(torch.where(satisfied, mean, -mean) / sd)
    # Where robustness is continuous, the verdicts that are hard to guess have values near 0.
    hard = chances < 0.7
    if hard.sum() < 4 or targets[hard].abs().median() < _JUMP * typical_size(targets):
        return regression
    loss, signs = fit_signs(inputs, satisfied, start)
    if loss < float((1 - chances).square().sum()):
        return replace(signs, amplitude=float(typical_size(values)))
    return regression


def leave_one_out(gp: GaussianProcess) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation `(n,)` of each target, given all the others."""
    diagonal = torch.cholesky_inverse(gp.factor).diagonal()
    return gp.targets - gp.weights / diagonal, diagonal.rsqrt()


def _fit_regression(inputs: Tensor, values: Tensor, start: Hyperparameters | None) -> Hyperparameters:
    size = float(typical_size(values))
    if start is None or start.knee is None:
        scales = _usual_lengthscales(inputs.shape[1])
        start = Hyperparameters(kernel="matern52", lengthscales=scales, nugget=1e-4, knee=size)
    names = list(ORDERS)
    fits = {start.kernel: _fit_kernel(inputs, values, start, size)}
    while True:  # climb along the kernels, from rough to smooth, while the likelihood improves
        best = min(fits.values(), key=lambda fit: fit[0])[1]
        index = names.index(best.kernel)
        untried = [name for name in names[max(0, index - 1) : index + 2] if name not in fits]
        if not untried:
            return best
        for name in untried:
            ratio = _USABLE[name] / _USABLE[best.kernel]
            scales = tuple(scale * ratio for scale in best.lengthscales)
            guess = replace(best, kernel=name, lengthscales=scales)
            fits[name] = _fit_kernel(inputs, values, guess, size)


def _usual_lengthscales(dimension: int) -> tuple[float, ...]:
    return (0.3 * math.sqrt(dimension),) * dimension


def warped_loss(inputs: Tensor, values: Tensor, kernel: str, logs: Tensor) -> tuple[Tensor, ...]:
    """Negative log likelihood of `values`, up to a constant, at the best amplitude.

    `logs` `(d + 2,)` holds the logs of the lengthscales, the nugget and the knee. Returns the
    loss, its gradient by `logs`, and that amplitude.
    """
    count = len(values)
    lengthscales, nugget, knee = logs[:-2].exp(), logs[-2].exp(), logs[-1].exp()
    ratio = values / knee
    targets, stretch = ratio.asinh(), torch.hypot(ratio, torch.ones_like(ratio))
    covariance = correlation(inputs, inputs, lengthscales, kernel)
    covariance.diagonal().add_(nugget)
    factor = stable_cholesky(covariance)
    precision = torch.cholesky_inverse(factor).T
    weights = torch.cholesky_solve(targets[:, None], factor)[:, 0]
    variance = (targets @ weights / count).clamp(min=1e-30)
    loss = count / 2 * variance.log() + factor.diagonal().log().sum() + (knee * stretch).log().sum()
    slopes = precision.addr_(weights / -variance, weights).mul_(0.5)
    by_nugget = nugget * slopes.diagonal().sum()
    by_knee = stretch.pow(-2).sum() - weights @ (ratio / stretch) / variance
    by_scales = log_lengthscale_gradient(inputs, lengthscales, kernel, slopes.mul_(covariance))
    return loss, torch.cat([by_scales, by_nugget[None], by_knee[None]]), variance.sqrt()


def _fit_kernel(inputs: Tensor, values: Tensor, start: Hyperparameters, size: float) -> Fit:
    knees = (_KNEE_RANGE[0] * size, _KNEE_RANGE[1] * size)
    # The likelihood is flat in a tiny nugget and in a large knee, which could never come back.
    guess = [*start.lengthscales, max(start.nugget, 1e-8), min(start.knee or size, 3 * size)]
    amplitudes: dict[tuple[float, ...], Tensor] = {}

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient, amplitudes[tuple(logs.tolist())] = warped_loss(
            inputs, values, start.kernel, logs
        )
        return value, gradient

    least, logs = _minimise(loss, inputs, guess, [NUGGET_RANGE, knees])
    *lengthscales, nugget, knee = logs.exp().tolist()
    return least, Hyperparameters(
        kernel=start.kernel,
        lengthscales=tuple(lengthscales),
        nugget=nugget,
        knee=knee,
        amplitude=float(amplitudes[tuple(logs.tolist())]),
        calibrated=True,
    )


def fit_signs(inputs: Tensor, satisfied: Tensor, start: Hyperparameters | None) -> Fit:
    """A GP of the verdicts `satisfied` `(n,)` alone, with its leave-one-out Brier score."""
    kernel = "matern52"
    sites: Sites | None = None

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal sites
        covariance = correlation(inputs, inputs, logs.exp(), kernel)
        sites = propagate(covariance, satisfied, _SIGN_NUGGET, sites)
        weights = sites.precision @ sites.targets
        slopes = 0.5 * (sites.precision - weights.outer(weights)) * covariance
        return -sites.log_evidence, log_lengthscale_gradient(inputs, logs.exp(), kernel, slopes)

    warm = start is not None and start.signs_only
    guess = start.lengthscales if start and warm else _usual_lengthscales(inputs.shape[1])
    logs = _minimise(loss, inputs, list(guess), [])[1]
    sites = propagate(correlation(inputs, inputs, logs.exp(), kernel), satisfied, _SIGN_NUGGET, sites)
    scales = tuple(logs.exp().tolist())
    hyper = Hyperparameters(kernel=kernel, lengthscales=scales, nugget=_SIGN_NUGGET, signs_only=True)
    return float(sites.log_chances.expm1().square().sum()), hyper


def _minimise(
    loss: Loss, inputs: Tensor, guess: list[float], ranges: list[tuple[float, float]]
) -> tuple[float, Tensor]:
    """The least `loss` plus lengthscale prior, and where: logs of lengthscales, then the rest."""
    count, dimension = inputs.shape
    low, high = inputs.new_tensor([LENGTHSCALE_RANGE] * dimension + ranges).log().T
    logs = inputs.new_tensor(guess).log().clamp(low, high)
    centre = inputs.new_tensor(_usual_lengthscales(dimension)).log()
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

    options = {"maxfun": 15 + 2 * dimension, "maxls": 6, "ftol": 1e-4, "gtol": 2e-3}
    scipy_minimize(closure, {"logs": logs}, bounds={"logs": (low, high)}, options=options)
    if not math.isfinite(best[0]):
        raise torch.linalg.LinAlgError("the likelihood is not finite")
    return best
