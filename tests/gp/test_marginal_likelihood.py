import math
from dataclasses import replace
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

from gpverify.gp.botorch_model import ExactModel, fit_paper
from gpverify.gp.ep import expectation_propagation, inverse_mills
from gpverify.gp.kernels import product_gram
from gpverify.gp.marginal_likelihood import verdict_loss, warped_loss
from gpverify.gp.posterior import GaussianProcess
from gpverify.surrogate.model_selection import fit_flexible
from tests.surrogate.known import KERNELS, dense_kernel, disc, hyper, scattered, shapes

INPUTS = scattered(25)
VALUES = disc(INPUTS)
LOGS = torch.tensor([0.3, 0.5, 1e-3, 0.1, 0.02], dtype=torch.float64).log()


def differences(function, at, step=1e-5):
    steps = step * torch.eye(len(at), dtype=torch.float64)
    return [float(function(at + one) - function(at - one)) / (2 * step) for one in steps]


@pytest.mark.parametrize("changes", [{"centre": 0.2}, *shapes(3)])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient_is_the_losss_slope(kernel, changes):
    own, inputs = hyper(3, kernel=kernel, noise_scale=0.3, **changes), scattered(25, 3)
    at = torch.cat([LOGS[:1] + 0.2, LOGS[:2], LOGS.new_tensor(own.metric_offdiag), LOGS[2:]])
    slopes = differences(lambda logs: warped_loss(inputs, VALUES, own, logs)[0], at)
    assert_allclose(warped_loss(inputs, VALUES, own, at)[1], slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("shape", shapes(2))
def test_the_loss_is_gpytorchs_with_the_warps_jacobian(kernel, shape):
    own = hyper(kernel=kernel, centre=0.2, noise_scale=0.3, **shape)
    logs = torch.cat([LOGS[:2], LOGS.new_tensor(own.metric_offdiag), LOGS[2:]])
    loss, _, amplitude = warped_loss(INPUTS, VALUES, own, logs)
    own = replace(own, lengthscales=(0.3, 0.5), nugget=1e-3, warp_scale=0.1, noise_coef=0.02)

    def gpytorch_loss(amplitude):
        values = VALUES.clone().requires_grad_()
        targets = replace(own, amplitude=amplitude).warp(values)
        (jacobian,) = torch.autograd.grad(targets.sum(), values)
        model = ExactModel(INPUTS, targets.detach(), own, own.noise(VALUES))
        each = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        return -(25 * each(model(INPUTS), targets) + jacobian.log().sum()).item()

    best = gpytorch_loss(float(amplitude))
    assert best == pytest.approx(float(loss) + 25 / 2 * (1 + math.log(2 * math.pi)), abs=1e-5)
    assert best < min(gpytorch_loss(float(amplitude) * factor) for factor in (0.95, 1.05))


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

    def sites(self, logs, start=None):
        covariance = product_gram(self.inputs, logs, "matern52")[0]
        return expectation_propagation(covariance, self.signs > 0, 1e-6, start), covariance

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
        sites, covariance = self.sites(torch.tensor([0.3], dtype=torch.float64).log())
        orthant = multivariate_normal(cov=covariance * self.signs.outer(self.signs), seed=0)
        assert sites.log_evidence == pytest.approx(math.log(orthant.cdf(np.zeros(4))), abs=0.05)

    def test_the_evidences_gradient_is_its_slope(self, monkeypatch):
        converged = partial(expectation_propagation, tolerance=1e-12)
        monkeypatch.setattr("gpverify.gp.marginal_likelihood.expectation_propagation", converged)
        logs = torch.tensor([0.3], dtype=torch.float64).log()

        def loss(logs):
            return verdict_loss(self.inputs, self.signs > 0, self.own, logs, None)

        assert_allclose(loss(logs)[1], differences(lambda at: loss(at)[0], logs), rtol=1e-3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_papers_fit_holds_when_samples_crowd_at_the_boundary():
    far, near = scattered(12), scattered(70)
    near[:, 1] = 0.3 + 0.4 * near[:, 0] ** 2 + 1e-4 * (near[:, 1] - 0.5)
    inputs = torch.cat([far, near])
    values = inputs[:, 1] - 0.3 - 0.4 * inputs[:, 0] ** 2
    fitted = fit_paper(inputs, values, fit_paper(far, values[:12], None))
    assert min(fitted.lengthscales) > 0.5
    assert fitted.amplitude > 0.3
