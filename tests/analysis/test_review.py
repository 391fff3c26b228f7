"""Sweeps as results, comparisons, the closest call and the boundary, as users get them."""

import csv
import json
import math

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

import gpverify
from gpverify import InputError, Parameter
from gpverify.cli import app
from gpverify.workflows.sweep import sweep
from tests.report.test_figures import colours_at

SQUARE = {"x": (-1, 1, 41), "y": (-1, 1, 41)}


def disc(radius, centre=0.0, parameters=SQUARE):
    def model(p):
        return {"near": radius**2 - (p["x"] - centre) ** 2 - p["y"] ** 2, "low": 0.52 - p["y"]}

    return gpverify.Problem(model, parameters)


def command(*words, status=0):
    done = CliRunner().invoke(app, list(map(str, words)))
    assert done.exit_code == status, done.output
    return done


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """The folders of two sweeps: of a disc, and of that disc moved to the right."""
    folders = [tmp_path_factory.mktemp("sweep") for _ in range(2)]
    for folder, centre in zip(folders, (0, 0.2), strict=True):
        sweep(disc(0.72, centre), folder)
    return folders


def margins(centre):
    x, y = np.meshgrid(*[np.linspace(-1, 1, 41)] * 2, indexing="ij")
    return np.stack([0.72**2 - (x - centre) ** 2 - y**2, 0.52 - y])


def test_a_sweep_is_a_result_with_exact_figures(swept):
    result, scores = gpverify.load_result(swept[0]), margins(0)
    least = scores.min(0)
    assert isinstance(result, gpverify.Result)
    assert result.satisfied_fraction == (least > 0).mean()
    assert result.counterexample_count == len(result.counterexamples) == (least <= 0).sum()
    for index, own in enumerate(result.summary.requirements.values()):
        assert own.satisfied_fraction == (scores[index] > 0).mean()
        assert own.binding_fraction == ((least <= 0) & (scores.argmin(0) == index)).mean()
    assert result.closest_call.robustness == pytest.approx(least[least > 0].min())
    assert result.predicted_robustness([[0, 0.6]]).item() == pytest.approx(-0.08)
    assert (swept[0] / "region.png").read_bytes().startswith(b"\x89PNG")
    assert "With every point simulated" in (swept[0] / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match="no Gaussian process"):
        result.model()


