import math

import numpy as np
import pytest
import torch

from gpverify.data.figures import Provenance, RequirementSummary, Trace
from gpverify.maps.base import SURE
from gpverify.report import page_data
from gpverify.report.cuts import views
from gpverify.report.cuts.scales import scales_of
from gpverify.report.cuts.slices import anchors, leading_axes
from gpverify.report.page import render
from tests.report.known import known


def planned(result):
    found = views.plan(result, anchors(result, leading_axes(result)))
    return found, views.probabilities(result, found)


def points_of(result, view):
    axes = np.meshgrid(*view.block.ticks(scales_of(result)), indexing="ij")
    return torch.from_numpy(np.stack(axes, -1).reshape(view.block.size, -1))


@pytest.mark.parametrize(
    ("dimension", "points", "stored"),
    [(1, 5001, True), (2, 601, True), (3, 17, True), (3, 10_001, False), (7, 21, False)],
)
def test_views_hold_the_probability_at_their_ticks(dimension, points, stored):
    result = known(dimension, points=points, stored=stored)
    found, probabilities = planned(result)
    assert (result.asked == 0) == stored
    for view, probability in zip(found, probabilities, strict=True):
        assert np.allclose(probability, result.probability(points_of(result, view)), atol=1e-6)


def test_cuts_cover_every_pair_at_the_grids_resolution():
    found, _ = planned(known(8, points=21))
    assert len({(view.anchor, frozenset(view.axes)) for view in found}) == 3 * math.comb(8, 2)
    assert all(view.block.shape[axis] == 21 for view in found for axis in view.axes)
    assert sum(points > 1 for points in found[0].block.shape) > 2


@pytest.mark.parametrize(("points", "exact", "agreement"), [(101, True, 1), (501, False, 0.99)])
def test_the_worst_requirement_is_right_where_it_fails(points, exact, agreement):
    result = known(2, points=points, stored=True)
    found, probabilities = planned(result)
    (answers,), said_exact = views.binding(result, found, probabilities)
    truth = result.binding(points_of(result, found[0])).numpy()[probabilities[0] <= 0.5]
    assert said_exact == exact
    assert (answers == truth).mean() >= agreement


def test_the_sampled_overview_matches_enumeration(monkeypatch):
    result = known(4, points=16, stored=True)
    failed = (result.map <= 0.5).double().numpy()
    assert np.array_equal(views.overview(result, *planned(result))[0, 2], failed.mean((1, 3)))
    monkeypatch.setattr(views, "STORED", 30_000)
    found, probabilities = planned(result)
    assert found[0].anchor == 0
    sampled = views.overview(result, found, probabilities)[0, 2]
    assert np.abs(sampled - failed.mean((1, 3))).max() < 0.07


def test_rounding_keeps_each_label_and_class():
    edges = np.array([1 - SURE, 0.5, SURE])
    probability = np.concatenate([np.linspace(0, 1, 1001), edges - 1e-8, edges + 1e-8])
    levels = page_data.levels(probability).astype(int)
    assert np.array_equal(levels > 100, probability > 0.5)
    assert np.array_equal(levels >= 190, probability >= SURE)
    assert np.array_equal(levels <= 10, probability <= 1 - SURE)
    assert np.abs(levels / 200 - probability).max() <= 0.005 + 1e-7


def test_the_widest_problem_stays_small_and_asks_for_few_predictions():
    result = known(64, count=10_000)
    assert len(render(result).encode()) < 10e6
    assert result.asked < 120_000


def test_a_map_of_noise_with_long_traces_and_formulas_stays_small():
    result = known(4, points=35, count=10_000)
    generator = torch.Generator().manual_seed(0)
    result.map = torch.rand(result.grid.shape, generator=generator)
    noise = torch.randn(50_000, generator=generator).tolist()
    time = list(map(float, range(len(noise))))
    result.traces = [Trace(e.point, time, {"x": noise}) for e in result.counterexamples[:3]]
    formulas = {f"r{number}": "x < 1 && " * 2000 + "x < 1" for number in range(998)}
    result.summary.requirements.update(dict.fromkeys(formulas, RequirementSummary(1, 0, 0)))
    formulas["slant"] = "always (x < 1 && abs(x) < 2 && x * x < 3)"
    result.provenance = Provenance(formulas=formulas)
    page = render(result)
    assert page.count('class="panel"') == 3
    assert len(page.encode()) < 10e6
