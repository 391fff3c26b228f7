"""Maximum likelihood for the GPs of a random model, whose observations are noisy."""

import math
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from gpverify.gp.ep import Sites, expectation_propagation
from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.gp.marginal_likelihood import Range, gram, least_loss, shaped
from gpverify.gp.posterior import stable_cholesky

TAIL_TOLERANCE = 2e-3  # of EP: a level is a few per cent from 1, and the usual tolerance is too
# The prior of a probit's amplitude. Passes alone would take it to infinity, and with it the
# confidence. At 3, the chance of passing ranges from nearly 0 to nearly 1.
_USUAL_PROBIT, _PROBIT_LOG_SD, _PROBIT_RANGE = 3.0, 1.0, (0.5, 300.0)


def fit_noisy(
    inputs: Tensor, values: Tensor, noise: Tensor, start: Hyperparameters, amplitudes: Range
) -> tuple[Hyperparameters, float]:
    """`start` at its likeliest for `values` with the `noise` variances `(n,)`, and its loss.

    With A = amplitude² K + diag(noise) and a = A⁻¹ values (Rasmussen and Williams 2006, 5.4.1):

        L = ½ valuesᵀ a + ½ log |A|,   ∂L/∂θ = ½ tr((A⁻¹ - a aᵀ) ∂A/∂θ)
    """

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        kernel, by_shape = gram(inputs, start, logs[:-1])
        scaled = values / logs[-1].exp()
        factor = stable_cholesky(kernel + (noise / (2 * logs[-1]).exp() + start.nugget).diag())
        precision = torch.cholesky_inverse(factor)
        weights = precision @ scaled
        slopes = precision.addr_(weights, weights, alpha=-1).mul_(0.5)
        value = scaled @ weights / 2 + factor.diagonal().log().sum() + len(values) * logs[-1]
        return value, torch.cat([by_shape(slopes), 2 * (slopes * kernel).sum()[None]])

    least, logs = least_loss(loss, inputs, start, [start.amplitude], [amplitudes])
    return replace(shaped(start, logs[:-1]), amplitude=float(logs[-1].exp())), least


def fit_probit(
    inputs: Tensor, passed: Tensor, level: float, start: Hyperparameters
) -> Hyperparameters:
    """`start` at its likeliest, if a run passes with the chance Φ(Φ⁻¹(level) + amplitude g).

    The gradient is that of `marginal_likelihood.verdict_loss`, with K scaled by amplitude².
    """
    sites: Sites | None = None
    threshold = NormalDist().inv_cdf(level)

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal sites
        kernel, by_shape = gram(inputs, start, logs[:-1])
        variance = (2 * logs[-1]).exp()
        sites = expectation_propagation(
            variance * kernel, passed, 1.0, sites, threshold, TAIL_TOLERANCE
        )
        weights = sites.precision @ (sites.targets - threshold)
        slopes = variance / 2 * (sites.precision - weights.outer(weights))
        offset = (logs[-1] - math.log(_USUAL_PROBIT)) / _PROBIT_LOG_SD
        by_amplitude = 2 * (slopes * kernel).sum() + offset / _PROBIT_LOG_SD
        return offset**2 / 2 - sites.log_evidence, torch.cat([by_shape(slopes), by_amplitude[None]])

    _, logs = least_loss(loss, inputs, start, [start.amplitude], [_PROBIT_RANGE])
    return replace(shaped(start, logs[:-1]), amplitude=float(logs[-1].exp()))
