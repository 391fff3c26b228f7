"""A GP that sees only signs, by expectation propagation (EP).

Each verdict becomes a *site*: a noisy stand-in observation of a smooth latent function. From
there on the GP is an ordinary regression.

The likelihood of a sign y = ±1 is Φ(y f / √nugget). Leaving a site out gives the *cavity* N(m, v)
at its point. The site is then set so that the posterior has the mean and variance of the cavity
times the likelihood (Minka 2001; Rasmussen and Williams 2006, 3.6):

    s² = v + nugget,   z = y m / s,   λ = φ(z) / Φ(z),   w = λ (λ + z)
    target = m + y s λ / w,   noise = s² / w - v

All sites are updated at once, and damped in their natural parameters. The log evidence is
log N(targets; 0, K + diag(noise)) + Σ [log Φ(z) - log N(target; m, v + noise)].
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_DAMPING = 0.6  # of the full step: updating all sites at once oscillates without it
_SWEEPS = 40  # a cap, as each sweep costs a Cholesky factorisation
_EP_TOL = 0.02  # largest change of a leave-one-out probability in a sweep


class Sites(NamedTuple):
    """Stand-in observations.

    Attributes:
        targets, noise: Their values and variances, `(n,)`.
        log_evidence: The EP approximation of the log marginal likelihood.
        precision: `(n, n)` inverse of the kernel matrix plus noise.
    """

    targets: Tensor
    noise: Tensor
    log_evidence: Tensor
    precision: Tensor


def inverse_mills(z: Tensor) -> Tensor:
    """The normal density over the normal distribution function, stable in both tails."""
    scaled_tail: Tensor = torch.special.erfcx(-z / math.sqrt(2))
    return math.sqrt(2 / math.pi) / scaled_tail


def expectation_propagation(
    covariance: Tensor,
    satisfied: Tensor,
    nugget: Tensor | float,
    start: Sites | tuple[Tensor, Tensor] | None = None,
    prior: Tensor | float = 0.0,
    tolerance: float = _EP_TOL,
) -> Sites:
    """Sites for verdicts `satisfied` `(n,)`, under the `prior` mean and `covariance` `(n, n)`."""
    signs = 2 * satisfied.to(covariance.dtype) - 1
    targets, noise = (signs, torch.ones_like(signs)) if start is None else start[:2]
    chances = torch.full_like(signs, -1.0)
    for remaining in reversed(range(_SWEEPS)):
        factor = torch.linalg.cholesky(covariance + noise.diag())
        precision = torch.cholesky_inverse(factor)
        weights, diagonal = precision @ (targets - prior), precision.diagonal()
        mean = targets - weights / diagonal
        variance = (1 / diagonal - noise).clamp(min=0)
        z = signs * mean / (variance + nugget).sqrt()
        previous, chances = chances, torch.special.ndtr(z)
        if not remaining or (chances - previous).abs().max() < tolerance:
            break
        new_targets, new_noise = _matched(signs, mean, variance, nugget)
        natural = torch.lerp(targets / noise, new_targets / new_noise, _DAMPING)
        noise = 1 / torch.lerp(1 / noise, 1 / new_noise, _DAMPING)
        targets = natural * noise
    joint = -factor.diagonal().log().sum() - 0.5 * (targets - prior) @ weights
    singles = 0.5 * (diagonal.log() - weights**2 / diagonal).sum()
    return Sites(targets, noise, joint - singles + torch.special.log_ndtr(z).sum(), precision)


def further_sites(
    mean: Tensor, covariance: Tensor, satisfied: Tensor, nugget: float
) -> tuple[Tensor, Tensor]:
    """Targets and noise `(q,)` for more verdicts, given the posterior there of the sites so far."""
    signs = 2 * satisfied.to(covariance.dtype) - 1
    alone = _matched(signs, mean, covariance.diagonal(), nugget)
    return expectation_propagation(covariance, satisfied, nugget, alone, mean)[:2]


def _matched(
    signs: Tensor, mean: Tensor, variance: Tensor, nugget: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The target and noise that move each normal's two moments as its verdict does."""
    spread = (variance + nugget).sqrt()
    z = signs * mean / spread
    ratio = inverse_mills(z)
    shrink = (ratio * (ratio + z)).clamp(1e-6, 1 - 1e-6)
    return mean + signs * spread * ratio / shrink, spread**2 / shrink - variance
