"""Which model the default method chooses, on functions whose right model is known."""

from dataclasses import replace

import pytest
import torch

from gpverify.data.samples import Samples
from gpverify.gp.posterior import GaussianProcess
from gpverify.maps.robustness import predicted_robustness
from gpverify.numerics import plain_torch
from gpverify.stl.clauses import Column
from gpverify.surrogate import model_selection
from gpverify.surrogate.clause_groups import group_columns
from gpverify.surrogate.components import learn
from gpverify.surrogate.model import Surrogate
from gpverify.surrogate.model_selection import classifier_if_better, fit_classifier, fit_flexible
from gpverify.surrogate.settings import SETTINGS
from gpverify.surrogate.subsets import thin
from tests.surrogate.known import CPU, box, every_point, scattered, wave

TESTS = scattered(4000, seed=1)


def mislabelled(inputs, function, hyper):
    guessed = GaussianProcess(inputs, function(inputs), hyper).mean(TESTS)
    return ((guessed > 0) != (function(TESTS) > 0)).double().mean()


def learnt(grid, points, scores):
    samples = Samples.scored(points, scores, [Column(f"r{i}") for i in range(scores.shape[1])])
    with plain_torch(CPU):
        return Surrogate(
            grid, samples, learn(grid, samples, (), per_clause=True, turn=0, notify=print)
        )


def test_kinks_across_the_axes_get_a_tilted_kernel():
    def folded(points):
        return (5 * points.sum(1)).sin().abs() - 0.5

    inputs = scattered(70)
    hyper = fit_flexible(inputs, folded(inputs), None)
    assert hyper.metric_offdiag[0] > 0.8
    assert mislabelled(inputs, folded, hyper) < 0.03


# From a usual lengthscale, the fit misses the sum on the last two and mislabels a third of the box.
@pytest.mark.parametrize("seed", [0, 1003, 1009])
def test_a_sum_of_separate_effects_gets_a_product_kernel(seed):
    def bumpy(points):
        return (40 * points).cos().sum(1) + 0.3

    inputs = scattered(120, seed=seed)
    hyper = fit_flexible(inputs, bumpy(inputs), None)
    assert not hyper.radial
    assert mislabelled(inputs, bumpy, hyper) < 0.05


def test_a_smooth_boundary_of_verdicts_must_be_earned():
    def near_the_wave(count):
        inputs = scattered(count)
        inputs[10:, 1] += 0.99 * wave(inputs)[10:]
        return fit_classifier(inputs, wave(inputs).sign(), None).kernel

    assert near_the_wave(14) in ("matern12", "matern32")
    assert near_the_wave(80) in ("matern52", "squared-exponential")


def test_samples_that_crowd_at_a_kinked_boundary_are_no_jump():
    def planes(points):
        return (1.2 - points.sum(1)).minimum(0.7 - points[:, 1])

    inputs = scattered(200)
    offsets = 1e-6 * (2 * scattered(170, 1, seed=3)[:, 0] - 1)
    inputs[30:, 1] = (1.2 - inputs[30:, 0]).clamp(max=0.7) + offsets
    margins = planes(inputs)
    chances = (margins <= 0).double()
    chances[:30] = 1 - chances[:30]  # wrong at the boundary alone, as any model is
    assert not classifier_if_better(inputs, margins, chances, None, (), SETTINGS)
    assert classifier_if_better(inputs, margins + margins.sign(), chances, None, (), SETTINGS)


def test_a_ragged_boundary_of_verdicts_gets_more_doubt_than_a_sharp_one():
    inputs = scattered(200)
    inputs[20:, 1] += 0.8 * wave(inputs)[20:]
    speckle = 0.1 * (scattered(200, 1, seed=5)[:, 0] - 0.5)
    doubts = []
    for margin in (wave(inputs), wave(inputs) + speckle):
        signs = margin.sign()
        mean, sd = GaussianProcess(inputs, signs, fit_classifier(inputs, signs, None)).moments(
            TESTS
        )
        doubts.append(torch.special.ndtr(-(mean / sd).abs()).mean())
    # Speckle of that size flips 2.5 % of the box, whatever the map.
    assert doubts[1] > max(0.025 / 2, 1.5 * doubts[0])


def test_grid_points_that_score_exactly_zero_fail():
    grid = box(17, 17).grid
    points = every_point(grid)
    values = points.sum(1) - 1
    rows = torch.cat([torch.arange(0, 289, 11), (values == 0).nonzero()[1::8, 0]]).unique()
    surrogate = learnt(grid, points[rows], values[rows, None])
    assert (surrogate.probability(points[values == 0]) < 0.05).all()
    assert (surrogate.probability(points[values > 0]) > 0.5).all()
    assert (predicted_robustness(surrogate, points[values == 0])[:, 0] < 0).all()


def test_a_thin_strip_beside_another_failure_shares_its_gp():
    points = scattered(60)
    points[20:, 1] += 0.9 * wave(points)[20:]
    margin = wave(points)
    scores = torch.stack(
        [(margin + 0.015).sign(), (margin.abs() - 0.02).sign() * (2 + points[:, 0])], 1
    )
    (part,) = learnt(box(41, 41).grid, points, scores).components
    assert (part.columns, part.hyper.classifier) == ((0, 1), True)


def test_separate_peaks_in_time_get_separate_gps():
    points, columns = scattered(100), [Column("r", 0, window) for window in range(4)]
    idle = torch.full_like(points[:, 0], 5)
    scores = torch.stack([0.7 - points[:, 0], idle, 0.7 - points[:, 1], idle], 1)
    groups = group_columns(scores, columns, torch.eye(100, dtype=torch.float64))
    assert not any({0, 2} <= set(group) for group in groups)


def test_a_classifier_is_fitted_on_the_samples_that_it_was_judged_on(monkeypatch):
    fitted_on, fit_verdicts = [], model_selection.fit_verdicts

    def recording(inputs, *others):
        fitted_on.append(inputs)
        return fit_verdicts(inputs, *others)

    monkeypatch.setattr(model_selection, "fit_verdicts", recording)
    inputs = scattered(200)
    inputs[20:, 1] += 0.9 * wave(inputs)[20:]
    margins = wave(inputs) + wave(inputs).sign()
    assert fit_flexible(inputs, margins, None, (), replace(SETTINGS, verdict_rows=50)).classifier
    assert all(torch.equal(seen, inputs[thin(margins, 50)]) for seen in fitted_on)
