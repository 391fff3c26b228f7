"""A local factor on a GP's standard deviation, from how wrong it has been nearby.

One lengthscale cannot suit both a smooth region and a kink. The factor moves variance, and with it
the next simulations, to where the leave-one-out errors are larger than the GP claims.

The rule is this project's own. With zᵢ the leave-one-out standard score of sample i (Rasmussen and
Williams 2006, 5.4.2) and hᵢ the distance to its eighth neighbour:

    cᵢ = |zᵢ| / √(2 / π)                 which averages 1 where the GP is right about itself
    wᵢ = (1 + |x - xᵢ|² / hᵢ²)⁻⁴,        W = Σ wᵢ
    c(x) = Σ (wᵢ cᵢ / hᵢ²) / Σ (wᵢ / hᵢ²)
    factor(x) = (W c(x) + a) / (W + a),  a = 0.4 exp(-W)
"""

import math

import torch
from torch import Tensor

from gpverify.numerics import in_blocks

NEWEST_RULE = 2
"""Rule 1 is that of some stored runs, whose predictions must go on matching their maps."""

_NEIGHBOURS = 8  # a sample's weight reaches about this many others
_PRIOR = 0.4  # weight, in samples, of the belief that the factor is 1
_LEAST = {1: 0.15, 2: 0.02}  # small errors at the samples say little about what lies between
_MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)
_CACHE_ENTRIES = 2**16  # of a block, so that it stays in a CPU's cache
_GPU_ROWS = 2**12  # a GPU needs large blocks to be busy


class Calibration:
    """A weighted mean of `loo_z` `(n,)`, the absolute standard scores at unit `inputs`.

    Absolute, not squared: the misclassified share grows with the mean absolute error.
    `known` is the calibration of the first rows, whose neighbours need not be found again.
    """

    def __init__(
        self, inputs: Tensor, loo_z: Tensor, rule: int, known: "Calibration | None"
    ) -> None:
        factors = (loo_z / _MEAN_ABSOLUTE_NORMAL).clamp(min=_LEAST[rule])
        self.largest, self._first_rule = max(1.0, float(factors.max())), rule == 1
        old = 0 if known is None else len(known._nearest)
        new = torch.cdist(inputs[old:], inputs)
        groups = [new] if known is None else [torch.cat([known._nearest, new[:, :old].T], 1), new]
        count = min(_NEIGHBOURS + 1, len(inputs))
        self._nearest: Tensor = torch.cat([g.topk(count, largest=False).values for g in groups])
        # (x, |x|², 1) @ _scaled_sq_dist is 1 + |x - input|² / reach², for every input at once.
        squared_reach = self._nearest[:, -1].square().clamp(min=1e-8)
        offsets = inputs.square().sum(1) + squared_reach
        terms = [*(-2 * inputs.T), torch.ones_like(offsets), offsets]
        self._scaled_sq_dist = torch.stack(terms) / squared_reach
        # A lone sample reaches far, and must not outvote a crowd in the crowd's own place.
        ones = torch.ones_like(factors)
        density = ones if self._first_rule else 1 / squared_reach
        self._sums = torch.stack([density * factors, density, ones], 1)
        self._rows = max(1, _CACHE_ENTRIES // len(inputs)) if inputs.is_cpu else _GPU_ROWS

    def at(self, points: Tensor) -> Tensor:
        """The factor `(m,)` at unit `points` `(m, d)`."""

        def sums(lifted: Tensor) -> Tensor:
            return (self._sums.T @ _weight(self._scaled_sq_dist.T @ lifted.T)).T

        return self._factor(in_blocks(sums, _lift(points), self._rows))

    def most_near(self, points: Tensor, radius: float) -> Tensor:
        """An upper bound `(m,)` on the factor within `radius` of the unit `points` `(m, d)`."""
        margin = radius / self._nearest[:, -1].clamp(min=1e-4)

        def bound(lifted: Tensor) -> Tensor:
            distance = (lifted @ self._scaled_sq_dist).sub_(1).clamp_(min=0).sqrt_()
            most, least = (
                _weight(end.square_().add_(1))
                for end in ((distance - margin).clamp_(min=0), distance + margin)
            )
            return most @ self._sums[:, 0] / (least @ self._sums[:, 1])

        return in_blocks(bound, _lift(points), self._rows).clamp(1, self.largest)

    def by_others(self, inputs: Tensor) -> Tensor:
        """The factor `(n,)` at the samples' own `inputs`, each without its own weight."""
        weight = _weight(_lift(inputs) @ self._scaled_sq_dist)
        return self._factor(weight.fill_diagonal_(1e-100) @ self._sums)

    def _factor(self, sums: Tensor) -> Tensor:
        weighted, density, total_weight = sums.unbind(1)
        # The prior gives way where samples speak, and rules where none does.
        prior = _PRIOR if self._first_rule else _PRIOR * (-total_weight).exp()
        return (total_weight * weighted / density + prior) / (total_weight + prior)


def _weight(scaled_sq_dist: Tensor) -> Tensor:
    return scaled_sq_dist.square_().square_().reciprocal_()


def _lift(points: Tensor) -> Tensor:
    squares = points.square().sum(1, keepdim=True)
    return torch.cat([points, squares, torch.ones_like(squares)], 1)
