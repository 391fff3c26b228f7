"""Maximum likelihood for the GPs of a random model, whose observations are noisy."""

import math
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from gpverify.gp.ep import Sites, expectation_propagation
from gpverify.gp.hyperparameters import Hyperparameters, Range
from gpverify.gp.kernels import Array
from gpverify.gp.marginal_likelihood import gram
from gpverify.gp.optimiser import least_loss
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

    def loss(hyper: Hyperparameters) -> tuple[float, Array]:
        kernel, by_shape = gram(inputs, hyper)
        scaled = values / hyper.amplitude
        factor = stable_cholesky(kernel + (noise / hyper.amplitude**2 + hyper.nugget).diag())
        precision = torch.cholesky_inverse(factor)
        weights = precision @ scaled
        slopes = precision.addr_(weights, weights, alpha=-1).mul_(0.5)
        value = float(scaled @ weights / 2 + factor.diagonal().log().sum())
        gradient = np.append(by_shape(slopes), 2 * float((slopes * kernel).sum()))
        return value + len(values) * math.log(hyper.amplitude), gradient

    return least_loss(loss, len(values), start, {"amplitude": amplitudes})


def fit_probit(
    inputs: Tensor, passed: Tensor, level: float, start: Hyperparameters
) -> Hyperparameters:
    """`start` at its likeliest, if a run passes with the chance Φ(Φ⁻¹(level) + amplitude g).

    The gradient is that of `marginal_likelihood.verdict_loss`, with K scaled by amplitude².
    """
    sites: Sites | None = None
    threshold = NormalDist().inv_cdf(level)

    def loss(hyper: Hyperparameters) -> tuple[float, Array]:
        nonlocal sites
        kernel, by_shape = gram(inputs, hyper)
        variance = hyper.amplitude**2
        sites = expectation_propagation(
            variance * kernel, passed, 1.0, sites, threshold, TAIL_TOLERANCE
        )
        weights = sites.precision @ (sites.targets - threshold)
        slopes = variance / 2 * (sites.precision - weights.outer(weights))
        offset = math.log(hyper.amplitude / _USUAL_PROBIT) / _PROBIT_LOG_SD
        by_amplitude = 2 * float((slopes * kernel).sum()) + offset / _PROBIT_LOG_SD
        return offset**2 / 2 - float(sites.log_evidence), np.append(by_shape(slopes), by_amplitude)

    return least_loss(loss, len(passed), start, {"amplitude": _PROBIT_RANGE})[0]
