"""Continuous distributions, from their names to a table that torch can draw from on any device."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # which loads stats, half a second's work, only once it is used
import torch
from scipy import special
from torch import Tensor

from gpverify.errors import InputError, one_of, positive
from gpverify.numerics import Floats
from gpverify.space.parameter import Parameter

# A range that is left out ends 7 standard normal scores out. The 1e-12 that it cuts off is
# negligible beside the smallest failure probability that gpverify aims to estimate, 1e-9.
_TAIL_SCORE = 7.0
# Between nodes the density is taken as constant. At this spacing of the scores, that moves a
# tail's probability by under 0.01 % of itself.
_SCORES = np.linspace(-8, 8, 4001)
_EVEN_NODES = 4097  # for a range that lies wholly in a tail, where `_SCORES` has no node
_BEYOND_SUPPORT = 1e6  # a finite stand-in for an infinite score


def _lognormal(mean: float, sd: float) -> Any:
    spread = math.sqrt(math.log1p((sd / positive(mean, "mean")) ** 2))
    return scipy.stats.lognorm(spread, scale=mean * math.exp(-(spread**2) / 2))


def _gumbel(mean: float, sd: float) -> Any:
    scale = sd * math.sqrt(6) / math.pi
    return scipy.stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _weibull(mean: float, sd: float) -> Any:
    wanted = math.log1p((sd / positive(mean, "mean")) ** 2)

    def excess(inverse: float) -> float:
        return math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse) - wanted

    if not excess(1e-6) < 0 < excess(20):
        raise InputError(f"no Weibull distribution has mean {mean:g} and sd {sd:g}: check both")
    inverse = scipy.optimize.brentq(excess, 1e-6, 20, xtol=1e-14)
    return scipy.stats.weibull_min(1 / inverse, scale=mean / math.gamma(1 + inverse))


def _exponential(mean: float, sd: float | None) -> Any:
    return (
        scipy.stats.expon(0, positive(mean, "mean"))
        if sd is None
        else scipy.stats.expon(mean - sd, sd)
    )


def _triangular(low: float, high: float, mode: float | None, mean: float | None) -> Any:
    if mode is not None and mean is not None:
        raise InputError("a triangular distribution takes mode or mean: remove one")
    if mode is None:
        mode = (low + high) / 2 if mean is None else 3 * mean - low - high
    if not low <= mode <= high:
        raise InputError(f"the mode ({mode:g}) must lie between low and high")
    return scipy.stats.triang((mode - low) / (high - low), low, high - low)


# For each name: its scipy distribution, the keys that it needs, and those that it may have.
_NAMED: dict[str, tuple[Callable[..., Any], tuple[str, ...], tuple[str, ...]]] = {
    "normal": (lambda mean, sd: scipy.stats.norm(mean, sd), ("mean", "sd"), ()),
    "lognormal": (_lognormal, ("mean", "sd"), ()),
    "gumbel": (_gumbel, ("mean", "sd"), ()),
    "weibull": (_weibull, ("mean", "sd"), ()),
    "exponential": (_exponential, ("mean",), ("sd",)),
    "triangular": (_triangular, ("low", "high"), ("mode", "mean")),
}


def frozen(parameter: Parameter) -> Any:
    """The parameter's scipy distribution before truncation, or `None` if it is uniform."""
    given = parameter.distribution
    if given is None:
        return parameter.normal and scipy.stats.norm(*parameter.normal)
    needed: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    if isinstance(given, str):
        if given.casefold() == "uniform":
            raise InputError("a range is uniform as it is: give low and high, and no distribution")
        make, needed, optional = _NAMED[one_of(given, "distribution", _NAMED)]
    for key in ("mean", "sd", "mode"):
        if getattr(parameter, key) is not None and key not in needed + optional:
            raise InputError(f"this distribution takes no {key}: remove it")
    if not isinstance(given, str):
        return _checked(given)
    if any(getattr(parameter, key) is None for key in needed):
        raise InputError(f"a {given} distribution needs {' and '.join(needed)}")
    if parameter.sd is not None:
        positive(parameter.sd, "sd")
    return make(*(getattr(parameter, key) for key in needed + optional))


def _checked(given: Any) -> Any:
    try:
        median = np.asarray(given.ppf(0.5), dtype=float)
    except (AttributeError, TypeError, ValueError):
        median = np.empty(0)
    if median.shape != () or not np.isfinite(median):
        raise InputError(
            f"distribution must be a name, or a frozen scipy distribution of one variable such as "
            f"scipy.stats.beta(2, 5), not {given!r}"
        )
    return given


