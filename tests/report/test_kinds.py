"""Every kind of parameter, in the summary, the picture and the page of a real run."""

import math
import shlex

import numpy as np
import pytest
import torch

import gpverify
from gpverify import Parameter
from gpverify.data.figures import Provenance
from gpverify.report import commands, palette
from gpverify.report.cuts import fields
from gpverify.report.cuts.scales import scales_of
from gpverify.report.cuts.slices import Block, nearest_cell
from gpverify.report.page import render
from gpverify.workflows.simulate import point_from
from tests.report.known import every_kind, known
from tests.report.test_figures import colours_at


def test_the_picture_has_log_axes_listed_texts_and_what_constraints_leave_out():
    figure = every_kind()[1].plot(x="gain", y="road", at={"order": 5})
    axes = figure.axes[0]
    assert (axes.get_xscale(), axes.get_xlabel()) == ("log", "gain (1/s)")
    assert [label.get_text() for label in axes.get_yticklabels()] == ["dry", "<b>$wet$", "it's ice"]
    assert colours_at(figure, [(60, 0.3), (60, 2.3)]) == [palette.LEFT_OUT] * 2
    assert palette.LEFT_OUT not in colours_at(figure, [(5, 0.3)])


def test_the_summary_leads_with_the_failure_probability_and_gives_units():
    text = str(every_kind()[1])
    first, second, third = text.splitlines()[1:4]
    assert "gain = 0.1 1/s" in text
    assert first.split()[:2] == ["Failure", "probability"]
    assert "of the allowed range" in second
    assert "blind spot" in third


def test_the_page_states_each_kind_and_draws_the_input_signal():
    page = render(every_kind()[1])
    for text in ("lognormal, mean 120, sd 12", "g = 9.81", "gain * order &lt;= 50", "at 1 s"):
        assert text in page
    assert "The input signal wind (m/s)" in page
    assert "<b>$wet$" not in page


def test_replay_commands_reach_the_very_point():
    problem, result = every_kind()
    example, grid = result.counterexamples[0], result.grid
    trace = eval(commands.replay(example.point, result.provenance, grid), {"problem": problem})
    assert 9.81 / 5 - trace["y"].max() == pytest.approx(example.robustness)
    words = shlex.split(commands.replay(example.point, Provenance(argument="p.toml"), grid))
    assert grid.values(point_from(words[4::2], grid)) == example.point


def test_a_long_tail_does_not_crowd_out_the_probability():
    problem = gpverify.Problem(
        lambda p: 3 - p["x"], {"x": Parameter(distribution="exponential", mean=1)}
    )
    result = gpverify.verify(problem, budget=12, initial=8)
    assert result.grid.axes[0].high > 27
    assert result.plot().axes[0].get_xlim() == pytest.approx((0, -math.log(1e-4)), abs=0.05)


def test_a_continuous_plane_is_sharp_from_few_predictions():
    result = known(6)
    scales = scales_of(result)
    cell = nearest_cell(result.grid, [axis.centre for axis in result.grid.axes])
    block = Block.through(scales, cell, (0, 1), 385)
    sharp = fields.sharp_probability(result, block)
    assert result.asked < 0.1 * block.size
    exact = block.probability(result)
    for edge in (0.05, 0.5, 0.95):
        assert np.array_equal(sharp > edge, exact > edge)
    points = result.grid.refined.points(torch.from_numpy(block.at(np.arange(block.size))))
    (drawn,) = fields.robustness(result, [block], [exact], 4000)
    assert np.abs(drawn - result.predicted_robustness(points).numpy()).max() < 0.01


def test_a_random_model_is_worded_by_its_level_and_replayed_with_its_seed():
    def model(p):
        return p["x"] - 0.4 + 0.1 * np.random.default_rng(p["seed"]).normal()

    problem = gpverify.Problem(model, {"x": (0, 1), "seed": Parameter(random=True)}, level=0.9)
    result = gpverify.verify(problem, budget=60, initial=40, batch=20)
    text, example = str(result), result.counterexamples[0]
    assert "for one run" in text.splitlines()[1]
    assert "where at least 90 % of the runs pass" in text
    assert f"seed = {example.point['seed']}" in text
    assert 0.4 + 0.128 < result.safe_box["x"][0] < 0.9
    line = commands.replay(example.point, result.provenance, result.grid)
    assert eval(line, {"problem": problem}) == example.robustness
    assert "Failed runs" in render(result)
    assert result.plot().axes[0].get_xlabel() == "x"
