"""The bound holds, although it is looked at after every draw and the test is repeated."""

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.certificates.trials import trials
from gpverify.guarantees.binomial import draws_needed, narrowed_blind_spot, risk, upper_bound


def test_the_risks_add_up_to_five_percent():
    total = sum(risk(test, misses) for test in range(1, 400) for misses in range(400))
    assert 0.0497 < total < 0.05


@pytest.mark.parametrize(("misses", "test"), [(0, 1), (1, 1), (7, 3)])
def test_the_bound_is_the_exact_binomial_one(misses, test):
    draws = draws_needed(1e-4, misses, test)
    assert binom.cdf(misses, draws, 1e-4) <= risk(test, misses) < binom.cdf(misses, draws - 1, 1e-4)
    assert binom.cdf(misses, draws, upper_bound(misses, draws, test)) == pytest.approx(
        risk(test, misses)
    )


def test_stopping_at_the_best_moment_of_any_test_is_within_the_risk():
    error, runs, generator = 0.01, 20_000, np.random.default_rng(0)
    fooled = np.zeros(runs, dtype=bool)
    for test in range(1, 9):
        before_miss = generator.geometric(error, (runs, 30)).cumsum(1) - 1
        fooled |= (before_miss >= [draws_needed(error, m, test) for m in range(30)]).any(1)
    assert 0.02 < fooled.mean() <= 0.05


def test_blind_spots_add_their_draws():
    assert narrowed_blind_spot(1 - 0.05 ** (1 / 20), 480) == pytest.approx(1 - 0.05 ** (1 / 500))


def test_few_certificates_are_false_with_a_region_just_above_the_target():
    found = list(trials("grid", 40, searches=1))
    assert all(outcome.bound <= outcome.target < outcome.hidden for outcome in found)
    assert sum(outcome.false for outcome in found) <= 0.05 * len(found)
