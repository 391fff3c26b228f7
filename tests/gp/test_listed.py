"""Listed values have no order, in any kernel or in anything that is built on one."""

from itertools import product

import numpy as np
import pytest
import torch

from gpverify import Parameter, Problem, Verifier
from gpverify.gp.botorch_model import ExactModel
from gpverify.gp.gpytorch_model import Correlation
from gpverify.gp.marginal_likelihood import gram
from gpverify.gp.posterior import GaussianProcess
from gpverify.maps.on_grid.grid_map import block_probability, blocks
from gpverify.space.points import same_point
from tests.surrogate.known import KERNELS, every_point, hyper, scattered, surrogate_of

LISTED = (0, 4, 0)
SHAPES = [{}, {"radial": True}, {"radial": True, "metric_offdiag": (0.4,)}]
GRIP = {"dry": 0.9, "ice": 0.2, "wet": 0.6, "snow": 0.35}


def inputs(count, seed=0):
    points = scattered(count, 3, seed)
    points[:, 1] = (points[:, 1] * 4).floor() / 3
    return points


def test_different_values_are_all_one_apart():
    points, own = inputs(20), hyper(3, kernel="squared-exponential", listed=LISTED)
    gaps = abs(points.numpy()[:, None] - points.numpy())
    gaps[..., 1] = gaps[..., 1] > 0
    expected = np.exp(-((gaps / own.lengthscales) ** 2).sum(2) / 2)
    for radial in (False, True):
        kernel = hyper(3, kernel=own.kernel, listed=LISTED, radial=radial)
        np.testing.assert_allclose(kernel.correlation(points, points), expected, atol=1e-12)


@pytest.mark.parametrize(("kernel", "shape"), [*product(KERNELS, SHAPES), ("matern12", {})])
def test_the_posterior_and_the_gradient_are_gpytorchs(kernel, shape):
    own = hyper(3, kernel=kernel, listed=LISTED, nugget=1e-3, **shape)
    points, fresh = inputs(25), inputs(9, 1)
    gp = GaussianProcess(points, points.sum(1).sin(), own)
    posterior = ExactModel(gp).posterior(fresh)
    theirs = posterior.mean[:, 0], posterior.variance[:, 0]
    torch.testing.assert_close(gp.latent(fresh), theirs, atol=1e-6, rtol=0)

    weights, theirs = scattered(25, 25) + scattered(25, 25).T, Correlation(own)
    total = (theirs(points).to_dense() * weights).sum()
    parameters = theirs.log_lengthscales, theirs.metric_offdiag
    slopes = torch.cat(torch.autograd.grad(total, parameters, materialize_grads=True))
    np.testing.assert_allclose(gram(points, own)[1](weights), slopes, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_maps_bounds_hold(shape):
    listed = Parameter(values=list(GRIP))
    grid = Problem(None, {"a": (0, 1, 41), "road": listed, "b": (0, 1, 37)}).grid

    def margin(points):
        return points.new_tensor(list(GRIP.values()))[points[:, 1].long()] - points[:, 0] ** 2

    surrogate = surrogate_of(grid, [margin], 120, listed=LISTED, calibrated=2, **shape)
    points = every_point(grid)
    mapped = torch.cat([block_probability(surrogate, block) for block in blocks(grid)])
    free = same_point(grid, points, surrogate.samples.points) < 0
    torch.testing.assert_close(mapped[free], surrogate.probability(points)[free], atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", ["lookahead", "paper"])
def test_reordering_the_list_does_not_change_what_is_learnt(method):
    speeds, roads = scattered(40, 1)[:, 0], list(GRIP) * 10
    margins = torch.tensor([GRIP[road] for road in roads]) - (7 * speeds).sin().abs()
    asked = {"speed": torch.linspace(0, 1, 200), "road": list(GRIP) * 50}
    found = []
    for order in (list(GRIP), sorted(GRIP, key=GRIP.get)):
        problem = Problem(None, {"speed": (0, 1, 101), "road": Parameter(values=order)})
        verifier = Verifier(problem, method=method, budget=40, device="cpu")
        verifier.tell({"speed": speeds, "road": roads}, margins)
        found.append(verifier.result().predict(asked).probability)
    assert ((found[0] > 0.01) & (found[0] < 0.99)).any()
    torch.testing.assert_close(*found, atol=1e-3, rtol=0)
