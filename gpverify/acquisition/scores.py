"""Scores of single points, as BoTorch acquisition functions. Higher is better."""

import math
from abc import abstractmethod
from typing import Any

from gpverify.gp import quiet_import  # noqa: F401

# isort: split
import gpytorch
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.probability.utils import log_ndtr
from botorch.utils.safe_math import log1mexp
from botorch.utils.transforms import average_over_ensemble_models
from torch import Tensor

from gpverify.errors import InputError

_TINY = -15.0  # log of a chance q below which -log(1 - q) is q, to float32's precision


class PointScore(AcquisitionFunction):  # type: ignore[misc]
    """A function of the posterior at one point.

    Args:
        model: Any BoTorch model. A point satisfies where all its outputs are above `threshold`,
            and the outputs are taken to be independent and normal.
        threshold: A number, or one for each output.
    """

    def __init__(self, model: Any, threshold: float | Tensor = 0.0) -> None:
        super().__init__(model)
        self.threshold = threshold

    @property
    def X_pending(self) -> None:
        """Always `None`: a point's score takes no account of the rest of a batch."""

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Refuse a batch, whose points would all be the same."""
        if X_pending is not None:
            raise InputError("this scores one point at a time: for a batch, use entropy_dpp_batch")

    @average_over_ensemble_models  # type: ignore[untyped-decorator]
    def forward(self, X: Tensor) -> Tensor:
        """Scores `(batch,)` of `X` `(batch, 1, d)`."""
        if X.ndim < 2 or X.shape[-2] != 1:
            raise ValueError(f"X must be batch x 1 x d, one point at a time, not {tuple(X.shape)}")
        posterior = self.model.posterior(X)
        # GPyTorch's floor on a variance is above that of a GP that has found its boundary.
        with gpytorch.settings.min_variance(float_value=-math.inf, double_value=-math.inf):
            mean, variance = posterior.mean.squeeze(-2), posterior.variance.squeeze(-2)
        sd = variance.clamp(min=1e-24).sqrt()
        threshold = torch.as_tensor(self.threshold, dtype=mean.dtype, device=mean.device)
        return self.score(mean - threshold, sd)

    @abstractmethod
    def score(self, mean: Tensor, sd: Tensor) -> Tensor:
        """Scores `(...)` from the margins' moments `(..., outputs)`."""


class BinaryEntropy(PointScore):
    """The entropy of the verdict, in bits: the paper's H.

    Args:
        log: Give its logarithm. That has the same maximum, and a slope towards it even where the
            model is so sure that the entropy underflows to 0.
    """

    def __init__(self, model: Any, threshold: float | Tensor = 0.0, *, log: bool = False) -> None:
        super().__init__(model, threshold)
        self._log = log  # BoTorch reads this too, to average an ensemble

    def score(self, mean: Tensor, sd: Tensor) -> Tensor:
        # In logarithms throughout, as the slope of p log p is infinite at p = 0.
        z = (mean / sd).clamp(-1e9, 1e9)
        log_p, sum_of_tails = log_ndtr(z).sum(-1), log_ndtr(-z).logsumexp(-1)
        passes, fails = sum_of_tails < _TINY, log_p < _TINY
        between = log_p.masked_fill(passes, -1)
        log_q = sum_of_tails.where(passes, log1mexp(between))
        of_pass = log_p + log_q.where(passes, (-between).log())
        of_failure = log_q + log_p.where(fails, (-log_q.masked_fill(fails, -1)).log())
        entropy: Tensor = of_pass.logaddexp(of_failure) - math.log(math.log(2))
        return entropy if self._log else entropy.exp()


class Variance(PointScore):
    """The posterior variance."""

    def score(self, mean: Tensor, sd: Tensor) -> Tensor:
        return _decisive(mean, sd)[1] ** 2


class ExpectedModelChange(PointScore):
    """Nearness of the mean to 0."""

    def score(self, mean: Tensor, sd: Tensor) -> Tensor:
        return -_decisive(mean, sd)[0].abs()


class Straddle(PointScore):
    """How far the 95 % interval reaches across 0."""

    def score(self, mean: Tensor, sd: Tensor) -> Tensor:
        mean, sd = _decisive(mean, sd)
        return 1.96 * sd - mean.abs()


def _decisive(mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of the output that is likeliest to fail."""
    output = (mean / sd).argmin(-1, keepdim=True)
    return mean.gather(-1, output)[..., 0], sd.gather(-1, output)[..., 0]
