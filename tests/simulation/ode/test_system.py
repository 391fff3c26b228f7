"""What a `System` may be, and the message for each way to get one wrong."""

import copy
import inspect
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from gpverify import InputError, Parameter, Problem, SimulatorError, System, robustness
from gpverify.simulation.tracebacks import user_error
from tests.simulation.systems import (
    Steered,
    column,
    ends,
    problem,
    run,
    scalar,
    simulator,
    spaced,
    system,
)


def start(p):
    return {"y": p["a"], "v": [0.0, 0.0]}


def still(t, x, p):
    return {"y": 0.0, "v": 0.0}


def rates(**values):
    return system(start, lambda t, x, p: still(t, x, p) | {k: f(x) for k, f in values.items()})


MISTAKES = [
    (System(), 'no method "initial"'),
    (Steered, r"give an instance, Steered\(\)"),
    (system(start, lambda t, x: {}), r"def derivative\(self, t, x, p\)"),
    (system(lambda p: {}, still), "returns no states"),
    (system(lambda p: {"y": math.nan}, still), '"y" is not finite'),
    (system(lambda p: {"y": "1"}, still), '"y" must be a real tensor'),
    (system(lambda p: {"y": p["A"]}, still), r'unknown parameter "A" \(did you mean "a"'),
    (system(lambda p: {"y": torch.stack([p["a"], p["a"]])}, still), r"\(2, 7\).*\(7, 2\)"),
    (system(start, lambda t, x, p: None), "must return a dict of values by name, not None"),
    (system(start, lambda t, x, p: {"y": 0.0}), 'leaves out the state "v"'),
    (rates(yy=lambda x: 0.0), r'unknown state "yy" \(did you mean "y"'),
    (rates(y=lambda x: x["vv"]), r'(?s)unknown state "vv" \(did you mean "v".*x\["vv"\]'),
    (rates(v=lambda x: x["y"][:, None]), r"shape \(7, 1\).*shape \(7, 2\)"),
    (rates(v=lambda x: x["y"]), r"shape \(7,\).*shape \(7, 2\)"),
    (rates(y=lambda x: x["y"][:, None]), r"shape \(7, 1\).*shape \(7,\).*squeeze"),
    (rates(y=lambda x: x["y"][:, None] + x["y"]), r"shape \(7, 7\)"),
    (rates(y=lambda x: x["v"].norm()), "mix the batch's rows"),
    (rates(y=lambda x: torch.randn_like(x["y"])), "random numbers"),
    (system(start, still, update=lambda t, x, p: {"y": 0.0}), "set period"),
    (system(start, still, update=lambda t, x, p: {"y": 0.0}, period=0.25), "multiple of step"),
    (system(start, still, update=lambda t, x, p: {"y": 0.0}, period=0.01), "set step to 0.01"),
    (system(start, still, update=lambda t, x, p: {"w": 0.0}, period=0.1), 'unknown state "w"'),
    (system(start, still, outputs=lambda t, x, p: {"y": x["y"]}), "already a state"),
    (system(lambda p: {"yy": 0.0}, lambda t, x, p: {"yy": 0.0}), 'unknown signal "y"'),
]


@pytest.mark.parametrize(("model", "message"), MISTAKES, ids=range(len(MISTAKES)))
def test_mistakes_are_named_before_anything_is_simulated(model, message):
    state = torch.get_rng_state()
    with pytest.raises(InputError, match=message):
        simulator(problem(model))
    assert torch.equal(torch.get_rng_state(), state)


def test_a_system_needs_times_and_requirements():
    with pytest.raises(InputError, match="duration and a step"):
        simulator(Problem(Steered(), {"a": (0, 1)}, {"holds": "y > 0"}))
    with pytest.raises(InputError, match="requirements"):
        simulator(Problem(Steered(), {"a": (0, 1)}, duration=1, step=0.1))


def test_an_exception_shows_the_users_line_and_not_torchs():
    layer = nn.Linear(3, 1)

    def rate(t, y, a):
        return layer(y[:, None])  # too few inputs

    with pytest.raises(SimulatorError) as caught:
        simulator(problem(scalar(rate)))
    line = inspect.getsourcelines(rate)[1] + 1
    assert f"{__file__}, line {line}, in rate\n    return layer(y[:, None])" in str(caught.value)
    assert str(caught.value).startswith("Model.derivative raised RuntimeError: ")


def test_an_exception_late_in_a_run_shows_the_users_line():
    late = simulator(problem(scalar(lambda t, y, a: 1 / (0 if t > 0.5 else 1))))
    with pytest.raises(SimulatorError, match=r"(?s)ZeroDivisionError.*0 if t > 0.5"):
        run(late, column(1.0))


