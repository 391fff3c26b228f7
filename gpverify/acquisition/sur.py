"""Greedy batches that most reduce the uncertainty over the whole grid (Bect et al. 2012).

This is stepwise uncertainty reduction (SUR), with the uncertainty U = Σ weight p (1 - p) over some
reference points, where p = Φ(z) and z is the mean over the standard deviation. Simulating x
explains the share e = cov(x, y)² / (var(x) var(y)) of the variance at y, whatever it gives. In a
random model, var(x) includes the noise of a run. The expected p stays the same, so U is
expected to fall by the variance of the new p:

    gain(x) = Σ weight(y) [Φ₂(z(y), z(y); e) - Φ(z(y))²]

Φ₂ is the bivariate normal distribution function with correlation e.
"""

import math

import torch
from torch import Tensor

from gpverify.gp.ep import inverse_mills
from gpverify.gp.posterior import GaussianProcess

_Z_CUTOFF = 4.0  # standard deviations past which a point has no doubt worth reducing
# Two-point Gauss-Legendre rule on [0, 1]
_NODES = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))


class FantasyPosterior:
    """One GP's covariance among unit `points` `(m, d)`, as the points of a batch are added.

    It does not depend on what the simulations will give, so each addition is a rank-one update.
    `z` `(m,)` is the mean over the standard deviation.
    """

    def __init__(self, gp: GaussianProcess, points: Tensor, z: Tensor) -> None:
        self.z = z
        self.covariance = gp.covariance(points)
        self.variance = self.covariance.diagonal().clone()
        self.noise = gp.run_noise(points)
        self.floor = gp.hyper.nugget / 2
        # A verdict tells less than a value, and a foregone verdict tells nothing.
        self.told = (
            inverse_mills(z) * inverse_mills(-z) if gp.hyper.classifier else torch.ones_like(z)
        )

    @property
    def left(self) -> Tensor:
        """`(m,)` share of each point's variance that the batch so far leaves."""
        return (self.covariance.diagonal() / self.variance).clamp(0, 1)

    def explained(self) -> Tensor:
        """`(m, m)` float32 share of each row's variance explained with each column added."""
        gain = self.told / (self.covariance.diagonal() + self.noise).clamp(min=self.floor)
        extra = self.covariance.square().mul_(gain).div_(self.variance[:, None]).float()
        return extra.add_(1 - self.left[:, None].float()).clamp_(max=1)

    def add(self, point: Tensor) -> None:
        """Put in the batch the point at which `point` `(m,)` is 1; none if it is all zeros."""
        column = self.covariance @ point
        gain = self.told @ point / ((column + self.noise) @ point).clamp(min=self.floor)
        self.covariance.addr_(column * -gain, column)


def resolved_variance(z: Tensor, explained: Tensor) -> Tensor:
    """Variance of the probability Φ(z) once the share `explained` of the variance is learnt.

    This is Φ₂(z, z; explained) - Φ(z)², integrated over the angle asin(correlation), in which
    it is so smooth that two nodes do:

        1 / (2π) ∫ exp(-z² / (1 + sin θ)) dθ   from 0 to asin(explained).
    """
    angle, square = explained.asin(), -z.square()
    total = sum((square / (angle * node).sin_().add_(1)).exp_() for node in _NODES)
    return angle.mul_(total).div_(4 * math.pi)


def greedy_batch(
    gps: list[GaussianProcess], points: Tensor, z: Tensor, weights: Tensor, count: int
) -> Tensor:
    """Positions `(count,)` of the unit `points` that leave the least weighted Bernoulli variance.

    The `points` `(m, d)` are the candidates and, with `weights` `(m,)`, the reference set.
    `z` `(m, gps)` is each GP's mean over its standard deviation.
    """
    chances = torch.special.ndtr(z)
    # E[p²] after the batch is p² times a product over the independent GPs. To first order each
    # GP adds its own term, and only at the points that it leaves in doubt.
    terms = []
    for index, gp in enumerate(gps):
        rows = (z[:, index].abs().maximum(-z.amin(1)) < _Z_CUTOFF).nonzero()[:, 0]
        others = chances[rows].prod(1) / chances[rows, index]
        stakes = (weights[rows] / weights.max() * others.square()).float()
        terms.append((rows, stakes, FantasyPosterior(gp, points[rows], z[rows, index])))
    # Where nothing is in doubt all gains are 0, and the least sure points win.
    base = -1e-20 * z.amin(1).abs()
    chosen = []
    for _ in range(count):
        gains = base.clone()
        for rows, stakes, fantasy in terms:
            own = fantasy.z.float()
            so_far = resolved_variance(own, 1 - fantasy.left.float())
            after = resolved_variance(own[:, None], fantasy.explained())
            gains[rows] += stakes @ after.sub_(so_far[:, None])
        chosen.append(gains.argmax()[None])
        base[chosen[-1]] = -torch.inf
        for rows, _, fantasy in terms:
            fantasy.add((rows == chosen[-1]).double())
    return torch.cat(chosen)
