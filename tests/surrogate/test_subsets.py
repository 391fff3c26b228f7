"""The samples that a GP leaves out."""

import torch

from gpverify.data.samples import Samples
from gpverify.maps.robustness import predicted_robustness
from gpverify.stl.clauses import Column
from gpverify.surrogate.model import ComponentSpec, Surrogate
from gpverify.surrogate.subsets import informative
from tests.surrogate.known import box, hyper, scattered, wave

GRID, POINTS, TESTS = box(41, 41).grid, scattered(400), scattered(3000, seed=1)
SPEC = ComponentSpec((0, 1), (1.0, 1.0), hyper(calibrated=2), sure=8.0)
SAMPLES = Samples.scored(
    POINTS, torch.stack([wave(POINTS), 2 - POINTS[:, 0]], 1), [Column("wave"), Column("far")]
)


def test_most_samples_go_and_the_map_stays():
    surrogate = Surrogate(GRID, SAMPLES, [SPEC])
    assert len(surrogate.gps[0].inputs) < len(POINTS) / 2
    assert ((surrogate.probability(TESTS) > 0.5) != (wave(TESTS) > 0)).sum() <= 1
    table = predicted_robustness(surrogate, TESTS)
    assert (table[:, 1] - (2 - TESTS[:, 0])).abs().mean() < 0.02


def test_a_sample_that_contradicts_the_others_is_never_left_out():
    for row in (wave(POINTS).abs() > 0.2).nonzero()[:12, 0]:
        values = wave(POINTS)
        values[row] *= -1
        assert row in informative(POINTS, values, SPEC.hyper, SPEC.sure)


def test_a_grown_surrogate_ends_as_the_one_that_a_run_folder_rebuilds():
    grown = Surrogate(GRID, SAMPLES, [SPEC], Surrogate(GRID, SAMPLES[:300], [SPEC]))
    assert torch.equal(grown.gps[0].inputs[-100:], POINTS[300:])
    shuffled = SAMPLES[scattered(400, 1, seed=2)[:, 0].argsort()]
    rebuilt = Surrogate(GRID, shuffled, [ComponentSpec.from_json(SPEC.to_json())])
    found = grown.final().probability(TESTS)
    torch.testing.assert_close(found, rebuilt.probability(TESTS), atol=1e-6, rtol=0)


def test_a_surrogate_that_gained_no_sample_is_final():
    surrogate = Surrogate(GRID, SAMPLES, [SPEC])
    same = Surrogate(GRID, SAMPLES, [SPEC], surrogate)
    assert surrogate.final() is surrogate
    assert same.final() is same
