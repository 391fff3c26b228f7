"""Certificates, estimates and audits through `verify` and the command line."""

import json
import math
import os

import pytest
import torch

from gpverify import InputError, Parameter, Problem, load_result, verify
from gpverify.numerics import stream
from tests.workflows.disc import Counting, calls, cli, cli_json, write_problem
from tests.workflows.fixtures import quick_pictures  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_pictures")

CPU = torch.device("cpu")
SEARCH = {"budget": 24, "initial": 16, "batch": 8, "method": "random"}
FLAGS = ("--budget", 24, "--initial", 16, "--batch", 8, "--method", "random")
GRID = {"x": (-1, 1, 101), "y": (-1, 1, 101)}
RANGES = {"x": (-1, 1), "y": (-1, 1)}
LINES = {"x": (-1, 1), "y": (-1, 1, 11)}
# Drawn between the cells as `RANGES` are, and with a map that is quick to correct.
SPREAD = {"x": Parameter(-1, 1, 31, normal=(0, 0.6)), "y": Parameter(-1, 1, 31, normal=(0, 0.6))}


def holed(point):
    """A disc with a hole of 0.5 % of the box, of which nothing outside it gives a hint."""
    if math.hypot(point["x"] - 0.21, point["y"] + 0.13) < 0.08:
        return -0.01
    return 0.77 - math.hypot(point["x"], point["y"])


def truth(problem, points, model=holed):
    def passes(row):
        try:
            return model(problem.grid.values(row)) > 0
        except ArithmeticError:
            return False

    return torch.tensor([passes(row) for row in points.tolist()])


def cells(grid):
    return grid.points(grid.unravel(torch.arange(grid.size)))


def error_of(result, problem, model=holed, count=5000):
    points = problem.grid.random_points(count, stream(1, "oracle", 0, CPU))
    return (result.predict(points).satisfied != truth(problem, points, model)).double().mean()


def test_a_hidden_island_is_found_and_no_cell_is_simulated_twice(tmp_path):
    model = Counting(holed)
    problem = Problem(model, GRID)
    plain = verify(problem, **SEARCH, out=tmp_path)
    assert plain.predict([0.2, -0.12]).satisfied.item()
    searched = len(model.calls)
    result = verify(problem, certify=1e-3, out=tmp_path)
    certificate, points = result.certificate, cells(problem.grid)
    fresh = model.calls[searched:]
    assert certificate.met
    assert certificate.simulations == len(fresh) == len(set(fresh) - set(model.calls[:searched]))
    assert result.simulations == 24
    assert result.blind_spot <= certificate.error_bound <= 1e-3 < plain.blind_spot
    right = truth(problem, points)
    for own in (result, load_result(tmp_path)):
        assert own.certificate == certificate
        assert own.predict(points).satisfied.equal(right)
        assert (own.map.flatten() > 0.5).equal(right)
        assert own.satisfied_fraction == pytest.approx(right.double().mean())
        assert not own.predict([0.205, -0.125]).satisfied.item()  # between the cells too
        assert any(example.robustness == -0.01 for example in own.counterexamples)
        assert own.counterexample_count == len(own.counterexamples)
    assert any("does not calibrate" in warning for warning in plain.warnings)
    assert not result.warnings
    assert verify(problem, certify=1e-3, out=tmp_path).reused
    assert len(model.calls) == searched + len(fresh)


@pytest.mark.parametrize("parameters", [GRID, LINES], ids=["grid", "continuous"])
def test_a_map_without_failures_costs_one_test(parameters):
    result = verify(Problem(lambda point: 2 + point["x"], parameters), **SEARCH, certify=1e-2)
    assert result.certificate.simulations <= result.certificate.draws == 437
    assert result.failure_interval == pytest.approx((0, 0.01), abs=5e-4)


def test_a_target_below_one_cell_costs_exactly_a_sweep():
    problem = Problem(holed, {"x": (-1, 1, 21), "y": (-1, 1, 21)}, constraints={"c": "x <= y"})
    result = verify(problem, **SEARCH, certify=1e-9)
    assert (result.certificate.error_bound, result.blind_spot) == (0, 0)
    assert len(result.all_samples) == 21 * 22 // 2
    assert problem.grid.feasible(result.all_samples.points).all()


