from collections import Counter
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.stats import chisquare

from gpverify.acquisition.dpp import by_rejection, by_spectrum, sample_k_dpp, spectrum, thin_factor


def seeded(seed=0, device="cpu"):
    return torch.Generator(device).manual_seed(seed)


def smooth(points, lengthscale):
    points = torch.as_tensor(points, dtype=torch.float64)
    return (-0.5 * ((points[:, None] - points) / lengthscale) ** 2).exp()


def unequal(points):
    quality = torch.tensor([1.0, 2.0, 0.7, 1.5, 0.8, 1.2], dtype=torch.float64)
    return smooth(points, 0.3) * quality.outer(quality)


FULL_RANK = unequal([0.0, 0.2, 0.45, 0.6, 0.8, 1.0])
REPEATED = unequal([0.0, 0.3, 0.0, 0.6, 1.0, 1.0])


@pytest.mark.parametrize("sampler", [by_rejection, by_spectrum])
@pytest.mark.parametrize(
    ("kernel", "k"),
    [(FULL_RANK, 3), (REPEATED, 2), (torch.eye(6, dtype=torch.float64) + 0.3, 2)],
    ids=["full rank", "repeated items", "repeated eigenvalues"],
)
def test_frequencies_follow_the_determinants(sampler, kernel, k):
    volumes = {s: np.linalg.det(kernel.numpy()[np.ix_(s, s)]) for s in combinations(range(6), k)}
    volumes = {subset: volume for subset, volume in volumes.items() if volume > 1e-12}
    generator, draws = seeded(), 400
    seen = Counter(tuple(sorted(sampler(kernel, k, generator).tolist())) for _ in range(draws))
    assert set(seen) <= set(volumes)
    expected = draws * np.array(list(volumes.values())) / sum(volumes.values())
    assert chisquare([seen[subset] for subset in volumes], expected).pvalue > 1e-3


def test_the_dual_is_used_only_between_rank_k_and_full_rank():
    assert thin_factor(REPEATED.numpy(), 2).shape == (6, 4)
    assert thin_factor(REPEATED.numpy(), 5) is None
    assert thin_factor(FULL_RANK.numpy(), 3) is None


def test_the_thin_factor_loses_only_round_off():
    kernel = smooth(torch.rand(300, generator=seeded()), 0.05)
    before = kernel.clone()
    factor = thin_factor(kernel.numpy(), 20)
    assert factor.shape[1] < 100
    assert kernel.equal(before)
    np.testing.assert_allclose(factor @ factor.T, kernel, rtol=0, atol=2e-13)


@pytest.mark.parametrize(
    ("size", "lengthscale", "first"),
    [(1, 1, 0), (2, 1, 0), (90, 0.02, 0), (90, 0.02, 50), (90, 1e-9, 0)],
)
def test_the_spectrum_is_numpys(size, lengthscale, first):
    kernel = smooth(torch.rand(size, generator=seeded()), lengthscale).numpy()
    values, vectors_at = spectrum(kernel)
    positions = np.arange(first, size, 3)
    vectors = vectors_at(positions)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(kernel), atol=1e-13)
    np.testing.assert_allclose(kernel @ vectors, vectors * values[positions], atol=1e-13)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(positions)), atol=1e-12)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_symmetric_polynomials_neither_underflow_nor_overflow(scale):
    # At scale 1 the polynomial of degree 50 is about 1e-400.
    diagonal = torch.tensor([1.0] * 5 + [1e-9] * 60, dtype=torch.float64) * scale
    generator = seeded()
    draws = [set(sample_k_dpp(diagonal.diag(), 50, generator).tolist()) for _ in range(12)]
    assert all(len(draw) == 50 and draw >= set(range(5)) for draw in draws)
    assert set.union(*draws) == set(range(65))
    assert len(set.intersection(*draws)) < 15


@pytest.mark.parametrize("k", [12, 50])
def test_a_rank_below_k_still_gives_k_distinct_items(k):
    kernel = smooth(torch.linspace(0, 1, 120), 2.0)
    assert torch.linalg.matrix_rank(kernel) < k
    assert by_rejection(kernel, k, seeded()) is None
    assert len(sample_k_dpp(kernel, k, seeded()).unique()) == k


@pytest.mark.parametrize("k", [3, 20, 25])
def test_an_item_comes_twice_only_once_all_have_come(k):
    items = torch.arange(20).repeat(5)
    for seed in range(5):
        chosen = sample_k_dpp(smooth(items, 0.7), k, seeded(seed))
        assert len(chosen.unique()) == k
        assert len(items[chosen].unique()) == min(k, 20)


def test_asking_for_all_gives_all():
    assert sample_k_dpp(REPEATED, 9, seeded()).tolist() == list(range(6))


@pytest.mark.parametrize(("k", "lengthscale"), [(3, 0.1), (20, 0.1), (20, 0.005)])
def test_a_draw_depends_on_its_arguments_alone(k, lengthscale):
    kernel = smooth(torch.linspace(0, 1, 80), lengthscale)
    expected, state = sample_k_dpp(kernel, k, seeded()), torch.get_rng_state()
    with torch.device("meta"):
        assert sample_k_dpp(kernel, k, seeded()).equal(expected)
    assert torch.get_rng_state().equal(state)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("k", [3, 20])
def test_a_draw_stays_on_the_gpu(k):
    chosen = sample_k_dpp(smooth(torch.linspace(0, 1, 80), 0.05).cuda(), k, seeded(0, "cuda"))
    assert chosen.is_cuda
    assert len(chosen.unique()) == k
