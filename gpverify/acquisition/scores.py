"""Scores of single points, as BoTorch acquisition functions. Higher is better."""

import math
from abc import abstractmethod

from gpverify.gp import quiet_import  # noqa: F401

# isort: split
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from gpverify.surrogate.model import log_satisfaction


class PointScore(AcquisitionFunction):  # type: ignore[misc]
    """A function of the posterior at one point, for a model whose outputs must all be above 0."""

    def forward(self, X: Tensor) -> Tensor:
        """Scores `(batch,)` of `X` `(batch, 1, d)`."""
        if X.shape[-2] != 1:
            raise ValueError(f"X must be batch x 1 x d, one point at a time, not {tuple(X.shape)}")
        posterior = self.model.posterior(X)
        sd = posterior.variance.squeeze(-2).clamp(min=1e-24).sqrt()
        return self.score(posterior.mean.squeeze(-2), sd)

    @staticmethod
    @abstractmethod
    def score(mean: Tensor, sd: Tensor) -> Tensor:
        """Scores `(...)` from moments `(..., outputs)` that are already at hand."""


class BinaryEntropy(PointScore):
    """The entropy of the verdict, in bits: the paper's H."""

    @staticmethod
    def score(mean: Tensor, sd: Tensor) -> Tensor:
        log_p = log_satisfaction(mean, sd)
        entropy: Tensor = torch.special.entr(log_p.exp()) + torch.special.entr(-log_p.expm1())
        return entropy / math.log(2)


class Variance(PointScore):
    """The posterior variance."""

    @staticmethod
    def score(mean: Tensor, sd: Tensor) -> Tensor:
        return _decisive(mean, sd)[1] ** 2


class ExpectedModelChange(PointScore):
    """Nearness of the mean to 0."""

    @staticmethod
    def score(mean: Tensor, sd: Tensor) -> Tensor:
        return -_decisive(mean, sd)[0].abs()


class Straddle(PointScore):
    """How far the 95 % interval reaches across 0."""

    @staticmethod
    def score(mean: Tensor, sd: Tensor) -> Tensor:
        mean, sd = _decisive(mean, sd)
        return 1.96 * sd - mean.abs()


def _decisive(mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of the output that is likeliest to fail."""
    output = (mean / sd).argmin(-1, keepdim=True)
    return mean.gather(-1, output)[..., 0], sd.gather(-1, output)[..., 0]
