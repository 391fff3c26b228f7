"""Limit states with known failure probabilities, by their numbers in TNO's reliability benchmark.

Each takes points `(n, d)` and fails at or below 0. A reference is the published value, or an exact
one where the problem has a closed form.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, special, stats

from gpverify import Parameter, Problem

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Case:
    """A limit state, its parameters, the search's budget, and the failure probability."""

    limit_state: Callable[[Floats], Floats]
    parameters: list[Parameter]
    budget: int
    reference: float

    @property
    def problem(self) -> Problem:
        """The problem, whose simulations the study runs itself."""
        named = {f"x{index}": parameter for index, parameter in enumerate(self.parameters, 1)}
        return Problem(None, named, budget=self.budget)


def _law(name: str, mean: float, sd: float | None = None) -> Parameter:
    return Parameter(distribution=name, mean=mean, sd=sd)


def _normals(*moments: tuple[float, float]) -> list[Parameter]:
    return [_law("normal", mean, sd) for mean, sd in moments]


def _standard(dimension: int) -> list[Parameter]:
    return _normals((0, 1)) * dimension


def _product_tail(level: float) -> float:
    """The chance that the product of two standard normals is above `level`."""
    return float(integrate.quad(special.k0, level, math.inf, epsabs=0)[0]) / math.pi


def _shaft(x: Floats) -> Floats:
    strength, diameter, force, span, torque = x.T
    return strength - 32 * np.hypot(force * span / 4, torque) / (math.pi * diameter**3)


def _rp35(x: Floats) -> Floats:
    a, b = x.T
    return np.minimum(2 - b + np.exp(-0.1 * a**2) + (a / 5) ** 4, 4.5 - a * b)


def _rp91(x: Floats) -> Floats:
    a, b, c, d, e = x.T
    quadratic = 0.077 * b**2 + 0.11 * c**2 + 7 * d**2 / 378 - b * c - 0.106 * b * d - 0.11 * c * d
    stress = np.maximum(np.sqrt(c**2 + d**2 - c * d + 3 * e**2), np.abs(d))
    return np.minimum(0.847 + 0.96 * b + 0.986 * c - 0.216 * d + quadratic, 84_000 * a / stress - 1)


def _rp110(x: Floats) -> Floats:
    """The likelier failure lies beyond the gentler slope, where a descent does not look."""
    a, b = x.T
    first = np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a)
    return np.minimum(first, np.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b))


_LOADS = [_law("lognormal", 120, 12)] * 4 + [_law("lognormal", 50, 10), _law("lognormal", 40, 8)]
_SHAFT = [Parameter(70, 80), *_normals((39, 0.1)), _law("gumbel", 1500, 350)]
_SHAFT += _normals((400, 0.1), (250_000, 35_000))
_RP91 = _normals((0.07433, 0.005), (0.1, 0.01), (13, 60), (4751, 48), (-684, 11))

DEVELOPED_ON = {
    "RP8": Case(lambda x: x @ [1, 2, 2, 1, -5, -5], _LOADS, 200, 7.91e-4),
    "RP28": Case(
        lambda x: x.prod(1) - 146.14, _normals((78_064, 11_710), (0.0104, 0.00156)), 100, 1.453e-7
    ),
    "RP54": Case(
        lambda x: x.sum(1) - 8.951, [_law("exponential", 1)] * 20, 300, stats.gamma(20).cdf(8.951)
    ),
    "RP63": Case(
        lambda x: 0.1 * (x[:, 1:] ** 2).sum(1) - 4.5 - x[:, 0], _standard(100), 200, 3.77e-4
    ),
    "RP91": Case(_rp91, _RP91, 200, 7.00e-4),
}
HELD_BACK = {
    "RP14": Case(_shaft, _SHAFT, 200, 7.73e-4),
    "RP22": Case(
        lambda x: 2.5 - x.sum(1) / 2**0.5 + 0.1 * (x[:, 0] - x[:, 1]) ** 2,
        _standard(2),
        100,
        4.207e-3,
    ),
    "RP25": Case(
        lambda x: np.maximum(x[:, 0] ** 2 - 8 * x[:, 1] + 16, x[:, 1] - 16 * x[:, 0] + 32),
        _standard(2),
        100,
        4.149e-5,
    ),
    "RP31": Case(lambda x: 2 - x[:, 1] + 256 * x[:, 0] ** 4, _standard(2), 100, 3.227e-3),
    "RP35": Case(_rp35, _standard(2), 100, 3.479e-3),
    "RP75": Case(lambda x: 3 - x.prod(1), _standard(2), 100, _product_tail(3)),
    "RP107": Case(lambda x: 5 * 10**0.5 - x.sum(1), _standard(10), 200, stats.norm.sf(5)),
    "RP110": Case(_rp110, _standard(2), 100, 1 - stats.norm.cdf(4) * stats.norm.cdf(5)),
    "RP111": Case(lambda x: 12.5 - np.abs(x.prod(1)), _standard(2), 100, 2 * _product_tail(12.5)),
}
CASES = DEVELOPED_ON | HELD_BACK
