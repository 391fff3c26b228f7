"""How far a simulation reduces the uncertainty over the whole grid (Bect et al. 2012).

This is stepwise uncertainty reduction (SUR), with the uncertainty U = Σ weight p (1 - p) over some
reference points, where p = Φ(z) and z is the mean over the standard deviation. Simulating x
explains the share e = cov(x, y)² / (var(x) var(y)) of the variance at y, whatever it gives. In a
random model, var(x) includes the noise of a run. The expected p stays the same, so U is
expected to fall by the variance of the new p:

    gain(x) = Σ weight(y) [Φ₂(z(y), z(y); e) - Φ(z(y))²]

Φ₂ is the bivariate normal distribution function with correlation e.
"""

import math

from gpverify.gp import quiet_import  # noqa: F401

# isort: split
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from gpverify.acquisition.candidates import Candidates

# Two-point Gauss-Legendre rule on [0, 1]
_NODES = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))


def resolved_variance(z: Tensor, explained: Tensor) -> Tensor:
    """Variance of the probability Φ(z) once the share `explained` of the variance is learnt.

    This is Φ₂(z, z; explained) - Φ(z)², integrated over the angle asin(correlation), in which
    it is so smooth that two nodes do:

        1 / (2π) ∫ exp(-z² / (1 + sin θ)) dθ   from 0 to asin(explained).
    """
    angle, square = explained.asin(), -z.square()
    total = sum((square / (angle * node).sin_().add_(1)).exp_() for node in _NODES)
    return angle.mul_(total).div_(4 * math.pi)


class UncertaintyReduction(AcquisitionFunction):  # type: ignore[misc]
    """gain(x), with the candidates themselves as the reference points, under `weights` `(m,)`."""

    def __init__(self, model: Candidates, weights: Tensor) -> None:
        super().__init__(model)
        # E[p²] after the batch is p² times a product over the independent GPs. To first order each
        # GP adds its own term, and only at the points that it leaves in doubt.
        chances, weights = torch.special.ndtr(model.z), weights / weights.max()
        self._stakes = [
            (weights[rows] * (chances[rows].prod(1) / gp_chances[rows]).square()).float()
            for (rows, _), gp_chances in zip(model.fantasies, chances.T, strict=True)
        ]
        # Where nothing is in doubt all gains are 0, and the least sure points win.
        self._ties = -1e-20 * model.z.amin(1).abs()

    def forward(self, X: Tensor) -> Tensor:
        """The gains `(batch,)` of adding the rows `X` `(batch, 1, 1)` to the batch so far."""
        gains: Tensor = self._ties.clone()
        for (rows, fantasy), stakes in zip(self.model.fantasies, self._stakes, strict=True):
            z = fantasy.z.float()
            so_far = resolved_variance(z, 1 - fantasy.left.float())
            after = resolved_variance(z[:, None], fantasy.explained())
            gains[rows] += stakes @ after.sub_(so_far[:, None])
        return gains[X[:, 0, 0]]
