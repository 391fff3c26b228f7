"""The grid against enumeration, exact fractions and scipy."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import stats

from gpverify import InputError, Parameter, constants
from gpverify.space.grid import Grid

CPU = torch.device("cpu")
GRID = Grid({"a": Parameter(-1, 1, 3), "b": Parameter(0, 3, 4), "c": Parameter(10, 20, 2)})


def test_points_are_in_c_order():
    flat = torch.arange(GRID.size)
    cells = GRID.unravel(flat)
    expected = itertools.product([-1, 0, 1], [0, 1, 2, 3], [10, 20])
    assert GRID.points(cells).tolist() == [list(point) for point in expected]
    assert torch.equal(GRID.keys(cells), flat)


def test_decimal_axis_holds_the_nearest_doubles():
    axis = Grid({"a": Parameter(-0.3, 1.7, 201)}).axis(0, CPU)
    assert axis.tolist() == [float(Fraction(count, 100)) for count in range(-30, 171)]


@pytest.mark.parametrize(("low", "high"), [(0.1, 0.7), (-3e-9, 1e-9), (1e6, 1e6 + 1)])
def test_axis_has_exact_ends_and_its_points_lie_on_it(low, high):
    grid = Grid({"a": Parameter(low, high, 1001)})
    axis = grid.axis(0, CPU)
    assert (axis[0], axis[-1]) == (low, high)
    np.testing.assert_allclose(axis, np.linspace(low, high, 1001), rtol=0, atol=1e-9 * (high - low))
    cells, on_grid = grid.nearest(axis[:, None])
    assert cells[:, 0].tolist() == list(range(1001))
    assert on_grid.all()


def test_nearest_cell_of_points_off_the_grid():
    points = torch.tensor([[0.4, 2.6, 10], [-7, 4, 20], [0, 1, 20]], dtype=torch.float64)
    cells, on_grid = GRID.nearest(points)
    assert cells.tolist() == [[1, 3, 0], [0, 3, 1], [1, 1, 1]]
    assert on_grid.tolist() == [False, False, True]
    assert GRID.unit(points)[2].tolist() == [0.5, 1 / 3, 1]


def test_snap_undoes_float32_and_moves_no_other_point():
    grid = Grid({"a": Parameter(0.2, 2, 1001)})
    points = grid.axis(0, CPU)[:, None]
    assert torch.equal(grid.snap(points.float().double()), points)
    assert torch.equal(grid.snap(points + 1e-5), points + 1e-5)


@pytest.mark.parametrize(("dimension", "points"), [(1, 1001), (2, 1001), (3, 101), (8, 21)])
def test_default_points(dimension, points):
    assert Grid({f"p{i}": Parameter(0, 1) for i in range(dimension)}).shape == (points,) * dimension


def test_keys_stay_distinct_past_int64():
    grid = Grid({f"p{i}": Parameter(0, 1, 1024) for i in range(constants.MAX_PARAMETERS)})
    cells = torch.cat([torch.eye(grid.dimension).long() * step for step in (1, 2, 512)])
    assert grid.size == 1024**constants.MAX_PARAMETERS
    assert len(grid.keys(cells).unique()) == len(cells)


def test_weights_and_quantiles_follow_the_truncated_normal():
    grid = Grid({"a": Parameter(0, 4, 2001, normal=(1, 0.5)), "b": Parameter(0, 1, 4)})
    edges = np.linspace(-0.001, 4.001, 2002)
    masses = np.diff(stats.truncnorm(-1, 3, loc=1).cdf(edges))
    np.testing.assert_allclose(grid.weights(0, CPU, widen=2), masses, rtol=2e-3)
    levels = torch.linspace(0.005, 0.995, 100, dtype=torch.float64)
    cells = grid.quantiles(levels[:, None].expand(-1, 2))
    expected = stats.truncnorm(-2, 6, loc=1, scale=0.5).ppf(levels)
    np.testing.assert_allclose(grid.points(cells)[:, 0], expected, atol=0.002)
    assert cells[:, 1].bincount().tolist() == [25] * 4
    assert grid.weighted
    assert not GRID.weighted


def test_default_device_is_never_used():
    uniforms = torch.tensor([[0.5, 0.3, 0.9]], dtype=torch.float64)
    with torch.device("meta"):
        points = GRID.points(GRID.quantiles(uniforms))
        keys = GRID.keys(GRID.nearest(points)[0])
    assert (points.tolist(), keys.tolist()) == ([[0, 1, 20]], [11])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"low": 1}, "below high"),
        ({"low": float("nan")}, "finite"),
        ({"high": float("inf")}, "finite"),
        ({"high": 10**400}, "finite"),
        ({"low": -1e308, "high": 1e308}, "cannot hold"),
        ({"low": 1 - 1e-15}, "cannot hold"),
        ({"high": True}, "finite"),
        ({"points": 1}, "at least 2"),
        ({"points": 2.5}, "whole"),
        ({"points": constants.MAX_AXIS_POINTS + 1}, "at most"),
        ({"normal": (0, 0)}, "above 0"),
        ({"normal": 1.0}, "mean, sd"),
    ],
)
def test_bad_parameter(options, message):
    with pytest.raises(InputError, match=message):
        Parameter(**{"low": 0, "high": 1, **options})
