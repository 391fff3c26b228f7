import json
import math

import numpy as np
import pytest
import torch
from scipy import stats

from gpverify import InputError, Parameter, Problem
from gpverify.space.distributions import frozen
from gpverify.store.fingerprint.space import describe_space, described_space, space_changes


def axis_of(**keys):
    return Problem(None, {"x": Parameter(**keys)}).grid.axes[0]


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("normal", "norm"),
        ("lognormal", "lognorm"),
        ("gumbel", "gumbel_r"),
        ("weibull", "weibull_min"),
        ("exponential", "expon"),
    ],
)
@pytest.mark.parametrize(("mean", "sd"), [(120, 12), (2e-3, 3e-3)])
def test_mean_and_sd_are_those_of_the_variable_itself(name, family, mean, sd):
    law = frozen(Parameter(distribution=name, mean=mean, sd=sd))
    assert law.dist.name == family
    assert (law.mean(), law.std()) == pytest.approx((mean, sd), rel=1e-9)


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(3, 2),
        stats.lognorm(1.5),
        stats.expon(),
        stats.gamma(0.5),
        stats.gumbel_r(),
        stats.t(8),
    ],
    ids=lambda law: law.dist.name,
)
def test_draws_follow_scipy_far_into_both_tails(law):
    tails = np.array([1e-9, 1e-6, 1e-3, 0.2, 0.5])
    axis = axis_of(distribution=law)
    assert law.cdf(axis.draw(torch.from_numpy(tails)).numpy()) == pytest.approx(tails, rel=3e-3)
    assert law.sf(axis.draw(torch.from_numpy(1 - tails)).numpy()) == pytest.approx(tails, rel=3e-3)
    assert axis.distribution.cut_off < 1e-11


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (50, 51), (-1000, 1000)])
@pytest.mark.parametrize("widen", [1, 2.5])
def test_a_truncated_normal_is_scipys_wherever_the_range_lies(low, high, widen):
    axis = axis_of(low=low, high=high, points=201, normal=(0, 1))
    law = stats.truncnorm(low / widen, high / widen, scale=widen)
    values = np.linspace(low, high, 201)
    edges = np.r_[low, (values[1:] + values[:-1]) / 2, high]
    found = axis.weights(torch.arange(201), widen).numpy()
    assert found == pytest.approx(np.diff(law.cdf(edges)), abs=2e-4)


def test_a_triangular_distribution_takes_its_mode_or_its_mean():
    by_mode = frozen(Parameter(0, 6, distribution="triangular", mode=1.5))
    assert by_mode.mean() == pytest.approx(2.5)
    assert frozen(Parameter(0, 6, distribution="triangular", mean=2.5)).args == by_mode.args


def test_a_discrete_distribution_gives_integers():
    axis = axis_of(distribution=stats.poisson(3))
    assert axis.weights(torch.arange(5)).numpy() == pytest.approx(stats.poisson(3).pmf(range(5)))
    assert type(axis.value(2.0)) is int


@pytest.mark.parametrize(
    "law",
    [
        stats.beta(2, b=5),
        stats.rv_histogram(([1, 3, 2], [0, 1, 2, 4]), density=False),
        stats.rv_discrete(values=([1, 2, 4], [0.2, 0.3, 0.5])),
    ],
    ids=["named", "histogram", "discrete"],
)
def test_any_scipy_distribution_comes_back_from_a_run_folder(law):
    problem = Problem(None, {"x": Parameter(distribution=law)})
    stored = json.loads(json.dumps(describe_space(problem)))
    again = Problem(None, **described_space(stored))
    uniforms = torch.linspace(0.011, 0.991, 50, dtype=torch.float64)[:, None]
    assert torch.allclose(again.grid.draw(uniforms), problem.grid.draw(uniforms), atol=5e-3)
    assert again.grid.shape == problem.grid.shape
    assert space_changes(stored, describe_space(problem)) == []
    other = Problem(None, {"x": Parameter(distribution=stats.beta(2, 6))})
    assert space_changes(stored, describe_space(other)) == ['the parameter "x"']


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"distribution": "lognorm", "mean": 1, "sd": 1}, 'did you mean "lognormal"'),
        ({"distribution": "lognormal", "mean": 1}, "needs mean and sd"),
        ({"distribution": "lognormal", "mean": -1, "sd": 1}, "mean must be above 0"),
        ({"distribution": "gumbel", "mean": 1, "sd": 0}, "sd must be above 0"),
        ({"distribution": "normal", "mean": 1, "sd": 1, "mode": 1}, "takes no mode"),
        ({"distribution": "triangular", "mode": 1}, "needs low and high"),
        ({"distribution": "exponential", "mean": 1, "low": -3, "high": -1}, "never lies"),
        ({"distribution": "normal", "mean": 0, "sd": 1, "log": True}, "above 0"),
        ({"distribution": stats.beta}, "frozen scipy distribution"),
        ({"distribution": stats.norm(0, math.nan)}, "frozen scipy distribution"),
        ({"distribution": "uniform", "low": 0, "high": 1}, "give low and high, and no dist"),
    ],
)
def test_a_wrong_distribution_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        axis_of(**keys)
