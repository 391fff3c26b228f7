from contextlib import contextmanager

import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import truncnorm

from gpverify import Verifier
from gpverify.gp.botorch_model import ExactModel
from gpverify.gp.ep import further_sites
from gpverify.gp.posterior import GaussianProcess, stable_cholesky
from gpverify.surrogate.model import Surrogate
from tests.surrogate.known import (
    KERNELS,
    box,
    dense_kernel,
    dense_posterior,
    disc,
    hyper,
    scattered,
    shapes,
    surrogate_of,
    wave,
)

WARPS = [
    {"amplitude": 0.3},
    {"warp_scale": 0.1, "amplitude": 2.0},
    {"warp_scale": 0.05, "centre": 0.2, "noise_coef": 0.05, "noise_scale": 0.3},
]


@contextmanager
def approximate_defaults():
    with (
        gpytorch.settings.fast_computations(True, True, True),
        gpytorch.settings.fast_pred_var(True),
        gpytorch.settings.max_cholesky_size(800),
    ):
        yield


@pytest.mark.parametrize("warp", [*WARPS, *shapes(3)[1:]])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("levels", [6, 10**6], ids=["shared coordinates", "scattered"])
def test_the_posterior_is_the_dense_one(kernel, warp, levels):
    inputs, points = ((scattered(40, 3, seed) * levels).round() / levels for seed in (0, 1))
    own = hyper(3, kernel=kernel, **warp)
    gp = GaussianProcess(inputs, wave(inputs), own)
    mean, covariance = dense_posterior(inputs, wave(inputs), own, points)
    covariance += own.nugget * np.eye(len(points))
    assert_allclose(gp.mean(points), mean, atol=1e-7)
    assert_allclose(gp.moments(points)[0], mean, atol=1e-7)
    assert_allclose(gp.moments(points)[1], np.sqrt(covariance.diagonal()), rtol=1e-5)
    assert_allclose(gp.covariance(points), covariance, atol=1e-9)


def test_the_posterior_is_exact_past_800_samples():
    inputs, points = scattered(850, 4), scattered(20, 4, seed=1)
    own = hyper(4, kernel="squared-exponential", scale=0.25)
    with approximate_defaults():
        mean, variance = GaussianProcess(inputs, wave(inputs), own).latent(points)
    expected, covariance = dense_posterior(inputs, wave(inputs), own, points)
    assert_allclose(mean, expected, atol=1e-7)
    assert_allclose(variance, covariance.diagonal(), rtol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "count", "dimension", "shape"),
    [
        *((kernel, 30, 1, {}) for kernel in KERNELS),
        *((kernel, 30, 3, shape) for kernel in KERNELS for shape in shapes(3)),
        ("matern52", 850, 3, {}),
    ],
)
def test_the_botorch_model_agrees_whatever_the_defaults(kernel, count, dimension, shape):
    inputs, points = scattered(count, dimension), scattered(6, dimension, seed=1)
    own = hyper(dimension, kernel=kernel, **WARPS[2], **shape)
    gp = GaussianProcess(inputs, wave(inputs), own)
    with approximate_defaults(), torch.no_grad():
        posterior = ExactModel(gp).posterior(points)
        assert_allclose(posterior.mean[:, 0], gp.latent(points)[0], atol=1e-6)
        assert_allclose(posterior.variance[:, 0], gp.latent(points)[1], rtol=1e-4)
        assert gpytorch.settings.fast_pred_var.on()


@pytest.mark.parametrize("count", [30, 850])
def test_the_surrogates_model_has_an_output_for_each_gp(count):
    surrogate = surrogate_of(box(101, 101, 101).grid, [wave, disc], count)
    points = scattered(3, 3, seed=1)
    with approximate_defaults(), torch.no_grad():
        posterior = surrogate.model().posterior(points[:, None])
        for output, gp in enumerate(surrogate.gps):
            assert_allclose(posterior.mean[:, 0, output], gp.latent(points)[0], atol=1e-6)
            assert_allclose(posterior.variance[:, 0, output], gp.latent(points)[1], rtol=1e-3)


@pytest.mark.parametrize("warp", WARPS)
def test_a_warp_keeps_signs_and_can_be_undone(warp):
    values = torch.tensor([-1e200, -3, -1e-6, 0, 1e-6, 0.2, 1e7], dtype=torch.float64)
    own = hyper(**warp)
    assert own.warp(values).round(decimals=12).sign().tolist() == values.sign().tolist()
    assert_allclose(own.unwarp(own.warp(values)), values, rtol=1e-8, atol=1e-15)


@pytest.mark.parametrize("steps", [(1, 2, 40), (20, 25, 25, 40)])
def test_an_extended_gp_is_the_rebuilt_one(steps):
    inputs, points = scattered(40), scattered(50, seed=1)
    own, gp = hyper(calibrated=2, **WARPS[2]), None
    for count in steps:
        gp = GaussianProcess(inputs[:count], disc(inputs[:count]), own, gp)
    rebuilt = GaussianProcess(inputs, disc(inputs), own)
    assert_allclose(gp.factor, rebuilt.factor, atol=1e-9)
    assert_allclose(
        torch.stack(gp.moments(points)), torch.stack(rebuilt.moments(points)), atol=1e-7
    )


