"""What each GP is, in GPyTorch: its kernel, its priors and the limits of its hyperparameters.

The fits read the priors and limits from here. `kernels`, `radial_kernels` and `marginal_likelihood`
compute the same values more quickly, and the tests hold them to this model.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from gpverify.gp import quiet_import  # noqa: F401

# isort: split
import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from gpytorch.priors import NormalPrior
from torch import Tensor

from gpverify.gp.hyperparameters import Hyperparameters, Range, usual_lengthscales
from gpverify.gp.kernels import ORDERS
from gpverify.gp.listed import columns_of, embedded, ordered_count

LENGTHSCALE_RANGE = (2e-3, 30.0)  # from finer than a search resolves to an axis that has no effect
_LENGTHSCALE_SD = 1.5  # of its logarithm: keeps a few samples from claiming a flat function
_OFFDIAG_SD = 0.4  # keeps the metric near the axes until the samples say otherwise


@contextmanager
def exact() -> Iterator[None]:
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


def _float64(values: float | Sequence[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _register(module: Any, name: str, values: Tensor, low: float, high: float) -> None:
    """A parameter whose limits the optimiser keeps, so that it needs no transform."""
    module.register_parameter(name, torch.nn.Parameter(values))
    with torch.device("cpu"):
        constraint = Interval(low, high, transform=None)
    # GPyTorch rounds the limits to the default dtype, on which no result may depend.
    constraint.lower_bound, constraint.upper_bound = _float64(low), _float64(high)
    module.register_constraint(name, constraint)


class Correlation(Kernel):  # type: ignore[misc]
    """The unit-variance kernel that `hyper` describes, on the unit box. It is made on the CPU."""

    def __init__(self, hyper: Hyperparameters, priors: bool = True) -> None:
        super().__init__()
        dimension, order = len(hyper.lengthscales), ORDERS[hyper.kernel]
        self.listed, self.axes = hyper.listed, columns_of(hyper.listed or (0,) * dimension)
        # A product of squared-exponentials is the squared-exponential of the distance.
        self.radial = hyper.radial or math.isinf(order)
        with torch.device("cpu"):
            unit = RBFKernel() if math.isinf(order) else MaternKernel(order)
        self.unit = unit.double().requires_grad_(False).initialize(lengthscale=_float64(1.0))
        limits = map(math.log, LENGTHSCALE_RANGE)
        _register(self, "log_lengthscales", _float64(hyper.lengthscales).log(), *limits)
        _register(self, "metric_offdiag", _float64(hyper.metric_offdiag), -1.0, 1.0)
        if priors:
            usual = NormalPrior(_float64(usual_lengthscales(dimension)).log(), _LENGTHSCALE_SD)
            self.register_prior("log_lengthscales_prior", usual, "log_lengthscales")
            near_axes = NormalPrior(_float64(0.0), _OFFDIAG_SD)
            self.register_prior("metric_offdiag_prior", near_axes, "metric_offdiag")

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Correlations `(..., m, n)` of `x1` `(..., m, d)` with `x2`, or just their diagonal."""
        scales = self.log_lengthscales.exp()[self.axes]
        left, right = (embedded(points, self.listed) / scales for points in (x1, x2))
        if len(self.metric_offdiag):
            count = ordered_count(len(self.log_lengthscales), self.listed)
            rows, columns = torch.triu_indices(count, count, 1, device=scales.device)
            upper = torch.zeros_like(scales).diag().index_put((rows, columns), self.metric_offdiag)
            left, right = (points + points @ (upper + upper.T) for points in (left, right))
        if self.radial:
            whole: Tensor = self.unit.forward(left, right, diag=diag)
            return whole
        product: Tensor = left.new_ones(())
        for axis in range(len(self.log_lengthscales)):
            axis_columns = [column for column, its in enumerate(self.axes) if its == axis]
            product = product * self.unit.forward(
                left[..., axis_columns], right[..., axis_columns], diag=diag
            )
        return product


class LatentGP(gpytorch.models.GP):  # type: ignore[misc]
    """The GP that `start` describes, before any data. It is made on the CPU.

    Its parameters are the kernel's, and the logarithms of the fields that `ranges` names.
    """

    def __init__(self, start: Hyperparameters, ranges: Mapping[str, Range]) -> None:
        super().__init__()
        self.noise_scale = start.noise_scale
        self.covar_module = Correlation(start)
        for name, (low, high) in ranges.items():
            value = _float64([getattr(start, name)]).log()
            _register(self, f"log_{name}", value, math.log(low), math.log(high))

    def forward(self, points: Tensor) -> Any:
        """The prior at unit `points` `(..., m, d)`."""
        return MultivariateNormal(points.new_zeros(points.shape[:-1]), self.covar_module(points))

    def warped_loss(self, inputs: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """`marginal_likelihood.warped_loss` and its amplitude, for autograd."""
        count, scale = len(values), self.log_warp_scale.exp()
        targets = (values / scale).asinh()
        far = (values / self.noise_scale).asinh().square()
        noise = self.log_nugget.exp() + self.log_noise_coef.exp() * far
        with exact(), gpytorch.settings.lazily_evaluate_kernels(False):
            covariance = self(inputs).lazy_covariance_matrix.add_diagonal(noise)
            square, log_determinant = covariance.inv_quad_logdet(targets[:, None], logdet=True)
        stretch = values.hypot(scale).log().sum()
        loss = (count * (square / count).log() + log_determinant) / 2 + stretch
        return loss, (square / count).sqrt()
