"""A GP that sees only signs, by expectation propagation (EP).

Each verdict becomes a *site*: a noisy stand-in observation of a smooth latent function. From
there on the GP is an ordinary regression.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_DAMPING = 0.6
_SWEEPS = 40
_SETTLED = 0.02  # largest change of a leave-one-out probability in a sweep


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


def hazard(z: Tensor) -> Tensor:
    """The normal density over the normal distribution function, stable in both tails."""
    scaled_tail: Tensor = torch.special.erfcx(-z / math.sqrt(2))
    return math.sqrt(2 / math.pi) / scaled_tail


def propagate(
    covariance: Tensor, satisfied: Tensor, nugget: float, start: Sites | None = None
) -> Sites:
    """Sites for the verdicts `satisfied` `(n,)` bool, under the prior `covariance` `(n, n)`."""
    signs = 2 * satisfied.to(covariance.dtype) - 1
    targets, noise = (signs, torch.ones_like(signs)) if start is None else start[:2]
    chances = torch.full_like(signs, -1.0)
    for remaining in reversed(range(_SWEEPS)):
        factor = torch.linalg.cholesky(covariance + noise.diag())
        precision = torch.cholesky_inverse(factor)
        weights, diagonal = precision @ targets, precision.diagonal()
        mean = targets - weights / diagonal
        variance = (1 / diagonal - noise).clamp(min=0)
        spread = (variance + nugget).sqrt()
        z = signs * mean / spread
        previous, chances = chances, torch.special.ndtr(z)
        if not remaining or (chances - previous).abs().max() < _SETTLED:
            break
        ratio = hazard(z)
        shrink = (ratio * (ratio + z)).clamp(1e-6, 1 - 1e-6)
        new_noise = spread**2 / shrink - variance
        new_targets = mean + signs * spread * ratio / shrink
        natural = torch.lerp(targets / noise, new_targets / new_noise, _DAMPING)
        noise = 1 / torch.lerp(1 / noise, 1 / new_noise, _DAMPING)
        targets = natural * noise
    joint = -factor.diagonal().log().sum() - 0.5 * targets @ weights
    singles = 0.5 * (diagonal.log() - weights**2 / diagonal).sum()
    return Sites(targets, noise, joint - singles + torch.special.log_ndtr(z).sum(), precision)
