import pytest
import torch
from scipy.stats import binomtest

from gpverify.numerics import clopper_pearson, plain_torch, priority_sample, sobol, stream, uniform

CPU = torch.device("cpu")


@pytest.mark.parametrize("confidence", [0.9, 0.95, 0.999])
@pytest.mark.parametrize(("hits", "trials"), [(0, 1), (0, 300), (7, 20), (20, 20), (3, 10**6)])
def test_clopper_pearson_is_scipys(hits, trials, confidence):
    expected = binomtest(hits, trials).proportion_ci(confidence, method="exact")
    assert clopper_pearson(hits, trials, confidence) == pytest.approx(tuple(expected), abs=1e-10)


def test_no_trials_say_nothing():
    assert clopper_pearson(0, 0) == (0, 1)


def test_priority_sampling_is_unbiased_for_every_item():
    sizes = torch.tensor([0.2, 0.5, 1, 1, 2, 3, 5, 100], dtype=torch.float64)
    generator, table = stream(0, "test", 0, CPU), torch.zeros((4000, 8), dtype=torch.float64)
    for row in table:
        chosen, factors = priority_sample(sizes, 4, generator)
        row[chosen] = factors
    assert ((table > 0).sum(1) == 4).all()
    assert ((table.mean(0) - 1).abs() <= 4 * table.std(0) / 4000**0.5 + 1e-3).all()


def test_priority_sampling_keeps_a_small_set_and_survives_sizes_of_zero():
    sizes, generator = torch.tensor([0, 0, 0, 1], dtype=torch.float64), stream(0, "test", 0, CPU)
    assert [part.tolist() for part in priority_sample(sizes, 4, generator)] == [
        [0, 1, 2, 3],
        [1, 1, 1, 1],
    ]
    chosen, factors = priority_sample(sizes, 2, generator)
    assert (chosen[0], factors[0]) == (3, 1)
    assert factors.isfinite().all()


def test_a_stream_depends_on_each_of_its_arguments_and_nothing_else():
    before = torch.get_rng_state()
    keys = [(0, "a", 0), (1, "a", 0), (0, "b", 0), (0, "a", 1), (2**70, "a", 0), (0, "a", 0)]
    draws = [float(uniform((), stream(*key, CPU))) for key in keys]
    assert len(set(draws)) == 5
    assert draws[0] == draws[-1]
    assert torch.equal(torch.get_rng_state(), before)


def test_sobol_points_are_stratified_and_a_longer_draw_continues_a_shorter():
    points = sobol(64, 3, stream(0, "test", 0, CPU))
    assert ((points * 64).long().sort(0).values == torch.arange(64)[:, None]).all()
    assert torch.equal(sobol(16, 3, stream(0, "test", 0, CPU)), points[:16])


def test_plain_torch_sets_a_training_loops_modes_aside_and_gives_them_back():
    def modes():
        return torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu")

    with torch.inference_mode(), torch.autocast("cpu"):
        with plain_torch(CPU):
            assert modes() == (False, False)
            assert not torch.is_grad_enabled()
        assert modes() == (True, True)
