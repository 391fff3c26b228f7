"""Functions that use scipy, python-control or gymnasium, and that take every kind of parameter."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gpverify import InputError, Parameter, Problem, load_problem
from gpverify.data.samples import Status
from tests.docs.pages import ROOT, blocks
from tests.notifying import texts_into
from tests.simulation.blackbox.running import opened, points, simulate

BOX = {"a": (0, 2)}
TIME = np.linspace(0, 2, 21)


@pytest.mark.parametrize("stamps", [None, TIME, TIME[::20]])
@pytest.mark.parametrize("duration", [None, 2])
def test_a_solution_of_solve_ivp(stamps, duration):
    def model(p):
        return solve_ivp(lambda t, y: [-y[0], p["a"]], (0, 2), [1, 0], t_eval=stamps, rtol=1e-9)

    formulas = {"decays": "always (y[0] > 0)", "rises": "eventually (y[1] > 0)"}
    scores = simulate(Problem(model, BOX, formulas, duration=duration), [1.5]).by_requirement()
    assert [x.item() for x in scores.values()] == pytest.approx([math.exp(-2), 3], abs=1e-5)


@pytest.mark.parametrize("stamps", [None, TIME, TIME[-1:]])
@pytest.mark.parametrize("formula", ["always (y > 0)", "always[0, 0.2] (y > 0)"])
def test_a_failed_solution_never_passes(stamps, formula):
    def model(p):
        return solve_ivp(lambda t, y: y**2, (0, 2), [p["a"]], t_eval=stamps)

    assert simulate(Problem(model, BOX, {"r": formula}), [1.5]).status.item() == Status.DIVERGED


def test_a_solution_must_last_for_the_duration():
    problem = Problem(
        lambda p: solve_ivp(lambda t, y: -y, (0, 2), [1]), BOX, {"r": "always (y > 0)"}, duration=9
    )
    with pytest.raises(InputError, match="duration is 9"):
        simulate(problem, [1])


def test_the_instant_of_a_terminal_event_counts():
    def full(t, y):
        return y[0] - 1.05

    full.terminal, warnings = True, []
    problem = Problem(
        lambda p: solve_ivp(lambda t, y: [p["a"]], (0, 2), [0], t_eval=TIME, events=full),
        BOX,
        {"r": "always (y < 1.02)"},
        duration=2,
    )
    assert simulate(problem, [1], texts_into(warnings)).robustness.item() == pytest.approx(-0.03)
    assert "terminal event" in warnings[0]


def test_responses_of_python_control():
    control = pytest.importorskip("control")

    def step(p):
        return control.step_response(control.tf(p["a"], [1, 1]), TIME)

    def labelled(p):
        system = control.ss(-1, 1, [[p["a"]], [1]], 0, outputs=["speed", "raw"], inputs="push")
        return control.forced_response(system, TIME, np.ones(21), transpose=True)

    for model, signal in [(step, "y"), (step, "y[0]"), (labelled, "speed * push")]:
        problem = Problem(model, BOX, {"r": f"eventually ({signal} > 0)"}, duration=2)
        assert simulate(problem, [2]).robustness.item() == pytest.approx(2 - 2 * math.exp(-2))

    def failed(p):
        system = control.nlsys(lambda t, x, u, params: x**2, states=1, inputs=0)
        return control.input_output_response(system, TIME, 0, [p["a"]], ignore_errors=True)

    problem = Problem(failed, BOX, {"r": "always[0, 0.2] (y > 0)"})
    assert simulate(problem, [1.5]).status.item() == Status.DIVERGED
    several = control.step_response(control.ss(-1, [[1, 2]], 1, 0), TIME)
    with pytest.raises(InputError, match="2 traces"):
        simulate(Problem(lambda p: several, BOX, {"r": "always (y < 9)"}), [1])


def episode(p):
    """Ends with the first sample past 1."""
    angle = p["a"] * np.cosh(TIME) / 2
    last = np.argmax(angle > 1) if angle[-1] > 1 else len(TIME)
    return {"time": TIME[: last + 1], "angle": angle[: last + 1]}


@pytest.mark.parametrize("rows", [[1.5, 1.51, 0.1, 1, 0.2], [0.1, 1.5], [1.5, 1]])
@pytest.mark.parametrize("window", ["", "[0, 2]"])
@pytest.mark.parametrize("duration", [None, 2])
def test_an_episode_that_ends_at_its_violation_is_that_violation(rows, window, duration):
    warnings, formulas = [], {"r": f"always{window} (angle < 1)"}
    samples = simulate(
        Problem(episode, BOX, formulas, duration=duration), rows, texts_into(warnings)
    )
    expected = [1 - episode({"a": a})["angle"][-1] for a in rows]
    assert samples.robustness.tolist() == pytest.approx(expected)
    assert not warnings


@pytest.mark.parametrize(
    "clock",
    [
        {"t": TIME},
        {"Time (ms)": np.arange(21) * 100},
        {"timestamp": 1_700_000_000 * 10**9 + np.arange(21) * 10**8},
        {"time": np.datetime64("2024-03-01") + np.arange(21) * np.timedelta64(100, "ms")},
        {"time": TIME.astype(np.float32)},
    ],
    ids=lambda clock: next(iter(clock)),
)
def test_time_in_its_usual_forms(clock):
    problem = Problem(lambda p: {**clock, "x": TIME}, BOX, {"r": "always[0, 1.5] (x < 1)"})
    assert simulate(problem, [1]).robustness.item() == pytest.approx(-0.5)


def test_a_float32_at_its_limit_is_within_it():
    trace = {"time": TIME, "u": np.minimum(TIME, 0.3).astype(np.float32)}
    problem = Problem(lambda p: trace, BOX, {"r": "always (u <= 0.3)"}, duration=2)
    assert simulate(problem, [1]).robustness.item() > 0


def test_a_success_of_0_is_a_failure():
    trace = {"time": TIME, "x": TIME, "success": 0}
    problem = Problem(lambda p: trace, BOX, {"r": "always (x < 9)"}, duration=2)
    assert simulate(problem, [1]).status.item() == Status.DIVERGED


def test_a_late_start_draws_a_warning():
    warnings, trace = [], {"time": TIME + 5, "x": TIME}
    simulate(
        Problem(lambda p: trace, BOX, {"r": "always[0, 1] (x < 9)"}), [1], texts_into(warnings)
    )
    assert ["starts at 5 s" in warning for warning in warnings] == [True]


def test_the_recipe_for_gymnasium(tmp_path):
    gymnasium = pytest.importorskip("gymnasium")
    for block in blocks(ROOT / "docs" / "simulators.md"):
        if block.file:
            (tmp_path / block.file).write_text(block.text)
    problem, warnings = load_problem(tmp_path / "cartpole.toml"), []

    def survives(damping):
        """By the environment's own verdict, for the pole that it comes with."""
        env = gymnasium.make("CartPole-v1", max_episode_steps=200)
        state, _ = env.reset(seed=0)
        while True:
            state, _, fell, lasted, _ = env.step(int(state[2] + damping * state[3] > 0))
            if fell or lasted:
                return not fell

    samples = simulate(problem, [[0.5, -0.1], [0.5, 0.4]], texts_into(warnings))
    assert samples.ok.all()
    assert (samples.robustness > 0).tolist() == [survives(-0.1), survives(0.4)] == [False, True]
    assert not warnings


