"""A model that gives two answers at one point is found out, within the budget."""

import numpy as np
import pytest

from gpverify import Problem, load_result, verify
from tests.workflows.disc import BOX, SIZES, Counting, rows

pytestmark = pytest.mark.usefixtures("quick_pictures")

LARGE = {"budget": 60, "initial": 30, "batch": 30, "method": "random"}


def plane(point):
    return 0.23 - point["x"] - 0.5 * point["y"]


def unrepeatable(result):
    return [warning for warning in result.warnings if "not repeatable" in warning]


@pytest.mark.parametrize(
    "noisy", [lambda p: True, lambda p: p["x"] > 0.5, lambda p: p["x"] < 0 and p["y"] < 0]
)
def test_noise_in_any_part_of_the_box_draws_a_warning(noisy):
    noise = np.random.default_rng(0)
    model = Counting(lambda point: plane(point) + noisy(point) * noise.normal(0, 0.1))
    result = verify(model.problem, **LARGE)
    assert "seed = { random = true }" in unrepeatable(result)[0]
    assert len(model.calls) == result.simulations == 60


def test_noise_in_a_clause_that_is_never_the_worst_draws_it_too():
    noise = np.random.default_rng(0)

    def model(point):
        return {"time": [0, 1], "a": [plane(point)] * 2, "b": [9 + noise.random()] * 2}

    result = verify(Problem(model, BOX, {"both": "always (a > 0) and always (b > 0)"}), **SIZES)
    assert 'a score of "both"' in unrepeatable(result)[0]


def test_round_off_draws_none():
    noise = np.random.default_rng(0)
    model = Counting(lambda point: plane(point) + noise.normal(0, 1e-13))
    assert not unrepeatable(verify(model.problem, **SIZES))


def test_the_repeat_is_stored_and_so_is_not_run_again(tmp_path):
    noise = np.random.default_rng(0)
    cut, rest = (Counting(lambda p: plane(p) + noise.random(), stop_at=n) for n in (35, None))
    with pytest.raises(KeyboardInterrupt):
        verify(cut.problem, out=tmp_path, **LARGE)
    assert unrepeatable(load_result(tmp_path))
    result = verify(rest.problem, out=tmp_path)
    assert unrepeatable(result) == unrepeatable(load_result(tmp_path)) != []
    both = cut.calls + rest.calls
    assert (len(both), len(set(both)), len(rows(tmp_path / "samples.csv"))) == (60, 59, 60)


def test_a_budget_that_pays_for_the_whole_grid_simulates_all_of_it():
    model = Counting(plane)
    verify(Problem(model, {"x": (-1, 1, 3), "y": (-1, 1, 3)}), budget=9, initial=9)
    assert len(set(model.calls)) == 9
