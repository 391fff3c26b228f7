"""How the robustness of a random model scatters from run to run.

    robustness(x) = μ(x) + σ(x) ε

One GP learns the mean μ and another log σ, each in turn given the other (Kersting, Plagemann,
Pfaff and Burgard 2007). The distribution of ε is not taken to be normal, since a minimum over time
is skewed. It is read from the residuals.

With eᵢ and vᵢ the leave-one-out error and variance of μ, the residual is εᵢ = eᵢ / √(vᵢ + σᵢ²), of
whose variance the share ρᵢ = σᵢ² / (vᵢ + σᵢ²) is noise. A step of Fisher scoring on |ε|, which a
heavy tail disturbs less than it does ε², gives the second GP its data:

    target = log σᵢ + (|εᵢ| / √(2 / π) - 1) / ρᵢ,   noise = var(|ε| / mean |ε|) / ρᵢ²
"""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.gp.noisy.likelihood import fit_noisy
from gpverify.gp.posterior import GaussianProcess

_TURNS = 4  # of the two GPs, after which σ moves by far less than its own uncertainty
_MEAN_ABSOLUTE = math.sqrt(2 / math.pi)
_NORMAL_DISPERSION = math.pi / 2 - 1  # var(|ε| / mean |ε|) of a normal
_LOG_MEAN, _LOG_VARIANCE = -0.635, math.pi**2 / 8  # of log |ε| for a normal
_LARGEST_STEP = 6.0  # of one residual, which would otherwise make the scoring overshoot
_LEAST_SHARE = 0.1  # of noise in a residual: below it the step is no longer linear
_LEAST_SD = 1e-4  # of the values' size, for a model that is random in part of its box only
_SPREAD_AMPLITUDES = (0.2, 4.0)  # a few hundred runs cannot show that σ is constant to within 20 %
_KNOTS, _REACH = 81, 8.0  # normal scores at which the residuals' quantiles are kept
_BANDWIDTH = 0.5  # in normal scores: follows a skew, and still pools a tail's few residuals
_NORMAL_RUNS = 15  # the weight, in runs, of the belief that ε is normal
_NEAR, _FAR_WEIGHT = 2.0, 0.1  # in σ from the level's boundary, where the shape matters most


class ScatterHyperparameters(NamedTuple):
    """The hyperparameters of the GP of the mean μ, and of the GP of the log spread log σ."""

    mean: Hyperparameters
    spread: Hyperparameters


