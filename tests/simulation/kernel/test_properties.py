"""Randomly composed models against torchdiffeq, as SIMD lanes and as the threads of a GPU."""

import math
import random

import pytest
import torch
from torch import nn

from gpverify import Problem, SimulatorError, System
from gpverify.simulation.kernel.program import STAGES
from gpverify.simulation.ode import adaptive
from tests.simulation.kernel.building import TARGETS, integrator_of, kernel_of, simulate
from tests.simulation.systems import CPU, column, problem, scalar, system

SMOOTH = [
    *("({} + {})", "({} - {})", "({} * {}).tanh()", "({} / (1 + {} ** 2))", "{}.sin()", "{}.cos()"),
    *("(-{} ** 2).exp()", "torch.atan2({}, 2 + {}.tanh())", "(1 + {} ** 2).log()", "{}.sigmoid()"),
    "s.net(torch.stack([{}, {}], -1))[:, 0]",
    "torch.linalg.solve(s.mass + {}.sin()[:, None, None], x['v'])[:, 1]",
    "(x['v'] @ s.mass * {}[:, None]).mean(1)",
]
ROUGH = [
    *("{}.clamp(-0.3, 0.4)", "torch.where({} > 0.123, {}, {})", "torch.maximum({}, {})"),
    *("({} * (t >= 0.3))", "{}.abs()", "s.knots[torch.bucketize({}, s.knots[1:])]"),
    "(x['v'] * {}[:, None]).amax(1)",
]
LEAVES = ["x['y']", "x['u']", "x['v'][:, 0]", "x['v'][:, 1]", "p['a']", "p['b']", "(t + p['b'])"]


class Composed(System):
    def __init__(self, seed, forms):
        draw = random.Random(seed)

        def text(depth, forms):
            if not depth:
                return draw.choice(LEAVES)
            form = draw.choice(forms)
            return form.format(*(text(depth - 1, forms) for _ in range(form.count("{}"))))

        choices = [forms] * 3 + [SMOOTH + ROUGH] * 3
        self.f = [eval(f"lambda s, t, x, p: {text(3, own)}") for own in choices]
        self.period, self.resets = draw.choice([0.05, 0.15, 1.0]), draw.random() < 0.5
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            width = draw.choice([3, 32])
            self.net = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))
            self.mass, self.knots = 4 * torch.eye(2) + torch.rand(2, 2), torch.randn(20).sort()[0]

    def initial(self, p):
        return {"u": 0.1, "y": p["a"], "v": [p["b"], -0.5]}

    def derivative(self, t, x, p):
        y, *v = (f(self, t, x, p) for f in self.f[:3])
        return {"v": torch.stack(v, -1) - x["v"], "y": y - x["y"]}

    def update(self, t, x, p):
        new = {"u": self.f[3](self, t, x, p).tanh()}
        return new | ({"y": self.f[4](self, t, x, p).sin()} if self.resets else {})

    def outputs(self, t, x, p):
        return {"z": self.f[5](self, t, x, p)}


def composed_model(seed, solver, dtype=torch.float64, device=CPU):
    model = Composed(seed, SMOOTH if solver == "dopri5" else SMOOTH + ROUGH)
    box, formula = {"a": (-1, 1), "b": (-2, 2)}, {"r": "always (y <= 1)"}
    return integrator_of(
        Problem(model, box, formula, duration=1, step=0.05, solver=solver), dtype, device
    )


@pytest.mark.parametrize(("seed", "solver"), list(enumerate([*STAGES, "rk4", "rk4", "dopri5"])))
def test_a_random_model_follows_torchdiffeq_in_any_batch(seed, solver):
    integrator = composed_model(seed, solver)
    points = integrator.probe(21)
    expected, slack = simulate(integrator, points), 2e-6 if solver == "dopri5" else 1e-11
    for target in TARGETS:
        kernel = kernel_of(integrator, target)
        found = simulate(integrator, points, kernel)
        torch.testing.assert_close(found, expected, atol=slack, rtol=slack)
        part, _ = simulate(integrator, points[[13, 2]], kernel)
        assert all(part[name].equal(found[0][name][:, [13, 2]]) for name in part)


@pytest.mark.parametrize("target", TARGETS)
def test_a_random_model_in_float32(target):
    integrator = composed_model(20, "dopri5", torch.float32)
    points = integrator.probe(21)
    found = simulate(integrator, points, kernel_of(integrator, target))
    torch.testing.assert_close(found, simulate(integrator, points), atol=1e-3, rtol=0)


@pytest.mark.parametrize("target", TARGETS)
def test_dopri5_gives_each_point_its_own_steps_and_its_own_fate(target, monkeypatch):
    monkeypatch.setattr(adaptive, "MOST_STEPS", 2000)

    def rates(t, x, p):
        a = p["a"]
        other = (
            torch.where(a == -1, 2 * x["z"] ** 2, (a + 2).sqrt() * 0) - (a == 0) * 9 * x["z"].sign()
        )
        return {"y": a * x["v"], "v": -a * x["y"], "z": other + 10.0 * ((t >= 2) & (t < 3))}

    model = system(lambda p: {"y": 1.0, "v": 0.0, "z": 1.0}, rates)
    integrator = integrator_of(problem(model, duration=5, step=1, solver="dopri5"))
    kernel = kernel_of(integrator, target)
    signals, finite = simulate(integrator, column(10.0, -1.0, 0.1, -3.0), kernel)
    assert finite.tolist() == [True, False, True, False]
    assert signals["y"][-1, finite].tolist() == pytest.approx(
        [math.cos(50), math.cos(0.5)], abs=5e-6
    )
    assert signals["z"][-1, finite].tolist() == pytest.approx([11, 11])
    with pytest.raises(SimulatorError, match="chatters"):
        simulate(integrator, column(0.0), kernel)


@pytest.mark.parametrize("target", TARGETS)
def test_a_later_update_does_not_hide_a_divergence(target):
    model = system(
        lambda p: {"y": 0.0, "z": 0.0, "held": 0.0},
        lambda t, x, p: {"y": 0.0, "z": 1 / (p["a"] - 1)},
        update=lambda t, x, p: {"z": 0.0, "held": 1 / (p["a"] - 2 + t)},
        period=0.5,
    )
    integrator = integrator_of(problem(model))
    _, finite = simulate(integrator, column(0.5, 1.0, 2.0), kernel_of(integrator, target))
    assert finite.tolist() == [True, False, False]


def test_adams_starts_again_where_the_eager_path_does():
    subject = problem(scalar(lambda t, y, a: t.cos() - y), duration=8, solver="explicit_adams")
    integrator = integrator_of(subject)
    found = simulate(integrator, column(1.0), kernel_of(integrator))
    torch.testing.assert_close(found, simulate(integrator, column(1.0)), atol=1e-14, rtol=0)
