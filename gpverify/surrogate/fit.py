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
from gpverify.surrogate.kernel import ORDERS, Levels, correlation, levels, log_lengthscale_gradient
from gpverify.surrogate.signs import Sites, propagate

_KNEE_RANGE = (1e-2, 1e2)  # in typical sizes of the robustness
_SIGN_NUGGET = 1e-6
_PRIOR_SD = 1.5  # of a log lengthscale: keeps a few samples from claiming a flat function
_SMOOTHNESS_ROWS = 350  # past this many samples the choice of kernel stands
_JUMP = 0.3
_LOOSE = 0.2
_ROUGH = 0.02
_ALIKE = {"matern32": 2.0, "matern52": 1.0, "squared-exponential": 0.4}  # like lengthscales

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
    mean, sd = leave_one_out(GaussianProcess(inputs, values, replace(regression, calibrated=False)))
    chances = torch.special.ndtr(torch.where(satisfied, mean, -mean) / sd)
    # Where robustness is continuous, the verdicts that are hard to guess have values near 0.
    hard = chances < 0.7
    side = torch.where(
        satisfied, typical_size(targets[satisfied]), typical_size(targets[~satisfied])
    )
    if hard.sum() < 3 or (targets.abs() / side)[hard].median() < _JUMP:
        return regression
    loss, signs = fit_signs(inputs, satisfied, start)
    if loss < float((1 - chances).square().sum()):
        return replace(signs, amplitude=float(typical_size(values)))
    return regression


def leave_one_out(gp: GaussianProcess) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation `(n,)` of each target, given all the others."""
    diagonal = torch.cholesky_inverse(gp.factor).diagonal()
    return gp.targets - gp.weights / diagonal, diagonal.rsqrt()


def _fit_regression(
    inputs: Tensor, values: Tensor, start: Hyperparameters | None
) -> Hyperparameters:
    """Maximise the likelihood from `start` and from its rivals; the best near the boundary wins."""
    size = float(typical_size(values))
    usual = Hyperparameters(
        kernel="matern52", lengthscales=_usual_lengthscales(inputs.shape[1]), nugget=1e-4, knee=size
    )
    first = _fit_kernel(inputs, values, size, start if start and start.knee else usual)
    if values.min() > values.std(correction=0):  # far from failure: any fair fit will do
        return first
    fits = [first]
    if first.slack < _LOOSE / 10 and _boundary_error(inputs, values, first) > _ROUGH:
        fits.append(_fit_kernel(inputs, values, size, usual, least_slack=_LOOSE))
    if start is None or len(inputs) <= _SMOOTHNESS_ROWS:
        names = list(ORDERS)
        for name in names[::2] if first.kernel == names[1] else names[1:2]:
            ratio = _ALIKE[name] / _ALIKE[first.kernel]
            scales = tuple(scale * ratio for scale in first.lengthscales)
            fits.append(
                _fit_kernel(inputs, values, size, replace(first, kernel=name, lengthscales=scales))
            )
    return min(fits, key=lambda fit: _boundary_error(inputs, values, fit))


def _boundary_error(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> float:
    """The mean leave-one-out error, on a scale that flattens out away from robustness 0."""
    mean, _ = leave_one_out(GaussianProcess(inputs, values, replace(hyper, calibrated=False)))
    width = values.abs().quantile(0.15).clamp(min=1e-3 * hyper.size)
    return float(((hyper.unwarp(mean) / width).tanh() - (values / width).tanh()).abs().mean())


def _usual_lengthscales(dimension: int) -> tuple[float, ...]:
    return (0.3 * math.sqrt(dimension),) * dimension


def warped_loss(
    inputs: Tensor,
    values: Tensor,
    size: float,
    kernel: str,
    logs: Tensor,
    known: Levels | None = None,
) -> tuple[Tensor, ...]:
    """Negative log likelihood of `values`, up to a constant, at the best amplitude.

    `logs` `(d + 3,)` holds the logs of the lengthscales, nugget, knee and slack. Returns the
    loss, its gradient by `logs`, and that amplitude.
    """
    count = len(values)
    lengthscales, (nugget, knee, slack) = logs[:-3].exp(), logs[-3:].exp()
    slack = slack * (values / size).asinh().square()
    ratio = values / knee
    targets, stretch = ratio.asinh(), torch.hypot(ratio, torch.ones_like(ratio))
    covariance = correlation(inputs, inputs, lengthscales, kernel, known)
    covariance.diagonal().add_(nugget + slack)
    factor = stable_cholesky(covariance)
    precision = torch.cholesky_inverse(factor).T
    weights = torch.cholesky_solve(targets[:, None], factor)[:, 0]
    variance = (targets @ weights / count).clamp(min=1e-30)
    loss = count / 2 * variance.log() + factor.diagonal().log().sum() + (knee * stretch).log().sum()
    slopes = precision.addr_(weights / -variance, weights).mul_(0.5)
    by_nugget = nugget * slopes.diagonal().sum()
    by_slack = slack @ slopes.diagonal()
    by_knee = stretch.pow(-2).sum() - weights @ (ratio / stretch) / variance
    by_scales = log_lengthscale_gradient(
        inputs, lengthscales, kernel, slopes.mul_(covariance), known
    )
    return (
        loss,
        torch.cat([by_scales, torch.stack([by_nugget, by_knee, by_slack])]),
        variance.sqrt(),
    )


def _fit_kernel(
    inputs: Tensor, values: Tensor, size: float, start: Hyperparameters, least_slack: float = 1e-12
) -> Hyperparameters:
    knees = (_KNEE_RANGE[0] * size, _KNEE_RANGE[1] * size)
    # The likelihood is flat in a tiny nugget and in a large knee, which could never come back.
    guess = [
        *start.lengthscales,
        max(start.nugget, 1e-8),
        min(start.knee or size, 3 * size),
        max(start.slack, 10 * start.nugget, 1e-7),
    ]
    known = levels(inputs)
    amplitudes: dict[tuple[float, ...], Tensor] = {}

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient, amplitudes[tuple(logs.tolist())] = warped_loss(
            inputs, values, size, start.kernel, logs, known
        )
        return value, gradient

    logs = _minimise(loss, inputs, guess, [NUGGET_RANGE, knees, (least_slack, 1.0)])
    *lengthscales, nugget, knee, slack = logs.exp().tolist()
    return Hyperparameters(
        kernel=start.kernel,
        lengthscales=tuple(lengthscales),
        nugget=nugget,
        knee=knee,
        slack=slack,
        size=size,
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
    logs = _minimise(loss, inputs, list(guess), [])
    sites = propagate(
        correlation(inputs, inputs, logs.exp(), kernel), satisfied, _SIGN_NUGGET, sites
    )
    scales = tuple(logs.exp().tolist())
    hyper = Hyperparameters(
        kernel=kernel, lengthscales=scales, nugget=_SIGN_NUGGET, signs_only=True
    )
    return float(sites.log_chances.expm1().square().sum()), hyper


def _minimise(
    loss: Loss, inputs: Tensor, guess: list[float], ranges: list[tuple[float, float]]
) -> Tensor:
    """Where `loss` plus the lengthscales' prior is least: logs of lengthscales, then the rest."""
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
    return best[1]
