"""One problem with every kind of parameter, through every command."""

import csv
import signal
import subprocess
import sys

import pytest

from tests.workflows.disc import cli, cli_json, rows

MODEL = """
import os, pathlib, random
import numpy as np

GRIP = {"dry": 1.0, "wet, <b>cold</b>": 0.8, "=ice": 0.5}

def run(p):
    assert type(p["order"]) is int and p["g"] == 9.81 and p["gain"] * p["order"] <= 50
    log = pathlib.Path(__file__).with_name("calls.txt")
    with log.open("a") as file:
        file.write(".")
    if log.with_name("die").exists() and log.stat().st_size == 25:
        os.kill(os.getpid(), 9)
    time = np.linspace(0, 2, 5)
    noise = random.Random(p["seed"]).gauss(0, 0.02) if "seed" in p else 0
    demand = p["mass"] * p["load"] / 3e5 + 0.02 * np.log10(p["gain"] * p["order"]) + noise
    return {"time": time, "slip": demand / GRIP[p["road"]] + 0.01 * p["wind"](time)}
"""
PROBLEM = """
[model]
function = "model.py:run"
duration = 2

[parameters]
g = 9.81
mass = { low = 900, high = 1800, nominal = 1100, unit = "kg" }
gain = { low = 1e-3, high = 1e2, log = true }
order = { low = 1, high = 3, integer = true }
road = { values = ["dry", "wet, <b>cold</b>", "=ice"], weights = [6, 3, 1] }
load = { distribution = "lognormal", mean = 120, sd = 12 }
wind = { low = -5, high = 5, knots = 2 }
seed = { random = true }

[constraints]
ordered = "gain * order <= 50"

[requirements]
grips = "always (slip + 0.001 * wind < 0.9)"

[search]
budget = 40
batch = 10
"""
COLUMNS = ["mass", "gain", "order", "road", "load", "wind[0]", "wind[1]", "seed"]
# Few enough cells to sweep, and no noise.
STEPPED = {
    "seed = { random = true }": "",
    "nominal": "points = 3, nominal",
    "knots": "points = 2, knots",
    "log =": "points = 3, log =",
    "mean": "low = 80, high = 180, points = 3, mean",
}


def written(folder, changes=()):
    text = PROBLEM
    for old in changes:
        text = text.replace(old, changes[old])
    (folder / "model.py").write_text(MODEL)
    (folder / "p.toml").write_text(text)
    return folder / "p.toml"


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_random_model_is_killed_resumed_replayed_and_told(tmp_path):
    problem, out = written(tmp_path), tmp_path / "run"
    command = [sys.executable, "-m", "gpverify", "run", str(problem), "--out", str(out)]
    (tmp_path / "die").touch()
    assert subprocess.run(command).returncode == -signal.SIGKILL
    found = cli_json("run", problem, "--out", out, "--estimate", 200)
    assert (tmp_path / "calls.txt").stat().st_size == 40 + 1 + 200
    assert (found["simulations"], found["estimate"]["simulations"]) == (40, 200)
    table = rows(out / "samples.csv")
    assert list(table[0])[:8] == COLUMNS
    assert {row["status"] for row in table} == {"ok"}
    assert "<b>cold" not in (out / "report.html").read_text(encoding="utf-8")
    assert cli_json("report", out)["failure_probability"] == found["failure_probability"]

    worst = found["counterexamples"][0]
    at = [f"--at={name}={value}" for name, value in worst["point"].items()]
    replayed = cli_json("simulate", problem, *at, "--traces", tmp_path / "trace.csv")
    assert replayed["rows"][0]["robustness"] == worst["robustness"]
    assert float(rows(tmp_path / "trace.csv")[0]["wind"]) == worst["point"]["wind[0]"]
    monitored = cli_json("monitor", "always (slip + 0.001 * wind < 0.9)", tmp_path / "trace.csv")
    assert monitored["robustness"] == pytest.approx(worst["robustness"])
    predicted = cli_json("predict", out, "--points", out / "samples.csv")["rows"]
    assert {row["road"] for row in predicted} == {"dry", "wet, <b>cold</b>", "=ice"}
    assert "random" in cli("sweep", problem, "--out", tmp_path / "sweep", status=2).stderr
    assert "random" in cli("run", problem, "--out", out, "--certify", 0.1, status=2).stderr

    told = tmp_path / "told"
    cli("ask", problem, "--out", told, "--budget", 20, "--initial", 20)
    cli("simulate", problem, "--points", told / "pending.csv", "--out", tmp_path / "results.csv")
    answer = cli_json("tell", told, tmp_path / "results.csv")
    assert (answer["done"], answer["recorded"], answer["unasked"]) == (True, 20, 0)
    assert rows(told / "samples.csv") == table[:20]


@pytest.mark.usefixtures("quick_pictures")
def test_without_noise_it_is_audited_certified_swept_and_compared(tmp_path):
    problem, out, swept = written(tmp_path, STEPPED), tmp_path / "run", tmp_path / "sweep"
    certified = cli_json("run", problem, "--out", out, "--certify", 0.05)
    assert certified["certificate"]["met"]
    assert cli_json("audit", out, "--samples", 100)["error_interval"][0] <= 0.05
    # Of the 9 pairs of gain and order, the 3 with a gain of 100 break the constraint.
    assert cli_json("sweep", problem, "--out", swept)["simulations"] == 3 * 6 * 3 * 3 * 2 * 2
    with (swept / "samples.csv").open(newline="", encoding="utf-8") as file:
        truth = [float(row["robustness"]) > 0 for row in csv.DictReader(file)]
    looked_up = cli_json("predict", swept, "--points", swept / "samples.csv")["rows"]
    assert [bool(row["satisfied"]) for row in looked_up] == truth
    same = cli_json("compare", swept, swept, "--plot", tmp_path / "compared.png")
    assert same["gained"]["share"] == same["lost"]["share"] == 0
