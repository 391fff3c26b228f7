import html
import random
from dataclasses import replace

import pytest

import gpverify
from gpverify.data.figures import Audit
from tests.workflows.disc import cli, cli_json, write_problem


def audit(errors, false_satisfied):
    return Audit(1000, 0, 200, 500, 200, 0.95, errors, false_satisfied)


def test_an_audit_that_contradicts_the_map_lowers_what_the_gate_counts_on():
    problem = gpverify.Problem(lambda point: point["x"], {"x": (-1, 1, 200)}, budget=14)
    result = gpverify.verify(problem, device="cpu")
    low = result.satisfied_interval[0]
    assert low > 0.45
    assert replace(result, audit=audit((0, 0.3), (0, 0.5))).assured_share == low
    assured, how = replace(result, audit=audit((0.17, 0.23), (0.3, 0.5))).assurance
    assert assured == pytest.approx(result.satisfied_fraction / 2)
    assert "audit" in how


def test_a_region_of_errors_meets_no_gate_and_every_output_warns_alike(tmp_path):
    problem, run = write_problem(tmp_path, "assert x <= y\nreturn 1.6 - y + x"), tmp_path / "run"
    command = ("run", problem, "--budget", 30, "--out", run, "--require", 0.6)
    found = cli_json(*command, status=1)
    assert found["unknown_fraction"] == pytest.approx(0.5, abs=0.1)
    assert list(gpverify.load_result(run).warnings) == found["warnings"] != []
    page = html.unescape((run / "report.html").read_text())
    terminal = " ".join(cli(*command, status=1).stdout.split())
    for warning in found["warnings"]:
        assert warning.splitlines()[0] in page
        assert " ".join(warning.split()) in terminal
    (tmp_path / "in.csv").write_text("x,y\n0.8,-0.7\n0,0.5\n")
    looked_up = cli_json("predict", run, "--points", tmp_path / "in.csv")
    assert [row["satisfied"] for row in looked_up["rows"]] == [0, 1]
    assert "1 of the 2 points lie where the simulator fails" in looked_up["warnings"][-1]


def test_an_estimate_of_single_runs_does_not_stand_in_for_the_share_that_reaches_the_level():
    def model(point):  # 84 % of the runs pass, everywhere
        return 1 + random.Random(point["seed"]).gauss(0, 1)

    parameters = {"x": (0, 1, 21), "seed": gpverify.Parameter(random=True)}
    problem = gpverify.Problem(model, parameters, level=0.99, budget=40, initial=40)
    result = gpverify.verify(problem, estimate=300, device="cpu")
    assert result.estimate.failure_interval[1] < 0.4
    assert result.assured_share == result.satisfied_interval[0] < 0.1
