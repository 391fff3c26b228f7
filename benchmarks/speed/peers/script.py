"""The steps of the paper's algorithm as a plain script has them, from BoTorch and DPPy alone."""

import math

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from dppy.finite_dpps import FiniteDPP
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.speed.timing import median_seconds

_CHUNKS = (128, 256, 512, 1024, 2048)
_TRIAL_POINTS = 4096


def model(inputs: Tensor, values: Tensor, least_noise: float = 1e-6) -> SingleTaskGP:
    """The paper's GP of `values` `(n,)` at unit `inputs` `(n, d)`, not yet fitted."""
    return SingleTaskGP(
        inputs,
        values[:, None],
        likelihood=GaussianLikelihood(noise_constraint=GreaterThan(least_noise)),
        covar_module=ScaleKernel(RBFKernel(ard_num_dims=inputs.shape[1])),
        mean_module=ZeroMean(),
        outcome_transform=None,
    )


def fit(inputs: Tensor, values: Tensor, previous: SingleTaskGP | None) -> SingleTaskGP:
    """Maximum likelihood, starting from the `previous` fit."""
    gp = model(inputs, values / values.std())
    if previous is None:
        gp.covar_module.base_kernel.lengthscale = 0.2 * math.sqrt(inputs.shape[1])
        gp.likelihood.noise = 1e-2
    else:
        gp.load_state_dict(previous.state_dict())
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp


@torch.no_grad()
def probability(gp: SingleTaskGP, points: Tensor, chunk: int) -> Tensor:
    """The probability `(m,)` that a simulation at unit `points` `(m, d)` gives more than 0."""
    margins = []
    for part in points.split(chunk):
        posterior = gp.posterior(part)
        margins.append(posterior.mean / (posterior.variance + gp.likelihood.noise).sqrt())
    return torch.special.ndtr(torch.cat(margins)[:, 0])


def best_chunk(gp: SingleTaskGP, points: Tensor) -> int:
    """The chunk size at which `probability` is fastest on the first of `points`."""
    trial = points[:_TRIAL_POINTS]
    return min(
        _CHUNKS,
        key=lambda size: median_seconds(lambda: probability(gp, trial, size), trial.device, 1),
    )


@torch.no_grad()
def select(
    gp: SingleTaskGP, points: Tensor, chances: Tensor, count: int, random: np.random.RandomState
) -> Tensor:
    """`count` of the unit `points`: 1,000 draws by the entropy of `chances`, then a k-DPP."""
    entropy = (torch.special.entr(chances) + torch.special.entr(1 - chances)).cpu().numpy()
    drawn = points[random.choice(len(points), 1000, p=entropy / entropy.sum())]
    kernel = gp.covar_module.base_kernel(drawn).to_dense()
    return drawn[dppy_draw(kernel.cpu().numpy(), count, random)]


def dppy_draw(kernel: np.ndarray, k: int, random: np.random.RandomState) -> list[int]:
    """Positions of an exact k-DPP draw."""
    return FiniteDPP("likelihood", L=kernel).sample_exact_k_dpp(k, random_state=random)
