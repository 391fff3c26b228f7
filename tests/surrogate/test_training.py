from contextlib import nullcontext

import pytest
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from numpy.testing import assert_allclose

from gpverify.data.samples import Samples
from gpverify.numerics import plain_torch
from gpverify.stl.clauses import Column
from gpverify.surrogate.clause_groups import clause_sizes, group_columns
from gpverify.surrogate.settings import SETTINGS
from gpverify.surrogate.training import Learner
from tests.surrogate.known import CPU, box, scattered, wave

GRID = box(41, 41).grid
POINTS = scattered(40)
both_models = pytest.mark.parametrize("per_clause", [True, False], ids=["clauses", "paper"])


def scored(values):
    return Samples.scored(POINTS, values[:, None], [Column("r")])


def learnt(samples, per_clause):
    with plain_torch(CPU):
        return Learner(GRID, per_clause).updated(samples, pytest.fail)


@both_models
def test_a_smooth_function_is_interpolated(per_clause):
    (gp,) = learnt(scored(wave(POINTS)), per_clause).surrogate.gps
    mean, sd = gp.moments(POINTS)
    assert mean.dtype == torch.float64
    assert_allclose(gp.hyper.unwarp(mean), wave(POINTS), atol=1e-3)
    assert sd.median() < 5e-3  # gpytorch's floor on the noise would leave 1e-2


@both_models
def test_diverged_points_do_not_distort_the_others(per_clause):
    samples = scored(wave(POINTS).masked_fill(POINTS[:, 0] < 0.15, torch.nan))
    surrogate = learnt(samples, per_clause).surrogate
    without = learnt(samples[samples.ok], per_clause).surrogate
    assert not samples.ok.all()
    assert torch.equal(surrogate.gps[0].mean(POINTS), without.gps[0].mean(POINTS))
    assert torch.equal(surrogate.probability(POINTS) > 0.5, samples.robustness > 0)


@both_models
def test_a_fit_is_the_same_inside_a_training_loop(per_clause):
    found = []
    for context in (
        nullcontext,
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
    ):
        with context():
            found.append(learnt(scored(wave(POINTS))[:12], per_clause).components)
    assert found[1:] == found[:1] * 3


@both_models
@pytest.mark.parametrize("error", [torch.linalg.LinAlgError, NotPSDError, NanError, OverflowError])
def test_a_failed_fit_keeps_the_last_good_hyperparameters_and_says_so(
    per_clause, error, monkeypatch
):
    def broken(*args, **kwargs):
        raise error("no luck")

    samples, said = scored(wave(POINTS)), []
    before = learnt(samples[:12], per_clause)
    monkeypatch.setattr("scipy.optimize.minimize", broken)
    monkeypatch.setattr("gpverify.gp.paper_fit.scipy_minimize", broken)
    after = before.updated(samples, said.append)
    assert after.components == before.components
    assert len(after.surrogate.gps[0].inputs) == 40
    first = Learner(GRID, per_clause).updated(samples, said.append)
    assert torch.equal(first.surrogate.probability(POINTS) > 0.5, wave(POINTS) > 0)
    assert "no luck" in said[0].text
    assert "last good" in said[0].text
    assert "default" in said[1].text


def test_new_hyperparameters_reach_the_botorch_model():
    samples, points = scored(wave(POINTS)), scattered(4, seed=1)
    early = learnt(samples[:12], False)
    with plain_torch(CPU):
        late = early.updated(samples, pytest.fail)
    assert late.components != early.components
    for surrogate in (early.surrogate, late.surrogate):
        mean = surrogate.model().posterior(points[:, None]).mean.detach().flatten()
        assert_allclose(mean, surrogate.gps[0].mean(points), atol=1e-5)


@pytest.mark.parametrize("news", [-1.0, torch.nan], ids=["failure", "divergence"])
def test_a_new_kind_of_outcome_is_fitted_at_once(news):
    samples = scored((wave(POINTS) + 2).index_fill(0, torch.tensor(39), news))
    learner = learnt(samples[:38], True).updated(samples[:39], pytest.fail)
    assert learner.fitted == 38
    assert learner.updated(samples, pytest.fail).fitted == 40


@pytest.mark.parametrize("shape", [torch.clone, torch.sign], ids=["margins", "verdicts"])
@pytest.mark.parametrize(("height", "fitted"), [(0.1, 41), (0.9, 40)], ids=["lone", "expected"])
def test_only_a_lone_failure_is_fitted_at_once(shape, height, fitted):
    samples = scored(shape(wave(POINTS)))
    point = POINTS.new_tensor([[0.3, height]])
    failure = Samples.scored(point, shape(POINTS.new_tensor([[-0.2]])), samples.columns)
    learner = learnt(samples, True).updated(Samples.concat([samples, failure]), pytest.fail)
    assert learner.fitted == fitted


def test_a_small_margin_of_another_requirement_does_not_hide_a_lone_failure():
    points = torch.cat([POINTS, POINTS.new_tensor([[0.3, 0.1]])])
    scores = torch.stack([wave(points), 0.01 + (points[:, 0] - 0.3) ** 2], 1)
    scores[-1, 0] = -0.2
    samples = Samples.scored(points, scores, [Column("wave"), Column("close")])
    learner = learnt(samples[:40], True).updated(samples, pytest.fail)
    assert learner.fitted == 41
    assert learner.surrogate.probability(points[-1:]) < 0.5


def test_a_failure_where_another_requirement_is_in_doubt_waits_for_the_next_fit():
    points = torch.cat([POINTS, POINTS.new_tensor([[0.3, 0.1]])])
    scores = torch.stack([wave(points), points[:, 0] - 0.3], 1)
    scores[-1] = scores.new_tensor([-0.2, 1e-6])
    samples = Samples.scored(points, scores, [Column("wave"), Column("left")])
    learner = learnt(samples[:40], True).updated(samples, pytest.fail)
    assert learner.fitted == 40
    assert learner.surrogate.probability(points[-1:]) < 0.5


@pytest.mark.parametrize("stand_in", [-1e6, -1e200])
def test_a_plateau_far_beyond_the_other_values_is_fitted(stand_in):
    values = wave(POINTS)
    values[values.argsort()[:8]] = stand_in
    satisfied = learnt(scored(values), True).surrogate.probability(POINTS) > 0.5
    assert (satisfied == (values > 0))[values.abs() > 0.01].all()


def test_a_plateau_at_zero_fails_throughout():
    points = scattered(500, seed=1)
    surrogate = learnt(scored(wave(POINTS).clamp(min=0)), True).surrogate
    assert surrogate.probability(points[wave(points) < -0.2]).mean() < 0.1


@pytest.mark.parametrize(("clauses", "windows"), [(1, 12), (3, 4), (40, 1), (25, 3)])
def test_every_column_is_in_exactly_one_of_a_few_groups(clauses, windows):
    columns = [Column("r", c, w) for c in range(clauses) for w in range(windows)]
    scores = scattered(200, len(columns)) - 0.1 + (torch.arange(len(columns)) // windows % 4 == 3)
    precision = torch.eye(200, dtype=torch.float64)
    groups = group_columns(scores / clause_sizes(scores, columns), columns, precision)
    assert len(groups) <= SETTINGS.most_groups
    assert sorted(column for group in groups for column in group) == list(range(len(columns)))
