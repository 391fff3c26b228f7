"""How well a model predicts each of its samples from all the others."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.gp.lone_failures import promises_pass
from gpverify.gp.posterior import GaussianProcess


def boundary_error(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> float:
    """A regression's mean leave-one-out error on `values` `(n,)` at unit `inputs` `(n, d)`.

    The scale flattens out away from robustness 0, and a coin would score about 1. The error is
    infinite if the regression takes a lone failure for noise.
    """
    gp = GaussianProcess(inputs, values, replace(hyper, calibrated=0))
    mean, sd = gp.leave_one_out()
    lone = (values <= 0) & promises_pass(hyper, gp.targets, mean, sd)
    fitted_targets = gp.targets - gp.noise * gp.weights
    if (fitted_targets[lone] > 0).any():
        return math.inf
    guesses = hyper.unwarp(mean)
    width = values.abs().quantile(0.15).clamp(min=1e-6 * hyper.noise_scale)
    return float(((guesses / width).tanh() - (values / width).tanh()).abs().mean())


def passing_chances(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> Tensor:
    """`(n,)` probability that each sample passes."""
    mean, sd = GaussianProcess(inputs, values, hyper).leave_one_out()
    chances: Tensor = torch.special.ndtr(mean / sd)
    return chances
