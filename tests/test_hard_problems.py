"""The default method on robustness that is not the smooth function a GP expects."""

import math

import pytest
import torch
from scipy.stats import norm

from gpverify import Parameter, Problem
from gpverify.constants import HOLDING_TIE
from gpverify.data.samples import Samples, Status
from gpverify.surrogate.settings import SETTINGS
from gpverify.verifier import Verifier
from tests.surrogate.known import (
    box,
    disc,
    every_point,
    finish,
    mislabelled,
    scattered,
    searched,
    wave,
)

SQUARE = box(41, 41)
POINTS = every_point(SQUARE.grid)

AWKWARD = {
    "tiny": lambda p: 1e-7 * wave(p),
    "huge": lambda p: 1e7 * wave(p),
    "explosive": lambda p: -(-600 * wave(p)).clamp(max=460).expm1(),
    "a stand-in for failure": lambda p: wave(p).masked_fill(wave(p) < -0.1, -1e200),
    "a plateau and a cliff": lambda p: (30 * wave(p)).clamp(max=0.1),
    "a plateau at zero": lambda p: wave(p).clamp(min=0),
    "whole numbers": lambda p: (8 * wave(p)).round(),
    "a jump": lambda p: wave(p) + wave(p).sign(),
    "verdicts": lambda p: wave(p).sign(),
    "booleans": lambda p: wave(p) > 0,
    "failure diverges": lambda p: wave(p).masked_fill(wave(p) <= 0, torch.nan),
    "a corner diverges": lambda p: wave(p).masked_fill(p.sum(1) < 0.41, -torch.inf),
}
# Where these pass, their values give no hint of a failure nearby.
FLAT = {"explosive", "a plateau and a cliff", "whole numbers", "verdicts", "booleans"}


@pytest.mark.parametrize("shape", AWKWARD)
def test_an_awkward_robustness_is_learnt_without_false_confidence(shape):
    result = searched(SQUARE, AWKWARD[shape]).result()
    error, truth = mislabelled(result, AWKWARD[shape]), (AWKWARD[shape](POINTS) > 0).double().mean()
    low, high = result.satisfied_interval
    # Labelling by the nearest of 60 random samples gets about 6 % wrong.
    assert error < 0.045
    assert error < 4 * result.expected_error + 0.005
    assert low <= truth <= high
    assert ["is flat" in warning for warning in result.warnings] == [True] * (shape in FLAT)


@pytest.mark.parametrize(
    "simulate", [lambda p: 1 + 0 * p[:, 0], lambda p: 2 + wave(p)], ids=["constant", "varying"]
)
def test_a_run_with_no_failure_is_never_confident(simulate):
    result = searched(SQUARE, simulate, budget=40, target_error=1e-3).result()
    assert (result.simulations, result.satisfied_fraction) == (40, 1)
    assert result.failure_interval[1] >= 1 - 0.025 ** (1 / 40)
    assert result.predict([0.123, 0.456]).probability <= 41 / 42
    assert (result.map == 1).sum() == 40
    assert "None of the 40 simulations failed" in result.warnings[0]


def test_simulator_errors_are_no_evidence_of_safety():
    verifier = Verifier(SQUARE, budget=40, initial=40, device="cpu")
    points = verifier.ask()
    verifier.record(Samples.unscored(points[5:], Status.ERROR, "crashed"))
    verifier.tell(points[:5], 2 + wave(points[:5]))
    assert verifier.result().failure_interval[1] >= 0.999 * (1 - 0.025 ** (1 / 5))


@pytest.mark.parametrize(
    "simulate",
    [
        lambda p: 0 * p[:, 0],
        lambda p: wave(p).clamp(max=0),
        lambda p: 0 * p[:, 0] - 1,
        lambda p: torch.nan * p[:, 0],
    ],
    ids=["zeros", "at best zero", "constant", "diverged"],
)
def test_a_run_with_no_pass_claims_none_and_rules_none_out(simulate):
    result = searched(SQUARE, simulate, budget=40).result()
    assert result.satisfied_fraction == 0
    assert result.expected_error < 0.15
    assert result.satisfied_interval[1] >= 1 - 0.025 ** (1 / 40)
    assert len(result.counterexamples) == 40
    assert "None of the 40 simulations satisfied" in result.warnings[0]


@pytest.mark.parametrize("sign", [1, -1], ids=["failing", "satisfying"])
def test_an_island_that_the_initial_set_missed_is_found(sign):
    def island(points):
        return sign * disc(points, 0.7, 0.08)

    verifier = searched(SQUARE, island, initial=10)
    assert (sign * verifier.samples.robustness[:10] > 0).all()
    assert mislabelled(verifier.result(), island) < math.pi * 0.08**2 / 4


def test_an_island_far_from_a_known_boundary_is_found():
    def simulate(points):
        return wave(points).minimum(3 * disc(points, 0.2, 0.1))

    result = searched(SQUARE, simulate, budget=80).result()
    assert not result.predict([0.2, 0.2]).satisfied
    assert mislabelled(result, simulate) < 0.015


