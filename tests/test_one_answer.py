"""Whichever command ran the simulations, the same ones give the same figures."""

import json
import math
import random
from dataclasses import asdict

import pytest
import torch
from typer.testing import CliRunner

from gpverify import Parameter, Problem, load_result, verify
from gpverify.cli import app
from gpverify.workflows.ask_tell import ask, tell
from gpverify.workflows.progress import Display
from gpverify.workflows.sweep import sweep
from tests.workflows.fixtures import quick_pictures  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_pictures")

OF_THE_SEARCH = ("method", "seed", "simulations", "history", "stopped_early")


def random_problem(seed):
    """A small discrete grid on which some points diverge, some raise and some are left out."""
    draw = random.Random(seed)
    a, b, c, d = (draw.uniform(0.1, 0.4) for _ in range(4))
    digits = draw.choice([1, 9])  # one digit makes many scores tie

    def model(p):
        if p["x"] > 1 - a and p["y"] > 1 - b:
            raise RuntimeError("no trim point")
        if p["x"] < c and p["y"] > 0.5:
            return {"near": math.nan, "low": 1.0}
        near = 0.45 - math.hypot(p["x"] - 0.5, p["y"] - 0.4) + 0.05 * p["mode"]
        return {"near": round(near, digits) + 0.01, "low": round(p["y"] - d / 2, digits) + 0.01}

    weights = {"weights": [5, 2, 1]} if seed % 2 else {}
    parameters = {
        "x": Parameter(0, 1, draw.randint(8, 15), nominal=0.5),
        "y": Parameter(0, 1, draw.randint(8, 15), nominal=0.45),
        "mode": Parameter(values=[0, 1, 2], **weights),
    }
    return Problem(model, parameters, constraints={"reach": f"x - y < {1 - d}"})


def figures(result):
    grid = result.grid
    points = grid.points(grid.unravel(torch.arange(grid.size)))
    summary = {k: v for k, v in asdict(result.summary).items() if k not in OF_THE_SEARCH}
    names = ("assurance", "caveats", "blind_spot", "failure_probability", "failure_interval")
    names += ("counterexample_count", "leading_counterexamples", "closest_call", "safe_ranges")
    tensors = (
        *(result.map, result.robustness, *result.predict(points), result.unknown(points)),
        *(result.binding(points), result.predicted_robustness(points)),
    )
    return (
        summary,
        {name: getattr(result, name) for name in names},
        result.boundary(),
        result.error_counts,
        [tensor.double().nan_to_num(99).tolist() for tensor in tensors],
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_sweep_and_a_certificate_of_every_cell_agree_in_every_figure(seed, tmp_path):
    problem = random_problem(seed)
    swept = sweep(problem, tmp_path / "sweep")
    method = ("random", "lookahead")[seed % 4 == 3]
    options = {"budget": 20, "method": method, "seed": seed, "certify": 1e-9}
    certified = verify(problem, out=tmp_path / "run", **options)
    assert swept.summary.diverged > 0
    assert swept.summary.errors > 0
    assert swept.map.isnan().any()
    assert certified.certificate.error_bound == 0
    for result in (certified, load_result(tmp_path / "run"), load_result(tmp_path / "sweep")):
        assert figures(result) == figures(swept)


def test_the_figures_of_every_cell_are_those_of_plain_counting():
    def margin(p):
        if p["a"] > 0.91 and p["b"] > 0.91:
            raise RuntimeError("no trim point")
        return math.nan if p["a"] < 0.21 else 0.81 - p["a"] * 0.3 - abs(p["b"] - 0.9)

    problem = Problem(margin, {"a": (0, 1, 41), "b": (0, 1, 41)})
    result = verify(problem, budget=20, method="random", certify=1e-9)
    assert (result.summary.diverged, result.summary.errors) == (9 * 41, 4 * 4)
    assert result.safe_ranges.share == pytest.approx(28 * 26 / 41**2)
    assert result.safe_ranges.basis == "simulated"
    assert [caveat.code for caveat in result.caveats] == ["simulator-errors"]


def test_an_estimate_that_finds_what_the_search_missed_is_the_result():
    def margin(p):
        return -1.0 if 0.40 < p["x"] < 0.43 else 1 + p["x"] + p["y"]

    problem = Problem(margin, {"x": (0, 1), "y": (0, 1, 5)})
    missed = (s for s in range(20) if not verify(problem, budget=20, seed=s).counterexample_count)
    result = verify(problem, budget=20, estimate=3000, seed=next(missed))
    assert result.failure_probability == pytest.approx(0.03, rel=0.2)
    assert result.failure_interval[0] < 0.03 < result.failure_interval[1]
    assert result.assured_share == 1 - result.failure_interval[1]
    assert result.summary.failure_probability == 0
    codes = [caveat.code for caveat in result.caveats]
    assert "no-failure-seen" not in codes
    assert "missed-by-search" in codes
    assert result.warnings == tuple(caveat.text for caveat in result.caveats)


def test_sweep_and_report_print_the_same_json_and_gate_what_python_reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text("def margin(p):\n    return 1 / p['x'] - 2.1\n")
    parameters = "[parameters]\nx = { low = 0, high = 1, points = 11 }\n"
    (tmp_path / "p.toml").write_text(f'[model]\nfunction = "model.py:margin"\n{parameters}')
    swept, reported = (
        json.loads(CliRunner().invoke(app, f"{line} --require 0.3 --json".split()).stdout)
        for line in ("sweep p.toml --out out", "report out")
    )
    assert swept | {"reused": True} == reported
    assert swept["gate"]["assured"] == swept["assured_share"] == load_result("out").assured_share
    assert swept["assured_share"] == 4 / 11
    assert swept["caveats"] == [{"code": "simulator-errors", "text": swept["warnings"][0]}]


@pytest.mark.parametrize("points", [None, 41])
def test_progress_never_counts_past_the_certify_budget(points):
    class Watched(Display):
        def progress(self, stage, done=0, total=0, note=""):
            if stage.startswith(("Certifying", "Correcting", "Simulating every")):
                totals.append(total)

    totals, box = [], {"x": Parameter(-1, 1, points), "y": Parameter(-1, 1, points)}
    problem = Problem(lambda p: math.sin(9 * p["x"]) - p["y"], box)
    verify(problem, budget=20, certify=1e-4, certify_budget=600, progress=Watched(shown=False))
    assert max(totals) == 600


def test_a_failure_between_the_cells_stays_known_once_every_cell_is_simulated(tmp_path):
    box = {"x": (0, 1, 11), "y": (0, 1, 11)}
    problem = Problem(lambda p: -1.0 if p["x"] == 0.55 else 1 + p["x"], box, budget=12)
    (tmp_path / "told.csv").write_text("x,y,robustness\n0.55,0.5,-1\n")
    folder, options = tmp_path / "run", {"device": "cpu", "display": Display(shown=False)}
    ask(problem, folder, {}, **options)
    tell(folder, tmp_path / "told.csv", full_map=False, correct=False, **options)
    result = verify(problem, certify=1e-9, out=folder)
    assert (result.satisfied_fraction, result.counterexample_count) == (1, 1)
    assert result.leading_counterexamples[0].point == {"x": 0.55, "y": 0.5}
    (low, high), (bottom, top) = result.safe_box.values()
    assert not (low < 0.55 < high and bottom <= 0.5 <= top)
