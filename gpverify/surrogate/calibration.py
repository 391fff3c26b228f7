"""A local factor on a GP's standard deviation, from how wrong it has been nearby.

One lengthscale cannot suit both a smooth region and a kink. The factor moves doubt, and with it
the next simulations, to where the leave-one-out errors are larger than the GP claims.
"""

import math

import torch
from torch import Tensor

from gpverify.numerics import in_blocks

_NEIGHBOURS = 8  # a sample's say reaches about this many others
_PRIOR = 0.4  # weight, in samples, of the belief that the factor is 1
_LEAST = 0.15  # small errors at the samples say little about what lies between them
_MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)
_CACHE_ENTRIES = 2**17
_GPU_ROWS = 2**12


class Calibration:
    """A weighted mean of `surprises` `(n,)`, the absolute standard scores at unit `inputs`.

    Absolute, not squared: the misclassified share grows with the mean absolute error.
    `known` is the calibration of the first rows, whose neighbours need not be found again.
    """

    def __init__(self, inputs: Tensor, surprises: Tensor, known: "Calibration | None") -> None:
        self._factors = (surprises / _MEAN_ABSOLUTE_NORMAL).clamp(min=_LEAST)
        self.largest = max(1.0, float(self._factors.max()))
        old = 0 if known is None else len(known._nearest)
        new = torch.cdist(inputs[old:], inputs)
        groups = [new] if known is None else [torch.cat([known._nearest, new[:, :old].T], 1), new]
        count = min(_NEIGHBOURS + 1, len(inputs))
        self._nearest: Tensor = torch.cat([g.topk(count, largest=False).values for g in groups])
        # (x, |x|², 1) @ _remoteness is 1 + |x - input|² / reach², for every input at once.
        squared_reach = self._nearest[:, -1].square().clamp(min=1e-8)
        offsets = inputs.square().sum(1) + squared_reach
        terms = [*(-2 * inputs.T), torch.ones_like(offsets), offsets]
        self._remoteness = torch.stack(terms) / squared_reach

    def at(self, points: Tensor) -> Tensor:
        """The factor `(m,)` at unit `points` `(m, d)`."""
        squares = points.square().sum(1, keepdim=True)
        lifted = torch.cat([points, squares, torch.ones_like(squares)], 1)
        rows = max(1, _CACHE_ENTRIES // len(self._factors)) if points.is_cpu else _GPU_ROWS
        return in_blocks(self._smoothed, lifted, rows)

    def _smoothed(self, lifted: Tensor) -> Tensor:
        say = (lifted @ self._remoteness).square_().square_().reciprocal_()
        return (say @ self._factors + _PRIOR) / (say.sum(1) + _PRIOR)
