"""What a function may return, and what becomes of a function that fails."""

import errno
import math
import sys
import time

import numpy as np
import pytest
import torch

from gpverify import InputError, Problem, SimulatorError
from gpverify.data.samples import OVERALL, Status
from gpverify.stl.clauses import Column
from tests.simulation.blackbox.running import in_order, opened, points, simulate

BOX = {"a": (0, 1)}


@pytest.mark.parametrize(
    ("value", "robustness"),
    [
        (0.25, 0.25),
        (-3, -3),
        (np.float32(0.5), 0.5),
        (np.array([2.0]), 2),
        (torch.tensor(0.5, requires_grad=True), 0.5),
        (True, 1),
        (False, -1),
        (np.False_, -1),
        (torch.tensor(True), 1),
        ({"robustness": 4}, 4),
    ],
)
def test_one_number(value, robustness):
    samples = simulate(Problem(lambda p: value, BOX), [0, 1])
    assert samples.columns == (Column(OVERALL),)
    assert samples.robustness.tolist() == [robustness] * 2


def test_the_point_is_a_fresh_dict_of_floats():
    seen = []

    def model(p):
        seen.append(dict(p))
        return p.pop("a") - p.pop("b")

    samples = simulate(Problem(model, {"a": (0, 1), "b": (0, 1)}), [[1, 0], [0.5, 1]])
    assert seen == [{"a": 1.0, "b": 0.0}, {"a": 0.5, "b": 1.0}]
    assert {type(value) for point in seen for value in point.values()} == {float}
    assert samples.robustness.tolist() == [1, -0.5]


def test_requirements_by_name_in_any_order():
    def model(p):
        scores = [("fast", p["a"]), ("safe", p["a"] < 0.5)]
        return dict(scores if p["a"] < 0.5 else scores[::-1])

    by_name = simulate(Problem(model, BOX), [0.25, 0.75]).by_requirement()
    assert {name: x.tolist() for name, x in by_name.items()} == {
        "fast": [0.25, 0.75],
        "safe": [1, -1],
    }


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, {"r": math.nan}])
@pytest.mark.parametrize("rows", [[0, 1], [1, 0]])
def test_not_finite_is_diverged(bad, rows):
    samples = simulate(Problem(lambda p: bad if p["a"] else {"r": 1}, BOX), rows)
    assert samples.status.tolist() == [Status.DIVERGED if a else Status.OK for a in rows]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, "returned None"),
        ("0.5", "the str"),
        (1j, "the complex"),
        ((1.0, 2.0), "the tuple"),
        (np.zeros(3), r"shape \(3,\)"),
        ({}, "keys"),
        ({1: 2.0}, "keys"),
        ({"tiem": [0, 1], "x": [0, 1]}, 'no "time" .did you mean "tiem"'),
        ({"time": [0, 1], "x": [0, 1]}, "no requirements"),
        ({"a": 1.0}, '"a" names two'),
        ({"status": 1.0}, "column of the results"),
    ],
)
def test_an_unusable_return_is_refused_at_once(value, message):
    calls = []
    with pytest.raises(InputError, match=message):
        simulate(Problem(lambda p: calls.append(p) or value, BOX), np.linspace(0, 1, 50))
    assert len(calls) <= 2


def test_formulas_are_never_ignored():
    with pytest.raises(InputError, match="formulas would be ignored"):
        simulate(Problem(lambda p: 1.0, BOX, {"r": "always (x > 0)"}), [0])


@pytest.mark.parametrize("rows", [[0, 1], [1, 0]])
def test_an_unusable_return_in_one_place_costs_that_point(rows):
    samples = simulate(Problem(lambda p: None if p["a"] == 1 else 1.0, BOX), rows)
    assert samples.status.tolist() == [Status.ERROR if a else Status.OK for a in rows]


def test_a_missing_requirement_costs_that_point():
    samples = simulate(Problem(lambda p: {"u": 1} if p["a"] else {"u": 1, "v": 2}, BOX), [0, 1])
    assert samples.status.tolist() == [Status.OK, Status.ERROR]
    assert "same requirements" in samples.messages[1]