def default_range(law: Any) -> tuple[float, float]:
    """Round ends that leave out next to nothing of the scipy distribution `law`."""
    tail = special.ndtr(-_TAIL_SCORE)
    low, high = float(law.ppf(tail)), float(law.isf(tail))
    least, most = map(float, law.support())
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise InputError("this distribution has no usable range of its own: give low and high")
    digits = 1 - math.floor(math.log10(high - low))
    first = round(math.floor(low * 10.0**digits) / 10.0**digits, digits)
    last = round(math.ceil(high * 10.0**digits) / 10.0**digits, digits)
    return max(first, least), min(last, most)


class Distribution:
    """A continuous scipy distribution `law`, truncated to the range from `low` to `high`.

    It is held as the standard normal scores z = Φ⁻¹(F(x)) of some thousands of values x. Widening
    it by a factor gives those scores that standard deviation, which for a normal distribution
    multiplies its own.

    Attributes:
        cut_off: The probability that `law` has outside the range.
        median: Of the truncated distribution.
    """

    def __init__(self, law: Any, low: float, high: float) -> None:
        tails = special.ndtr(-np.abs(_SCORES))
        with np.errstate(all="ignore"):
            at_scores = np.where(_SCORES < 0, law.ppf(tails), law.isf(tails))
            inside = at_scores[(at_scores > low) & (at_scores < high)]
            self._values = np.union1d(np.linspace(low, high, _EVEN_NODES), inside)
            below, above = law.logcdf(self._values), law.logsf(self._values)
            scores = np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))
        self._scores = np.maximum.accumulate(scores.clip(-_BEYOND_SUPPORT, _BEYOND_SUPPORT))
        if not self._scores[0] < self._scores[-1]:
            raise InputError(
                f"the distribution never lies from {low:g} to {high:g}: move the range"
            )
        self.cut_off = float(np.exp(below[0]) + np.exp(above[-1]))
        self._tables: dict[float, Floats] = {}
        self.median = float(np.interp(0.5, self._table(1.0)[1], self._values))

    def quantile(self, uniforms: Tensor, widen: float = 1.0) -> Tensor:
        """The values `(...)` below which lie the shares `uniforms` `(...)`."""
        values, cumulative, _ = self._on(uniforms, widen)
        return _interpolate(uniforms, cumulative, values)

    def mass(self, start: Tensor, end: Tensor, widen: float = 1.0) -> Tensor:
        """The probability `(...)` between each `start` and `end`."""
        values, cumulative, remaining = self._on(start, widen)
        # A difference of the small sides keeps its digits in either tail.
        lower = _interpolate(end, values, cumulative) - _interpolate(start, values, cumulative)
        upper = _interpolate(start, values, remaining) - _interpolate(end, values, remaining)
        return torch.where(start < self.median, lower, upper).clamp(min=0)

    def _on(self, like: Tensor, widen: float) -> tuple[Tensor, ...]:
        return torch.from_numpy(self._table(widen)).to(like.device).unbind()

    def _table(self, widen: float) -> Floats:
        """`(3, nodes)`: the values, and the probability below and above each."""
        if widen not in self._tables:
            start, end = self._scores[:-1] / widen, self._scores[1:] / widen
            # In logarithms and mirrored into the lower tail, so that a range far out keeps digits.
            far, near = np.where(start + end > 0, (-end, -start), (start, end))
            outer, inner = special.log_ndtr(far), special.log_ndtr(near)
            with np.errstate(divide="ignore"):
                masses = special.softmax(inner + np.log(-np.expm1(outer - inner)))
            below, above = np.r_[0, masses.cumsum()], np.r_[masses[::-1].cumsum()[::-1], 0]
            self._tables[widen] = np.stack([self._values, below, above])
        return self._tables[widen]


def _interpolate(at: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    """Piecewise linear through `values` at the `nodes`, which ascend but may repeat."""
    right = torch.searchsorted(nodes, at.contiguous(), right=True).clamp(1, len(nodes) - 1)
    start, width = nodes[right - 1], nodes[right] - nodes[right - 1]
    share = ((at - start) / width).nan_to_num(0).clamp(0, 1)
    return values[right - 1].lerp(values[right], share)
