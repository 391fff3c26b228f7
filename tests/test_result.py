import json

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from gpverify import InputError, Problem
from gpverify.store.result_state import restored, state_of
from tests.surrogate.known import every_point, searched

PROBLEM = Problem(None, {"gain": (-2, 2, 41), "mass": (100, 300, 51)})
POINTS = every_point(PROBLEM.grid)


def simulate(points):
    gain, mass = points.T
    return {"calm": (1.23 - gain).masked_fill(gain < -1.55, torch.nan), "light": 251 - mass}


@pytest.fixture(scope="module")
def verifier():
    return searched(PROBLEM, simulate)


@pytest.fixture(scope="module")
def result(verifier):
    return verifier.result()


def test_the_summary_is_the_maps(result):
    found = result.map.double()
    truth = (torch.stack(list(simulate(POINTS).values())) > 0).all(0).double().mean()
    assert (result.map.shape, result.map.dtype) == ((41, 51), torch.float32)
    assert result.satisfied_fraction == pytest.approx((found > 0.5).double().mean())
    assert result.expected_error == pytest.approx(found.minimum(1 - found).mean())
    assert result.failure_probability == pytest.approx(1 - result.satisfied_fraction)
    assert result.satisfied_interval[0] <= truth <= result.satisfied_interval[1]
    assert result.summary.history[-1] == (60, result.expected_error)


def test_predictions_are_the_map_and_exact_where_simulated(result):
    assert_allclose(result.predict(POINTS).probability, result.map.flatten(), atol=1e-6)
    simulated = result.predict(result.samples.points.float())
    assert torch.equal(simulated.probability, (result.samples.robustness > 0).double())


def test_points_may_be_named_single_or_none(result):
    assert result.predict({"mass": [150, 290], "gain": 0.013}).satisfied.tolist() == [True, False]
    assert result.predict([0.013, 150]).satisfied.tolist() == [True]
    assert result.predict(np.empty((0, 2))).probability.shape == (0,)
    assert result.binding([]).shape == (0,)


def test_a_point_outside_the_box_is_refused(result):
    for method in (result.predict, result.binding):
        with pytest.raises(InputError, match="outside the verified range of mass, 100 to 300"):
            method([[0, 200], [0, 301]])


def test_binding_names_the_requirement_or_divergence(result):
    assert result.binding([[1.9, 150], [0, 290], [-1.95, 150]]).tolist() == [0, 1, -1]


def test_counterexamples_are_the_failed_simulations_worst_first(result):
    found, diverged = result.counterexamples, result.summary.diverged
    assert len(found) == (result.samples.robustness <= 0).sum() > diverged > 0
    assert {(one.robustness, one.requirement) for one in found[-diverged:]} == {(-np.inf, None)}
    scores = [one.robustness for one in found[:-diverged]]
    assert scores == sorted(scores)
    for one in found[:-diverged]:
        again = simulate(torch.tensor([list(one.point.values())], dtype=torch.float64))
        assert again[one.requirement] == min(again.values()) == one.robustness


def test_a_stored_result_comes_back_the_same(verifier, result, tmp_path):
    path = tmp_path / "map.npy"
    stored = verifier.result(map_path=path)
    state = json.loads(json.dumps(state_of(stored), allow_nan=False))
    opened = restored(state, result.samples, result.evidence, path)
    assert opened.summary == result.summary
    assert np.array_equal(np.load(path), result.map)
    assert torch.equal(opened.map, result.map)
    assert_allclose(opened.predict(POINTS).probability, result.map.flatten(), atol=1e-5)


def test_a_sampled_summary_agrees_with_the_mapped_one(verifier, result):
    sampled = verifier.result(full_map=False)
    assert sampled.map is None
    assert sampled.satisfied_fraction == pytest.approx(result.satisfied_fraction, abs=1e-3)
    assert sampled.expected_error == pytest.approx(result.expected_error, rel=0.05)
