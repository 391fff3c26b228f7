"""The safe box and the margins, against shapes whose answers are known and against sweeps."""

import itertools
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import gpverify
from gpverify import Parameter
from gpverify.analysis.safe_ranges.safe_box import safe_box
from gpverify.analysis.safe_ranges.stored_box import largest_box
from gpverify.report import palette
from gpverify.report.page_data import levels
from gpverify.space.grid import Grid
from gpverify.workflows.sweep import sweep
from tests.analysis.shapes import SHAPES
from tests.report.known import every_kind
from tests.report.test_figures import colours_at

CPU = torch.device("cpu")


def probes(box, count=20_000):
    """Points in `box` `(d, 2)`: inside it, on its faces and at its corners."""
    generator = np.random.default_rng(1)
    shares = generator.random((count, len(box)))
    snapped = generator.random(shares.shape) < np.linspace(0, 1, count)[:, None]
    return box[:, 0] + np.where(snapped, shares.round(), shares) * np.ptp(box, axis=1)


@pytest.mark.parametrize("dimension", range(1, 7))
@pytest.mark.parametrize("shape", SHAPES)
def test_the_box_of_a_known_map_is_safe_and_nearly_the_best(shape, dimension):
    robustness, best = shape(dimension)

    def slack(points):
        return torch.from_numpy(robustness(points.numpy()))

    result = SimpleNamespace(
        grid=Grid({f"x{index}": Parameter(0, 1) for index in range(dimension)}),
        device=CPU,
        stored=None,
        probability=lambda points: (slack(points) > 0).double(),
    )
    nothing = torch.empty((0, dimension), dtype=torch.float64)
    found, share = safe_box(result, slack, nothing, nothing)
    box = np.array(list(found.values()))
    assert robustness(probes(box)).min() > 0
    assert share == pytest.approx(np.ptp(box, axis=1).prod(), rel=1e-4)
    assert share > 0.85 * best


@pytest.mark.parametrize("shape", [(12,), (7, 6), (5, 4, 4)])
def test_the_stored_box_matches_enumeration(shape):
    generator = np.random.default_rng(0)
    spans = [list(itertools.combinations_with_replacement(range(n), 2)) for n in shape]
    for _ in range(10):
        safe, weights = generator.random(shape) < 0.85, [generator.random(n) + 0.5 for n in shape]
        cell = generator.choice(np.argwhere(safe))

        def size(box, safe=safe, weights=weights, cell=cell):
            inside = safe[tuple(slice(a, b + 1) for a, b in box)].all()
            sums = [own[a : b + 1].sum() for own, (a, b) in zip(weights, box, strict=True)]
            return inside * (box[0][0] <= cell[0] <= box[0][1]) * math.prod(sums)

        best = max(map(size, itertools.product(*spans)))
        found = size(largest_box(safe, weights, {0: cell[0]}))
        assert found >= (0.8 if len(shape) > 2 else 1 - 1e-9) * best


@pytest.mark.parametrize(("name", "points"), [("pendulum", 41), ("mrac", 41)])
def test_an_examples_box_holds_no_point_that_fails_in_a_sweep(name, points, tmp_path):
    problem = gpverify.load_problem(name)
    coarse = {axis.name: (axis.low, axis.high, points) for axis in problem.grid.axes}
    problem = replace(problem, parameters=coarse, budget=100, initial=30, batch=14)
    truth, run = sweep(problem, tmp_path), gpverify.verify(problem)
    for result in (truth, run):
        low, high = torch.tensor(list(result.safe_box.values()), dtype=torch.float64).T
        points = truth.samples.points
        inside = ((points >= low) & (points <= high)).all(1)
        assert (truth.samples.robustness[inside] > 0).all()
        assert result.safe_ranges.share == pytest.approx(inside.double().mean())
    assert (truth.safe_ranges.basis, run.safe_ranges.basis) == ("simulated", "predicted")
    assert 0.8 * truth.safe_ranges.share <= run.safe_ranges.share <= truth.safe_ranges.share