def test_a_square_array_draws_a_warning():
    warnings, trace = [], {"time": [0, 2], "y": np.eye(2)}
    problem = Problem(lambda p: trace, BOX, {"r": "always (y[0] < 9)"}, duration=2)
    simulate(problem, [1, 2], texts_into(warnings))
    assert ["transpose" in warning for warning in warnings] == [True]


@pytest.mark.parametrize("timeout", [None, 100])
def test_every_kind_of_parameter_reaches_the_function(timeout):
    def model(p):
        assert (type(p["order"]), type(p["seed"]), p["road"], p["g"]) == (int, int, "wet", 9.81)
        return {"time": TIME, "x": p["order"] * p["wind"](TIME)}

    parameters = {
        "g": 9.81,
        "order": Parameter(1, 5, integer=True),
        "road": Parameter(values=["dry", "wet"]),
        "wind": Parameter(-5, 5, knots=2),
        "seed": Parameter(random=True),
    }
    problem = Problem(model, parameters, {"r": "always (x + wind < g)"}, duration=2)
    with opened(problem, timeout=timeout) as simulator:
        [samples] = simulator.run(points([[3, 1, 0, 2, 7]]))
        [trace] = simulator.kept_traces(samples.points)
    assert samples.robustness.item() == pytest.approx(1.81)
    assert trace.point["road"] == "wet"
    assert trace.signals["wind"] == pytest.approx(TIME)


def test_probes_are_points_of_the_problem():
    seen = []
    parameters = {"a": Parameter(1, 4, integer=True), "b": (0, 4)}
    problem = Problem(
        lambda p: seen.append(p) or {"time": [0, 1], "x": [1, 1]},
        parameters,
        {"r": "always[0, 5] (x > 0)"},
        constraints={"apart": "a - b >= 1"},
    )
    with pytest.raises(InputError, match="needs 5 s"):
        simulate(problem, [[4, 1]])
    assert len(seen) > 2
    assert all(p["a"] - p["b"] >= 1 for p in seen)
