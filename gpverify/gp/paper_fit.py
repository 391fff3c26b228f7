"""The paper's GP, fitted by maximum likelihood in GPyTorch."""

import math
import warnings
from typing import Any

from gpverify.gp import quiet_import  # noqa: F401

# isort: split
import gpytorch
import torch
from botorch.optim.core import scipy_minimize
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from gpverify.gp.gpytorch_model import LENGTHSCALE_RANGE, Correlation, exact
from gpverify.gp.hyperparameters import Hyperparameters, typical_size
from gpverify.gp.listed import Listed
from gpverify.gp.optimiser import TOLERANCES

# In units of the typical squared robustness. Their ratio keeps the matrix factorisable.
_VARIANCE_RANGE = (1e-3, 1e3)
_NOISE_RANGE = (1e-7, 10.0)
_FEW_SAMPLES = 60  # leave several optima, and a second start is cheap
_BETTER_THAN_NOISE = 0.1  # nats a sample: a warm fit that gains less is started afresh
_OUTLIER = 1e3  # typical sizes that the largest value may have, so that the ranges can hold it


class _PaperGP(gpytorch.models.ExactGP):  # type: ignore[misc]
    """A zero-mean GP with a fitted variance and noise, and no priors."""

    def __init__(self, inputs: Tensor, targets: Tensor, start: Hyperparameters) -> None:
        scale, noise = (Positive(transform=torch.exp, inv_transform=torch.log) for _ in range(2))
        super().__init__(inputs, targets, gpytorch.likelihoods.GaussianLikelihood(None, noise))
        kernel = Correlation(start, priors=False)
        self.covar_module = gpytorch.kernels.ScaleKernel(kernel, outputscale_constraint=scale)

    def forward(self, points: Tensor) -> Any:
        return MultivariateNormal(points.new_zeros(points.shape[:-1]), self.covar_module(points))


def fit_paper(
    inputs: Tensor, values: Tensor, start: Hyperparameters | None, listed: Listed = ()
) -> Hyperparameters:
    """Maximum likelihood for the paper's GP: ARD squared-exponential, no warp, with a nugget."""
    size = max(float(typical_size(values)), float(values.abs().max()) / _OUTLIER)
    dimension, name = inputs.shape[1], "squared-exponential"
    warm = start is not None and not start.classifier and not start.warp_scale
    if start and warm:  # as samples crowd at the boundary, their typical size says ever less
        size = max(size, start.amplitude / (0.8 * math.sqrt(_VARIANCE_RANGE[1])))
    targets = values / size
    fits = [_maximise(inputs, targets, start, size)] if start and warm else []
    # A start that new data contradict can fall to "all noise", where the likelihood is flat.
    noise = 0.5 * float((2 * math.pi * math.e * targets.square().mean()).log())
    if not fits or len(inputs) < _FEW_SAMPLES or fits[0][0] > noise - _BETTER_THAN_NOISE:
        scales = (0.2 * math.sqrt(dimension),) * dimension
        cold = Hyperparameters(
            kernel=name, lengthscales=scales, listed=listed, nugget=1e-2, amplitude=size
        )
        fits.append(_maximise(inputs, targets, cold, size))
    return min(fits, key=lambda fit: fit[0])[1]


def _maximise(
    inputs: Tensor, targets: Tensor, start: Hyperparameters, size: float
) -> tuple[float, Hyperparameters]:
    with torch.device(inputs.device):
        model = _PaperGP(inputs, targets, start).to(inputs)
    variance = (start.amplitude / size) ** 2
    model.covar_module.outputscale = inputs.new_tensor(variance)
    # The likelihood is flat in a tiny nugget, which could then never grow again.
    model.likelihood.noise = inputs.new_tensor(max(start.nugget * variance, 1e-5))
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    ranges = {
        "likelihood.noise_covar.raw_noise": _NOISE_RANGE,
        "covar_module.raw_outputscale": _VARIANCE_RANGE,
        "covar_module.base_kernel.log_lengthscales": LENGTHSCALE_RANGE,
    }
    parameters = {name: model.get_parameter(name) for name in ranges}
    bounds = {name: (math.log(low), math.log(high)) for name, (low, high) in ranges.items()}

    def closure() -> tuple[Tensor, tuple[Tensor, ...]]:
        loss = -likelihood(model(inputs), targets)
        return loss, torch.autograd.grad(loss, list(parameters.values()))

    with (
        exact(),
        gpytorch.settings.lazily_evaluate_kernels(False),
        torch.enable_grad(),
        warnings.catch_warnings(),  # BoTorch leaves a filter behind on every call
    ):
        options = TOLERANCES | {"maxfun": 40}
        loss = float(scipy_minimize(closure, parameters, bounds, options=options).fval)
    if not math.isfinite(loss):
        raise FloatingPointError("the likelihood is not finite")
    model.requires_grad_(False)
    variance = float(model.covar_module.outputscale)
    return loss, Hyperparameters(
        kernel=start.kernel,
        lengthscales=tuple(model.covar_module.base_kernel.log_lengthscales.exp().tolist()),
        listed=start.listed,
        nugget=float(model.likelihood.noise) / variance,
        amplitude=size * math.sqrt(variance),
    )
