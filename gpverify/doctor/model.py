"""A small closed loop with a little of everything, and its traces from torchdiffeq alone."""

from collections.abc import Mapping
from functools import cache, partial

import torch
from torch import Tensor
from torchdiffeq import odeint

from gpverify.numerics import CPU, stream, uniform
from gpverify.problem import Problem
from gpverify.simulation.ode.system import System

Named = Mapping[str, Tensor]

_STEP, _PERIODS, _STEPS_A_PERIOD = 0.02, 25, 2
_HIDDEN = 32  # wide enough for the kernel to keep the layer as an array
_POINTS = 77  # more than a GPU's block of threads, and no multiple of a vector's lanes


class Arm(System):
    """Two links with a mass matrix and a table of friction, under a sampled network."""

    period = _STEP * _STEPS_A_PERIOD

    def __init__(self) -> None:
        generator = stream(0, "doctor", 0, CPU)
        self.inner = uniform((4, _HIDDEN), generator) - 0.5
        self.outer = uniform((_HIDDEN, 2), generator) - 0.5
        self.friction = torch.tensor([0.2, 0.3, 0.5, 0.8], dtype=torch.float64, device=CPU)

    def initial(self, p: Named) -> dict[str, Tensor]:
        q = torch.stack([p["angle"], -p["angle"] / 2], -1)
        return {"q": q, "w": torch.zeros_like(q), "u": torch.zeros_like(q)}

    def update(self, t: Tensor, x: Named, p: Named) -> Named:
        learnt = (torch.cat([x["q"], x["w"]], -1) @ self.inner).tanh() @ self.outer
        return {"u": (learnt - 8 * x["q"] - 2 * x["w"]).clamp(-5, 5)}

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        q, w, bend = x["q"], x["w"], x["q"][:, 1].cos()
        entries = [3 * p["mass"] + 2 * bend, 1 + bend, 1 + bend, 1 + p["mass"]]
        inertia = torch.stack(entries, -1).view(-1, 2, 2)
        friction = self.friction[(2 * p["mass"]).long().clamp(0, 3)][:, None] * w
        return {"q": w, "w": torch.linalg.solve(inertia, x["u"] - friction - q.sin() * (-t).exp())}

    def outputs(self, t: Tensor, x: Named, p: Named) -> Named:
        return {"reach": x["q"][:, 0].sin() + x["q"].sum(1).sin()}


def problem(solver: str = "rk4") -> Problem:
    """The arm, with a requirement whose windows are nested."""
    return Problem(
        Arm(),
        {"angle": (-1, 1), "mass": (1, 2)},
        {"settles": "always[0, 0.5] ((abs(reach) > 0.3) implies eventually[0, 0.5] (reach < 0.2))"},
        duration=_PERIODS * Arm.period,
        step=_STEP,
        solver=solver,
    )


def points(count: int = _POINTS) -> Tensor:
    """`(count, 2)` points on the CPU, the same at every call."""
    return problem().grid.random_points(count, stream(0, "doctor", 1, CPU))


@cache
def reference(solver: str) -> Tensor:
    """The signal `reach` `(samples, n)` at `points`, in float64 on the CPU."""
    arm, p = Arm(), dict(zip(("angle", "mass"), points().T, strict=True))
    steps = _PERIODS * _STEPS_A_PERIOD
    times = _STEP * torch.arange(steps + 1, dtype=torch.float64, device=CPU)

    def rates(u: Tensor, t: Tensor, y: Tensor) -> Tensor:
        derivatives = arm.derivative(t, {"q": y[0], "w": y[1], "u": u}, p)
        return torch.stack([derivatives["q"], derivatives["w"]])

    x = arm.initial(p)
    states = [torch.stack([x["q"], x["w"]])]
    for first in range(0, steps, _STEPS_A_PERIOD):
        span, (q, w) = times[first : first + _STEPS_A_PERIOD + 1], states[-1]
        held = partial(rates, arm.update(span[0], {"q": q, "w": w}, p)["u"])
        states += list(odeint(held, states[-1], span, method=solver, rtol=1e-10, atol=1e-12)[1:])
    pairs = zip(times, states, strict=True)
    return torch.stack([arm.outputs(t, {"q": y[0]}, p)["reach"] for t, y in pairs])
