"""A fitted GP as a BoTorch model, for users' own acquisition functions."""

from collections.abc import Iterable
from typing import Any

from gpverify.gp import quiet_import  # noqa: F401

# isort: split
import torch
from botorch.models import ModelListGP, SingleTaskGP
from gpytorch.means import ZeroMean
from torch import Tensor

from gpverify.gp.gpytorch_model import Correlation, exact
from gpverify.gp.posterior import GaussianProcess


class ExactModel(SingleTaskGP):  # type: ignore[misc]
    """`gp` on its own targets and noise, before calibration."""

    def __init__(self, gp: GaussianProcess) -> None:
        kernel = Correlation(gp.hyper)
        with exact(), torch.device(gp.inputs.device):
            data = gp.inputs, gp.targets[:, None], gp.noise[:, None]
            super().__init__(
                *data, covar_module=kernel, mean_module=ZeroMean(), outcome_transform=None
            )
        self.nugget = gp.hyper.nugget
        self.requires_grad_(False)

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        """The joint posterior of each group of q points in `X` `(batch, q, d)`."""
        with exact():
            return super().posterior(X, *args, **kwargs)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """The model given `Y` `(..., q, 1)` at `X` too, with the nugget unless `noise` is given."""
        noise = torch.full_like(Y, self.nugget) if noise is None else noise
        with exact():
            if self.prediction_strategy is None:  # GPyTorch updates the caches of a prediction
                self.posterior(X)
            return super().condition_on_observations(X, Y, noise=noise, **kwargs)

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """The models given each of `sampler`'s outcomes at `X` `(batch, q, d)`."""
        # BoTorch would take the samples' mean noise, which is mostly that of far-off margins.
        noise = X.new_full((1, 1), self.nugget) if observation_noise is None else observation_noise
        with exact():
            return super().fantasize(X, sampler, observation_noise=noise, **kwargs)


class _ExactModels(ModelListGP):  # type: ignore[misc]
    def condition_on_observations(self, X: list[Tensor], Y: Tensor, **kwargs: Any) -> Any:
        """The models given `Y` `(..., q, outputs)`, with their nuggets unless `noise` is given."""
        nuggets = Y.new_tensor([model.nugget for model in self.models])
        kwargs.setdefault("noise", nuggets.expand_as(Y))
        for model, points in zip(self.models, X, strict=False):
            model.posterior(points)  # GPyTorch updates the caches of a prediction
        with exact():
            return super().condition_on_observations(X, Y, **kwargs)


def model_list(gps: Iterable[GaussianProcess]) -> Any:
    """`gps` as one BoTorch model, with an output for each."""
    return _ExactModels(*map(ExactModel, gps))
