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
    direct = cli_json("run", write_problem(tmp_path), *search, "--out", tmp_path / "direct")
    assert told["satisfied_fraction"] == direct["satisfied_fraction"]
    assert sorted(map(str, rows(run / "samples.csv"))) == sorted(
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
