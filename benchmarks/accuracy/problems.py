"""The problems that the default method was developed on: the paper's three, and others."""

import math

import torch
from torch import Tensor

import gpverify
from benchmarks.accuracy.case import Case, normal
from benchmarks.accuracy.held_out import HELD_OUT
from gpverify import Problem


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


class Servo(gpverify.System):
    """A sampled PID with a limit moves a load with friction by 1, and is pushed after 4 s."""

    period = 0.05

    def initial(self, p: dict[str, Tensor]) -> dict[str, float]:
        return {"y": 0.0, "v": 0.0, "sum": 0.0, "u": 0.0}

    def update(self, t: Tensor, x: dict[str, Tensor], p: dict[str, Tensor]) -> dict[str, Tensor]:
        u = p["gain"] * (1 - x["y"] + 0.6 * x["sum"]) - 5 * x["v"]
        return {"u": u.clamp(-4, 4), "sum": x["sum"] + 0.05 * (1 - x["y"]).clamp(-0.2, 0.2)}

    def derivative(
        self, t: Tensor, x: dict[str, Tensor], p: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        force = x["u"] - p["friction"] * (20 * x["v"]).tanh() - 2 * (t > 4)
        return {"y": x["v"], "v": force / p["mass"]}


def newton(x: Tensor) -> Tensor:
    """Whether Newton's method takes a complex number to the root 1 of z³ = 1: a fractal."""
    z = torch.complex(x[:, 0], x[:, 1])
    for _ in range(30):
        z = z - (z**3 - 1) / (3 * z**2)
    return 0.5 - (z - 1).abs().nan_to_num(2, 2).clamp(max=2)


def two_planes(x: Tensor) -> Tensor:
    """The lesser of two linear margins, as one number."""
    return (3 * math.sqrt(3) - x.sum(1)).minimum(3 - x[:, 2])


def ball(x: Tensor) -> Tensor:
    """Satisfied inside a ball, so the margin is a cone."""
    return 0.55 - (x - 0.45).norm(dim=1)


def cliff(x: Tensor) -> Tensor:
    """A smooth boundary, with a jump in the margin well inside the satisfied region."""
    margin = 0.7 + 0.15 * (7 * x[:, 0]).sin() * (3 * x[:, 2]).cos() - x[:, 1]
    return margin + 3.0 * (x[:, 1] + 0.3 * x[:, 0] < 0.45)


def _outside() -> dict[str, Case]:
    plane = {name: normal(0, 1, 501) for name in ("x1", "x2")}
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
    oscillating = Problem(None, {k: normal(*v, 41) for k, v in spring.items()}, budget=150)
    servo = Problem(
        Servo(),
        {"gain": (2, 30, 51), "mass": (0.3, 3, 51), "friction": (0, 1, 31)},
        {
            "overshoot": "always (y <= 1.2)",
            "holds": "always[3, 8] (abs(y - 1) <= 0.12)",
            "rises": "eventually[0, 1.5] (y >= 0.9)",
        },
        duration=8,
        step=0.025,
        budget=200,
    )
    space, cube = {n: normal(0, 1, 2001) for n in "abc"}, dict.fromkeys("abc", (0, 1, 61))
    return {
        "four-branch": Case(Problem(None, plane, budget=120), four_branch, 4.46e-3),
        "oscillator": Case(oscillating, oscillator, 2.86e-2),
        "rastrigin": Case(Problem(None, plane, budget=450), rastrigin, 7.3e-2),
        "van-der-pol": Case(attraction, published=13.73),
        "borehole": Case(Problem(None, well, budget=200), borehole),
        "pendulum": Case(gpverify.load_problem("pendulum")),
        "servo": Case(servo),
        "two-planes": Case(Problem(None, space, budget=200), two_planes, 2.57e-3),
        "ball": Case(Problem(None, dict.fromkeys("abcde", (0, 1, 13)), budget=200), ball),
        "cliff": Case(Problem(None, cube, budget=150), cliff),
    }


def _rough() -> dict[str, Case]:
    def verdicts(name: str, budget: int) -> Case:
        parameters = gpverify.load_problem(name).parameters
        return Case(Problem(None, parameters, budget=budget, batch=5), verdicts_of=name)

    return {
        "newton": Case(Problem(None, dict.fromkeys("ab", (-2, 2, 300)), budget=300), newton),
        "mrac-verdicts": verdicts("mrac", 300),
        "mrac-temporal-verdicts": verdicts("mrac-temporal", 300),
    }


PAPER = ("mrac", "mrac-temporal", "autopilot")
OUTSIDE = _outside() | _rough()


def case(name: str) -> Case:
    """The problem of this name."""
    return Case(gpverify.load_problem(name)) if name in PAPER else (OUTSIDE | HELD_OUT)[name]
