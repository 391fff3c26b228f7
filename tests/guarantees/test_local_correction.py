"""The local GPs, against functions whose boundary is known."""

import pytest
import torch

from benchmarks.certificates.direct import search, wrong
from gpverify import Problem, Result
from gpverify.data.dataset import Dataset
from gpverify.data.samples import OVERALL, Samples
from gpverify.maps.corrected.corrected_map import CorrectedMap
from gpverify.maps.corrected.gp_margins import GPMargins
from gpverify.maps.corrected.local_gp import residual_moments
from gpverify.maps.corrected.neighbourhoods import Neighbourhoods
from gpverify.numerics import CPU, stream
from gpverify.stl.clauses import Column
from gpverify.store.result_state import restored, state_of


def around(seed):
    generator = stream(seed, "offsets", 0, CPU)
    offsets = torch.empty(200, 30, 3, dtype=torch.float64).normal_(generator=generator)
    return offsets, torch.cat([offsets, torch.zeros_like(offsets[:, :1])], 1)


def test_a_small_error_of_a_steep_margin_is_taken_out():
    offsets, places = around(0)
    truth = 1e-3 + places[..., 0] + 0.2 * torch.sin(2 * places[..., 1])
    moments, jumps = residual_moments(offsets, truth[:, :-1], truth - 0.1 + 0.01 * places[..., 2])
    assert not jumps.any()
    assert moments.mean.tolist() == pytest.approx([1e-3] * 200, abs=2e-4)


@pytest.mark.parametrize("shape", [torch.sign, torch.relu])
def test_a_jump_or_a_flat_side_is_left_to_the_verdicts(shape):
    offsets, places = around(1)
    jumps = residual_moments(offsets, shape(offsets[..., 0]), 1 + 0.01 * places[..., 1])[1]
    assert jumps.double().mean() > 0.9


def stairs(points):
    """A boundary with fine steps along y, as a sampled controller makes. z and w do not matter."""
    x, y = points[:, 0], points[:, 1]
    return 0.2 + 0.3 * y**2 - x + 0.04 * ((15 * y) % 1 - 0.5).abs()


def test_fine_steps_are_resolved_in_a_metric_that_drops_idle_axes():
    problem = Problem(None, dict.fromkeys("xyzw", (-1, 1)), budget=30, initial=30)
    result, grid = search(problem, stairs, 0, full_map=False), problem.grid
    points = grid.random_points(200_000, stream(0, "band", 0, CPU))
    known, unseen = points[stairs(points).abs() < 0.02].tensor_split([3000])
    evidence = Dataset(result.grid, result.samples)
    evidence.add(Samples.scored(known, stairs(known)[:, None], [Column(OVERALL)]))
    base, count = GPMargins(result.surrogate, evidence), len(evidence)
    metrics = Neighbourhoods(base, count, []).learn_metrics()
    assert max(metrics[0][2:]) < metrics[0][1] / 16
    plain, learnt = (CorrectedMap(base, count, own) for own in ([], metrics))
    assert 4 * wrong(learnt, stairs, unseen).sum() < wrong(plain, stairs, unseen).sum()

    stored = Result(result.surrogate, result.summary, None, evidence=evidence, correction=learnt)
    again = restored(state_of(stored), result.samples, evidence)
    assert again.predict(unseen).satisfied.equal(learnt.labels(unseen))
