"""Ties, simulator errors and predicted failures: the ways to be "satisfied" by accident."""

import json

import pytest
import torch

from gpverify import Problem, verify
from gpverify.constants import HOLDING_TIE
from gpverify.data.samples import Samples, Status
from gpverify.report.page import render
from gpverify.store.result_state import restored, state_of
from gpverify.verifier import Verifier
from tests.surrogate.known import box, disc, every_point, mislabelled, searched, wave

SQUARE = box(41, 41)
POINTS = every_point(SQUARE.grid)


def held(scores):
    return scores.masked_fill(scores == 0, HOLDING_TIE)


def share(mask):
    return float(mask.double().mean())


TIED = {
    "a mode": lambda p: held(-(wave(p) <= 0).double()),
    "passes tie": lambda p: held(wave(p).clamp(max=0)),
    "failures tie": lambda p: wave(p).clamp(min=0),
    "both tie": lambda p: HOLDING_TIE * (wave(p) > 0).double(),
    "a plateau between": lambda p: held(wave(p).clamp(max=0) + (wave(p) - 0.25).clamp(min=0)),
    "huge failures": lambda p: held(1e30 * wave(p).clamp(max=0)),
}


@pytest.mark.parametrize(
    ("shape", "method"),
    [(shape, "lookahead") for shape in TIED] + [(shape, "paper") for shape in list(TIED)[1:4]],
)
def test_ties_are_learnt(shape, method):
    result = searched(SQUARE, TIED[shape], method=method).result()
    low, high = result.satisfied_interval
    assert mislabelled(result, TIED[shape]) < 0.045
    assert low <= share(TIED[shape](POINTS) > 0) <= high


@pytest.mark.parametrize("method", ["lookahead", "paper"])
def test_a_saturation_that_always_holds_hides_no_other_requirement(method):
    def simulate(points):
        return {"limit": held(1e20 * (points[:, 0] - 0.6).clamp(min=0)), "wave": wave(points)}

    result = searched(SQUARE, simulate, method=method).result()
    assert mislabelled(result, wave) < 0.045
    assert result.summary.requirements["limit"].satisfied_fraction > 0.99
    assert "e-308" not in render(result).split('id="data">')[1].split("</script>")[0]


def test_the_first_failure_of_a_saturated_clause_is_not_taken_for_a_pass():
    verifier = searched(SQUARE, lambda p: held((p[:, 0] - 0.6).clamp(min=0)), budget=40)
    assert verifier.result().satisfied_fraction == 1
    verifier.tell([[0.31, 0.31]], [-1e-3])
    assert verifier.result().predict([0.31001, 0.31]).probability < 0.9


def shift(p):
    """Second gear starts at 1 s and is kept for `dwell` seconds."""
    time = torch.arange(61, dtype=torch.float64) / 10
    return {"time": time, "gear": 1.0 + (time >= 1).double() + (time >= 1 + p["dwell"])}


def test_a_requirement_on_a_mode_is_mapped_from_its_traces():
    keeps = "always[0, 3] ((gear != 2 and next (gear == 2)) -> next always[0, 1.5] (gear == 2))"
    problem = Problem(shift, {"dwell": (0.5, 4.5, 81)}, {"keeps": keeps}, duration=6)
    assert verify(problem, budget=20).satisfied_fraction == pytest.approx(60 / 81, abs=0.013)


def with_errors(broken, simulate=wave, **options):
    verifier = Verifier(SQUARE, **{"budget": 60, "batch": 10, "device": "cpu"} | options)
    while not verifier.done:
        points = verifier.ask()
        failed = broken(points)
        verifier.record(Samples.unscored(points[failed], Status.ERROR, "crashed"))
        verifier.tell(points[~failed], simulate(points[~failed]))
    return verifier.result()


def half(points):
    return points[:, 0] > points[:, 1]


def margin(points):
    return 0.81 - (points[:, 1] - points[:, 0])


@pytest.fixture(scope="module")
def crashing():
    return with_errors(half, margin, budget=40, batch=5)


def test_a_region_of_errors_is_unknown(crashing):
    truth = share((margin(POINTS) > 0) & ~half(POINTS))
    assert crashing.satisfied_fraction == pytest.approx(truth, abs=0.04)
    assert truth - 0.12 < crashing.satisfied_interval[0] <= truth
    assert crashing.satisfied_interval[1] >= share(margin(POINTS) > 0)
    assert crashing.summary.unknown_fraction == pytest.approx(share(half(POINTS)), abs=0.04)
    assert crashing.predict([[0.9, 0.1], [0.2, 0.6]]).satisfied.tolist() == [False, True]
    assert crashing.unknown([[0.9, 0.1], [0.2, 0.6], [0, 1]]).tolist() == [True, False, False]
    assert not crashing.predict(crashing.samples.points[~crashing.samples.ok]).satisfied.any()


