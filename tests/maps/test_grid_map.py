import pytest
import torch
from numpy.testing import assert_allclose

from gpverify import Parameter, Problem
from gpverify.analysis.shares import map_totals, sampled_total
from gpverify.maps.on_grid.grid_map import blocks
from gpverify.maps.on_grid.variance_bounds import moment_bounds
from gpverify.maps.weighted_points import importance_sample
from gpverify.space.points import same_point
from tests.surrogate.known import (
    CPU,
    KERNELS,
    RADIAL,
    box,
    disc,
    every_point,
    seeded,
    shapes,
    surrogate_of,
    wave,
)


def mapped(surrogate):
    pieces = []
    totals = map_totals(surrogate, pieces.append, None, map)
    return torch.cat(pieces), totals


def plainly(surrogate):
    points = every_point(surrogate.grid)
    row = same_point(surrogate.grid, points, surrogate.samples.points)
    verdicts = (surrogate.samples.robustness[row] > 0).double()
    return surrogate.probability(points).where(row < 0, verdicts)


@pytest.mark.parametrize(
    ("shape", "functions", "changes"),
    [
        *(((71, 53), [wave], {"kernel": kernel}) for kernel in KERNELS),
        *(((71, 53), [wave, disc], {"kernel": k, "calibrated": 2} | RADIAL) for k in KERNELS),
        ((2, 2), [wave], RADIAL),
        ((3, 4201), [wave], RADIAL),
        ((9, 7, 8, 11), [wave, disc], {"scale": 1.5} | shapes(4)[2]),
        ((301,), [disc], {}),
        ((2, 2), [wave], {}),
        ((9, 7, 8, 11), [wave, disc], {"scale": 1.5}),
        ((71, 53), [wave, disc, lambda p: 3 + p[:, 0]], {"calibrated": 2, "warp_scale": 0.2}),
        ((71, 53), [disc], {"classifier": True}),
        ((71, 53), [disc], {"calibrated": 2, "noise_coef": 0.1}),
        ((71, 53), [disc], {"scale": 0.01}),
        ((71, 53), [lambda p: 3 + p[:, 0]], {}),
        ((71, 53), [lambda p: -3 - p[:, 0]], {}),
        ((9001,), [disc], {}),
        ((2, 4201), [wave], {}),
        ((4201, 3), [wave], {}),
    ],
)
def test_the_map_is_the_plain_probability(shape, functions, changes):
    surrogate = surrogate_of(box(*shape).grid, functions, 80, **changes)
    assert_allclose(mapped(surrogate)[0], plainly(surrogate), atol=1e-6, rtol=0)


def test_a_long_last_axis_does_not_make_a_block_of_each_line():
    assert len(list(blocks(box(10_000, 10_000).grid))) < 100


@pytest.mark.parametrize("most", [50, 400])
def test_blocks_add_up_to_the_whole_map_and_its_weighted_sums(most, monkeypatch):
    monkeypatch.setattr("gpverify.maps.on_grid.grid_map._BLOCK_POINTS", most)
    parameters = {
        "a": Parameter(0, 1, 7, normal=(0.3, 0.2)),
        "b": (0, 1, 11),
        "c": Parameter(0, 1, 13, normal=(0.6, 0.1)),
    }
    grid = Problem(None, parameters).grid
    surrogate = surrogate_of(grid, [wave, disc], 60)
    found, (plain, weighted) = mapped(surrogate)
    exact, (a, _, c) = plainly(surrogate), every_point(grid).T

    def mass(values, steps, mean, sd):  # of the values that are nearest to each grid point
        low, high = (((values + h / steps).clamp(0, 1) - mean) / sd for h in (-0.5, 0.5))
        return torch.special.ndtr(high) - torch.special.ndtr(low)

    weights = mass(a, 6, 0.3, 0.2) * mass(c, 12, 0.6, 0.1)
    weights /= weights.sum()
    table = torch.stack([(exact <= 0.5).double(), exact.minimum(1 - exact)])
    assert len(list(blocks(grid))) > 2
    assert_allclose(found, exact, atol=1e-6, rtol=0)
    assert_allclose(plain[:2], table.mean(1), atol=1e-6)
    assert_allclose(weighted[:2], table @ weights, atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("scale", [0.02, 0.4, 10])
@pytest.mark.parametrize("shape", [(501,), (61, 47), (7, 8, 6, 9)])
@pytest.mark.parametrize("form", [0, 2], ids=["product", "radial"])
def test_the_bounds_on_the_moments_are_bounds(kernel, scale, shape, form):
    grid, changes = box(*shape).grid, shapes(len(shape))[form]
    (gp,) = surrogate_of(grid, [wave], 40, kernel=kernel, scale=scale, nugget=1e-9, **changes).gps
    least, most = moment_bounds(gp, [grid.axis(axis, CPU) for axis in range(len(shape))])
    mean, sd = gp.moments(every_point(grid))
    assert (most >= sd * (1 - 1e-6)).all()
    assert (least.abs() <= mean * least.sign() + 1e-6).all()


def test_the_bounds_settle_most_of_a_fine_grid():
    grid = box(301, 301).grid
    (gp,) = surrogate_of(grid, [wave], 80, scale=1.0, **RADIAL).gps
    least, most = moment_bounds(gp, [grid.axis(axis, CPU) for axis in range(2)])
    assert (least.abs() > 6 * most).double().mean() > 0.8


@pytest.fixture(scope="module", params=[{}, RADIAL], ids=["product", "radial"])
def large(request):
    """A grid past the size that a survey takes whole, and its exact totals."""
    parameters = {"a": Parameter(0, 1, 601, normal=(0.3, 0.1)), "b": (0, 1, 501)}
    grid = Problem(None, parameters).grid
    surrogate = surrogate_of(grid, [wave, disc], 40, scale=1.0, **request.param)
    return surrogate, mapped(surrogate)[1]


@pytest.mark.parametrize("weighted", [False, True])
def test_a_survey_estimates_the_exact_sums(large, weighted):
    surrogate, totals = large
    found = importance_sample(surrogate, seeded(), weighted=weighted, size=4096)
    assert found.weights.sum() == pytest.approx(1, abs=0.1)
    assert found.failed_fraction == pytest.approx(totals[weighted].failed, abs=0.01)
    assert found.expected_error == pytest.approx(totals[weighted].expected_error, rel=0.15)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_sampled_total_is_within_its_own_sampling_error(large, weighted):
    surrogate, totals = large
    total = sampled_total(surrogate, seeded(), weighted=weighted)
    assert abs(total.failed - totals[weighted].failed) < 5 * total.sampling_error < 0.01
    assert total.expected_error == pytest.approx(totals[weighted].expected_error, rel=0.1)
