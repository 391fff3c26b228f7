"""Greedy batches that most reduce the doubt left over the whole grid (Bect et al. 2012)."""

import math

import torch
from torch import Tensor

from gpverify.surrogate.gp import GaussianProcess
from gpverify.surrogate.signs import hazard

_SETTLED = 4.0  # standard deviations past which a point has no doubt worth reducing
# Two-point Gauss-Legendre rule on [0, 1]
_NODES = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))


class Outlook:
    """One GP's covariance among unit `points` `(m, d)`, as the points of a batch are added.

    It does not depend on what the simulations will give, so each addition is a rank-one update.
    `z` `(m,)` is the mean over the standard deviation.
    """

    def __init__(self, gp: GaussianProcess, points: Tensor, z: Tensor) -> None:
        self.z = z
        self.covariance = gp.covariance(points)
        self.variance = self.covariance.diagonal().clone()
        self.floor = gp.hyper.nugget / 2
        # A verdict tells less than a value, and a foregone verdict tells nothing.
        self.told = hazard(z) * hazard(-z) if gp.hyper.signs_only else torch.ones_like(z)

    @property
    def left(self) -> Tensor:
        """`(m,)` share of each point's variance that the batch so far leaves."""
        return (self.covariance.diagonal() / self.variance).clamp(0, 1)

    def explained(self, rows: Tensor) -> Tensor:
        """`(rows, m)` share of variance at `rows` that is explained once each point is added."""
        gain = self.told / self.covariance.diagonal().clamp(min=self.floor)
        extra = self.covariance[rows].square_().mul_(gain).div_(self.variance[rows, None])
        return extra.add_(1 - self.left[rows, None]).clamp_(max=1)

    def add(self, point: Tensor) -> None:
        """Put the point at position `point` `(1,)` in the batch."""
        column = self.covariance[point][0]
        gain = self.told[point] / column[point].clamp(min=self.floor)
        self.covariance.addr_(column * -gain, column)


def resolved_variance(z: Tensor, explained: Tensor) -> Tensor:
    """Variance of the probability Φ(z) once the share `explained` of the variance is learnt.

    This is Φ₂(z, z; explained) - Φ(z)², integrated over the angle asin(correlation), in which
    it is so smooth that two nodes do.
    """
    angle, square = explained.asin(), -z.square()
    total = sum((square / (angle * node).sin_().add_(1)).exp_() for node in _NODES)
    return angle.mul_(total).div_(4 * math.pi)


def greedy_batch(outlooks: list[Outlook], weights: Tensor, count: int) -> Tensor:
    """Positions `(count,)` of the points that leave the least weighted Bernoulli variance.

    The points are both the candidates and, with `weights` `(m,)`, the reference set.
    """
    z = torch.stack([outlook.z for outlook in outlooks])
    chances = torch.special.ndtr(z).float()
    open_rows = [(doubt < _SETTLED).nonzero()[:, 0] for doubt in z.abs().maximum(-z.amin(0))]
    # Float32 is ample for ranking, and halves the cost of the transcendentals.
    weights = (weights / weights.max()).float()
    # Where nothing is in doubt, all gains tie and the least sure points win.
    taken = 1e-20 * (-z.amin(0).abs()).argsort().argsort().double()
    chosen = []
    for _ in range(count):
        # E[p²] after the batch, over p² now, is a product over the independent GPs.
        growth = weights.new_ones((len(weights), len(weights)))
        for outlook, chance, rows in zip(outlooks, chances, open_rows, strict=True):
            resolved = resolved_variance(outlook.z[rows, None].float(), outlook.explained(rows).float())
            growth[rows] *= resolved.div_(chance[rows, None].square()).add_(1)
        gains = (weights * chances.prod(0).square()) @ growth.sub_(1)
        point = (gains + taken).argmax()[None]
        taken[point] = -torch.inf
        for outlook in outlooks:
            outlook.add(point)
        chosen.append(point)
    return torch.cat(chosen)