def verdicts_near_a_circle(count):
    """Half anywhere, and then half close to the boundary, as a search would choose them."""
    points = scattered(20 * count)
    near = points[count:][disc(points[count:]).abs() < 0.02]
    inputs = torch.cat([points[: count // 2], near[: count // 2]])
    return inputs, disc(inputs).sign()


def test_an_extended_gp_of_signs_keeps_its_factor_and_stays_close_to_a_fresh_one():
    inputs, values = verdicts_near_a_circle(620)
    own, points = hyper(kernel="matern32", classifier=True), scattered(20_000, seed=1)
    first = gp = GaussianProcess(inputs[:560], values[:560], own)
    for count in (565, 565, 566, 610):
        gp = GaussianProcess(inputs[:count], values[:count], own, gp)
    assert gp.provisional == 50
    assert torch.equal(gp.factor[:560, :560], first.factor)

    fresh = GaussianProcess(inputs[:610], values[:610], own)
    stale, found, expected = (
        torch.special.ndtr(torch.div(*model.moments(points))) for model in (first, gp, fresh)
    )
    assert (found - expected).abs().mean() < (stale - expected).abs().mean() / 2
    assert GaussianProcess(inputs, values, own, gp).provisional == 0


def test_a_verdict_that_contradicts_a_gp_of_signs_revises_all_its_sites():
    inputs, values = verdicts_near_a_circle(500)
    own = hyper(kernel="matern32", scale=0.65, classifier=True)
    more = scattered(10, seed=2)
    told = torch.cat([inputs, more]), torch.cat([values, -disc(more).sign()])
    gp = GaussianProcess(*told, own, GaussianProcess(inputs, values, own))
    assert_allclose(gp.mean(inputs), GaussianProcess(*told, own).mean(inputs), atol=1e-9)


@pytest.mark.parametrize("satisfied", [True, False])
def test_one_further_verdict_gives_the_moments_of_a_truncated_normal(satisfied):
    mean, variance = torch.tensor([0.03], dtype=torch.float64), torch.tensor([[4e-4]]).double()
    target, noise = further_sites(mean, variance, torch.tensor([satisfied]), 0.0)
    gain = variance[0] / (variance[0] + noise)
    ends = (-1.5, np.inf) if satisfied else (-np.inf, -1.5)
    expected = truncnorm(*ends, loc=0.03, scale=0.02).stats()
    assert_allclose(
        [mean + gain * (target - mean), (1 - gain) * variance[0]], np.c_[[*expected]], 1e-5
    )


def test_a_result_holds_no_provisional_sites():
    problem = box(201, 201)
    verifier = Verifier(problem, budget=400, initial=310, batch=5, device="cpu")
    for _ in range(3):
        points = verifier.ask()
        verifier.tell(points, disc(points).sign())
    surrogate = verifier.result().surrogate
    assert verifier._learner.surrogate.gps[0].provisional == 5
    rebuilt = Surrogate(problem.grid, surrogate.samples, surrogate.components)
    assert torch.equal(surrogate.gps[0].weights, rebuilt.gps[0].weights)


def test_leave_one_out_is_what_leaving_one_out_gives():
    inputs, own = scattered(15), hyper(**WARPS[2])
    values = disc(inputs)
    mean, sd = GaussianProcess(inputs, values, own).leave_one_out()
    for row in range(15):
        rest = torch.arange(15) != row
        expected, variance = dense_posterior(inputs[rest], values[rest], own, inputs[row, None])
        assert mean[row] == pytest.approx(expected[0], abs=1e-8)
        assert sd[row] ** 2 == pytest.approx(variance[0, 0] + own.nugget, rel=1e-6)


@pytest.mark.parametrize("rule", [1, 2])
def test_calibration_raises_the_doubt_at_a_jump_and_keeps_to_its_bound(rule):
    inputs, points = scattered(150), scattered(2000, seed=1)
    values = wave(inputs) + (inputs[:, 0] > 0.8)
    gp = GaussianProcess(inputs, values, hyper(calibrated=rule))
    factor = gp.calibration(points)
    assert factor[(points[:, 0] - 0.8).abs() < 0.05].mean() > 3 * factor[points[:, 0] < 0.3].mean()
    near = points + 0.02 * torch.nn.functional.normalize(scattered(2000, seed=2) - 0.5)
    assert factor.min() > 0
    assert (factor <= gp.calibration(near, 0.02)).all()


def test_many_points_need_no_square_matrix():
    inputs, points = scattered(10), scattered(200_000, seed=1)
    gp = GaussianProcess(inputs, wave(inputs), hyper())
    assert_allclose(gp.moments(points)[1][-5:], gp.moments(points[-5:])[1], rtol=1e-8)


def test_a_singular_matrix_is_factored_and_a_broken_one_is_refused():
    ones = torch.ones((5, 5), dtype=torch.float64)
    factor = stable_cholesky(ones)
    assert_allclose(factor @ factor.T, ones, atol=1e-9)
    with pytest.raises(FloatingPointError):
        stable_cholesky(ones * torch.nan)


@pytest.mark.parametrize("scale", [0.002, 0.5])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_product_over_many_axes_is_the_product_of_its_factors(kernel, scale):
    own = hyper(100, kernel=kernel, lengthscales=tuple(scale * (1 + i / 9) for i in range(100)))
    left, right = scattered(30, 100), scattered(20, 100, 1)
    assert_allclose(own.correlation(left, right), dense_kernel(left, right, own), 1e-9, 1e-80)
