"""The eager path against known solutions, scipy, and the ways that torchdiffeq goes wrong."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from gpverify import InputError, SimulatorError
from gpverify.data.samples import Status
from gpverify.simulation.ode import adaptive
from gpverify.simulation.ode.solvers import ADAPTIVE, FIXED
from tests.simulation.systems import column, ends, problem, run, scalar, simulator, system


def test_a_forced_van_der_pol_oscillator_matches_scipy():
    def rates(t, y, v, a, sin):
        return v, a * (1 - y * y) * v - y + sin(2 * t)

    model = system(
        lambda p: {"y": 1.0, "v": 0.0},
        lambda t, x, p: dict(zip("yv", rates(t, x["y"], x["v"], p["a"], torch.sin), strict=True)),
    )
    for trace in simulator(problem(model, duration=3, step=0.01)).traces(column(0.2, 1.7)):
        a = trace.point["a"]
        exact = solve_ivp(
            lambda t, y, a=a: rates(t, *y, a, math.sin),
            (0, 3),
            [1, 0],
            t_eval=trace.time,
            rtol=1e-11,
            atol=1e-12,
        )
        np.testing.assert_allclose([trace.signals["y"], trace.signals["v"]], exact.y, atol=1e-6)


@pytest.mark.parametrize(
    ("solver", "order"), [("euler", 1), ("midpoint", 2), ("heun2", 2), ("heun3", 3), ("rk4", 4)]
)
def test_order_of_convergence(solver, order):
    model = scalar(lambda t, y, a: y * t.cos())
    coarse, fine = (
        abs(ends(problem(model, step=step, solver=solver), 1.0)[0] - math.exp(math.sin(1)))
        for step in (0.04, 0.02)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("solver", FIXED + ADAPTIVE)
def test_every_solver_follows_a_decay(solver):
    decay = problem(scalar(lambda t, y, a: -y), duration=0.1, step=0.01, solver=solver)
    assert ends(decay, 1.0) == pytest.approx([math.exp(-0.1)], abs=1e-3)


@pytest.mark.parametrize(
    ("solver", "message"), [("rk5", 'did you mean "rk4"'), ("scipy_solver", "whole batch")]
)
def test_unknown_and_unsafe_solvers_are_refused(solver, message):
    with pytest.raises(InputError, match=message):
        simulator(problem(scalar(lambda t, y, a: -y), solver=solver))


@pytest.mark.parametrize("solver", ["rk4", "dopri5"])
def test_sampled_control_matches_its_exact_discretisation(solver):
    model = system(
        lambda p: {"x": [p["a"], 0.0], "u": 0.0},
        lambda t, x, p: {"x": [x["x"][:, 1], x["u"] - x["x"][:, 0]]},
        update=lambda t, x, p: {"u": -2 * x["x"][:, 0] - x["x"][:, 1]},
        outputs=lambda t, x, p: {"y": 2 * x["u"]},
        period=0.06,
    )
    (trace,) = simulator(problem(model, step=0.02, solver=solver)).traces(column(1.5))
    flow = expm(0.02 * np.array([[0, 1, 0], [-1, 0, 1], [0, 0, 0]]))
    state, expected = np.array([1.5, 0, 0]), []
    for sample in range(51):
        if sample % 3 == 0:
            state[2] = -2 * state[0] - state[1]
        expected.append([state[0], state[1], 2 * state[2]])
        state = flow @ state
    found = np.array([trace.signals[name] for name in ("x[0]", "x[1]", "y")]).T
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_update_may_reset_a_continuous_state():
    sawtooth = system(
        lambda p: {"y": 0.0},
        lambda t, x, p: {"y": 1.0},
        update=lambda t, x, p: {"y": 0.0},
        period=0.3,
    )
    (trace,) = simulator(problem(sawtooth, duration=0.7)).traces(column(1.0))
    assert trace.signals["y"] == pytest.approx([0, 0.1, 0.2, 0, 0.1, 0.2, 0, 0.1])


def test_a_system_may_have_only_sampled_states():
    doubling = system(
        lambda p: {"y": p["a"]},
        lambda t, x, p: {},
        update=lambda t, x, p: {"y": 2 * x["y"]},
        period=0.2,
    )
    assert ends(problem(doubling), 1.0, notes=[]) == [64.0]


def test_one_hard_row_is_not_hidden_by_many_easy_ones():
    model = system(
        lambda p: {"y": 1.0, "v": 0.0},
        lambda t, x, p: {"y": p["a"] * x["v"], "v": -p["a"] * x["y"]},
    )
    spin = problem(model, "always[5, 5] (y >= 0)", duration=5, step=1, solver="dopri5")
    samples = run(simulator(spin), column(10.0, *[0.1] * 999))
    assert float(samples.robustness[0]) == pytest.approx(math.cos(50), abs=5e-6)


@pytest.mark.parametrize("solver", ["rk4", "dopri5"])
def test_a_row_that_escapes_leaves_the_others_alone(solver):
    model = scalar(lambda t, y, a: y * y)
    escape = problem(model, "always[1, 1] (y >= 0)", step=0.05, solver=solver)
    samples = run(simulator(escape), column(0.1, 2.0))
    assert samples.status.tolist() == [Status.OK, Status.DIVERGED]
    assert float(samples.robustness[0]) == pytest.approx(1 / 9)


@pytest.mark.parametrize("solver", ["rk4", "dopri5"])
def test_a_rate_that_is_not_a_number_is_a_divergence(solver):
    model = scalar(lambda t, y, a: (a - 1).sqrt())
    samples = run(simulator(problem(model, solver=solver)), column(0.5, 2.0))
    assert samples.robustness.tolist() == pytest.approx([-math.inf, 7.0])


@pytest.mark.parametrize("solver", ["rk4", "dopri5"])
@pytest.mark.parametrize(("step", "switch"), [(0.5, 1.0), (0.1, 0.3), (0.1, 0.7), (1 / 60, 0.25)])
def test_a_switch_on_a_sample_acts_from_that_sample_on(solver, step, switch):
    model = scalar(lambda t, y, a: t >= switch, start=lambda a: 0.0)
    (trace,) = simulator(problem(model, duration=1.5, step=step, solver=solver)).traces(column(1))
    assert trace.signals["y"][round(switch / step)] == 0
    assert trace.signals["y"][-1] == pytest.approx(1.5 - switch)


def test_an_adaptive_solver_does_not_step_over_a_pulse():
    model = scalar(lambda t, y, a: 10.0 * ((t >= 5) & (t < 5.1)), start=lambda a: 0.0)
    for step in (0.1, 0.25):
        pulse = problem(model, duration=10, step=step, solver="dopri5")
        assert ends(pulse, 1.0) == pytest.approx([1.0], abs=1e-4)


def test_an_adaptive_solver_gives_up_on_chatter(monkeypatch):
    monkeypatch.setattr(adaptive, "MOST_STEPS", 100)
    sliding = problem(scalar(lambda t, y, a: -y.sign()), solver="dopri5")
    with pytest.raises(SimulatorError, match="chatters"):
        ends(sliding, 0.15)


@pytest.mark.parametrize(("duration", "samples"), [(0.14, 15), (0.07, 8), (0.145, 15)])
def test_rounding_neither_adds_nor_drops_a_sample(duration, samples):
    ramp = problem(scalar(lambda t, y, a: 1.0), duration=duration, step=0.01)
    (trace,) = simulator(ramp).traces(column(0.0))
    assert trace.time == [index / 100 for index in range(samples)]
    assert trace.signals["y"] == pytest.approx(trace.time)


def test_a_state_that_no_formula_reads_can_still_diverge():
    model = system(lambda p: {"y": 0.0, "z": p["a"]}, lambda t, x, p: {"y": 0.0, "z": x["z"] ** 2})
    samples = run(simulator(problem(model, step=0.05)), column(0.1, 2.0))
    assert samples.status.tolist() == [Status.OK, Status.DIVERGED]


def test_a_later_update_does_not_hide_a_divergence():
    model = system(
        lambda p: {"y": 0.0, "z": 0.0, "held": 0.0},
        lambda t, x, p: {"y": 0.0, "z": 1 / (p["a"] - 1)},
        update=lambda t, x, p: {"z": 0.0, "held": 1 / (p["a"] - 2 + t)},
        period=0.5,
    )
    samples = run(simulator(problem(model)), column(0.5, 1.0, 2.0))
    assert samples.status.tolist() == [Status.OK, Status.DIVERGED, Status.DIVERGED]


def test_simulation_stops_at_the_formulas_horizon():
    times = []
    model = scalar(lambda t, y, a: times.append(float(t)) or 0.0)
    run(simulator(problem(model, "always[0, 0.5] (y <= 10)", duration=100)), column(1.0))
    assert max(times) == pytest.approx(0.5)
