"""The GP as a GPyTorch and BoTorch model, and the paper's maximum-likelihood fit of it."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from gpverify.gp import quiet_import  # noqa: F401

# isort: split
import gpytorch
import torch
from botorch.models import ModelListGP
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, ProductKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from gpverify.gp.hyperparameters import LENGTHSCALE_RANGE, Hyperparameters, typical_size
from gpverify.gp.kernels import ORDERS
from gpverify.gp.listed import Listed, columns_of, embedded
from gpverify.gp.optimiser import minimise
from gpverify.gp.posterior import GaussianProcess

# In units of the typical squared robustness. Their ratio keeps the matrix factorisable.
_VARIANCE_RANGE = (1e-3, 1e3)
_NOISE_RANGE = (1e-7, 10.0)
_FEW_SAMPLES = 60  # leave several optima, and a second start is cheap
_BETTER_THAN_NOISE = 0.1  # nats a sample: a warm fit that gains less is started afresh
_OUTLIER = 1e3  # typical sizes that the largest value may have, so that the ranges can hold it


@contextmanager
def _exact() -> Iterator[None]:
    """Cholesky at every size and no floors on variances, whatever the process's defaults are."""
    with (
        gpytorch.settings.debug(False),
        gpytorch.settings.fast_computations(False, False, False),
        gpytorch.settings.fast_pred_var(False),
        gpytorch.settings.max_cholesky_size(2**31),
        gpytorch.settings.min_fixed_noise(double_value=0.0),
        gpytorch.settings.min_variance(double_value=0.0),
    ):
        yield


def _logarithmic() -> Any:
    return Positive(transform=torch.exp, inv_transform=torch.log)


class ExactModel(gpytorch.models.ExactGP, GPyTorchModel):  # type: ignore[misc]
    """An exact zero-mean GP of `targets` `(n,)` at unit `inputs` `(n, d)`.

    `noise` `(n,)` fixes each observation's variance; without it the nugget is a parameter.
    """

    _num_outputs = 1

    def __init__(
        self, inputs: Tensor, targets: Tensor, hyper: Hyperparameters, noise: Tensor | None = None
    ) -> None:
        with _exact(), torch.device(inputs.device):
            if noise is None:
                likelihood = GaussianLikelihood(noise_constraint=_logarithmic()).double()
                likelihood.noise = inputs.new_tensor(hyper.nugget)
            else:
                likelihood = FixedNoiseGaussianLikelihood(noise)
            super().__init__(inputs, targets, likelihood)
            scales, metric = inputs.new_tensor(hyper.lengthscales), None
            if hyper.radial:
                metric = hyper.metric(inputs)
                kernel = _unit_kernel(hyper.kernel)
            else:
                kernel = _product_kernel(hyper.kernel, scales, hyper.listed)
            self.listed = hyper.listed
            self.register_buffer("metric", metric)
            self.covar_module = ScaleKernel(kernel, outputscale_constraint=_logarithmic()).double()

    def forward(self, points: Tensor) -> Any:
        """The prior at `points` `(..., m, d)`."""
        points = embedded(points, self.listed)
        if self.metric is not None:
            points = points @ self.metric
        return MultivariateNormal(points.new_zeros(points.shape[:-1]), self.covar_module(points))

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        """The joint posterior of each group of q points in `X` `(batch, q, d)`."""
        with _exact():
            return super().posterior(X, *args, **kwargs)


def model_list(gps: Iterable[GaussianProcess]) -> Any:
    """`gps` as one BoTorch model, with an output for each."""
    return ModelListGP(*(ExactModel(gp.inputs, gp.targets, gp.hyper, gp.noise) for gp in gps))


def _unit_kernel(name: str) -> Any:
    kernel = RBFKernel() if math.isinf(ORDERS[name]) else MaternKernel(ORDERS[name])
    return kernel.double().initialize(lengthscale=torch.ones((), dtype=torch.float64))


class _SharedRBFKernel(RBFKernel):  # type: ignore[misc]
    """A squared-exponential kernel in which column i has the lengthscale of the axis `axes[i]`."""

    def __init__(self, axes: list[int], **options: Any) -> None:
        super().__init__(**options)
        self.axes = axes

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        scales = self.lengthscale[..., self.axes]
        squares = self.covar_dist(x1 / scales, x2 / scales, square_dist=True, diag=diag, **params)
        return (-squares / 2).exp()


def _product_kernel(name: str, lengthscales: Tensor, listed: Listed) -> Any:
    axes = columns_of(listed or (0,) * len(lengthscales))
    if math.isinf(ORDERS[name]):
        options = {"ard_num_dims": len(lengthscales), "lengthscale_constraint": _logarithmic()}
        kernel = _SharedRBFKernel(axes, **options) if listed else RBFKernel(**options)
        return kernel.double().initialize(lengthscale=lengthscales)
    factors = [
        MaternKernel(ORDERS[name], active_dims=[i for i, own in enumerate(axes) if own == axis])
        .double()
        .initialize(lengthscale=scale)
        for axis, scale in enumerate(lengthscales)
    ]
    return (
        ProductKernel(*factors) if len(factors) > 1 else gpytorch.kernels.AdditiveKernel(*factors)
    )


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
    model = ExactModel(inputs, targets, start)
    variance = (start.amplitude / size) ** 2
    model.covar_module.outputscale = inputs.new_tensor(variance)
    # The likelihood is flat in a tiny nugget, which could then never grow again.
    model.likelihood.noise = inputs.new_tensor(max(start.nugget * variance, 1e-5))
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    parameters = dict(model.named_parameters())
    ranges = {
        "likelihood.noise_covar.raw_noise": _NOISE_RANGE,
        "covar_module.raw_outputscale": _VARIANCE_RANGE,
        "covar_module.base_kernel.raw_lengthscale": LENGTHSCALE_RANGE,
    }

    def closure() -> tuple[Tensor, tuple[Tensor, ...]]:
        loss = -likelihood(model(inputs), targets)
        return loss, torch.autograd.grad(loss, list(parameters.values()))

    with _exact(), gpytorch.settings.lazily_evaluate_kernels(False), torch.enable_grad():
        bounds = {key: (math.log(low), math.log(high)) for key, (low, high) in ranges.items()}
        loss = minimise(closure, parameters, bounds, maxfun=40)
    if not math.isfinite(loss):
        raise FloatingPointError("the likelihood is not finite")
    model.requires_grad_(False)
    variance = float(model.covar_module.outputscale)
    return loss, Hyperparameters(
        kernel=start.kernel,
        lengthscales=tuple(model.covar_module.base_kernel.lengthscale[0].tolist()),
        listed=start.listed,
        nugget=float(model.likelihood.noise) / variance,
        amplitude=size * math.sqrt(variance),
    )
