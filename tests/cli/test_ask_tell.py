import pytest

from gpverify import load_result
from tests.workflows.disc import FLAGS, PARAMETERS, cli, cli_json, disc, rows, write_problem

pytestmark = pytest.mark.usefixtures("quick_pictures")


@pytest.fixture
def ask(tmp_path):
    (tmp_path / "rig.toml").write_text(PARAMETERS)
    return ("ask", tmp_path / "rig.toml", "--out", tmp_path / "run")


def results(path, points, form=".17g"):
    lines = [f"{p['x']:{form}},{p['y']:{form}},{disc(p)!r}\n" for p in points]
    path.write_text("x,y,robustness\n" + "".join(lines))
    return path


def test_the_loop_by_rounded_files_is_the_loop_of_run(tmp_path, ask):
    run, search = tmp_path / "run", (*FLAGS[:-1], "lookahead")
    while points := cli_json(*ask, *search)["points"]:
        assert cli_json(*ask)["points"] == points
        assert [
            {k: float(v) for k, v in row.items()} for row in rows(run / "pending.csv")
        ] == points
        told = cli_json("tell", run, results(tmp_path / "r.csv", points[:0:-1], ".3f"))
        assert (told["pending"], told["unasked"]) == (1, 0)
        told = cli_json("tell", run, results(tmp_path / "r.csv", points, ".4f"))
        assert (told["recorded"], told["repeated"]) == (1, len(points) - 1)
    assert told["done"]
    assert "budget is spent" in cli(*ask).stderr
    assert rows(run / "pending.csv") == []
    assert (run / "report.html").exists()
    # One more, which a run spends on simulating a point twice.
    cli("run", write_problem(tmp_path), *search, "--budget", 13, "--out", tmp_path / "direct")
    assert set(map(str, rows(run / "samples.csv"))) == set(
        map(str, rows(tmp_path / "direct" / "samples.csv"))
    )
    assert cli_json("tell", run, run / "samples.csv")["recorded"] == 0
    assert "has no [model]" in cli("audit", run, "--samples", 5, status=2).stderr
    assert len(cli_json(*ask, "--budget", 13)["points"]) == 1


def test_a_contradiction_applies_nothing(tmp_path, ask):
    run, points = tmp_path / "run", cli_json(*ask, *FLAGS)["points"]
    cli("tell", run, results(tmp_path / "r.csv", points[:1]))
    before = (run / "scores.jsonl").read_bytes()
    with results(tmp_path / "r.csv", points[1:]).open("a") as file:
        file.write(f"{points[0]['x']},{points[0]['y']},42.5\n")
    assert "line 9: robustness 42.5" in cli("tell", run, tmp_path / "r.csv", status=2).stderr
    assert (run / "scores.jsonl").read_bytes() == before


def test_earlier_simulations_count_and_can_be_predicted_from(tmp_path, ask):
    run, points = tmp_path / "run", cli_json(*ask, *FLAGS)["points"]
    assert "no simulation" in cli("report", run, status=2).stderr
    earlier = [{"x": 0.01234, "y": 0.04321}, {"x": 0.98765, "y": -0.95678}]
    outcome = cli("tell", run, results(tmp_path / "r.csv", earlier))
    assert "2 recorded, 2 of them not asked for" in outcome.stdout
    assert cli_json(*ask)["points"] == points
    assert load_result(run).predict([[0.01234, 0.04321]]).probability.item() == 1
    assert "unfinished, with 2 of 12" in cli_json("report", run)["warnings"][0]


def test_results_typed_into_pending_csv_are_never_overwritten(tmp_path, ask):
    run, points = tmp_path / "run", cli_json(*ask, *FLAGS)["points"]
    typed = results(run / "pending.csv", points).read_text()
    assert "pending-edited-1.csv" in cli(*ask).stderr
    assert (run / "pending-edited-1.csv").read_text() == typed
    cli("tell", run, results(run / "pending.csv", points))
    assert (run / "pending.csv").read_text() == typed
    assert "Warning" not in cli(*ask).stderr


def test_points_that_were_handed_out_fix_the_problem_and_the_seed(tmp_path, ask):
    assert cli(*ask, *FLAGS).stdout == (tmp_path / "run" / "pending.csv").read_text()
    assert "begun with seed 0" in cli(*ask, "--seed", 1, status=2).stderr
    (tmp_path / "rig.toml").write_text(PARAMETERS.replace("21", "41"))
    assert 'the parameter "x"' in cli(*ask, status=2).stderr


def told_twice(tmp_path, ask, first, flags=FLAGS):
    """A run that was told `first(row, result)` for its points, and a table of the true results."""
    run, points = tmp_path / "run", cli_json(*ask, *flags)["points"]
    lines = [f"{p['x']:.6g},{p['y']:.6g},{first(row, disc(p))}" for row, p in enumerate(points)]
    (tmp_path / "first.csv").write_text("\n".join(["x,y,robustness,status", *lines]))
    return run, cli("tell", run, tmp_path / "first.csv"), results(tmp_path / "true.csv", points)


def is_true(run):
    table = rows(run / "samples.csv")
    return all(float(r["robustness"]) == disc({k: float(r[k]) for k in "xy"}) for r in table)


@pytest.mark.parametrize("budget", [8, 12])
def test_results_told_as_nan_are_counted_aloud_and_can_be_corrected(tmp_path, ask, budget):
    run, told, true = told_twice(
        tmp_path,
        ask,
        lambda row, value: f"{value if row < 4 else 'NaN'},",
        (*FLAGS, "--budget", budget),
    )
    assert "4 diverged" in told.stderr
    assert "--replace" in told.stderr
    cli(*ask)
    log = (run / "scores.jsonl").read_text()
    assert "--replace" in cli("tell", run, true, status=2).stderr
    again = cli_json("tell", run, true, "--replace")
    assert [again[key] for key in ("replaced", "repeated", "simulations")] == [4, 4, 8]
    assert is_true(run)
    assert (run / "scores.jsonl").read_text().startswith(log)
    assert cli_json("report", run)["diverged"] == 0
    assert len(cli_json(*ask, "--budget", 14)["points"]) == 2


@pytest.mark.parametrize("form", [".6g", ".3g", ".2f"])
def test_the_same_results_with_more_digits_are_no_contradiction(tmp_path, ask, form):
    run, _, true = told_twice(tmp_path, ask, lambda row, value: f"{value:{form}},")
    for table in (true, tmp_path / "first.csv"):
        again = cli_json("tell", run, table)
        assert [again[key] for key in ("recorded", "repeated", "simulations")] == [0, 8, 8]
        assert is_true(run)


def test_a_result_takes_the_place_of_an_error_and_never_the_reverse(tmp_path, ask):
    flags = (*FLAGS, "--budget", 8)
    run, told, true = told_twice(tmp_path, ask, lambda row, value: ",error", flags)
    assert "every simulation was an error" in told.stderr
    assert cli_json("tell", run, true)["replaced"] == 8
    assert cli_json("tell", run, tmp_path / "first.csv")["errors"] == 0
    assert is_true(run)


def test_points_that_were_handed_out_survive_the_loss_of_the_state(tmp_path, ask):
    run, _, _ = told_twice(tmp_path, ask, lambda row, value: f"{value},")
    points = cli_json(*ask)["points"]
    (run / "state.json").write_text("{")
    assert cli_json("tell", run, results(tmp_path / "r.csv", points, ".4f"))["unasked"] == 0
