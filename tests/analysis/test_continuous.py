"""Figures are about the real parameters, and not about the map's cells."""

import math

import pytest
import torch
from scipy import integrate, stats

from gpverify import Parameter
from tests.guarantees.problems import mapped


def covers(interval, truth):
    return interval[0] <= truth <= interval[1]


def test_a_parameter_without_points_is_sampled_and_measured_between_the_cells():
    # The map has 21 points an axis, of which 7 lie below 0.31.
    problem, result = mapped(lambda x: 0.31 - x[:, 0], dict.fromkeys("abcdef", (0, 1)), 50)
    assert not problem.grid.nearest(result.samples.points)[1].all()
    assert result.satisfied_fraction == pytest.approx(0.31, abs=1e-3)
    assert covers(result.satisfied_interval, 0.31)


def test_a_parameter_with_points_keeps_to_them():
    problem, result = mapped(lambda x: 0.31 - x[:, 0], {"a": (0, 1, 21), "b": (0, 1)}, 40)
    assert set(result.samples.points[:, 0].tolist()) <= {step / 20 for step in range(21)}
    assert result.satisfied_fraction == pytest.approx(1 / 3, abs=1e-3)
    assert result.map.shape == problem.grid.shape == (21, 1001)


@pytest.mark.parametrize("points", [None, 13])
def test_a_probability_is_that_of_the_continuous_distribution(points):
    normal = Parameter(-6, 6, points, normal=(0, 1))
    _, result = mapped(lambda x: 4.4 - x.sum(1), {"a": normal, "b": normal}, 40)
    truth = stats.norm.sf(4.4 / 2**0.5)
    assert result.failure_probability == pytest.approx(truth, rel=0.03)
    assert covers(result.failure_interval, truth)
    assert result.warnings == ()


def test_a_lognormal_strength_against_a_gumbel_load_is_scipys_integral():
    strength = Parameter(distribution="lognormal", mean=120, sd=12)
    load = Parameter(distribution="gumbel", mean=50, sd=8)
    _, result = mapped(lambda x: x[:, 0] - x[:, 1], {"r": strength, "s": load}, 40)
    r = stats.lognorm(math.log(1.01) ** 0.5, scale=120 / 1.01**0.5)
    scale = 8 * 6**0.5 / math.pi
    truth = integrate.quad(
        lambda x: r.pdf(x) * stats.gumbel_r.sf(x, 50 - 0.5772157 * scale, scale), 40, 240
    )[0]
    assert result.failure_probability == pytest.approx(truth, rel=0.03)


def test_a_range_that_cuts_off_a_tail_that_matters_is_warned_of():
    parameters = {"a": Parameter(-3.5, 3.5, normal=(0, 1)), "b": Parameter(-9, 9, normal=(0, 1))}
    _, result = mapped(lambda x: 4.4 - x.sum(1), parameters, 30)
    assert any("ranges of a cut off 0.047 %" in warning for warning in result.warnings)


def test_too_few_simulations_for_a_probability_are_warned_of():
    normal = Parameter(distribution="normal", mean=0, sd=1)
    _, result = mapped(lambda x: x.square().sum(1) - 4, dict.fromkeys("abcdefg", normal), 30)
    assert any("--estimate" in warning for warning in result.warnings)


def test_a_flat_robustness_is_warned_of_and_the_blind_spot_is_the_binomial_bound():
    box = {"a": (0, 1), "b": (0, 1)}
    _, result = mapped(lambda x: (8 * (0.9 - x[:, 1])).clamp(max=1), box, 40)
    assert (1 - result.blind_spot) ** 20 == pytest.approx(0.05)
    assert any("flat" in warning for warning in result.warnings)


@pytest.mark.parametrize("points", [None, 41])
def test_points_that_break_a_constraint_are_neither_simulated_nor_counted(points):
    box = {"a": Parameter(0, 1, points), "b": Parameter(0, 1, points)}
    _, result = mapped(lambda x: 0.51 - x[:, 1], box, 40, constraints={"ordered": "a <= b"})
    assert (result.samples.points.diff() >= 0).all()
    truth = 0.51**2 if points is None else (21 * 22) / (41 * 42)
    assert result.satisfied_fraction == pytest.approx(truth, abs=2e-3)
    assert torch.equal(result.map.isnan(), torch.ones_like(result.map).tril(-1).bool())
    satisfied, probability = result.predict([[0.1, 0.2], [0.2, 0.1]])
    assert satisfied.tolist() == [True, False]
    assert probability[1].isnan()


def test_shares_of_a_log_range_are_of_its_logarithm_and_integers_count_alike():
    kinds = {"gain": Parameter(1e-3, 1e2, log=True), "order": Parameter(1, 4, integer=True)}
    _, result = mapped(lambda x: -(x[:, 0] * x[:, 1]).log(), kinds, 40)
    truth = sum(3 - math.log10(order) for order in range(1, 5)) / 20
    assert result.satisfied_fraction == pytest.approx(truth, abs=2e-3)
    assert {type(example.point["order"]) for example in result.counterexamples} == {int}


def test_an_island_that_gives_no_hint_is_covered_or_warned_of():
    def margin(x):
        island = 2 * ((x - x.new_tensor([0.63, 0.29])).norm(dim=1) / 0.0309 - 1)
        return island.minimum(8 * (0.9 - x[:, 1] + 0.05 * (5 * x[:, 0]).sin())).clamp(max=1)

    _, result = mapped(margin, {"a": (0, 1), "b": (0, 1)}, 200)
    hole = math.pi * 0.0309**2
    truth = 0.9 + 0.01 * (1 - math.cos(5)) - hole
    warned = any("--certify" in warning for warning in result.warnings) and result.blind_spot > hole
    assert warned or covers(result.satisfied_interval, truth)


def test_rp28_over_five_standard_deviations_is_warned_of():
    normals = {"a": (78_064, 11_710), "b": (0.0104, 0.00156)}
    box = {name: Parameter(m - 5 * s, m + 5 * s, normal=(m, s)) for name, (m, s) in normals.items()}
    _, result = mapped(lambda x: x.prod(1) - 146.14, box, 100)
    assert result.failure_interval[1] < 1.453e-7  # the published value, for the whole plane
    assert any("ranges of a, b cut off" in warning for warning in result.warnings)
