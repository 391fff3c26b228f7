import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import bernoulli, multivariate_normal, norm

from gpverify import Parameter, Problem
from gpverify.acquisition.candidates import Candidates, FantasyPosterior, greedy_batch
from gpverify.acquisition.designs import farthest_first, random_cells
from gpverify.acquisition.strategies import STRATEGIES, AcquisitionContext
from gpverify.acquisition.sur import UncertaintyReduction, resolved_variance
from gpverify.maps.weighted_points import quick_sample
from tests.surrogate.known import (
    box,
    dense_posterior,
    every_point,
    scattered,
    seeded,
    surrogate_of,
    wave,
)


def choice_of(surrogate, seed=0):
    grid, generator = surrogate.grid, seeded(seed)
    taken = grid.keys(grid.nearest(surrogate.samples.points)[0])
    return AcquisitionContext(
        surrogate, quick_sample(surrogate, generator, 0.05, 1536), taken, generator
    )


def both_above(z, correlation):
    return multivariate_normal(cov=[[1, correlation], [correlation, 1]], seed=0).cdf([z, z])


@pytest.mark.parametrize("points", [31, 101, 301], ids=["whole", "thinned", "sampled"])
def test_the_samples_mass_follows_the_entropy(points):
    grid = box(points, points).grid
    surrogate = surrogate_of(grid, [wave], 20)
    entropy = bernoulli.entropy(surrogate.probability(every_point(grid)).numpy())
    entropy[choice_of(surrogate).taken] = 0
    contexts = [choice_of(surrogate, seed) for seed in range(10)]
    keys = torch.cat([grid.keys(one.sample.cells) for one in contexts])
    mass = torch.cat([one.entropy_mass() for one in contexts])
    # By place, and by level of entropy: uniform draws near the boundary would pass only the first.
    places = (every_point(grid) * 3.999).long() @ torch.tensor([4, 1])
    for bins in (places.numpy(), (entropy * 8).astype(int)):
        expected = np.bincount(bins, entropy, 16) / entropy.sum()
        assert_allclose(np.bincount(bins[keys], mass, 16) / float(mass.sum()), expected, atol=0.015)


@pytest.mark.parametrize("method", STRATEGIES)
@pytest.mark.parametrize("offset", [0, 1000], ids=["a boundary", "no doubt"])
def test_a_batch_is_full_distinct_and_new(method, offset):
    surrogate = surrogate_of(box(21, 21).grid, [lambda p: wave(p) + offset], 100, scale=1.0)
    context = choice_of(surrogate)
    keys = surrogate.grid.keys(STRATEGIES[method].select(context, 40, seed=0).cells)
    assert len(keys.unique()) == len(keys) == 40
    assert not torch.isin(keys, context.taken).any()


@pytest.mark.parametrize("z", [0.0, -0.7, 1.5, 3.0])
@pytest.mark.parametrize("explained", [0.0, 0.1, 0.6, 0.99])
def test_resolved_variance_is_the_bivariate_normals(z, explained):
    found = resolved_variance(torch.tensor([z]), torch.tensor([explained]))
    expected = both_above(z, explained) - norm.cdf(z) ** 2
    assert float(found) == pytest.approx(expected, rel=0.03, abs=2e-5)


def test_an_outlook_is_the_gp_with_the_batch_added():
    (gp,) = surrogate_of(box(41, 41).grid, [wave], 12, nugget=1e-9).gps
    points = scattered(10, seed=1)
    fantasy = FantasyPosterior(gp, points, torch.zeros(10, dtype=torch.float64))
    for row in (3, 7):
        fantasy.add((torch.arange(10) == row).double())
    inputs = torch.cat([gp.inputs, points[[3, 7]]])
    expected = dense_posterior(inputs, wave(inputs), gp.hyper, points)[1]
    assert_allclose(fantasy.covariance, expected, atol=1e-7)


def test_each_greedy_step_leaves_the_least_doubt():
    (gp,) = surrogate_of(box(41, 41).grid, [wave], 6).gps
    points, weights = scattered(8, seed=1), scattered(8, 1, seed=2)[:, 0]
    mean, sd = gp.moments(points)
    z = mean / sd

    def resolved(batch):
        inputs = torch.cat([gp.inputs, points[batch]])
        left = dense_posterior(inputs, wave(inputs), gp.hyper, points)[1].diagonal()
        explained = (1 - left / sd.numpy() ** 2).clip(0, 1 - 1e-6)
        return weights.numpy() @ (list(map(both_above, z.tolist(), explained)) - norm.cdf(z) ** 2)

    model = Candidates([gp], points, mean[:, None], sd[:, None])
    batch = greedy_batch(UncertaintyReduction(model, weights), 3).tolist()
    for step in range(3):
        best = max(resolved([*batch[:step], row]) for row in range(8) if row not in batch[:step])
        assert resolved(batch[: step + 1]) > 0.99 * best


def test_random_cells_use_up_a_grid_even_under_a_narrow_normal():
    grid = Problem(None, {"a": Parameter(0, 1, 50, normal=(0.5, 1e-3))}).grid
    cells = random_cells(grid, 60, torch.arange(10), seeded())
    assert sorted(cells[:, 0].tolist()) == list(range(10, 50))


def test_farthest_first_fills_the_largest_gaps():
    line = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
    assert farthest_first(line, line[:1], 2).tolist() == [8, 4]
    assert sorted(farthest_first(line * 0, line[:0], 20).tolist()) == list(range(9))
