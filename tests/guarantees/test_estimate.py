import pytest
import torch
from scipy import stats

from gpverify import Parameter
from gpverify.guarantees.estimate import estimate_failure
from tests.guarantees.problems import mapped, seeded

NORMAL = Parameter(distribution="normal", mean=0, sd=1)


def two_planes(points):
    return 6.1 - points.sum(1).abs() / 3**0.5


@pytest.fixture(scope="module")
def planes():
    return mapped(two_planes, dict.fromkeys("abc", NORMAL), 50)


def estimated(found, simulate, count=4000, seed=0):
    problem, result = found
    return estimate_failure(problem.grid, result.surrogate, count, simulate, seeded(seed))


def test_two_modes_at_one_in_a_billion_are_covered_with_exactly_the_simulations_given(planes):
    truth, sizes = 2 * stats.norm.sf(6.1), []

    def counted(points):
        sizes.append(len(points))
        return two_planes(points)

    found = [estimated(planes, counted, seed=seed) for seed in range(8)]
    assert sum(sizes) == 8 * 4000
    assert all(one.failure_probability == pytest.approx(truth, rel=0.15) for one in found)
    assert sum(one.failure_interval[0] < truth < one.failure_interval[1] for one in found) >= 7
    assert not any(one.warnings for one in found)


def test_the_simulator_decides_and_not_the_map(planes):
    found = estimated(planes, lambda points: 3.5 - (points[:, 0] - points[:, 1]) / 2**0.5)
    assert found.failure_probability == pytest.approx(stats.norm.sf(3.5), rel=0.2)


def test_no_failure_gives_a_bound_and_a_warning(planes):
    found = estimated(planes, lambda points: torch.ones(len(points)).double())
    assert found.failure_probability == 0 < found.failure_interval[1] < 0.05
    assert "only bounds" in found.warnings[0]


def test_few_effective_failures_are_warned_of(planes):
    assert "cannot be trusted" in estimated(planes, two_planes, count=50).warnings[0]


def test_errors_count_against_all_but_the_lower_end(planes):
    found = estimated(planes, lambda x: two_planes(x).masked_fill(x.sum(1) < -10.565, torch.nan))
    assert found.failure_probability == pytest.approx(2 * stats.norm.sf(6.1), rel=0.15)
    assert found.failure_interval[0] < 1.1 * stats.norm.sf(6.1)
    assert "no verdict" in found.warnings[0]


def test_under_a_constraint_the_probability_is_conditional():
    def corner(points):
        assert (points[:, 0] <= points[:, 1]).all()
        return 1.99 - points.sum(1)

    found = mapped(corner, {"a": (0, 1), "b": (0, 1)}, 30, constraints={"c": "a <= b"})
    assert estimated(found, corner).failure_probability == pytest.approx(0.01**2 / 2, rel=0.15)
