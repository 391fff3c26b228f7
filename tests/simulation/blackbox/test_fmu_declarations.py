"""What an FMU declares is honoured: instances, termination, ranges, types, units and arrays."""

import os

import pytest

from gpverify import InputError, Parameter, Problem
from gpverify.simulation.blackbox import fmu, fmu_runtime
from tests.notifying import texts_into
from tests.simulation.blackbox.fmus import build_tank
from tests.simulation.blackbox.running import opened, points

KINDS = [(version, kind) for version in (2, 3) for kind in ("CoSimulation", "ModelExchange")]
NEWEST = (3, "CoSimulation")


@pytest.fixture(scope="module")
def tanks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tanks")
    return {kind: build_tank(folder, *kind) for kind in KINDS}


def tank(path, parameters, *formulas):
    requirements = {f"r{index}": formula for index, formula in enumerate(formulas)}
    return Problem(path, parameters, requirements, duration=4, step=0.5)


def scores(problem, row, notify=lambda warning: None):
    with opened(problem, notify) as simulator:
        [samples] = simulator.run(points([row]))
    assert samples.ok.all(), samples.messages
    return [score.item() for score in samples.by_requirement().values()]


@pytest.mark.parametrize("version", [2, 3])
def test_one_instance_a_process(tmp_path, version):
    path = build_tank(tmp_path, version, once=True)
    with opened(tank(path, {"inflow": (0, 1)}, "always (instances < 1.5)")) as simulator:
        assert [piece.robustness.item() for piece in simulator.run(points([1] * 3))] == [0.5] * 3


def test_one_instance_a_process_without_fork(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        f"import {fmu_runtime.__name__} as runtime\nruntime.CAN_FORK = False\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(fmu, "CAN_FORK", False)
    problem = tank(build_tank(tmp_path, 2, once=True), {"inflow": (0, 1)}, "always (instances < 2)")
    with opened(problem) as simulator:
        assert [piece.robustness.item() for piece in simulator.run(points([1] * 2))] == [1] * 2


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_an_fmu_that_ends_itself_holds_its_last_values(tanks, kind):
    formulas = ["always (events <= 20)", "always[0, 4] (level < 3)", "eventually (events > 0)"]
    warnings = []
    problem = tank(tanks[kind], {"end": (1, 3), "inflow": 1}, *formulas)
    assert scores(problem, [2], texts_into(warnings)) == pytest.approx([19, 1, 1])
    assert sum("ended a simulation itself" in warning for warning in warnings) == 1


@pytest.mark.parametrize("version", [2, 3])
def test_the_value_just_before_an_event_counts(tanks, version):
    parameters = {"stop": (1, 3), "inflow": 1}
    problem = tank(tanks[version, "ModelExchange"], parameters, "always (level < 2.7)")
    assert scores(problem, [2.9]) == pytest.approx([-0.2])


def test_the_last_part_of_a_step_counts(tanks):
    problem = Problem(
        tanks[3, "ModelExchange"],
        {"inflow": (0, 1)},
        {"r": "always (level < 1)"},
        duration=1.2,
        step=0.5,
    )
    assert scores(problem, [1]) == pytest.approx([-0.2])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"byte": (0, 300, 4)}, "UInt8, so it takes 0 to 255, not 300"),
        ({"byte": -1}, "0 to 255, not -1"),
        ({"byte": (0, 1)}, "whole numbers"),
        ({"mode": (1, 4, 4)}, r"1 \(slow\), 4 \(fast\), not 2"),
        ({"mode": "quick"}, "not 'quick'"),
        ({"label": 3}, "takes text"),
        ({"end": "late"}, "takes numbers"),
        ({"A": (0, 1)}, "array of that name"),
        ({"A[2,0]": (0, 1)}, "no such variable"),
        ({"level": 0, "level_ft": 0}, "sets the same variable"),
        ({"end": Parameter(0, 1, knots=2)}, "only at the start"),
    ],
)
def test_what_a_variable_cannot_hold_is_refused(tanks, parameters, message):
    with pytest.raises(InputError, match=message):
        opened(tank(tanks[NEWEST], {"stop": (1, 2), **parameters}, "always (events < 1)"))


@pytest.mark.parametrize(
    ("version", "parameters", "expected"),
    [
        (2, {"inflow": (0, 3)}, ['"inflow" reaches 3, beyond the max of 2']),
        (3, {"inflow": (-3, 2)}, ['"inflow" reaches -3, beyond the min of -2']),
        (3, {"byte": (0, 200, 3)}, ['"byte" reaches 200, beyond the max of 100']),
        (3, {"inflow": (-2, 2)}, []),
        (2, {"end": (1, 2)}, ['"end" in s, and so does this run: not in min']),
        (2, {"level": Parameter(0, 1, unit="yd")}, ['"level" in m, and so does this run']),
    ],
)
def test_ranges_and_units_draw_warnings(tanks, version, parameters, expected):
    warnings = []
    problem = tank(tanks[version, "CoSimulation"], parameters, "always (events < 1)")
    opened(problem, texts_into(warnings)).close()
    assert len(warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, warnings, strict=True))


def test_a_step_that_misses_the_fmus_own_draws_a_warning(tmp_path):
    path, warnings = build_tank(tmp_path, 3, attributes='fixedInternalStepSize="0.2"'), []
    opened(tank(path, {"inflow": (0, 1)}, "always (level < 1)"), texts_into(warnings)).close()
    assert ["a multiple of 0.2" in warning for warning in warnings] == [True]


def test_display_units_are_converted(tanks):
    parameters = {"end": Parameter(0.01, 1, unit="min"), "inflow": 1 / 3}
    problem = tank(tanks[NEWEST], parameters, "always (level_ft <= 2)", "always (level <= 2)")
    assert scores(problem, [0.05]) == pytest.approx([2 - 1 / 0.3048, 1])


@pytest.mark.parametrize("name", ["A[1,0]", "A[1, 0]", "A[1][0]"])
def test_an_element_of_a_matrix_is_set_and_the_others_are_kept(tanks, name):
    problem = tank(tanks[NEWEST], {name: (0, 9)}, 'always (A[0,1] + 10 * "A[1,0]" > 0)')
    assert scores(problem, [7]) == [72]


@pytest.mark.parametrize("version", [2, 3])
def test_texts_set_strings_and_enumerations(tanks, version):
    parameters = {"label": Parameter(values=["a", "three"]), "mode": "fast"}
    problem = tank(tanks[version, "CoSimulation"], parameters, "always (level > 0)")
    assert scores(problem, [1]) == [5]


@pytest.mark.parametrize(
    ("kind", "name", "hold", "volume"),
    [
        ((2, "ModelExchange"), "inflow", False, 4),
        ((3, "ModelExchange"), "feed[1]", True, 4),
        ((2, "CoSimulation"), "inflow", True, 4),
        ((3, "CoSimulation"), "inflow", False, 3.5),  # held over each communication step
    ],
)
def test_a_signal_drives_an_input(tanks, kind, name, hold, volume):
    parameters = {name: Parameter(0, 2, knots=2, hold=hold)}
    problem = tank(tanks[kind], parameters, "eventually (level > 0)", f"eventually ({name} > 0)")
    with opened(problem) as simulator:
        [samples] = simulator.run(points([[0, 2]]))
        [trace] = simulator.kept_traces(samples.points)
    assert [x.item() for x in samples.by_requirement().values()] == pytest.approx([volume, 2], 1e-3)
    assert (trace.signals[name][0], trace.signals[name][-1]) == (0, 2)
