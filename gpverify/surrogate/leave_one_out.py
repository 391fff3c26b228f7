"""How well a model predicts each of its samples from all the others."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.gp.posterior import GaussianProcess


def boundary_error(
    inputs: Tensor, values: Tensor, hyper: Hyperparameters, clear: float = math.inf
) -> float:
    """The mean error, on a scale that flattens out away from robustness 0.

    It is infinite if the model takes a failure for noise where the other samples promise a margin
    of `clear`. That is how an island first shows, and ignoring it would cost next to no error.
    """
    gp = GaussianProcess(inputs, values, replace(hyper, calibrated=0))
    guesses = hyper.unwarp(gp.leave_one_out()[0])
    still_passes = gp.targets > gp.noise * gp.weights
    if ((values <= 0) & (guesses >= clear) & still_passes).any():
        return math.inf
    width = values.abs().quantile(0.15).clamp(min=1e-6 * hyper.noise_scale)
    return float(((guesses / width).tanh() - (values / width).tanh()).abs().mean())


def passing_chances(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> Tensor:
    """`(n,)` probability that each sample passes."""
    mean, sd = GaussianProcess(inputs, values, hyper).leave_one_out()
    chances: Tensor = torch.special.ndtr(mean / sd)
    return chances
