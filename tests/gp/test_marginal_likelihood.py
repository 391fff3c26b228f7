import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

from gpverify.gp.ep import expectation_propagation, inverse_mills
from gpverify.gp.gpytorch_model import LENGTHSCALE_RANGE, LatentGP
from gpverify.gp.marginal_likelihood import fit_values, verdict_loss, warped_loss
from gpverify.gp.optimiser import autograd_loss, least_loss
from gpverify.gp.paper_fit import fit_paper
from gpverify.gp.posterior import GaussianProcess
from gpverify.surrogate.model_selection import fit_flexible
from tests.surrogate.known import KERNELS, dense_data, dense_kernel, disc, hyper, scattered, shapes

INPUTS = scattered(25)
VALUES = disc(INPUTS)
WARPED = {"nugget": 1e-3, "warp_scale": 0.1, "noise_coef": 0.02, "noise_scale": 0.3}
RANGES = {"nugget": (1e-8, 1.0), "warp_scale": (1e-3, 10.0), "noise_coef": (1e-6, 1.0)}


@pytest.mark.parametrize("shape", shapes(3))
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_closed_form_is_gpytorchs_loss_and_autograds_gradient(kernel, shape):
    own, inputs = hyper(3, kernel=kernel, **WARPED, **shape), scattered(25, 3)
    elsewhere = replace(own, lengthscales=(1.0,) * 3, nugget=0.5)
    theirs = autograd_loss(inputs, VALUES, elsewhere, RANGES)(own)
    for found, expected in zip(warped_loss(inputs, VALUES, own), theirs, strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("shape", shapes(2))
def test_the_loss_is_the_normal_density_with_the_warps_jacobian(shape):
    own = hyper(**WARPED, **shape)
    loss, _, amplitude = warped_loss(INPUTS, VALUES, own)

    def by_scipy(amplitude):
        targets, noise = dense_data(VALUES, replace(own, amplitude=amplitude))
        density = multivariate_normal(cov=dense_kernel(INPUTS, INPUTS, own) + np.diag(noise))
        return np.log(amplitude * np.hypot(VALUES.numpy(), 0.1)).sum() - density.logpdf(targets)

    assert by_scipy(amplitude) == pytest.approx(loss + 25 / 2 * (1 + math.log(2 * math.pi)))
    assert by_scipy(amplitude) < min(by_scipy(amplitude * factor) for factor in (0.95, 1.05))


def test_both_ways_of_fitting_find_the_same_hyperparameters():
    start = hyper(**WARPED, **shapes(2)[2])
    quick, slow = (
        fit_values(INPUTS, VALUES, start, RANGES, autograd) for autograd in (False, True)
    )
    assert quick.lengthscales != start.lengthscales
    assert_allclose(quick.lengthscales, slow.lengthscales, rtol=1e-4)
    assert quick.amplitude == pytest.approx(slow.amplitude, rel=1e-4)


def test_the_search_obeys_the_gpytorch_models_priors_and_constraints():
    start = hyper(**shapes(2)[2])
    found, least = least_loss(lambda _: (0.0, np.zeros(3)), 1, start, {})
    prior = LatentGP(start, {}).covar_module.log_lengthscales_prior
    assert_allclose(np.log(found.lengthscales), prior.mean, atol=0.05)
    assert (found.metric_offdiag[0], least) == pytest.approx((0, 0), abs=0.02)

    def ever_longer(own):
        return -100 * np.log([*own.lengthscales, own.nugget]).sum(), np.array([-100, -100, 0, -100])

    found, _ = least_loss(ever_longer, 1, start, {"nugget": (1e-8, 0.25)})
    assert_allclose([*found.lengthscales, found.nugget], [LENGTHSCALE_RANGE[1]] * 2 + [0.25], 1e-5)


def test_the_papers_fit_finds_the_gp_that_drew_the_data():
    inputs = scattered(120)
    truth = hyper(kernel="squared-exponential", lengthscales=(0.15, 0.6))
    factor = np.linalg.cholesky(dense_kernel(inputs, inputs, truth) + 1e-4 * np.eye(120))
    values = torch.from_numpy(50 * factor @ np.random.default_rng(0).normal(size=120))
    fitted = fit_paper(inputs, values, None)
    assert_allclose(fitted.lengthscales, truth.lengthscales, rtol=0.3)
    assert fitted.amplitude * math.sqrt(fitted.nugget) == pytest.approx(0.5, rel=0.4)


def test_the_defaults_refit_holds_when_samples_crowd_at_the_boundary():
    far, near = scattered(12), scattered(70)
    near[:, 1] = 0.3 + 0.4 * near[:, 0] ** 2 + 1e-6 * (near[:, 1] - 0.5)
    inputs, tests = torch.cat([far, near]), scattered(2000)
    values, truth = (x[:, 1] - 0.3 - 0.4 * x[:, 0] ** 2 for x in (inputs, tests))
    fitted = fit_flexible(inputs, values, fit_flexible(far, values[:12], None))
    guessed = GaussianProcess(inputs, values, fitted).mean(tests)
    assert ((guessed > 0) != (truth > 0)).double().mean() < 0.002


def test_the_inverse_mills_ratio_is_right_in_both_tails():
    z = torch.tensor([-300, -30, -1, 0, 2, 30], dtype=torch.float64)
    assert_allclose(inverse_mills(z), np.exp(norm.logpdf(z) - norm.logcdf(z)), rtol=1e-8)


class TestSigns:
    inputs = torch.tensor([[0.1], [0.35], [0.6], [0.9]], dtype=torch.float64)
    signs = torch.tensor([1, 1, -1, 1], dtype=torch.float64)
    own = hyper(1, scale=0.3, classifier=True)

    def test_the_posterior_is_near_that_of_rejection_sampling(self):
        points = torch.tensor([[0.0], [0.25], [0.5], [0.65], [0.8]], dtype=torch.float64)
        both = torch.cat([self.inputs, points])
        prior = dense_kernel(both, both, self.own)
        draws = np.random.default_rng(0).multivariate_normal(np.zeros(9), prior, 200_000)
        kept = draws[(draws[:, :4] * self.signs.numpy() > 0).all(1), 4:]
        mean, variance = GaussianProcess(self.inputs, self.signs, self.own).latent(points)
        assert_allclose(mean, kept.mean(0), atol=0.06)
        assert_allclose(variance.sqrt(), kept.std(0), rtol=0.15)

    def test_the_evidence_is_near_the_orthants_probability(self):
        covariance = self.own.correlation(self.inputs, self.inputs)
        sites = expectation_propagation(covariance, self.signs > 0, 1e-6)
        orthant = multivariate_normal(cov=covariance * self.signs.outer(self.signs), seed=0)
        assert sites.log_evidence == pytest.approx(math.log(orthant.cdf(np.zeros(4))), abs=0.05)

    def test_the_evidences_gradient_is_its_slope(self, monkeypatch):
        converged = partial(expectation_propagation, tolerance=1e-12)
        monkeypatch.setattr("gpverify.gp.marginal_likelihood.expectation_propagation", converged)

        def loss(logs):
            scale, nugget = np.exp(logs)
            own = replace(self.own, lengthscales=(scale,), nugget=nugget)
            return verdict_loss(self.inputs, self.signs > 0, own, None)

        logs = np.log([0.3, 0.01])
        slopes = [(loss(logs + step)[0] - loss(logs - step)[0]) / 2e-5 for step in 1e-5 * np.eye(2)]
        assert_allclose(loss(logs)[1], slopes, rtol=1e-3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_papers_fit_holds_when_samples_crowd_at_the_boundary():
    far, near = scattered(12), scattered(70)
    near[:, 1] = 0.3 + 0.4 * near[:, 0] ** 2 + 1e-4 * (near[:, 1] - 0.5)
    inputs = torch.cat([far, near])
    values = inputs[:, 1] - 0.3 - 0.4 * inputs[:, 0] ** 2
    fitted = fit_paper(inputs, values, fit_paper(far, values[:12], None))
    assert min(fitted.lengthscales) > 0.5
    assert fitted.amplitude > 0.3