def test_raising_or_exiting_costs_one_point_and_shows_the_line():
    def model(p):
        if p["a"] == 1:
            sys.exit(3)
        return 1 / p["a"]

    samples = simulate(Problem(model, BOX), [0, 0.5, 1])
    assert samples.status.tolist() == [Status.ERROR, Status.OK, Status.ERROR]
    assert "ZeroDivisionError" in samples.messages[0]
    assert 'return 1 / p["a"]' in samples.messages[0]
    assert "sys.exit(3)" in samples.messages[2]


@pytest.mark.parametrize(("count", "pause"), [(20, 0), (1000, 0.002)])
def test_a_point_is_reported_before_the_next_begins(count, pause):
    calls = []
    problem = Problem(lambda p: calls.append(p) or time.sleep(pause) or 1.0, BOX)
    with opened(problem) as simulator:
        pieces = simulator.run(points(np.linspace(0, 1, count)))
        for done in range(1, 6):
            assert (len(next(pieces)), len(calls)) == (1, done)


def test_quick_calls_are_reported_together():
    rows = np.linspace(0, 1, 20_000)
    with opened(Problem(lambda p: 1 / p["a"], BOX)) as simulator:
        pieces = list(simulator.run(points(rows)))
    samples = in_order(pieces, rows)
    assert len(pieces) < 1000
    assert samples.status[0] == Status.ERROR
    assert samples.robustness[1:].tolist() == (1 / rows[1:]).tolist()


def test_an_interrupt_loses_no_finished_point():
    def model(p):
        if p["a"] == 700:
            raise KeyboardInterrupt
        return 1.0

    pieces = []
    with opened(Problem(model, {"a": (0, 999)})) as simulator, pytest.raises(KeyboardInterrupt):
        pieces.extend(simulator.run(points(np.arange(1000))))
    assert sum(map(len, pieces)) == 700


@pytest.mark.parametrize(("model", "message"), [(None, "ask and tell"), (dict, "an instance")])
def test_no_model_to_call(model, message):
    with pytest.raises(InputError, match=message):
        opened(Problem(model, BOX))


def wrapped(error):
    outer = RuntimeError("the solver failed")
    outer.__cause__ = error
    return outer


MACHINE_FAULTS = [
    BrokenPipeError(errno.EPIPE, "Broken pipe"),
    OSError(errno.ENOSPC, "No space left on device"),
    OSError(errno.EMFILE, "Too many open files"),
    MemoryError(),
    wrapped(OSError(errno.ENOSPC, "No space left on device")),
]


@pytest.mark.parametrize("fault", MACHINE_FAULTS, ids=repr)
@pytest.mark.parametrize("working", [0, 2])
def test_a_failing_machine_stops_the_work_and_records_no_error(fault, working):
    calls, pieces = [], []

    def model(p):
        calls.append(p)
        if len(calls) > working:
            raise fault
        return 1.0

    with opened(Problem(model, BOX)) as simulator, pytest.raises(SimulatorError, match="machine"):
        pieces.extend(simulator.run(points(np.linspace(0, 1, 30))))
    assert [piece.status.item() for piece in pieces] == [Status.OK] * working
    assert len(calls) <= working + 2


@pytest.mark.parametrize("rows", [[0, 1, 0.7], [1, 0, 0.7]])
def test_a_point_that_alone_exhausts_memory_is_an_error(rows):
    problem = Problem(lambda p: len(bytes(2**60 if p["a"] == 1 else 1)), BOX)
    samples = simulate(problem, rows)
    assert samples.status.tolist() == [Status.ERROR if a == 1 else Status.OK for a in rows]


def test_a_passing_fault_costs_nothing():
    faults = [ConnectionResetError()]

    def model(p):
        if p["a"] == 0.5 and faults:
            raise faults.pop()
        return p["a"]

    assert simulate(Problem(model, BOX), [0, 0.5, 1]).robustness.tolist() == [0, 0.5, 1]


def test_a_repeated_point_is_simulated_again():
    answers = iter([1.0, 2.0])
    with opened(Problem(lambda p: next(answers), BOX)) as simulator:
        assert [next(simulator.run(points([1]))).robustness.item() for _ in range(2)] == [1, 2]