@pytest.mark.parametrize("seed", range(2))
def test_a_lone_failure_at_a_jump_is_not_taken_for_noise(seed):
    def simulate(points):
        return (2 + 0.3 * points[:, 0]).masked_fill(disc(points, 0.6, 0.12) <= 0, -1)

    verifier = Verifier(SQUARE, budget=60, batch=5, seed=seed, device="cpu")
    verifier.tell([[0.6, 0.6]], [-1.0])  # when chance would find the island is another matter
    result = finish(verifier, simulate).result()
    assert mislabelled(result, simulate) < math.pi * 0.12**2 / 4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("told", ["with the others", "later"])
@pytest.mark.parametrize("kind", ["margins", "verdicts"])
def test_one_failure_among_many_passes_is_believed(kind, told, seed):
    points, spot = scattered(150, seed=seed), torch.tensor([[0.3, 0.15]], dtype=torch.float64)
    verifier = Verifier(SQUARE, budget=200, device="cpu")
    verifier.tell(points, wave(points) if kind == "margins" else wave(points).sign())
    if told == "later":
        verifier.ask()
    verifier.tell(spot, [-0.3 if kind == "margins" else -1.0])
    assert verifier.result().predict(spot + 1e-3).probability < 0.5


def test_a_failing_corner_is_found():
    def simulate(points):
        corner = 8 * (points[:, :2].sum(1) - 0.12)
        return (0.8 - points[:, 0]).minimum(corner)

    result = searched(box(26, 26, 5), simulate, budget=80).result()
    assert not result.predict([0, 0.04, 0.5]).satisfied


def test_fifty_requirements_share_a_few_gps_and_keep_their_own_results():
    def simulate(points):
        x, y, _ = points.T
        near = {f"near {i}": (0.81 + 0.01 * i - x) * (i + 1) for i in range(1, 15)}
        far = {f"far {i}": 5 + (i * x / 10).sin() + y for i in range(34)}
        return {"right": 0.79 - x, "top": 0.89 - y} | near | far

    problem = box(41, 41, 5)
    result = searched(problem, simulate, budget=45, initial=30, batch=15).result()
    points, found = every_point(problem.grid), result.summary.requirements
    truth = simulate(points)
    table = torch.stack(list(truth.values()))
    least, binding = table.min(0)
    assert len(result.surrogate.gps) <= SETTINGS.most_groups
    assert list(found) == list(truth)
    for index, (name, values) in enumerate(truth.items()):
        binds = float(((binding == index) & (least <= 0)).double().mean())
        satisfied = float((values > 0).double().mean())
        assert found[name].satisfied_fraction == pytest.approx(satisfied, abs=0.03)
        assert found[name].binding_fraction == pytest.approx(binds, abs=0.05)
        assert found[name].failures == (simulate(result.samples.points)[name] <= 0).sum()
    # Neighbouring "near" requirements all but tie, so the one named is not always the very worst.
    named = result.binding(points)
    assert (named == binding)[least <= 0].double().mean() > 0.7
    assert (table.gather(0, named[None])[0] <= 0)[least <= 0].double().mean() > 0.95
    right, top = 32 / 41, 36 / 41
    flips = [2 * right * (1 - right) * top, 2 * top * (1 - top) * right, 0]
    assert list(result.summary.importance.values()) == pytest.approx(flips, abs=0.03)


def test_a_failure_probability_of_1e_4_on_a_grid_too_large_to_map():
    def simulate(points):
        return norm.isf(1e-4) - points.sum(1) / math.sqrt(3)

    problem = Problem(None, {name: Parameter(-6, 6, 2001, normal=(0, 1)) for name in "abc"})
    result = searched(problem, simulate, budget=50, batch=15).result()
    low, high = result.failure_interval
    assert result.map is None
    assert result.failure_probability == pytest.approx(1e-4, rel=0.25)
    assert 2e-5 < low <= 1e-4 <= high < 5e-4


@pytest.mark.parametrize("tie", [0.0, HOLDING_TIE], ids=["failing", "holding"])
def test_a_boundary_through_grid_points_leaves_the_true_probability_in_the_interval(tie):
    def simulate(points):
        margin = (3 - points[:, 0]).round(decimals=9)
        return margin.masked_fill(margin == 0, tie)

    problem = Problem(None, {name: Parameter(-6, 6, 21, normal=(0, 1)) for name in "ab"})
    result = searched(problem, simulate, budget=50).result()
    low, high = result.failure_interval
    assert 4e-4 < low <= norm.sf(3) <= high < 4e-3
    assert any("exactly on the boundary" in warning for warning in result.warnings)


def test_a_passing_island_in_the_far_tail_is_found():
    def simulate(points):
        return (1.5 - points.norm(dim=1)).maximum(0.8 - (points - 3.5).norm(dim=1))

    problem = Problem(None, {name: Parameter(-5, 5, 51, normal=(0, 1)) for name in "ab"})
    assert searched(problem, simulate, budget=90).result().predict([3.5, 3.5]).satisfied
