"""Everything about one GP that is not its data."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpverify.gp.kernels import correlation
from gpverify.gp.radial_kernels import radial_correlation, stretching

LENGTHSCALE_RANGE = (2e-3, 30.0)


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    """A zero-mean, unit-variance GP of `warp(robustness)` on the unit box.

    Attributes:
        kernel: A key of `kernel.ORDERS`.
        lengthscales: One for each axis.
        radial: A kernel of the distance, and not a product over the axes.
        tilt: Of a radial kernel, as `radial.stretching` takes it.
        nugget: Variance of the roughness that the kernel does not resolve.
        amplitude: Prior standard deviation, after the asinh.
        knee: Distance from `centre` at which the asinh turns from linear to logarithmic. `None`:
            no asinh.
        centre: 0, or the level of a plateau. A signal that decays towards a bound gives such a
            plateau, and the logarithm of what is left of it is the smooth quantity.
        slack, size: A sample's noise grows by `slack * asinh(robustness / size)²`. Values far
            from 0 then need only be matched roughly, and a cliff there does not ring through
            to the boundary.
        threshold: The robustness at which the GP puts the boundary. Where simulations give
            exactly 0, which fails, it lies between that and the least that passes.
        signs_only: Learn from the verdicts alone, as is better where robustness jumps across 0.
        calibrated: The rule that rescales the standard deviation by nearby leave-one-out errors,
            or 0 for none.
    """

    kernel: str
    lengthscales: tuple[float, ...]
    radial: bool = False
    tilt: tuple[float, ...] = ()
    nugget: float
    amplitude: float = 1.0
    knee: float | None = None
    centre: float = 0.0
    slack: float = 0.0
    size: float = 1.0
    threshold: float = 0.0
    signs_only: bool = False
    calibrated: int = 0

    def warp(self, robustness: Tensor) -> Tensor:
        """The GP's targets, which are 0 at the boundary and above it where robustness is."""
        robustness = robustness - self.threshold
        if self.knee is None:
            return robustness / self.amplitude
        bent = ((robustness - self.centre) / self.knee).asinh()
        return (bent + math.asinh(self.centre / self.knee)) / self.amplitude

    def noise(self, robustness: Tensor) -> Tensor:
        """Each sample's noise variance."""
        far = ((robustness - self.threshold) / self.size).asinh()
        return self.nugget + self.slack * far.square()

    def unwarp(self, targets: Tensor) -> Tensor:
        """The inverse of `warp`."""
        bent = targets * self.amplitude
        if self.knee is not None:
            bent = (bent - math.asinh(self.centre / self.knee)).sinh() * self.knee + self.centre
        return bent + self.threshold

    def correlation(self, left: Tensor, right: Tensor, axes: slice = slice(None)) -> Tensor:
        """`(m, n)` prior correlations of unit points. A product kernel can take some `axes`."""
        if self.radial:
            return radial_correlation(left, right, self.stretch(left), self.kernel)
        return correlation(left, right, left.new_tensor(self.lengthscales[axes]), self.kernel)

    def stretch(self, like: Tensor) -> Tensor:
        """A radial kernel's `(d, d)` `stretching`, with the dtype and device of `like`."""
        return stretching(like.new_tensor(self.lengthscales), like.new_tensor(self.tilt))


def usual_lengthscales(dimension: int) -> tuple[float, ...]:
    """A first guess, which grows as the unit box's diagonal does."""
    return (0.3 * math.sqrt(dimension),) * dimension


def typical_size(values: Tensor) -> Tensor:
    """A positive size `(...)` of the columns of `values` `(n, ...)` that outliers do not move."""
    sizes = values.abs()
    typical = sizes.masked_fill(sizes == 0, torch.nan).nanquantile(0.75, dim=0)
    return typical.nan_to_num(1.0)
