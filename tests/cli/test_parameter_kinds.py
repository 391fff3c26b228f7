"""Integers, listed texts, logarithmic ranges and constraints in the tables of the commands."""

import numpy as np
import pytest

from tests.workflows.disc import cli, cli_json, rows

pytestmark = pytest.mark.usefixtures("quick_pictures")

PROBLEM = """
[model]
function = "model.py:run"
[parameters]
order = { low = 1, high = 4, integer = true }
mode = { values = ["=fast", "slow, safe"] }
gain = { low = 1e-6, high = 1, log = true, points = 8 }
[constraints]
small = "order * gain <= 2"
"""


@pytest.fixture(autouse=True)
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(PROBLEM)
    (tmp_path / "model.py").write_text(
        "def run(p):\n    assert p['order'] * p['gain'] <= 2\n    return 2.5 - p['order']\n"
    )


def test_a_sweep_leaves_out_what_breaks_the_constraints_and_its_table_reads_back(tmp_path):
    found = cli_json("sweep", "p.toml", "--out", "s")
    assert (found["simulations"], found["errors"]) == (60, 0)
    assert found["satisfied_fraction"] == 32 / 60
    assert np.isnan(np.load("s/robustness.npy")).sum() == 4
    table = rows(tmp_path / "s" / "samples.csv")
    assert (table[0]["order"], table[0]["mode"], table[8]["mode"]) == ("1", "'=fast", "slow, safe")
    for command in (("predict", "s"), ("simulate", "p.toml")):
        again = cli_json(*command, "--points", "s/samples.csv")
        assert (again["satisfied"], again["rows"][0]["mode"]) == (32, "=fast")


def test_simulate_refuses_what_the_parameters_cannot_be():
    def simulate(order, mode, status):
        point = ("--at", f"order={order}", "--at", f"mode={mode}", "--at", "gain=1")
        return cli("simulate", "p.toml", *point, status=status)

    assert "2,'=fast,1.0,0.5,ok" in simulate(2, "=fast", 0).stdout
    assert "whole numbers" in simulate(1.5, "=fast", 2).stderr
    assert "has no value" in simulate(1, "quick", 2).stderr
    assert "constraints" in simulate(4, "=fast", 2).stderr


def test_told_rows_find_their_points_though_a_logarithmic_one_is_rounded(tmp_path):
    points = cli_json("ask", "p.toml", "--out", "r", "--budget", 20, "--initial", 12)["points"]
    lines = [f'{p["order"]},"{p["mode"]}",{p["gain"]:.3g},1' for p in points]
    (tmp_path / "r.csv").write_text("\n".join(["order,mode,gain,robustness", *lines]))
    told = cli_json("tell", "r", "r.csv")
    assert (told["recorded"], told["unasked"]) == (12, 0)
    (tmp_path / "r.csv").write_text("order,mode,gain,robustness\n4,=fast,0.9,1\n")
    assert "constraints" in cli("tell", "r", "r.csv", status=2).stderr