@pytest.mark.parametrize(
    ("rate", "advice"),
    [(lambda t, y, a: 1 if y > 0 else 0, "torch.where"), (lambda t, y, a: math.sin(y), "of math")],
)
def test_code_for_one_point_gets_advice(rate, advice):
    with pytest.raises(SimulatorError, match=advice):
        simulator(problem(scalar(rate)))


def test_a_syntax_error_shows_its_own_line():
    with pytest.raises(SyntaxError) as caught:
        compile("a = 1\nb = = 2\n", "model.py", "exec")
    assert user_error(caught.value).endswith("\n  model.py, line 2\n    b = = 2")


@pytest.mark.parametrize("size", [2, 7, 11, 32])
@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_a_constant_vector_is_one_even_if_it_is_as_long_as_the_batch(size, kind):
    values = [float(index) for index in range(size)]
    model = system(lambda p: {"v": kind(values)}, lambda t, x, p: {"v": kind(values)})
    samples = run(simulator(problem(model, "always (v[1] <= 10)")), spaced(size))
    assert samples.robustness.tolist() == pytest.approx([8.0] * size)


def test_a_state_may_be_a_matrix():
    model = system(
        lambda p: {"m": p["a"][:, None, None] * torch.tensor([[1.0, 2.0], [3.0, 4.0]])},
        lambda t, x, p: {"m": -x["m"]},
        outputs=lambda t, x, p: {"y": x["m"][:, 0, 1]},
    )
    for signal in ("y", "m[1]"):
        assert ends(problem(model), 2.0, signal=signal) == pytest.approx([4 / math.e], abs=1e-5)


def test_writing_into_an_argument_does_not_reach_the_solver():
    def rate(t, y, a):
        y *= -1
        return y

    assert ends(problem(scalar(rate)), 1.0) == pytest.approx([1 / math.e], abs=1e-6)


def test_a_numpy_model_runs():
    model = scalar(lambda t, y, a: -np.abs(y.numpy()))
    assert ends(problem(model), 1.0) == pytest.approx([1 / math.e], abs=1e-6)


@pytest.mark.parametrize("calls_super", [False, True])
def test_super_init_may_come_late_or_never(calls_super):
    class Forgetful(System):
        def __init__(self):
            self.layer = nn.Linear(1, 1)
            if calls_super:
                super().__init__()

    assert len(list(Forgetful().parameters())) == 2


def test_the_manuals_example_runs(capsys):
    page = (Path(__file__).parents[3] / "docs" / "systems.md").read_text(encoding="utf-8")
    exec(page.split("```python")[1].split("```")[0], {})
    near, far = map(float, re.findall(r"-?\d\.\d+", capsys.readouterr().out))
    assert near > 0 > far


def test_a_system_can_be_copied_and_pickled():
    model = Steered()
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert ends(problem(other), 1.0) == ends(problem(model), 1.0)


def on_a_road(rate, values=("dry", "ice")):
    model = system(lambda p: {"y": 1.0}, lambda t, x, p: {"y": rate(p["road"]) * x["y"]})
    parameters = {"road": Parameter(values=values), "wind": Parameter(0, 1, knots=2)}
    return Problem(model, parameters, {"r": "always (y + wind < 9)"}, duration=1, step=0.1)


@pytest.mark.parametrize(
    "rate",
    [
        lambda road: 1 if road == "ice" else -1,
        lambda road: 1 - 2 * (road != "ice"),
        lambda road: 1 if road.long() in ("ice", "snow") else -1,
    ],
)
def test_comparing_a_parameter_with_a_listed_text_is_refused(rate):
    with pytest.raises(InputError, match=re.escape('torch.where(p["road"] == 1, ...) for "ice"')):
        simulator(on_a_road(rate))


def test_robustness_takes_listed_texts_and_whole_signals_by_name():
    subject = on_a_road(lambda road: torch.where(road == 1, 1.0, -1.0))
    wind = torch.tensor([[0, 0], [0, 0.5]], requires_grad=True)
    found = robustness(subject, {"road": ["dry", "ice"], "wind": wind})
    assert found.tolist() == pytest.approx([8, 8.5 - math.e], abs=1e-4)
    found[1].backward()
    assert wind.grad[1].tolist() == pytest.approx([0, -1])


def test_numbers_that_are_listed_among_texts_warn_that_they_become_positions():
    notes = []
    simulator(on_a_road(lambda road: -road, values=(0.1, 0.5, "off")), notes)
    assert len(notes) == 1
    assert "as their positions" in notes[0]
