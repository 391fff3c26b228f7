"""Delays, noise, input signals and discrete time: on every path, against known answers."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy import stats

from gpverify import InputError, Parameter, Problem, System, load_problem, robustness
from gpverify.simulation.kernel.paths import build_kernel
from gpverify.simulation.ode import rk4
from gpverify.simulation.ode.inputs.noise import threefry
from gpverify.simulation.ode.loop import collect
from tests.simulation.kernel.building import TARGETS, integrator_of, simulate
from tests.simulation.systems import run, simulator, system

PATHS = pytest.mark.parametrize("fused", [False, True])
SEED = Parameter(random=True)


def points(*rows):
    return torch.tensor(rows, dtype=torch.float64)


def signals(problem, *rows, **options):
    traces = simulator(problem, **options).traces(points(*rows))
    return {name: np.array([t.signals[name] for t in traces]) for name in traces[0].signals}


def lagged(formula="always (y <= 9)", lag=(0, 1), duration=3, step=0.01, delays=None):
    model = system(
        lambda p: {"y": 1.0},
        lambda t, x, p: {"y": -p["k"] * x["seen"]},
        delays=delays or {"seen": ("y", "lag")},
    )
    return Problem(model, {"k": (0.5, 5), "lag": lag}, {"r": formula}, duration=duration, step=step)


def method_of_steps(t, k, lag):
    terms = range(int(t / lag) + 2)
    return sum((-k * max(0, t - (n - 1) * lag)) ** n / math.factorial(n) for n in terms)


@PATHS
def test_a_delay_of_any_length_follows_the_method_of_steps(fused):
    rows = [(2.0, 0.5), (2.0, 0.4137), (1.0, 0.07), (1.0, 7.0), (1.0, 0.0), (1.0, 0.004)]
    found, times = signals(lagged(), *rows, fused=fused), np.arange(301) / 100
    for (k, lag), y, seen in zip(rows[:4], found["y"], found["seen"], strict=False):
        np.testing.assert_allclose(y, [method_of_steps(t, k, lag) for t in times], atol=1e-4)
        np.testing.assert_allclose(seen, np.interp(times - lag, times, y), atol=1e-12)
    np.testing.assert_allclose(found["y"][4], np.exp(-times), atol=1e-9)
    assert math.log(found["y"][5, 200] / found["y"][5, 300]) == pytest.approx(1.00402, abs=1e-4)


def test_stability_ends_where_gain_times_lag_is_half_of_pi():
    ours = simulator(lagged("always[280, 300] (abs(y) <= 1)", duration=300, step=0.02), fused=True)
    rows = [
        (share * math.pi / 2 / lag, lag) for lag in (0.33, 0.5, 0.97) for share in (0.995, 1.005)
    ]
    assert (run(ours, points(*rows)).robustness > 0).tolist() == [True, False] * 3


@PATHS
def test_a_delayed_command_is_held_and_acts_from_within_a_step(fused):
    model = system(
        lambda p: {"y": 0.0, "u": 0.0},
        lambda t, x, p: {"y": x["applied"]},
        update=lambda t, x, p: {"u": 1.0 * (t >= 0.2)},
        delays={"applied": ("u", "lag")},
        period=0.2,
    )
    subject = Problem(model, {"lag": (0, 1)}, {"r": "y <= 1"}, duration=1, step=0.1)
    found = signals(subject, [0.0], [0.3], [0.33], fused=fused)
    assert found["y"][:, -1] == pytest.approx([0.8, 0.5, 0.47])
    assert found["applied"].tolist() == [[0] * zeros + [1] * (11 - zeros) for zeros in (2, 5, 6)]


def test_gradients_pass_through_a_delay_and_its_lag():
    at = points((2.0, 0.4137), (1.0, 0.013)).requires_grad_()
    subject = lagged("always[1, 1] (y >= 0)", duration=1, step=0.05)
    assert torch.autograd.gradcheck(lambda rows: robustness(subject, rows), at, fast_mode=True)


def noisy(step, noise=None, formula="always[6, 6] (y >= 0)"):
    model = system(
        lambda p: {"y": 0.0},
        lambda t, x, p: {"y": -p["a"] * x["y"] + 0.5 * x["w"]},
        noise=noise or {"w": "white"},
    )
    return Problem(model, {"a": (1, 2), "seed": SEED}, {"r": formula}, duration=6, step=step)


@pytest.mark.parametrize("step", [0.05, 0.01])
def test_white_noise_gives_the_textbook_variance_at_any_step(step):
    rows = points(*[(2.0, seed) for seed in range(20_000)])
    ends = run(simulator(noisy(step), fused=True), rows).robustness
    assert float(ends.var()) == pytest.approx(0.5**2 / (2 * 2), rel=0.03)  # 3 standard errors


def test_the_generator_gives_the_published_words():
    """The known-answer tests of Random123."""
    for key, counter, words in [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ]:
        found = threefry(torch.tensor(key[0]), key[1], *map(torch.tensor, counter))
        assert tuple(map(int, found)) == words


def test_draws_have_their_distributions_and_are_independent():
    noise = {"w": "white", "e": ("normal", 2), "d": "uniform"}
    found = signals(noisy(0.01, noise), *[(1.0, seed) for seed in range(8)], fused=True)
    draws = [found["w"] * 0.1, found["e[0]"], found["e[1]"], stats.norm.ppf(found["d"])]
    assert all(stats.kstest(values.ravel(), "norm").pvalue > 1e-3 for values in draws)
    rows = [values[:-1, :-1] for values in draws] + [draws[0][1:, :-1], draws[0][:-1, 1:]]
    correlations = np.corrcoef([row.ravel() for row in rows]) - np.eye(6)
    assert abs(correlations).max() < 4 / math.sqrt(rows[0].size)
    alone = signals(noisy(0.01), (1.0, 3), fused=True)
    assert np.array_equal(alone["y"][0], found["y"][3])


class Everything(System):
    period = 0.1
    delays = {"old": ("v", "lag"), "sent": ("u", 0.125), "was": ("y", 0.05)}  # noqa: RUF012
    noise = {"gust": ("white", 2), "error": "normal", "luck": "uniform"}  # noqa: RUF012

    def initial(self, p):
        return {"u": 0.0, "v": [1.0, p["wind"]], "y": 0.0}

    def derivative(self, t, x, p):
        return {"v": 0.1 * x["gust"] - x["old"], "y": x["sent"] + p["wind"] * p["gear"]}

    def update(self, t, x, p):
        measured = x["old"][:, 0] + 0.1 * x["error"] - x["was"]
        return {"u": torch.where(x["luck"] < 0.3, x["u"], measured)}


def everything(solver="rk4"):
    box = {"lag": (0, 0.4), "wind": Parameter(-1, 1, knots=3), "seed": SEED}
    box["gear"] = Parameter(1, 2, knots=4, hold=True)
    formula = {"r": "always (y + wind <= 9)"}
    return Problem(Everything(), box, formula, duration=1.2, step=0.05, solver=solver)


@pytest.mark.parametrize(
    ("solver", "dtype", "slack"),
    [("rk4", torch.float64, 1e-13), ("dopri5", torch.float64, 1e-5), ("rk4", torch.float32, 1e-5)],
)
def test_every_path_gives_the_same_run_of_a_seed(solver, dtype, slack):
    reference, integrator = (
        integrator_of(everything(solver)),
        integrator_of(everything(solver), dtype),
    )
    rows = reference.probe(5)
    expected, _ = simulate(reference, rows)
    for target in TARGETS:
        with torch.no_grad():
            kernel = build_kernel(integrator, target)
        found, _ = simulate(integrator, rows, kernel)
        torch.testing.assert_close(found, expected, atol=slack, rtol=slack, check_dtype=False)
        again, _ = simulate(integrator, rows[3:4], kernel)
        assert all(again[name].equal(found[name][:, 3:4]) for name in found)


def test_the_gpus_eager_loop_and_a_halved_step_meet_the_same_noise():
    integrator = integrator_of(everything())
    adapter, clock, rows = integrator.adapter, integrator.clock, integrator.probe(5)
    with torch.no_grad():
        expected, _ = integrator.simulate(rows, clock, ["y", "gust[1]", "error"])
        samples = rk4.integrate(adapter, integrator.named(rows), clock, rk4.plain_step(adapter))
        torch.testing.assert_close(collect(samples, 25, [("y", None)])[0][0], expected["y"])
        for loop in (None, build_kernel(integrator)):
            halved, _ = integrator.simulate(rows, replace(clock, split=2), list(expected), loop)
            torch.testing.assert_close(halved, expected, atol=5e-3, rtol=0)
    assert all(
        a.equal(b) for a, b in zip(expected["error"][::2], expected["error"][1::2], strict=False)
    )


@PATHS
@pytest.mark.parametrize("hold", [False, True])
def test_an_input_signal_is_read_at_the_present_time(hold, fused):
    model = system(lambda p: {"y": 0.0}, lambda t, x, p: {"y": p["u"]})
    box, knots = {"u": Parameter(-5, 5, knots=3, hold=hold)}, (1.0, -2.0, 4.0)
    duration = 0.9 if hold else 0.6
    subject = Problem(model, box, {"r": "always (u >= -3)"}, duration=duration, step=0.1)
    found = signals(subject, knots, fused=fused)
    expected = [1] * 3 + [-2] * 3 + [4] * 4 if hold else [1, 0, -1, -2, 0, 2, 4]
    assert found["u"][0] == pytest.approx(expected)
    area = 0.3 * (sum(knots) if hold else sum((a + b) / 2 for a, b in pairwise(knots)))
    assert found["y"][0, -1] == pytest.approx(area)
    assert run(simulator(subject, fused=fused), points(knots)).robustness.item() == pytest.approx(1)
    row = points(knots).requires_grad_()
    robustness(subject, row).backward()
    assert row.grad[0].tolist() == pytest.approx([0, 1, 0])


class Discrete(System):
    """x[k+1] = a x[k] + t[k], and z[k+1] = x[k-1]."""

    delays = {"before": ("x", 2)}  # noqa: RUF012

    def initial(self, p):
        return {"x": 1.0, "z": 0.0}

    def update(self, t, x, p):
        return {"x": p["a"] * x["x"] + t, "z": x["before"] / (t < 6)}


@PATHS
@pytest.mark.parametrize(("period", "step"), [(None, 2), (2, 1)])
def test_in_discrete_time_sample_0_is_the_initial_state(period, step, fused):
    model = Discrete()
    model.period = period
    subject = Problem(model, {"a": (0, 4)}, {"r": "always (x >= 0)"}, duration=6, step=step)
    found = signals(subject, [3.0], fused=fused)
    assert found["x"][0].tolist() == np.repeat([1, 3, 11, 37], 2 // step)[: 6 // step + 1].tolist()
    assert found["z"][0, :: 2 // step].tolist() == [0, 1, 1, 3]
    assert run(simulator(subject, fused=fused), points([3.0])).robustness.item() == 1


def test_an_empty_derivative_gets_a_warning():
    model = system(
        lambda p: {"y": 1.0}, lambda t, x, p: {}, update=lambda t, x, p: {"y": 0.0}, period=1
    )
    simulator(Problem(model, {"a": (0, 1)}, {"r": "y <= 1"}, duration=2, step=1), notes := [])
    (note,) = notes
    assert "delete derivative" in note


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda: lagged(lag=(-0.1, 1)), r'"seen" can be -0.1 s'),
        (lambda: lagged(lag=-2), "can be -2 s"),
        (lambda: lagged(delays={"seen": ("y", -1)}), "can be -1 s"),
        (lambda: lagged(delays={"seen": ("y", "lagg")}), 'did you mean "lag"'),
        (lambda: lagged(delays={"seen": ("yy", 1)}), 'no state.*did you mean "y"'),
        (lambda: lagged(delays={"seen": "y"}), "a state and a lag"),
        (lambda: lagged(delays={"y": ("y", 1)}), "rename one"),
        (lambda: noisy(0.1, {"w": "whit"}), 'did you mean "white"'),
        (lambda: noisy(0.1, {"w": ("white", 0)}), "at least 1"),
        (lambda: replace(noisy(0.1), parameters={"a": (1, 2)}), "needs a seed"),
    ],
)
def test_a_wrong_declaration_is_refused_before_anything_is_simulated(problem, message):
    with pytest.raises(InputError, match=message):
        simulator(problem())


def test_a_negative_lag_outside_the_ranges_is_refused():
    with pytest.raises(InputError, match=r"can be -0\.5 s"):
        robustness(lagged(), [[1.0, -0.5]])


def test_a_model_may_have_other_uses_for_those_names():
    model = system(lambda p: {"y": 1.0}, lambda t, x, p: {"y": 0.0}, noise={"sd": 1}, delays=[1])
    subject = Problem(model, {"a": (0, 1)}, {"r": "y <= 3"}, duration=1, step=1)
    assert robustness(subject, [[0.5]]).item() == 2


def test_the_remote_example_passes_as_often_as_its_variance_says():
    ours = simulator(load_problem("remote"), fused=True)
    for gain, lag in [(0.4, 0.1), (2.0, 0.6), (3.3, 0.413)]:
        variance = 0.25 * (1 + math.sin(gain * lag)) / (2 * gain * math.cos(gain * lag))
        passed = run(ours, points(*[(gain, lag, seed) for seed in range(10_000)])).robustness > 0
        chance = math.erf((2 * variance) ** -0.5)
        assert float(passed.double().mean()) == pytest.approx(chance, abs=0.01)
