"""A certificate simulates every cell where that is quicker than the GPs."""

import time

import pytest
import torch

from gpverify import Problem, System, load_result, verify
from gpverify.workflows.runs import break_even
from tests.workflows.disc import Counting
from tests.workflows.fixtures import quick_pictures  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_pictures")

GRID = {"x": (-1, 1, 41), "y": (-1, 1, 41)}
SEARCH = {"budget": 40, "initial": 16, "batch": 24, "certify": 0.02}


def two(point):
    return {"left": 0.52 - point["x"], "low": 0.81 - point["y"] - 0.3 * point["x"] ** 2}


@pytest.fixture(autouse=True)
def slow_gps(monkeypatch):
    """They seem to take 3.4 s, which is over 2 ms for each cell that they would save."""
    monkeypatch.setattr(break_even, "_WORTH_SAVING", 0)
    monkeypatch.setattr(break_even, "_entry_seconds", lambda: 1e-5)


def test_a_quick_model_is_swept_and_resumes_so_whatever_its_pace(tmp_path, monkeypatch):
    first, second = Counting(two, stop_at=500), Counting(two)
    constraints = {"cut": "x + y <= 1.51"}
    with pytest.raises(KeyboardInterrupt):
        verify(Problem(first, GRID, constraints=constraints), **SEARCH, out=tmp_path)
    assert not load_result(tmp_path).certificate.met
    monkeypatch.undo()
    problem = Problem(second, GRID, constraints=constraints)
    result, grid = verify(problem, **SEARCH, out=tmp_path), problem.grid
    points = grid.points(grid.unravel(torch.arange(grid.size)))
    points = points[feasible := grid.feasible(points)]
    scores = torch.stack(list(two(dict(zip("xy", points.T, strict=True))).values()), 1)
    assert len(set(first.calls + second.calls)) == len(points)
    for own in (result, load_result(tmp_path)):
        assert (own.certificate.error_bound, own.warnings) == (0, ())
        assert own.simulations < 20
        assert own.map.flatten().isnan().equal(~feasible)
        assert own.map.flatten()[feasible].equal((scores.amin(1) > 0).float())
        torch.testing.assert_close(own.predicted_robustness(points), scores.amin(1))
        assert own.binding(points).equal(scores.argmin(1))
        shares = [entry.satisfied_fraction for entry in own.summary.requirements.values()]
        assert shares == pytest.approx((scores > 0).double().mean(0).tolist())
    assert verify(problem, **SEARCH, out=tmp_path).reused


def test_a_slow_model_keeps_its_search():
    def slow(point):
        time.sleep(0.003)
        return two(point)

    result = verify(Problem(slow, GRID), **SEARCH)
    assert result.simulations == 40
    assert result.certificate.met
    assert result.certificate.simulations < 41 * 41 / 2


def test_a_grid_too_large_to_list_is_swept_too():
    class Decay(System):
        def initial(self, p):
            return {"x": p["start"]}

        def derivative(self, t, x, p):
            return {"x": -p["rate"] * x["x"]}

    ranges = {"start": (0, 1, 1100), "rate": (0, 1, 1000)}
    problem = Problem(Decay(), ranges, {"low": "always (x <= 0.6)"}, duration=0.1, step=0.1)
    result = verify(problem, **SEARCH, device="cpu")
    assert not problem.grid.listable
    assert (result.certificate.error_bound, result.satisfied_fraction) == pytest.approx((0, 0.6))
