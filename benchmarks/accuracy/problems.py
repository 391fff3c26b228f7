"""The study's problems: the paper's three, and outside ones with known answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import gpverify
from gpverify import Parameter, Problem


@dataclass(frozen=True)
class Case:
    """A problem. `formula` maps points `(n, d)` to robustness where there is no ODE to sweep.

    `published` is the literature's failure probability, or satisfied area if unweighted.
    """

    problem: Problem
    formula: Callable[[Tensor], Tensor] | None = None
    published: float | None = None


def four_branch(x: Tensor) -> Tensor:
    """A series system of four limit states, as one number with kinks."""
    difference, total = x[:, 0] - x[:, 1], x[:, 0] + x[:, 1]
    curved = 3 + 0.1 * difference**2 - total.abs() / math.sqrt(2)
    return curved.minimum(6 / math.sqrt(2) - difference.abs())


def rastrigin(x: Tensor) -> Tensor:
    """Dozens of separate failure islands."""
    return 10 - (x**2 - 5 * torch.cos(2 * math.pi * x)).sum(1)


def oscillator(x: Tensor) -> Tensor:
    """The margin on an undamped oscillator's displacement after a rectangular pulse."""
    m, c1, c2, r, force, t = x.T
    omega = ((c1 + c2) / m).sqrt()
    return 3 * r - (2 * force * torch.sin(omega * t / 2) / (m * omega**2)).abs()


def borehole(x: Tensor) -> Tensor:
    """The margin of the flow through a borehole, in m³ a year, below a limit of 120."""
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log = (r / rw).log()
    resistance = log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl)
    return 120 - 2 * math.pi * tu * (hu - hl) / resistance


class ReversedVanDerPol(gpverify.System):
    """States inside the limit cycle reach the origin; those outside blow up in finite time."""

    def initial(self, p: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"x1": p["x1_0"], "x2": p["x2_0"]}

    def derivative(
        self, t: Tensor, x: dict[str, Tensor], p: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        return {"x1": -x["x2"], "x2": x["x1"] - (1 - x["x1"] ** 2) * x["x2"]}


def _normal(mean: float, sd: float, points: int, reach: float = 5) -> Parameter:
    return Parameter(mean - reach * sd, mean + reach * sd, points, normal=(mean, sd))


def _outside() -> dict[str, Case]:
    plane = {name: _normal(0, 1, 501) for name in ("x1", "x2")}
    spring = {"m": (1, 0.05), "c1": (1, 0.1), "c2": (0.1, 0.01), "r": (0.5, 0.05)}
    spring |= {"F": (1, 0.2), "t": (1, 0.2)}
    well = {"rw": (0.05, 0.15), "r": (100, 50_000), "Tu": (63_070, 115_600), "Hu": (990, 1110)}
    well |= {"Tl": (63.1, 116), "Hl": (700, 820), "L": (1120, 1680), "Kw": (9855, 12_045)}
    attraction = Problem(
        ReversedVanDerPol(),
        {"x1_0": (-3, 3, 301), "x2_0": (-3, 3, 301)},
        {"converges": "eventually[0, 30] (x1^2 + x2^2 <= 0.01)"},
        duration=30,
        step=0.02,
        budget=200,
    )
    oscillating = Problem(None, {k: _normal(*v, 41) for k, v in spring.items()}, budget=150)
    return {
        "four-branch": Case(Problem(None, plane, budget=120), four_branch, 4.46e-3),
        "oscillator": Case(oscillating, oscillator, 2.86e-2),
        "rastrigin": Case(Problem(None, plane, budget=450), rastrigin, 7.3e-2),
        "van-der-pol": Case(attraction, published=13.73),
        "borehole": Case(Problem(None, well, budget=200), borehole),
    }


PAPER = ("mrac", "mrac-temporal", "autopilot")
OUTSIDE = _outside()


def case(name: str) -> Case:
    """The problem of this name."""
    return Case(gpverify.load_problem(name)) if name in PAPER else OUTSIDE[name]