def test_every_output_shows_the_unknown_region(crashing):
    (warning,) = crashing.warnings
    page = render(crashing)
    assert "no verdict" in warning
    assert warning in repr(crashing)
    assert warning in page
    assert "Unknown" in repr(crashing)
    assert 'id="unknown"' in page
    figure = crashing.plot()
    drawn = figure.axes[0].images[0].get_array()
    assert (drawn == 3).mean() == pytest.approx(crashing.summary.unknown_fraction, abs=0.01)
    assert "unknown" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_unknown_region_is_stored(crashing):
    state = json.loads(json.dumps(state_of(crashing)))
    opened = restored(state, crashing.samples, crashing.evidence)
    assert opened.summary == crashing.summary
    assert opened.unknown(POINTS).equal(crashing.unknown(POINTS))


def test_a_result_that_was_mapped_over_errors_is_corrected_when_read(crashing):
    state = json.loads(json.dumps(state_of(crashing)))
    state["parts"] = [part for part in state["parts"] if not part.get("errors")]
    del state["summary"]["unknown_fraction"]
    state["summary"] |= {"satisfied_fraction": 0.978, "satisfied_interval": [0.97, 0.98]}
    old = restored(state, crashing.samples, crashing.evidence)
    again = restored(json.loads(json.dumps(state_of(old))), old.samples, old.evidence)
    for result in (old, again):
        assert result.satisfied_fraction == pytest.approx(0.491, abs=0.08)
        assert result.satisfied_interval[0] < 0.55
        assert not result.predict([0.9, 0.1]).satisfied
        assert "mapped-over-errors" in [caveat.code for caveat in result.caveats]


@pytest.mark.parametrize("centre", [(0.3, 0.25), (0.8, 0.8)], ids=["passing", "failing"])
def test_an_island_of_errors_is_found_on_either_side(centre):
    def broken(points):
        return disc(points, torch.tensor(centre), 0.19) < 0

    result = with_errors(broken, budget=80)
    truth = (wave(POINTS) > 0) & ~broken(POINTS)
    assert share((result.map.flatten() > 0.5) != truth) < 0.04
    assert result.satisfied_interval[0] <= share(truth)
    assert result.unknown(centre)


def test_scattered_errors_lower_the_interval_and_leave_the_map_alone():
    def flaky(points):
        return (1e4 * (points @ points.new_tensor([12.9898, 78.233])).sin()) % 1 < 0.2

    results = [with_errors(flaky, budget=80, seed=seed) for seed in range(3)]
    for result in results:
        assert result.satisfied_interval[0] <= share((wave(POINTS) > 0) & ~flaky(POINTS))
    # In about one run of five they happen to line up, and are taken for a region.
    scattered = [result for result in results if "form no region" in result.warnings[0]]
    assert sum(mislabelled(result, wave) < 0.04 for result in scattered) >= 2


def corner(points):
    return 1 - (1 + 0.16 * points[:, 0] + 0.03 * points[:, 1]) * 0.847


@pytest.mark.parametrize("method", ["lookahead", "paper", "random"])
def test_a_predicted_failure_is_simulated(method):
    result = searched(SQUARE, corner, method=method, budget=25, initial=20).result()
    assert result.counterexamples[0].point == {"p0": 1, "p1": 1}
    assert any("does not calibrate" in w for w in result.warnings) == (method != "lookahead")


def test_each_requirement_that_is_predicted_to_fail_gets_a_counterexample():
    def simulate(points):
        return {"low": points[:, 0] - 0.31, "corner": corner(points)}

    result = searched(SQUARE, simulate, budget=25, initial=20).result()
    assert result.summary.requirements["corner"].failures


def test_a_prediction_that_the_budget_left_unsimulated_is_warned_of():
    result = searched(SQUARE, corner, budget=20, initial=20).result()
    assert not result.counterexamples
    assert any("no simulation has shown one" in warning for warning in result.warnings)


def test_a_failed_fit_of_the_overall_verdict_is_warned_of(monkeypatch):
    def broken(*args):
        raise FloatingPointError("not positive definite")

    monkeypatch.setattr("gpverify.surrogate.components.passing_chances", broken)
    result = searched(
        SQUARE, lambda p: {"a": wave(p), "b": disc(p)}, budget=20, initial=20
    ).result()
    assert any("not positive definite" in warning for warning in result.warnings)


def test_lone_errors_beside_a_region_lower_the_interval_too():
    def broken(points):
        hashed = (1e4 * (points @ points.new_tensor([12.9898, 78.233])).sin()) % 1
        return (hashed < 0.1) | (points[:, 0] > 0.75)

    result = with_errors(broken, budget=80, seed=1)
    assert result.satisfied_interval[0] <= share((wave(POINTS) > 0) & ~broken(POINTS))
    assert "Some form no region" in result.warnings[0]
