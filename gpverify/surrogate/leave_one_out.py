"""How well a model predicts each of its samples from all the others."""

from dataclasses import replace

import torch
from torch import Tensor

from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.gp.posterior import GaussianProcess


def boundary_error(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> float:
    """The mean error, on a scale that flattens out away from robustness 0."""
    gp = GaussianProcess(inputs, values, replace(hyper, calibrated=0))
    guesses = hyper.unwarp(gp.leave_one_out()[0])
    width = values.abs().quantile(0.15).clamp(min=1e-6 * hyper.noise_scale)
    return float(((guesses / width).tanh() - (values / width).tanh()).abs().mean())


def passing_chances(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> Tensor:
    """`(n,)` probability that each sample passes."""
    mean, sd = GaussianProcess(inputs, values, hyper).leave_one_out()
    chances: Tensor = torch.special.ndtr(mean / sd)
    return chances
