"""Everything about one GP that is not its data."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gpverify.constants import HOLDING_TIE
from gpverify.gp.kernels import correlation
from gpverify.gp.listed import Listed, embedded
from gpverify.gp.radial_kernels import metric_matrix, radial_correlation

Range = tuple[float, float]

# The keys that run folders use, where they differ from the fields' names.
_STORED_KEYS = {
    "metric_offdiag": "tilt",
    "warp_scale": "knee",
    "noise_coef": "slack",
    "noise_scale": "size",
    "classifier": "signs_only",
}


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    """A zero-mean, unit-variance GP of `warp(robustness)` on the unit box.

    Attributes:
        kernel: A key of `kernels.ORDERS`.
        lengthscales: One for each axis.
        listed: Which axes list values in no order.
        radial: A kernel of the distance, and not a product over the axes.
        metric_offdiag: Of a radial kernel, as `radial_kernels.metric_matrix` takes it.
        nugget: Variance of the roughness that the kernel does not resolve.
        amplitude: Prior standard deviation, after the asinh.
        warp_scale: Distance from `centre` at which the asinh turns from linear to logarithmic.
            `None`: no asinh.
        centre: 0, except in some stored runs.
        noise_coef, noise_scale: A sample's noise variance grows by
            `noise_coef * asinh(robustness / noise_scale)²`. Values far from 0 then need only be
            matched roughly, and a cliff there does not ring through to the boundary.
        threshold: The robustness at which the GP puts the boundary. It is 0 unless
            ties recur, and then lies between them and the nearest value of the other verdict.
        classifier: Learn from the verdicts alone, as is better where robustness jumps across 0.
        calibrated: The rule that rescales the standard deviation by nearby leave-one-out errors,
            or 0 for none.
        verdict_spread: The factor that a classifier has in place of that.
    """

    kernel: str
    lengthscales: tuple[float, ...]
    listed: Listed = ()
    radial: bool = False
    metric_offdiag: tuple[float, ...] = ()
    nugget: float
    amplitude: float = 1.0
    warp_scale: float | None = None
    centre: float = 0.0
    noise_coef: float = 0.0
    noise_scale: float = 1.0
    threshold: float = 0.0
    classifier: bool = False
    calibrated: int = 0
    verdict_spread: float = 0.8

    def to_json(self) -> dict[str, Any]:
        """The fields under the keys that run folders use."""
        stored = {_STORED_KEYS.get(name, name): value for name, value in asdict(self).items()}
        return {key: value for key, value in stored.items() if key != "listed" or value}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_json`. Fields that an older format lacks take their defaults."""
        names = {key: name for name, key in _STORED_KEYS.items()}
        fields = {names.get(key, key): value for key, value in stored.items()}
        for name in ("lengthscales", "listed", "metric_offdiag"):
            fields[name] = tuple(fields.get(name, ()))
        return cls(**fields)

    def warp(self, robustness: Tensor) -> Tensor:
        """The GP's targets, which are 0 at the boundary and above it where robustness is.

        They are [asinh((r - centre) / b) + asinh(centre / b)] / amplitude, where r is the
        robustness less `threshold` and b is `warp_scale`.
        """
        robustness = robustness - self.threshold
        if self.warp_scale is None:
            return robustness / self.amplitude
        bent = ((robustness - self.centre) / self.warp_scale).asinh()
        return (bent + math.asinh(self.centre / self.warp_scale)) / self.amplitude

    def noise(self, robustness: Tensor) -> Tensor:
        """Each sample's noise variance."""
        far = ((robustness - self.threshold) / self.noise_scale).asinh()
        return self.nugget + self.noise_coef * far.square()

    def unwarp(self, targets: Tensor) -> Tensor:
        """The inverse of `warp`."""
        bent = targets * self.amplitude
        if self.warp_scale is not None:
            bent = (
                bent - math.asinh(self.centre / self.warp_scale)
            ).sinh() * self.warp_scale + self.centre
        return bent + self.threshold

    def correlation(self, left: Tensor, right: Tensor, axes: slice = slice(None)) -> Tensor:
        """`(m, n)` prior correlations of unit points. A product kernel can take some `axes`."""
        if self.radial:
            left, right = embedded(left, self.listed), embedded(right, self.listed)
            return radial_correlation(left, right, self.metric(left), self.kernel)
        scales = left.new_tensor(self.lengthscales[axes])
        return correlation(left, right, scales, self.kernel, listed=self.listed[axes])

    def metric(self, like: Tensor) -> Tensor:
        """A radial kernel's `metric_matrix`, with the dtype and device of `like`."""
        return like.new_tensor(metric_matrix(self.lengthscales, self.metric_offdiag, self.listed))


def usual_lengthscales(dimension: int) -> tuple[float, ...]:
    """A first guess, which grows as the unit box's diagonal does."""
    return (0.3 * math.sqrt(dimension),) * dimension


def typical_size(values: Tensor) -> Tensor:
    """A positive size `(...)` of the columns of `values` `(n, ...)` that outliers do not move.

    Ties are left out, as they say nothing about scale.
    """
    sizes = values.abs()
    typical = sizes.masked_fill(sizes <= HOLDING_TIE, torch.nan).nanquantile(0.75, dim=0)
    return typical.nan_to_num(1.0)