def wedge(nominal):
    def model(p):
        return {"stable": 3 - p["gain"] * p["lag"], "quick": p["gain"] - 0.5}

    parameters = {
        "gain": Parameter(0.1, 100, log=True, nominal=nominal),
        "lag": Parameter(0.5, 2, nominal=1),
    }
    return gpverify.verify(gpverify.Problem(model, parameters), budget=50, initial=20, batch=10)


def test_margins_name_the_nearest_failure_on_each_side():
    result = wedge(2)
    gain, lag = result.margins["gain"], result.margins["lag"]
    assert (gain.below.requirement, gain.above.requirement) == ("quick", "stable")
    assert 1.4 < gain.below.margin <= 1.5
    assert 0.9 < gain.above.margin <= 1
    assert gain.above.failing_point == {"gain": pytest.approx(3, rel=0.02), "lag": 1}
    assert (lag.below.ends_at, lag.below.margin, lag.below.failing_point) == ("range", 0.5, None)
    (low, high), (least, most) = result.safe_box.values()
    assert 0.5 < low < 2 <= high < 3 / most
    assert least < 1 < most
    assert "(stable breaks)" in str(result)


def test_a_failing_nominal_point_has_no_box():
    result = wedge(50)
    assert (result.safe_box, result.margins, result.safe_ranges.nominal) == (None, {}, "failure")
    assert "the nominal point fails" in str(result)


def test_the_box_keeps_clear_of_constraints_and_takes_listed_values_as_a_set():
    _, result = every_kind()
    box = result.safe_box
    assert box["road"][0] == "dry"
    assert "it's ice" not in box["road"]
    assert box["gain"][1] * box["order"][1] <= 50
    assert all(isinstance(end, int) for end in box["order"])
    numbers = {name: ends for name, ends in box.items() if name != "road"}
    points = dict(zip(numbers, probes(np.array(list(numbers.values())), 500).T, strict=True))
    for road in box["road"]:
        assert result.predict(points | {"order": points["order"].round(), "road": [road]})[0].all()
    assert result.margins["road"].others[-1].failing_point["road"] == "it's ice"


def test_the_box_holds_no_point_where_the_simulator_fails():
    def model(p):
        if p["x"] > 0.7:
            raise RuntimeError("no solution")
        return 2 - p["y"]

    problem = gpverify.Problem(model, {"x": (0, 1), "y": (0, 1)})
    result = gpverify.verify(problem, budget=60, initial=30, batch=10)
    assert 0.4 < result.safe_box["x"][1] <= 0.7


def told(parameters, robustness, count):
    verifier = gpverify.Verifier(
        gpverify.Problem(None, parameters), budget=count, initial=count, device="cpu"
    )
    points = verifier.ask()
    verifier.tell(points, robustness(points))
    return verifier.result()


@pytest.mark.parametrize("axis", [(0, 1, 21), (0, 1)])
@pytest.mark.parametrize("count", [17, 18, 30])
def test_with_no_failure_seen_the_box_is_where_the_picture_is_sure(count, axis):
    result = told({"x": axis, "y": axis}, lambda points: 0.3 + points.sum(1), count)
    sure = count >= 18
    assert (result.safe_box == {"x": [0, 1], "y": [0, 1]}) == sure
    assert (levels(result.map.double().numpy()).min() >= 190) == sure
    colour = palette.CLASSES["satisfied" if sure else "uncertain"]
    assert colours_at(result.plot(), [(0.51, 0.51)]) == [colour]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_margin_between_two_grid_points_does_not_reach_the_one_that_fails(sign):
    parameters = {"x": Parameter(-1, 1, 21, nominal=0.46 * sign)}
    margin = told(parameters, lambda points: 0.49 - sign * points[:, 0], 21).margins["x"]
    away, towards = (margin.below, margin.above)[::sign]
    assert (towards.margin, towards.limit) == (0, 0.46 * sign)
    assert towards.failing_point == {"x": 0.5 * sign}
    assert (away.margin, away.limit, away.ends_at) == (1.46, -sign, "range")
