"""Small systems, and short ways to simulate them."""

import torch
from torch import nn

from gpverify import Execution, Problem, System
from gpverify.data.samples import Samples
from gpverify.simulation.ode.simulator import OdeSimulator
from tests.notifying import texts_into

CPU = torch.device("cpu")


def system(initial, derivative, **more):
    """A `System` from plain functions, and from attributes such as `period`."""
    members = {"initial": initial, "derivative": derivative, **more}
    members = {k: staticmethod(v) if callable(v) else v for k, v in members.items() if v}
    return type("Model", (System,), members)()


def scalar(rate, start=lambda a: a):
    """The system y' = rate(t, y, a), with y(0) = start(a)."""
    return system(lambda p: {"y": start(p["a"])}, lambda t, x, p: {"y": rate(t, x["y"], p["a"])})


def problem(model, formula="always (y <= 10)", *, duration=1.0, step=0.1, solver="rk4"):
    return Problem(
        model, {"a": (0.1, 2.0)}, {"holds": formula}, duration=duration, step=step, solver=solver
    )


def simulator(problem, notes=None, device=CPU, **options):
    def unexpected(note):
        raise AssertionError(f"unexpected warning: {note}")

    notify = unexpected if notes is None else texts_into(notes)
    return OdeSimulator(problem, Execution(**{"fused": False, **options}), device, notify)


def column(*values):
    return torch.tensor(values, dtype=torch.float64, device=CPU)[:, None]


def spaced(count):
    return torch.linspace(0.1, 2, count, dtype=torch.float64, device=CPU)[:, None]


def run(simulator, points):
    return Samples.concat(list(simulator.run(points)))


def ends(problem, *values, signal="y", **options):
    """The signal's last value at each of the parameter's values."""
    traces = simulator(problem, **options).traces(column(*values))
    return [trace.signals[signal][-1] for trace in traces]


class Steered(System):
    """A little of everything: a vector state, a sampled float32 policy, a buffer and outputs."""

    period = 0.1

    def __init__(self, seed=0):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            layers = [nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(), nn.Linear(8, 1)]
        self.policy = nn.Sequential(*layers)
        self.register_buffer("dynamics", torch.tensor([[0.0, 1.0], [-1.0, -0.5]]))
        self.offset = torch.tensor(0.25)
        self.gain = 2.0

    def initial(self, p):
        return {"x": [p["a"], 0.0], "u": 0.0}

    def update(self, t, x, p):
        return {"u": self.policy(x["x"]).squeeze(-1) + self.offset}

    def derivative(self, t, x, p):
        rates = x["x"] @ self.dynamics.T
        rates[:, 1] += self.gain * x["u"] + (t >= 0.3) * p["a"]
        return {"x": rates}

    def outputs(self, t, x, p):
        return {"y": torch.atan2(x["x"][:, 0], 1 + x["x"][:, 1] ** 2) + x["u"]}


def steered(model=None):
    formula = "always[0, 0.5] (y <= 2) and eventually[0.5, 1] (x[1] >= 0.1)"
    return problem(model or Steered(), formula, step=0.05)