class Shape:
    """The quantiles of ε against those of a standard normal: a smoothed Q-Q plot.

    It is a local linear regression of the sorted `residuals` `(n,)`, with their `weights`.
    """

    def __init__(self, residuals: Tensor, weights: Tensor) -> None:
        residuals, order = residuals.sort(stable=True)
        weights = weights[order] / weights.sum()
        self.runs = float(1 / weights.square().sum())
        below = weights.cpu().cumsum(0).to(weights.device)  # a GPU's is not deterministic
        scores = torch.special.ndtri((below - weights / 2).clamp(1e-9, 1 - 1e-9))
        self._knots = torch.linspace(
            -_REACH, _REACH, _KNOTS, dtype=scores.dtype, device=scores.device
        )
        # Past the data, the last line that they support goes on.
        edge = max(0.0, -NormalDist().inv_cdf(min(0.5, 3 / self.runs)))
        centres = self._knots.clamp(-edge, edge)[:, None]
        local = (weights.log() - ((scores - centres) / _BANDWIDTH).square() / 2).softmax(1)
        offsets = scores - (middle := local @ scores)[:, None]
        slopes = (local * offsets) @ residuals / (local * offsets.square()).sum(1).clamp(min=1e-9)
        fitted = local @ residuals + slopes * (self._knots - middle)
        # Outwards from the median, so that noise in one tail does not shift the other.
        lower, upper = fitted[: _KNOTS // 2 + 1].flip(0).cummin(0)[0], fitted[_KNOTS // 2 :]
        fitted = torch.cat([lower.flip(0)[:-1], upper.cummax(0)[0]])
        self._quantiles = fitted.lerp(self._knots, _NORMAL_RUNS / (_NORMAL_RUNS + self.runs))

    def quantile(self, scores: Tensor) -> Tensor:
        """The ε that has the probability Φ(`scores`) below it."""
        return _interpolate(scores, self._knots, self._quantiles)

    def score(self, residuals: Tensor) -> Tensor:
        """The inverse of `quantile`."""
        return _interpolate(residuals, self._quantiles, self._knots)

    def doubt(self, scores: Tensor) -> Tensor:
        """The standard error of `score` there, beyond what the errors of μ and σ account for.

        A sample quantile has the variance Φ (1 - Φ) / (n φ²), and a normal's has (1 + u² / 2) / n.
        """
        scores = scores.clamp(-5, 5)
        chances = torch.special.ndtr(scores)
        free = chances * (1 - chances) * 2 * math.pi * scores.square().exp()
        doubt: Tensor = ((free - 1 - scores.square() / 2) / self.runs).clamp(max=1).sqrt()
        return doubt


class Scatter:
    """μ, σ and ε for `values` `(n,)` at unit `inputs` `(n, d)`, of which `level` should be above 0.

    With `refit`, the hyperparameters are fitted too, starting from `hyper`.

    Attributes:
        mean, spread: The GPs of μ, and of log σ less a constant.
        left_out: `(n,)` the chance that each value is above 0, given the others.
    """

    def __init__(
        self,
        inputs: Tensor,
        values: Tensor,
        hyper: ScatterHyperparameters,
        level: float,
        *,
        refit: bool = False,
    ) -> None:
        size = float(values.abs().max()) or 1.0
        self._floor, (mean, spread) = math.log(_LEAST_SD * size), hyper
        logs = torch.full_like(values, math.log(size / 10))
        for turn in range(_TURNS + 1):
            variance, fitting = (2 * logs).exp(), refit and turn % 2 == 1
            if fitting:
                mean, _ = fit_noisy(inputs, values, variance, mean, (size / 100, size * 100))
            self.mean = noisy_gp(inputs, values, variance, mean)
            guess, doubt = (mean.amplitude * part for part in self.mean.leave_one_out())
            if turn == _TURNS:
                break
            errors = (values - guess).abs().clamp(min=_LEAST_SD * size)
            if turn:
                targets, noise = _scoring_step(errors, doubt.square(), logs)
            else:  # the logarithm needs no first guess, however far σ ranges
                targets, noise = errors.log() - _LOG_MEAN, torch.full_like(logs, _LOG_VARIANCE)
            self._centre = float((targets / noise).sum() / (1 / noise).sum())
            targets = targets - self._centre
            if fitting:
                spread, _ = fit_noisy(inputs, targets, noise, spread, _SPREAD_AMPLITUDES)
            self.spread = noisy_gp(inputs, targets, noise, spread)
            logs = self.sd(inputs).log()
        self.hyper = ScatterHyperparameters(mean, spread)
        # A run's own residual raises σ at its point, which would hide the tail.
        sd = self._sd(self.spread.leave_one_out()[0])
        total = sd.hypot(doubt)
        distance = (guess / total - NormalDist().inv_cdf(level)) / _NEAR
        weights = (sd / total) ** 4 * (_FAR_WEIGHT + (-distance.square() / 2).exp())
        self.shape = Shape((values - guess) / total, weights.clamp(min=1e-12))
        self.left_out: Tensor = torch.special.ndtr(-self.shape.score(-guess / total))

    def sd(self, points: Tensor) -> Tensor:
        """σ `(m,)` at unit `points` `(m, d)`."""
        return self._sd(self.spread.mean(points))

    def _sd(self, means: Tensor) -> Tensor:
        return (self._centre + self.spread.hyper.amplitude * means).clamp(min=self._floor).exp()

    def covariances(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior covariances `(m, m)` of μ and of log σ."""
        mean, spread = (
            gp.covariance(points) * gp.hyper.amplitude**2 for gp in (self.mean, self.spread)
        )
        return mean, spread


def noisy_gp(
    inputs: Tensor, values: Tensor, variance: Tensor, hyper: Hyperparameters
) -> GaussianProcess:
    """The GP of `values` `(n,)` whose noise has this `variance` `(n,)`, in their own units."""
    noise = variance / hyper.amplitude**2 + hyper.nugget
    return GaussianProcess(inputs, values, replace(hyper, warp_scale=None), noise=noise)


def _scoring_step(errors: Tensor, doubt: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    """Targets and noise `(n,)` for log σ, from absolute `errors` and μ's own variance `doubt`."""
    variance = (2 * logs).exp()
    share = (variance / (variance + doubt)).clamp(min=_LEAST_SHARE)
    sizes = (errors / (variance + doubt).sqrt() / _MEAN_ABSOLUTE).clamp(max=_LARGEST_STEP)
    dispersion = max(_NORMAL_DISPERSION, float((sizes / sizes.mean()).var(correction=0)))
    return logs + ((sizes - 1) / share).clamp(-_LARGEST_STEP, _LARGEST_STEP), dispersion / share**2


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise linear through increasing `knots`, and on along the first and the last piece."""
    right = torch.searchsorted(knots, x.contiguous()).clamp(1, len(knots) - 1)
    along = (x - knots[right - 1]) / (knots[right] - knots[right - 1])
    return values[right - 1].lerp(values[right], along)
