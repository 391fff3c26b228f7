from functools import partial

import pytest
import torch

from gpverify import Parameter, Problem, System, load_problem
from gpverify.store.fingerprint.description import changes, describe, without_model
from tests.workflows.disc import BOX, write_problem


def changed(tmp_path, name, old, new):
    path = write_problem(tmp_path, more="[search]\nbudget = 50\n")
    with (tmp_path / "model.py").open("a") as file:
        file.write("import helper\nother = lambda point: 1\nthird = lambda point: 2\n")
    (tmp_path / "helper.py").write_text("GAIN = 1\n")
    before = describe(load_problem(path), tmp_path)
    text = (tmp_path / name).read_text()
    assert old in text
    (tmp_path / name).write_bytes(text.replace(old, new).encode())
    return changes(before, describe(load_problem(path), tmp_path))


@pytest.mark.parametrize(
    ("name", "old", "new", "named"),
    [
        ("model.py", "0.77", "0.78", "the file model.py"),
        ("helper.py", "1", "2", "the file helper.py"),
        ("disc.toml", "points = 21", "points = 22", 'the parameter "x"'),
        ("disc.toml", "points = 31", "points = 31, normal = [0, 1]", 'the parameter "y"'),
        ("disc.toml", ":run", ":other", "its model (run, now other)"),
        ("disc.toml", "[model]", "[model]\nstep = 0.1", "its step"),
    ],
)
def test_what_could_change_a_simulation_is_named(tmp_path, name, old, new, named):
    assert changed(tmp_path, name, old, new) == [named]


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("model.py", "\n", "\r\n"),
        ("disc.toml", "\n", "\r\n"),
        ("disc.toml", "[model]", "# a comment\n[model]"),
        ("disc.toml", "budget = 50", "budget = 60\nbatch = 3"),
        ("disc.toml", "low = -1,", "low = -1.0,"),
    ],
)
def test_what_could_not_is_passed_over(tmp_path, name, old, new):
    assert changed(tmp_path, name, old, new) == []


def differ(one, other, folder):
    return bool(changes(*(describe(Problem(model, BOX), folder) for model in (one, other))))


def test_live_models_are_told_apart_by_what_they_hold(tmp_path):
    def enclosing(held):
        return lambda point: held

    def scaled(point, gain):
        return gain

    def network(weight):
        layer = torch.nn.Linear(1, 1, bias=False, dtype=torch.bfloat16)
        torch.nn.init.constant_(layer.weight, weight)
        return enclosing(torch.nn.Sequential(layer))

    def in_a_dict(weight):
        return enclosing({"actor": torch.nn.Parameter(torch.tensor(weight))})

    def through_a_method(weight):
        policy = network(weight)

        class Loop(System):
            def derivative(self, t, x, p):
                return policy(x)

        return Loop()

    def bound(gain):
        return partial(scaled, gain=gain)

    for make in (enclosing, network, in_a_dict, through_a_method, bound):
        assert not differ(make(1.0), make(1.0), tmp_path)
        assert differ(make(1.0), make(2.0), tmp_path)


def test_a_model_may_count_and_log_its_calls(tmp_path):
    count, log = 0, []

    def model(point):
        nonlocal count
        count += 1
        log.append(point)

    before = describe(Problem(model, BOX), tmp_path)
    model({})
    assert changes(before, describe(Problem(model, BOX), tmp_path)) == []


def test_the_grid_is_rebuilt_without_the_model(tmp_path):
    problem = Problem(print, {"a": Parameter(0.1, 0.7, normal=(0.3, 0.1)), "b": (0, 1, 5)})
    assert without_model(describe(problem, tmp_path)).grid.parameters == problem.grid.parameters


def test_a_unit_is_a_change_only_for_an_fmu_which_converts_it(tmp_path):
    (tmp_path / "arm.fmu").write_bytes(b"arm")
    for model, expected in ((tmp_path / "arm.fmu", ['the parameter "angle"']), (None, [])):
        before, now = (
            describe(Problem(model, {"angle": Parameter(0, 3, unit=unit)}), tmp_path / "run")
            for unit in ("deg", "rad")
        )
        assert changes(before, now) == expected
