"""The one rule for lone failures: a failure where the other samples promise a pass is never noise.

Such a failure is the first sign of an island. To pass over it would cost a model next to no error,
and would leave the map sure that the island is satisfied. `promises_pass` defines it for every kind
of GP. When one arrives, the GPs are fitted again at once. A classifier then learns it without
noise, and a regression that would pass over it is not chosen.
"""

import torch
from torch import Tensor

from gpverify.gp.ep import expectation_propagation
from gpverify.gp.hyperparameters import Hyperparameters

# Stored classifiers are rebuilt with these two, so they are part of the format.
SURE_Z = 1.645
"""A GP is sure of a verdict at this many standard deviations, which is 95 % confidence."""
_SHARP_NUGGET = 1e-6  # too small to flip a verdict

# Among samples that crowd at a kink, a regression is often sure of a tiny margin and wrong. If
# those failures counted as lone, every good model would be refused.
_CLEAR_SHARE = 0.1


def promises_pass(hyper: Hyperparameters, targets: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """`(m,)` bool: whether a failure would be lone where a GP predicts `mean` and `sd` `(m,)`.

    A GP promises a pass where it is sure of one. If it learns margins, it must also predict a tenth
    of the largest among its `targets` `(n,)`. All three tensors are in the GP's warped units.
    """
    sure = mean > SURE_Z * sd
    if hyper.classifier:
        return sure
    largest_margin = (hyper.unwarp(targets.max()) - hyper.threshold).abs()
    return sure & (hyper.unwarp(mean) - hyper.threshold >= _CLEAR_SHARE * largest_margin)


def verdict_sites(
    covariance: Tensor, satisfied: Tensor, hyper: Hyperparameters
) -> tuple[Tensor, Tensor]:
    """A classifier's targets and noise `(n,)`, given the prior `covariance` `(n, n)`.

    The nugget may flip the verdicts `satisfied` `(n,)` along a ragged boundary. At a lone failure
    it may not, and the latent function itself must go below 0.
    """
    sites = expectation_propagation(covariance, satisfied, hyper.nugget)
    diagonal = sites.precision.diagonal()
    left_out_mean = sites.targets - sites.precision @ sites.targets / diagonal
    left_out_sd = (1 / diagonal - sites.noise + hyper.nugget).sqrt()
    lone = ~satisfied & promises_pass(hyper, sites.targets, left_out_mean, left_out_sd)
    if hyper.nugget > _SHARP_NUGGET and lone.any():
        nuggets = torch.full_like(diagonal, hyper.nugget).masked_fill_(lone, _SHARP_NUGGET)
        sites = expectation_propagation(covariance, satisfied, nuggets)
    return sites.targets, sites.noise
