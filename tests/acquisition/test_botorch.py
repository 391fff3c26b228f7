"""The public pieces inside BoTorch's own machinery, on our models and on BoTorch's."""

from itertools import combinations

import numpy as np
import pytest
import torch
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.list_sampler import ListSampler
from numpy.testing import assert_allclose
from scipy.stats import bernoulli, norm

from gpverify import BinaryEntropy, InputError, entropy_dpp_batch, sample_k_dpp
from tests.surrogate.known import (
    RADIAL,
    box,
    dense_posterior,
    disc,
    scattered,
    searched,
    seeded,
    surrogate_of,
    wave,
)

BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
POINTS = scattered(500, seed=1)


def sampler(outputs):
    return ListSampler(*(SobolQMCNormalSampler(torch.Size([4]), seed=i) for i in range(outputs)))


def theirs(offset=0.0):
    """BoTorch's usual model, in the user's own units."""
    inputs = scattered(20)
    values = wave(inputs)[:, None] + offset
    return SingleTaskGP(10 * inputs, values, input_transform=Normalize(2, bounds=10 * BOUNDS))


@pytest.mark.parametrize("functions", [[wave], [wave, disc]], ids=["one GP", "two"])
@pytest.mark.parametrize("shape", [{}, RADIAL], ids=["product", "radial"])
def test_a_fantasy_is_the_gp_with_the_new_points(functions, shape):
    surrogate = surrogate_of(box(41, 41).grid, functions, 12, **shape)
    new, asked = POINTS[:2], POINTS[2:7]
    fantasies = surrogate.model().fantasize(new, sampler(len(functions)))
    for model, gp in zip(fantasies.models, surrogate.gps, strict=True):
        inputs, posterior = torch.cat([gp.inputs, new]), model.posterior(asked)
        for index, targets in enumerate(model.train_targets):
            mean, covariance = dense_posterior(inputs, targets, gp.hyper, asked)
            assert_allclose(posterior.mean[index, :, 0], mean, atol=1e-5)
            assert_allclose(posterior.variance[index, :, 0], covariance.diagonal(), atol=1e-6)


def test_a_model_takes_further_observations():
    model = surrogate_of(box(41, 41).grid, [wave, disc], 12).model()
    told = POINTS.new_tensor([[0.3, -0.2]])
    grown = model.condition_on_observations([POINTS[:1]] * 2, told)
    assert_allclose(grown.posterior(POINTS[:1]).mean, told, atol=1e-3)


@pytest.mark.filterwarnings("ignore:Negative variance")  # GPyTorch's name for below 1e-10
def test_botorchs_own_look_ahead_runs_on_a_result():
    (model,) = searched(box(41, 41), wave, budget=20).result().model().models
    gain = qNegIntegratedPosteriorVariance(model, POINTS[:50])
    left = -gain(POINTS[50:60, None])
    assert ((left > 0) & (left < model.posterior(POINTS[:50]).variance.mean())).all()


@pytest.mark.parametrize("function", [wave, lambda p: wave(p).sign()], ids=["margins", "verdicts"])
def test_the_entropy_is_maximised_on_the_boundary_by_its_gradients(function):
    entropy = BinaryEntropy(searched(box(41, 41), function, budget=40).result().model(), log=True)
    anywhere = torch.cat([POINTS, entropy.model.models[0].train_inputs[0]])
    anywhere = anywhere[:, None].requires_grad_()
    assert torch.autograd.grad(entropy(anywhere).sum(), anywhere)[0].isfinite().all()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        best, bits = optimize_acqf(entropy, BOUNDS, q=1, num_restarts=3, raw_samples=32)
    assert bits.exp() > 0.99
    assert wave(best).abs() < 0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("log", [False, True])
def test_the_entropys_slope_is_finite_however_sure_the_model_is(dtype, log):
    mean = torch.tensor([0, 5, 5.3, 7, 14, 39, 1e3, 1e30], dtype=dtype)
    mean = torch.cat([mean, -mean])[:, None].requires_grad_()
    BinaryEntropy(None, log=log).score(mean, torch.ones_like(mean)).sum().backward()
    assert mean.grad.isfinite().all()


def test_the_entropy_of_another_model_at_its_own_threshold():
    model = theirs(offset=5)
    with torch.no_grad():
        posterior = model.posterior(10 * POINTS[:, None])
        chances = norm.sf(5, posterior.mean.flatten(), posterior.variance.flatten().sqrt())
        found = BinaryEntropy(model, threshold=5)(10 * POINTS[:, None])
    assert_allclose(found, bernoulli.entropy(chances) / np.log(2), atol=1e-9)


def ensemble():
    inputs, taus = scattered(20), torch.tensor([0.1, 1, 10], dtype=torch.float64)
    return EnsembleMapSaasSingleTaskGP(inputs, wave(inputs)[:, None], num_taus=3, taus=taus)


MODELS = {
    "ours": (lambda: surrogate_of(box(41, 41).grid, [wave], 25).model(), 1),
    "transformed": (theirs, 10),
    "an ensemble": (ensemble, 1),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_batch_is_in_doubt_and_lies_apart(name):
    model, scale = MODELS[name][0](), MODELS[name][1]
    rows = entropy_dpp_batch(model, scale * POINTS, 5, generator=seeded())
    assert torch.equal(rows, entropy_dpp_batch(model, scale * POINTS, 5, generator=seeded()))
    assert len(rows.unique()) == 5
    entropy = BinaryEntropy(model)(scale * POINTS[:, None])
    assert entropy[rows].mean() > entropy.mean()
    assert torch.pdist(POINTS[rows]).min() > 0.08


def test_a_batch_takes_the_models_own_kernel_and_is_full_where_nothing_is_in_doubt():
    model = theirs(offset=100)
    rows = entropy_dpp_batch(model, 10 * POINTS, 8, generator=seeded(), kernel=model.covar_module)
    assert len(rows.unique()) == 8


def test_the_k_dpp_takes_a_float32_matrix_that_needs_gradients():
    kernel = torch.tensor([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]], requires_grad=True)
    generator = seeded()
    draws = [tuple(sample_k_dpp(kernel, 2, generator).sort().values.tolist()) for _ in range(400)]
    shares = [draws.count(pair) / 400 for pair in combinations(range(3), 2)]
    assert_allclose(shares, np.array([0.19, 1, 1]) / 2.19, atol=0.06)


def test_bad_input_is_refused_with_its_cause():
    with pytest.raises(InputError, match="needs as many candidates"):
        entropy_dpp_batch(theirs(), POINTS[:3], 5, generator=seeded())
    with pytest.raises(InputError, match="square tensor"):
        sample_k_dpp(theirs().covar_module(POINTS), 5, seeded())
    with pytest.raises(InputError, match="use entropy_dpp_batch"):
        optimize_acqf_discrete(BinaryEntropy(theirs()), q=2, choices=POINTS)
    broken = GenericDeterministicModel(lambda x: torch.nan * x[..., :1])
    with pytest.raises(InputError, match="not finite"):
        entropy_dpp_batch(broken, POINTS, 5, generator=seeded())
