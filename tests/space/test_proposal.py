import math

import numpy as np
import pytest
import torch
from scipy import stats

from gpverify.numerics import uniform
from gpverify.space.proposal import GaussianMixture, Proposal, centred, defended, fitted
from tests.guarantees.problems import seeded


def mixture():
    basis = torch.tensor([[0.6], [0.8], [0.0]], dtype=torch.float64)
    kernels = GaussianMixture(
        basis, basis.new_tensor([[3.0], [-2.0]]), basis.new_tensor([1.0, 0.3]), 0.8
    )
    return kernels, Proposal([(3, kernels), (1, centred(basis.T, 2.0))])


def test_the_weights_are_scipys_ratio_of_densities():
    kernels, proposal = mixture()
    scores = proposal.draw(uniform((200, 4), seeded(0)))
    along, z = kernels.basis.numpy(), scores.numpy()
    density = 0.25 * stats.multivariate_normal(cov=4 * np.eye(3)).pdf(z)
    for centre, width in ((3, 1.0), (-2, 0.3)):
        covariance = 0.64 * np.eye(3) + (width**2 - 0.64) * along @ along.T
        density += 0.375 * stats.multivariate_normal(centre * along[:, 0], covariance).pdf(z)
    expected = stats.multivariate_normal(cov=np.eye(3)).pdf(z) / density
    assert proposal.log_weights(scores).exp().numpy() == pytest.approx(expected, rel=1e-9)


def test_weighted_draws_are_standard_normal():
    _, proposal = mixture()
    scores = proposal.draw(uniform((200_000, 4), seeded(1)))
    weights = proposal.log_weights(scores).exp() / len(scores)
    assert float(weights.sum()) == pytest.approx(1, abs=0.02)
    assert torch.allclose(scores.T * weights @ scores, torch.eye(3).double(), atol=0.03)


def test_in_a_hundred_dimensions_the_kernels_keep_to_the_direction_that_matters():
    scores = torch.randn((2000, 100), generator=seeded(2), dtype=torch.float64)
    scores[:, 7] = torch.from_numpy(stats.truncnorm(4, math.inf).rvs(2000, random_state=0))
    kernels = fitted(scores, torch.ones(2000).double(), seeded(3))
    proposal = defended([(1, kernels)], centred(scores), 0.05, 0.05)
    drawn = proposal.draw(uniform((4000, 101), seeded(4)))
    found = proposal.log_weights(drawn).exp()[drawn[:, 7] > 4].sum() / 4000
    assert float(found) == pytest.approx(stats.norm.sf(4), rel=0.1)