@pytest.mark.parametrize(
    "parameters",
    [
        LINES,
        {"x": (-1, 1, 100_001), "y": (-1, 1, 100_001)},
    ],
    ids=["continuous", "huge"],
)
def test_local_corrections_meet_the_bound_and_survive_storage(parameters, tmp_path):
    problem = Problem(holed, parameters, constraints={"cut": "x + y <= 1"})
    result = verify(problem, **SEARCH, certify=2e-2, out=tmp_path)
    assert result.certificate.met
    assert error_of(result, problem) <= result.certificate.error_bound
    assert problem.grid.feasible(result.all_samples.points).all()
    points = problem.grid.random_points(2000, stream(2, "oracle", 0, CPU))
    assert load_result(tmp_path).predict(points).satisfied.equal(result.predict(points).satisfied)
    if result.map is not None:
        mapped = result.predict(cells(problem.grid)).satisfied
        assert (result.map.flatten() > 0.5).equal(mapped)


@pytest.mark.parametrize("parameters", [GRID, SPREAD], ids=["grid", "continuous"])
def test_an_interrupted_run_loses_nothing_and_ends_as_an_unbroken_one(parameters, tmp_path):
    options = {"budget": 24, "initial": 12, "batch": None, "method": "random"}
    options |= {"certify": 2e-2, "estimate": 300}
    unbroken = Counting(holed)
    expected = verify(Problem(unbroken, parameters), **options)
    made, total = [], len(unbroken.calls)
    for count in (60, total // 3, total // 2):
        model = Counting(holed, stop_at=count)
        with pytest.raises(KeyboardInterrupt):
            verify(Problem(model, parameters), **options, out=tmp_path)
        made += model.calls
    assert any("unfinished" in warning for warning in load_result(tmp_path).warnings)
    model = Counting(holed)
    result = verify(Problem(model, parameters), **options, out=tmp_path)
    assert (result.certificate, result.estimate) == (expected.certificate, expected.estimate)
    assert sorted(made + model.calls) == sorted(unbroken.calls)


def test_the_risk_stays_spent_over_a_raised_cap_a_tighter_target_and_a_new_map(tmp_path):
    problem = Problem(holed, SPREAD)
    capped = verify(problem, **SEARCH, certify=2e-2, certify_budget=150, out=tmp_path)
    assert not capped.certificate.met
    assert capped.certificate.simulations == 150
    assert error_of(capped, problem) <= capped.certificate.error_bound < 0.2
    assert any("--certify-budget" in warning for warning in capped.warnings)
    met = verify(problem, certify_budget=10**5, out=tmp_path).certificate
    tighter = verify(problem, certify=1e-2, out=tmp_path).certificate
    renewed = verify(problem, budget=32, out=tmp_path).certificate
    assert met.met
    assert max(tighter.error_bound, renewed.error_bound) <= 1e-2
    assert capped.certificate.tests <= met.tests <= tighter.tests < renewed.tests


def crashing(point):
    if point["x"] > 0.3 and point["y"] > 0.3:
        raise ArithmeticError("no solution")
    return 0.77 - math.hypot(point["x"], point["y"])


def test_an_error_is_never_satisfied():
    problem = Problem(crashing, {"x": (-1, 1, 41), "y": (-1, 1, 41)})
    result, points = verify(problem, **SEARCH, certify=2e-3), cells(problem.grid)
    assert result.certificate.met
    assert result.certificate.errors
    assert result.predict(points).satisfied.equal(truth(problem, points, crashing))
    assert result.unknown([0.35, 0.35]).item()
    assert any("no solution" in warning for warning in result.warnings)


def flaky(point):
    if os.environ.get("BUSY") and (1e4 * (point["x"] + 2.17 * point["y"])) % 97 < 2:
        raise RuntimeError("the licence server is busy")
    return holed(point)


@pytest.mark.parametrize("parameters", [GRID, SPREAD], ids=["grid", "continuous"])
def test_retried_errors_are_replaced_and_the_map_is_tested_again(parameters, tmp_path, monkeypatch):
    problem = Problem(flaky, parameters)
    verify(problem, **SEARCH, out=tmp_path)
    monkeypatch.setenv("BUSY", "1")
    first = verify(problem, certify=2e-2, certify_budget=600, out=tmp_path).certificate
    assert first.errors
    monkeypatch.delenv("BUSY")
    result = verify(problem, certify=2e-2, retry_errors=True, out=tmp_path)
    for own in (result, load_result(tmp_path)):
        assert (own.certificate.met, own.certificate.errors) == (True, 0)
        assert own.certificate.tests > first.tests
        assert own.all_samples.ok.all()
        assert error_of(own, problem) <= own.certificate.error_bound


def test_errors_after_the_search_alone_are_retried(tmp_path, monkeypatch):
    problem = Problem(flaky, GRID)
    verify(problem, **SEARCH, out=tmp_path)
    monkeypatch.setenv("BUSY", "1")
    assert verify(problem, estimate=300, out=tmp_path).summary.errors
    monkeypatch.delenv("BUSY")
    assert verify(problem, retry_errors=True, out=tmp_path).summary.errors == 0


def test_a_random_model_is_not_certified():
    with pytest.raises(InputError, match="makes the model random"):
        verify(Problem(holed, RANGES | {"seed": Parameter(random=True)}), certify=0.01)
    noise = iter(range(10**6))
    result = verify(Problem(lambda p: holed(p) + next(noise) % 7 / 9, GRID), **SEARCH, certify=0.01)
    assert (result.certificate.met, result.certificate.simulations) == (False, 0)
    assert any("Nothing was certified" in warning for warning in result.warnings)


def test_an_estimate_and_an_audit_need_no_folder():
    normal = Parameter(-8, 8, 21, normal=(0, 1))
    problem = Problem(lambda p: 4.5 - (p["a"] + p["b"]) / 2**0.5, {"a": normal, "b": normal})
    result = verify(problem, budget=24, batch=12, estimate=3000, audit=500)
    low, high = result.estimate.failure_interval
    assert low <= math.erfc(4.5 / 2**0.5) / 2 <= high < 1.5 * low
    assert result.counterexample_count >= result.estimate.failures > 100
    assert result.audit.samples == 500
    assert result.blind_spot < 1 - 0.05 ** (1 / 500) < result.summary.blind_spot
    assert 0 < result.provenance.simulation_seconds < 1


def test_the_command_line_gates_on_the_certificate_and_the_estimate(tmp_path):
    path, out = write_problem(tmp_path / "problem"), tmp_path / "run"
    run = ("run", path, "--out", out, *FLAGS)
    assert "--certify E" in cli(*run, "--certify-budget", 5, status=2).stderr
    estimated = cli_json(*run, "--estimate", 500, "--require", 0.1)
    assert estimated["gate"]["assured"] == 1 - estimated["estimate"]["failure_interval"][1]
    unmet = cli_json(*run, "--certify", 1e-4, "--certify-budget", 10, status=1)
    assert (unmet["certificate"]["met"], unmet["certificate"]["simulations"]) == (False, 10)
    answer = cli_json(*run, "--certify", 1e-4, "--require", 0.4)
    exact = cli_json("sweep", path, "--out", tmp_path / "sweep")["satisfied_fraction"]
    assert answer["certificate"]["met"]
    assert answer["gate"]["assured"] == pytest.approx(exact)
    assert (answer["simulations"], answer["blind_spot"]) == (24, 0)
    assert len(calls(path.parent)) <= 2 * 21 * 31 + 24
    assert cli_json("audit", out, "--samples", 50)["wrong"] == 0
    (out / "result.json").write_text("{")
    again = cli_json("report", out)
    assert (again["certificate"], again["estimate"]) == (answer["certificate"], answer["estimate"])
    assert json.loads((out / "run.json").read_text())["bulk"]["target"] == 1e-4