def test_the_json_lists_varied_counterexamples_and_the_boundary_is_saved(swept, tmp_path):
    answer = json.loads(
        command("report", swept[0], "--json", "--boundary", tmp_path / "edge.csv").stdout
    )
    points = np.array([list(example["point"].values()) for example in answer["counterexamples"]])
    assert torch.pdist(torch.from_numpy(points)).min() > 0.2
    assert answer["counterexamples"][0]["robustness"] == pytest.approx(margins(0).min())
    assert answer["safe_box"] == {"x": [-0.5, 0.5], "y": [-0.5, 0.5]}
    with (tmp_path / "edge.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    safe = margins(0).min(0) > 0
    assert len(rows) == np.diff(safe, axis=0).sum() + np.diff(safe, axis=1).sum()
    assert {row["breaks"] for row in rows if row["y"] == "0.5" and row["across"] == "y"} >= {"low"}


def test_a_continuous_boundary_lies_on_the_true_one():
    problem = disc(0.5, parameters={"x": (-1, 1), "y": (-1, 1)})
    edge = gpverify.verify(problem, budget=50, initial=30, batch=10).boundary()
    assert np.hypot(edge["x"], edge["y"]) == pytest.approx(0.5, abs=0.01)


def test_compare_counts_gains_and_losses_and_its_gate_fails_on_a_loss(swept, tmp_path):
    before, after = (margins(centre).min(0) > 0 for centre in (0, 0.2))
    words = ["compare", *swept, "--json", "--plot", tmp_path / "change.png", "--max-loss"]
    answer = json.loads(command(*words, 0, status=1).stdout)
    assert answer["gained"]["share"] == pytest.approx((after & ~before).mean())
    assert answer["lost"]["beyond_doubt"] == pytest.approx((before & ~after).mean())
    assert answer["lost"]["example"]["x"] < 0 < answer["gained"]["example"]["x"]
    assert (tmp_path / "change.png").exists()
    assert "Lost" in command("compare", *swept, "--max-loss", 0.1).stdout
    figure = gpverify.compare(*map(gpverify.load_result, swept)).plot()
    assert colours_at(figure, [(0.8, 0), (-0.6, 0)]) == ["#1f6fae", "#c24a05"]


def test_another_seed_loses_nothing_beyond_doubt_but_a_rare_new_failure_does():
    def run(limit, seed):
        normal = Parameter(distribution="normal", mean=0, sd=1)
        problem = gpverify.Problem(lambda p: limit - p["x"], {"x": normal, "y": normal})
        return gpverify.verify(problem, budget=40, initial=20, batch=10, seed=seed)

    first = run(5, 0)
    assert gpverify.compare(first, run(5, 1)).holds()
    worse = gpverify.compare(first, run(4.5, 0))
    assert not worse.holds()
    truth = (math.erfc(4.5 / math.sqrt(2)) - math.erfc(5 / math.sqrt(2))) / 2
    assert worse.lost.beyond_doubt <= truth == pytest.approx(worse.lost.share, rel=0.1)


def test_results_over_different_ranges_are_not_compared(swept, tmp_path):
    other = sweep(disc(0.7, parameters={"x": (-1, 2, 4), "y": (-1, 1, 3)}), tmp_path)
    with pytest.raises(InputError, match='"x" is -1 to 1'):
        gpverify.compare(gpverify.load_result(swept[0]), other)


def test_a_coarse_sweep_of_a_distribution_allows_for_the_values_between_its_points(tmp_path):
    problem = gpverify.Problem(lambda p: 1.9 - p["x"], {"x": Parameter(-6, 6, 7, normal=(0, 1))})
    result = sweep(problem, tmp_path)
    truth = math.erfc(1.9 / math.sqrt(2)) / 2
    assert result.failure_probability > 5 * truth
    assert result.failure_interval[0] < truth < result.failure_interval[1]
    assert "too coarse" in result.warnings[0]
    command("report", tmp_path, "--require", 1 - result.failure_probability - 0.01, status=1)


def test_points_where_the_simulator_now_fails_are_lost_beyond_doubt(swept, tmp_path):
    def crashing(p):
        assert p["x"] < 0.3
        return disc(0.72).model(p)

    before = gpverify.load_result(swept[0])
    after = sweep(gpverify.Problem(crashing, SQUARE), tmp_path)
    lost = (margins(0).min(0) > 0)[26:].sum() / 41**2
    found = gpverify.compare(before, after)
    assert found.lost.beyond_doubt == found.lost.share == pytest.approx(lost)
    assert not found.holds()
    assert colours_at(found.plot(), [(0.5, 0)]) == ["#c24a05"]
    assert gpverify.compare(after, after).holds()


def test_a_comparison_on_the_coarser_of_two_grids_says_so(swept, tmp_path):
    coarse = sweep(disc(0.72, parameters={"x": (-1, 1, 5), "y": (-1, 1, 5)}), tmp_path)
    fine = gpverify.load_result(swept[0])
    assert "at the 25 points of the coarser" in gpverify.compare(coarse, fine).warnings[0]
    assert not gpverify.compare(fine, fine).warnings


def test_a_table_or_a_picture_is_not_written_over_a_problem_or_a_model(swept, tmp_path):
    for name, words in (
        ("disc.toml", ["report", swept[0], "--boundary"]),
        ("disc.py", ["compare", *swept, "--plot"]),
    ):
        (tmp_path / name).write_text("mine")
        assert "would overwrite" in command(*words, tmp_path / name, status=2).output
        assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize(
    "work", [sweep, lambda problem, out: gpverify.verify(problem, budget=8, out=out)]
)
def test_a_new_nominal_value_renews_the_report_of_finished_work(work, tmp_path):
    for nominal in (0.1, 0.9):
        parameters = {"x": Parameter(0, 1, 41, nominal=nominal)}
        found = work(gpverify.Problem(lambda p: 0.61 - p["x"], parameters), tmp_path)
        page = (tmp_path / "report.html").read_text("utf-8")
        assert ("the nominal point fails" in page) == found.reused == (nominal > 0.6)
