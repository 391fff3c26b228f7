import math

import numpy as np
import pytest

from tests.workflows.disc import FLAGS, PARAMETERS, calls, cli, cli_json, rows, write_problem

RAMP = "return {'time': [0, 1, 2], 'z': [0, x, 2 * x]}"
BOUND = '[requirements]\nlow = "always (z < y)"\n'


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_simulate_keeps_the_order_of_rows_and_gives_each_a_status(here):
    write_problem(here, "return {'a': x, 'b': math.inf if y == 1 else math.sqrt(y)}")
    (here / "in.csv").write_text(
        "note;Y;x;Status\n007;0,25;7;old\n=1+1;-1;0;old\n;1;0;old\na,b;0,25;7;old\nn;4;-1;old\n"
    )
    outcome = cli("simulate", "disc.toml", "--points", "in.csv", "--out", "new/out.csv")
    assert (here / "new" / "out.csv").read_text().split() == [
        "x,y,a,b,robustness,status,note",
        "7.0,0.25,7.0,0.5,0.5,ok,007",
        "0.0,-1.0,nan,nan,nan,error,'=1+1",
        "0.0,1.0,-inf,-inf,-inf,diverged,",
        '7.0,0.25,7.0,0.5,0.5,ok,"a,b"',
        "-1.0,4.0,-1.0,2.0,-1.0,ok,n",
    ]
    assert len(calls(here)) == 4
    assert "math.sqrt(y)" in outcome.stderr
    found = cli_json("simulate", "disc.toml", "--points", "in.csv")
    assert [row["robustness"] for row in found["rows"]] == [0.5, None, None, 0.5, -1]


def test_a_replayed_point_is_plotted_and_its_saved_trace_scores_the_same(here):
    write_problem(here, RAMP, BOUND, f"duration = 2{PARAMETERS}")
    at = ("--at", "x=0.5", "--at", "y=-2")
    outcome = cli("simulate", "disc.toml", *at, "--plot", "t.png", "--traces", "t.csv")
    assert outcome.stdout == "x,y,low,robustness,status\n0.5,-2.0,-3.0,-3.0,ok\n"
    assert (here / "t.png").read_bytes().startswith(b"\x89PNG")
    assert len(calls(here)) == 1
    assert cli_json("monitor", "always (z < y)", "t.csv")["robustness"] == -3


def test_a_point_without_scores_still_has_a_column_per_formula(here):
    write_problem(here, "return math.nan", BOUND)
    outcome = cli("simulate", "disc.toml", "--at", "x=1", "--at", "y=0")
    assert outcome.stdout == "x,y,low,robustness,status\n1.0,0.0,-inf,-inf,diverged\n"


def test_simulate_exits_3_if_nothing_works_and_keeps_what_ctrl_c_cut_short(here):
    write_problem(here, "return 1 / 0")
    outcome = cli("simulate", "disc.toml", "--at", "x=0", "--at", "y=0", status=3)
    assert "return 1 / 0" in outcome.stderr
    write_problem(here, "if log.read_text().count('\\n') > 3: raise KeyboardInterrupt\nreturn x")
    (here / "in.csv").write_text("x,y\n1,0\n2,0\n3,0\n")
    cli("simulate", "disc.toml", "--points", "in.csv", "--out", "out.csv", status=130)
    assert len(rows(here / "out-partial-1.csv")) == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "give either"),
        (("--at", "x=1"), "no value for y"),
        (("--at", "x=1", "--at", "z=1"), 'no parameter "z"'),
        (("--at", "x=1", "--at", "y=nan"), "finite"),
        (("--at", "x=1", "--at", "x=2"), "twice"),
        (("--at", "x"), "name=value"),
        (("--at", "x=1,y=2"), "repeat --at"),
        (("--points", "absent.csv"), "absent.csv"),
        (("--points", "in.csv", "--out", "./in.csv"), "would overwrite"),
        (("--points", "in.csv", "--out", "model.py"), "would overwrite"),
        (("--points", "in.csv", "--out", "a.csv", "--traces", "a.csv"), "would overwrite"),
        (("--points", "in.csv", "--out", "."), "is a folder"),
        (("--points", "in.csv", "--out", "in.csv/out.csv"), "cannot be written"),
        (("--points", "in.csv", "--plot", "t.png"), "no traces"),
    ],
)
def test_simulate_refuses_before_it_simulates(here, flags, message):
    write_problem(here)
    (here / "in.csv").write_text("x,y\n0,0\n")
    assert message in cli("simulate", "disc.toml", *flags, status=2).stderr
    assert calls(here) == []


