"""Problems that no choice in the default method has seen. Run them for the final study alone.

Once a change has been made for the sake of one of them, move it to `problems.py`.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from benchmarks.accuracy.case import Case
from gpverify import Problem, System

Named = Mapping[str, Tensor]
Values = Mapping[str, Tensor | float]


class Cruise(System):
    """A car's PI cruise control, with no anti-windup, meets a hill of `slope` degrees for 20 s."""

    def initial(self, p: Named) -> Values:
        return {"speed": 20.0, "integral": 0.1}

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        error = 20 - x["speed"]
        throttle = (p["gain"] * error + x["integral"]).clamp(0, 1)
        hill = torch.where((t > 2) & (t < 22), (p["slope"] * math.pi / 180).sin(), 0.0)
        force = 2200 * throttle - 0.55 * x["speed"] ** 2
        return {"speed": force / p["mass"] - 9.81 * hill, "integral": 0.2 * p["gain"] * error}


class CartPole(System):
    """State feedback with a force limit balances a pole of half-length `length` on a cart."""

    def initial(self, p: Named) -> Values:
        return {"place": 0.0, "speed": p["speed0"], "angle": p["angle0"], "rate": 0.0}

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        force = 2 * x["place"] + 3.5 * x["speed"] + 38 * x["angle"] + 9 * x["rate"]
        sin, cos = x["angle"].sin(), x["angle"].cos()
        push = (force.clamp(-10, 10) + 0.1 * p["length"] * x["rate"] ** 2 * sin) / 1.1
        turn = (9.81 * sin - cos * push) / (p["length"] * (4 / 3 - cos**2 / 11))
        speed = push - p["length"] * turn * cos / 11
        return {"place": x["speed"], "speed": speed, "angle": x["rate"], "rate": turn}


class Follower(System):
    """Adaptive cruise control with a delay, behind a car that brakes from 25 to 10 m/s."""

    delays = {"seen": ("command", "lag")}  # noqa: RUF012

    def initial(self, p: Named) -> Values:
        return {"gap": 4 + 25 * p["headway"], "speed": 25.0, "command": 0.0}

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        closing = (25 - p["braking"] * t).clamp(min=10) - x["speed"]
        wanted = 0.3 * (x["gap"] - 4 - p["headway"] * x["speed"]) + 0.7 * closing
        command = (wanted.clamp(-5, 2) - x["command"]) / 0.2
        return {"gap": closing, "speed": x["seen"], "command": command}


class Reactor(System):
    """An exothermic stirred tank, whose coolant is limited. Time is in minutes, `heat` in K."""

    def initial(self, p: Named) -> Values:
        return {"share": 0.5, "heat": p["heat0"]}

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        coolant = (300 - p["gain"] * (x["heat"] - 350)).clamp(280, 320)
        # The rate's limit stands for mixing, and keeps a runaway within the solver's step.
        reaction = (7.2e10 * (-8750 / x["heat"]).exp()).clamp(max=60) * x["share"]
        heat = p["feed"] - x["heat"] + 209 * reaction + p["cooling"] * (coolant - x["heat"])
        return {"share": 1 - x["share"] - reaction, "heat": heat}


class Thermostat(System):
    """A relay with hysteresis heats a room through a slow radiator. Time is in hours."""

    period = 0.01

    def initial(self, p: Named) -> Values:
        return {"room": 20.0, "radiator": 0.5, "on": 1.0}

    def update(self, t: Tensor, x: Named, p: Named) -> Named:
        off = torch.where(x["room"] > 20 + p["band"], 0.0, x["on"])
        return {"on": torch.where(x["room"] < 20 - p["band"], 1.0, off)}

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        room = 16 * x["radiator"] - 0.5 * (x["room"] - p["outside"])
        return {"room": room, "radiator": (x["on"] - x["radiator"]) / p["lag"]}


