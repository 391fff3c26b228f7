"""Robustness a point at a time, from scipy's `solve_ivp` and rtamt, as a script would find it."""

import math
from functools import cache

import numpy as np
import rtamt
from scipy.integrate import solve_ivp

from benchmarks.speed.peers import loops

# About as accurate as the examples' fixed steps.
_TOLERANCES = {"rtol": 1e-5, "atol": 1e-8}


@cache
def _parsed(formula: str) -> rtamt.StlDiscreteTimeOfflineSpecification:
    specification = rtamt.StlDiscreteTimeOfflineSpecification()
    specification.declare_var("y", "float")
    specification.spec = formula
    specification.parse()
    return specification


def _score(formula: str, trace: list[float]) -> float:
    """The robustness at time 0 of a formula on `y`, whose windows count samples."""
    return _parsed(formula).evaluate({"time": list(range(len(trace))), "y": trace})[0][1]


def pendulum(angle0: float, inertia: float) -> float:
    def rates(t: float, y: np.ndarray) -> tuple[float, float]:
        angle, rate = y.tolist()
        return rate, 9.81 * math.sin(angle) + min(max(-8 * angle - 2 * rate, -3), 3) / inertia

    times = np.linspace(0, 10, 501)
    angles = solve_ivp(rates, (0, 10), [angle0, 0.0], t_eval=times, **_TOLERANCES).y[0]
    return _score("always[250, 500] (abs(y) <= 0.05)", angles.tolist())


def mrac(theta1: float, theta2: float) -> float:
    """The solver starts again at each of the controller's samples, where the rates jump."""
    rates, y, stack, errors = loops.mrac_rates.py_func, np.zeros(6), np.zeros((2, 20)), [0.0]
    memory = (0, 0.0, 0.0, 0.0)
    for tenths in range(400):
        memory = loops.mrac_offer(y[0], y[1], stack, *memory)
        held = (theta1, theta2, loops.mrac_command(tenths), *memory[1:])
        states = solve_ivp(
            lambda t, y, held=held: rates(y.tolist(), held, [0.0] * 6),
            (0, 0.1),
            y,
            t_eval=(0.05, 0.1),
            first_step=0.1,
            **_TOLERANCES,
        ).y
        y = states[:, -1]
        errors += (states[2] - states[0]).tolist()
    return _score("always (abs(y) <= 1)", errors)