@pytest.mark.usefixtures("quick_pictures")
def test_predict_agrees_with_the_map_and_runs_no_model(here):
    cli("run", write_problem(here), *FLAGS, "--out", "run")
    (here / "model.py").write_text("raise SystemExit")
    (here / "in.csv").write_text("id,y,x\na,1,1\nb,0,0\nc,-0.2,0.7\n")
    cli("predict", "run", "--points", "in.csv", "--out", "out.csv")
    found, stored = rows(here / "out.csv"), np.load(here / "run" / "probability.npy")
    expected = stored[[20, 10, 17], [30, 15, 12]]
    assert list(found[0]) == ["x", "y", "satisfied", "probability", "predicted_robustness", "id"]
    assert [row["id"] for row in found] == ["a", "b", "c"]
    assert [float(row["probability"]) for row in found] == pytest.approx(expected, abs=1e-5)
    assert [row["satisfied"] for row in found] == [str(int(p > 0.5)) for p in expected]
    for out in ("in.csv", "run/samples.csv", "run/run.json"):
        cli("predict", "run", "--points", "in.csv", "--out", out, status=2)
    (here / "in.csv").write_text("x,y\n0,0\n0,1.5\n")
    assert "line 3: y = 1.5" in cli("predict", "run", "--points", "in.csv", status=2).stderr
    assert "there is no run" in cli("predict", "nowhere", "--points", "in.csv", status=2).stderr


@pytest.mark.parametrize(
    ("formula", "table", "flags", "expected"),
    [
        ("-x < 1", "time,x\n0,2\n1,3\n", (), 3),
        ("-1.5 < x", "time,x\n0,2\n1,3\n", (), 3.5),
        ("always[0, 1] (x < 1)", "time,x\n5,0\n5.5,0.5\n6,4\n6.5,9\n", (), -3),
        ("always[0, 1] (x < 1)", "time,x\n0,0\n0.2,0\n2,9\n", ("--step", "0.5"), -3),
        ("G[0, 1] (g > 0)", " Time ; g ;note\n0;2,5;a\n1;1,5;b\n", (), 1.5),
        ("always (speed > 0)", "TIME,Speed\n0,2\n1,1\n", (), 1),
        ("always (F > 0)", "time,F\n0,2\n1,1\n", (), 1),
        ("always (x > 0)", "time,x\n0,1\n1,nan\n2,-5\n", (), None),
    ],
)
def test_monitor(here, formula, table, flags, expected):
    (here / "t.csv").write_text(table)
    found = cli_json("monitor", formula, "t.csv", *flags)
    assert found["robustness"] == pytest.approx(expected)
    assert found["satisfied"] == ((expected or -math.inf) > 0)


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("always[5, 9] (x > 0)", "time,x\n0,1\n1,1\n", "9 s"),
        ("always (angel > 0)", "time,angle\n0,1\n1,1\n", "always (angel > 0)"),
        ("x > 0", "clock,x\n0,1\n", "--time"),
        ("always (x > 0)", "time,x,y\n0,1,1\n1,,1\n", "line 3"),
    ],
)
def test_monitor_names_the_fault(here, formula, table, message):
    (here / "t.csv").write_text(table)
    assert message in cli("monitor", formula, "t.csv", status=2).stderr


def test_a_picture_that_needs_latex_is_refused_before_anything_is_simulated(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    problem, picture = write_problem(tmp_path), tmp_path / "traces.pgf"
    for command in (("simulate", problem, "--at", "x=0", "--at", "y=0"), ("compare", "a", "b")):
        assert "needs LaTeX" in cli(*command, "--plot", picture, status=2).stderr
    assert not calls(tmp_path)
