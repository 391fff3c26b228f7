import html
from dataclasses import replace

import pytest

import gpverify
from gpverify.cli.output import assured_share
from gpverify.summary import Audit
from tests.workflows.disc import cli, cli_json, write_problem


def audit(errors, false_satisfied):
    return Audit(1000, 0, 200, 500, 200, 0.95, errors, false_satisfied)


def test_an_audit_that_contradicts_the_map_lowers_what_the_gate_counts_on():
    problem = gpverify.Problem(lambda point: point["x"], {"x": (-1, 1, 200)}, budget=14)
    result = gpverify.verify(problem, device="cpu")
    low = result.satisfied_interval[0]
    assert low > 0.45
    assert assured_share(replace(result, audit=audit((0, 0.3), (0, 0.5))))[0] == low
    assured, how = assured_share(replace(result, audit=audit((0.17, 0.23), (0.3, 0.5))))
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
