"""Everything about one GP that is not its data."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

LENGTHSCALE_RANGE = (2e-3, 30.0)


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    """A zero-mean, unit-variance GP of `warp(robustness)` on the unit box.

    Attributes:
        kernel: A key of `kernel.ORDERS`.
        lengthscales: One for each axis.
        nugget: Variance of the roughness that the kernel does not resolve.
        amplitude: Prior standard deviation, after the asinh.
        knee: Distance from `centre` at which the asinh turns from linear to logarithmic. `None`:
            no asinh.
        centre: 0, or the level of a plateau. A signal that decays towards a bound gives such a
            plateau, and the logarithm of what is left of it is the smooth quantity.
        slack, size: A sample's noise grows by `slack * asinh(robustness / size)²`. Values far
            from 0 then need only be matched roughly, and a cliff there does not ring through
            to the boundary.
        signs_only: Learn from the verdicts alone, as is better where robustness jumps across 0.
        calibrated: Rescale the standard deviation by nearby leave-one-out errors.
    """

    kernel: str
    lengthscales: tuple[float, ...]
    nugget: float
    amplitude: float = 1.0
    knee: float | None = None
    centre: float = 0.0
    slack: float = 0.0
    size: float = 1.0
    signs_only: bool = False
    calibrated: bool = False

    def warp(self, robustness: Tensor) -> Tensor:
        """The GP's targets. Signs are kept, so the boundary stays at 0."""
        if self.knee is None:
            return robustness / self.amplitude
        bent = ((robustness - self.centre) / self.knee).asinh()
        return (bent + math.asinh(self.centre / self.knee)) / self.amplitude

    def noise(self, robustness: Tensor) -> Tensor:
        """Each sample's noise variance."""
        return self.nugget + self.slack * (robustness / self.size).asinh().square()

    def unwarp(self, targets: Tensor) -> Tensor:
        """The inverse of `warp`."""
        bent = targets * self.amplitude
        if self.knee is None:
            return bent
        return (bent - math.asinh(self.centre / self.knee)).sinh() * self.knee + self.centre


def usual_lengthscales(dimension: int) -> tuple[float, ...]:
    """A first guess, which grows as the unit box's diagonal does."""
    return (0.3 * math.sqrt(dimension),) * dimension


def typical_size(values: Tensor) -> Tensor:
    """A positive size `(...)` of the columns of `values` `(n, ...)` that outliers do not move."""
    sizes = values.abs()
    typical = sizes.masked_fill(sizes == 0, torch.nan).nanquantile(0.75, dim=0)
    return typical.nan_to_num(1.0)