def root_margin(x: Tensor) -> Tensor:
    """How far left of -0.1 the poles of a PID loop round a lagged oscillator lie."""
    kp, ki, kd, damping = x.T
    companion = torch.diag_embed(x.new_ones((len(x), 3)), offset=-1)
    companion[:, 0] = -torch.stack([1 + 2 * damping, 1 + 2 * damping + kd, 1 + kp, ki], 1)
    margin: Tensor = -0.1 - torch.linalg.eigvals(companion).real.amax(1)
    return margin


def goldstein_price(x: Tensor) -> Tensor:
    """Its values span five orders of magnitude."""
    a, b = x.T
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return 2000 - (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def ishigami(x: Tensor) -> Tensor:
    """Waves, with a strong interaction of the first and third parameter."""
    a, b, c = x.T
    return 7 - a.sin() * (1 + 0.1 * c**4) - 7 * b.sin() ** 2


def piston(x: Tensor) -> Tensor:
    """The margin of a piston's cycle time, in seconds, below 0.6."""
    mass, area, volume, spring, pressure, ambient, gas = x.T
    load = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * ambient / gas
    swept = area / (2 * spring) * ((load**2 + 4 * spring * work).sqrt() - load)
    return 0.6 - 2 * math.pi * (mass / (spring + area**2 * work / swept**2)).sqrt()


def _loops() -> dict[str, Problem]:
    return {
        "cruise": Problem(
            Cruise(),
            {"mass": (1000, 2200, 51), "slope": (0, 8, 51), "gain": (0.1, 1.5, 51)},
            {"keeps_up": "always (speed >= 17)", "no_surge": "always (speed <= 21)"},
            duration=50,
            step=0.1,
            budget=200,
        ),
        "cart-pole": Problem(
            CartPole(),
            {"angle0": (-0.7, 0.7, 61), "speed0": (-3, 3, 61), "length": (0.25, 1, 31)},
            {"on_track": "always (abs(place) <= 2.4)", "up": "always[4, 6] (abs(angle) <= 0.05)"},
            duration=6,
            step=0.02,
            budget=250,
        ),
        "follower": Problem(
            Follower(),
            {"headway": (0.4, 2, 51), "lag": (0.05, 1, 51), "braking": (1, 8, 51)},
            {"apart": "always (gap >= 3)", "calm": "always[18, 25] (abs(speed - 10) <= 0.3)"},
            duration=25,
            step=0.05,
            budget=200,
        ),
        "reactor": Problem(
            Reactor(),
            {
                "heat0": (335, 365, 21),
                "feed": (340, 360, 21),
                "gain": (1, 8, 21),
                "cooling": (1.7, 2.5, 21),
            },
            {"cool": "always (heat <= 375)", "back": "always[2, 3] (abs(heat - 350) <= 3)"},
            duration=3,
            step=0.005,
            budget=300,
        ),
        "thermostat": Problem(
            Thermostat(),
            {"band": (0.05, 1, 51), "lag": (0.05, 0.6, 51), "outside": (-12, 15, 51)},
            {"comfort": "always[1, 5] (abs(room - 20) <= 1.2)"},
            duration=5,
            step=0.01,
            budget=200,
        ),
    }


def _formulas() -> dict[str, Case]:
    gains = {"kp": (0, 4, 25), "ki": (0.05, 2, 25), "kd": (0, 4, 25), "damping": (0.1, 1, 25)}
    plane = dict.fromkeys("ab", (-2, 2, 501))
    cube = dict.fromkeys("abc", (-math.pi, math.pi, 81))
    engine = {"M": (30, 60), "S": (0.005, 0.02), "V": (0.002, 0.01), "k": (1000, 5000)}
    engine |= {"P": (90_000, 110_000), "Ta": (290, 296), "T0": (340, 360)}
    return {
        "pid-poles": Case(Problem(None, gains, budget=250), root_margin),
        "goldstein-price": Case(Problem(None, plane, budget=120), goldstein_price),
        "ishigami": Case(Problem(None, cube, budget=200), ishigami),
        "piston": Case(Problem(None, engine, budget=200), piston),
    }


HELD_OUT = {name: Case(problem) for name, problem in _loops().items()} | _formulas()
