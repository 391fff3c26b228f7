import json
import subprocess
import sys

import numpy as np
import pytest

from gpverify import __version__
from gpverify.cli.output import gate_sentence
from tests.workflows.disc import FLAGS, PARAMETERS, calls, cli, cli_json, rows, write_problem

COMMANDS = "run sweep simulate predict monitor ask tell audit report compare init examples doctor"
quick = pytest.mark.usefixtures("quick_pictures")


def python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_run_fills_its_default_folder_which_then_stands_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    body = "return {'[bold]in[/]': 0.77 - math.hypot(x, y), 'low': math.nan if y > 0.5 else 9}"
    write_problem(tmp_path, body)
    found = cli_json("run", "disc.toml", *FLAGS)
    assert (found["simulations"], found["grid_points"]) == (12, 651)
    assert found["failure_probability"] == pytest.approx(1 - found["satisfied_fraction"], abs=0.1)
    assert found["counterexamples"][-1]["robustness"] is None
    assert found["provenance"]["argument"] == "disc.toml"
    run = tmp_path / "runs" / "disc"
    assert " ".join(rows(run / "samples.csv")[0]) == "x y [bold]in[/] low robustness status"
    probability = np.load(run / "probability.npy", mmap_mode="r")
    assert probability.shape == (21, 31)
    doubt = np.minimum(probability, 1 - probability).mean()
    assert doubt == pytest.approx(found["expected_error"], abs=1e-5)
    assert (run / "region.png").read_bytes().startswith(b"\x89PNG")
    for name in ("model.py", "disc.toml", "runs/disc/report.html"):
        (tmp_path / name).unlink()
    assert "[bold]in[/]" in cli("report", run).stdout
    assert "gpverify simulate disc.toml" in (run / "report.html").read_text()


@quick
def test_the_gate_is_the_lower_end_of_the_interval(tmp_path):
    command = ("run", write_problem(tmp_path), *FLAGS, "--out", tmp_path / "run")
    found = cli_json(*command)
    low = found["satisfied_interval"][0]
    assert 0 < low < found["satisfied_fraction"]
    assert "is met: the satisfied share" in cli(*command, "--require", low).stderr
    assert not cli_json(*command, "--require", low + 1e-6, status=1)["gate"]["met"]
    assert "is not met" in cli("report", tmp_path / "run", "--require", 1, status=1).stderr


def test_the_gate_never_prints_more_than_it_can_count_on():
    sentence = gate_sentence(0.35, 0.349996, "at least", weighted=False)
    assert "is not met: the satisfied share is 34.99 %" in sentence


@quick
def test_with_weights_the_gate_is_the_failure_probability(tmp_path):
    weighted = PARAMETERS.replace("1 }", "1, normal = [0, 0.3] }")
    problem = write_problem(tmp_path, parameters=weighted)
    found = cli_json("run", problem, *FLAGS, "--out", tmp_path / "run", "--require", 0)
    assert found["gate"]["assured"] == 1 - found["failure_interval"][1]
    outcome = cli("report", tmp_path / "run", "--require", 1, status=1)
    assert "is not met: one minus the failure probability is" in outcome.stderr
    assert outcome.stdout.splitlines()[1].startswith("  Failure probability")


@quick
def test_a_target_error_stops_early_and_stays_stopped(tmp_path):
    command = ("run", write_problem(tmp_path), "--out", tmp_path / "run")
    found = cli_json(*command, "--budget", 200, "--method", "random", "--target-error", 0.2)
    assert found["stopped_early"]
    assert cli_json(*command)["simulations"] == len(calls(tmp_path)) < 200


def test_sweep_has_its_keys_a_gate_and_predictions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = write_problem(tmp_path, "return x", parameters=PARAMETERS.replace("31", "2"))
    found = cli_json("sweep", problem)
    assert [found[key] for key in ("simulations", "grid_points")] == [42, 42]
    assert found["satisfied_fraction"] == 20 / 42
    cli("sweep", problem, "--require", 0.5, status=1)
    (tmp_path / "in.csv").write_text("x,y\n0.1,1\n0,-1\n0.33,0.2\n")
    outcome = cli("predict", "runs/disc-sweep", "--points", "in.csv")
    assert [line.split(",")[2:] for line in outcome.stdout.split()[1:]] == [
        ["1", "1.0", "0.1"],
        ["0", "0.0", "0.0"],
        ["1", "1.0", "0.3"],
    ]
    assert "nearest" in outcome.stderr
    for command in (("run", problem, "--out"), ("audit", "--samples", 1)):
        assert "holds a sweep" in cli(*command, "runs/disc-sweep", status=2).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--budget", "1e6"), "(1,000,000) is above the grid"),
        (("--budget", "2.5"), "not a whole number"),
        (("--budget", "-3"), "at least 1"),
        (("--budget", 5, "--initial", 9), "below the initial set"),
        (("--seed", "-1"), "at least 0"),
        (("--target-error", "nan"), "not a finite number"),
        (("--timeout", "inf"), "not a finite number"),
        (("--require", "95"), "write 0.95"),
        (("--method", "papr"), 'did you mean "paper"'),
        (("--device", "cuda:99"), "cuda:99"),
        (("--workers", 2, "--cluster", "a"), "only one"),
    ],
)
def test_bad_options_cost_no_simulation_and_leave_no_folder(tmp_path, flags, message):
    out = tmp_path / "new" / "run"
    outcome = cli("run", write_problem(tmp_path), "--out", out, "--json", *flags, status=2)
    assert message in outcome.stderr
    assert (outcome.stdout, calls(tmp_path), out.parent.exists()) == ("", [], False)


@quick
def test_a_mistyped_signal_does_not_block_the_corrected_command(tmp_path):
    def problem(signal):
        more = f'[requirements]\nup = "always ({signal} > 0)"\n'
        return write_problem(tmp_path, "return {'time': [0, 1], 'height': [x, y]}", more)

    flags = (*FLAGS, "--out", tmp_path / "run")
    assert 'did you mean "height"' in cli("run", problem("hieght"), *flags, status=2).stderr
    cli("run", problem("height"), *flags)


def test_a_folder_that_cannot_be_made_is_bad_input(tmp_path):
    problem = write_problem(tmp_path)
    assert "check the path" in cli("run", problem, "--out", problem / "run", status=2).stderr


def test_ctrl_c_says_how_to_go_on(tmp_path):
    problem = write_problem(tmp_path, "raise KeyboardInterrupt")
    outcome = cli("run", problem, "--out", tmp_path / "run", status=130)
    assert "the same command goes on" in outcome.stderr


def test_help_keeps_its_brackets_and_lists_every_command():
    assert "[search]" in cli("run", "--help").stdout
    assert "always[0, 5]" in " ".join(cli("monitor", "--help").stdout.split())
    assert "[model]" in cli("ask", "--help").stdout
    listed = cli("--help").stdout.partition("Commands:")[2].split("\n\n")[0]
    assert " ".join(line.split()[0] for line in listed.strip().splitlines()) == COMMANDS
    assert cli("--version").stdout == f"gpverify {__version__}\n"


def test_help_init_and_examples_import_no_torch(tmp_path):
    code = (
        "import sys\nfrom gpverify.cli import app\n"
        "for words in (['--help'], ['run', '--help'], ['examples'], ['init', sys.argv[1]]):\n"
        "    app(words, standalone_mode=False)\n"
        "assert 'torch' not in sys.modules"
    )
    done = python(code, tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "pendulum.toml").exists()


def test_json_is_alone_on_stdout_however_the_model_prints_and_sweep_needs_no_botorch(tmp_path):
    body = """
        import atexit, ctypes, sys
        print("python"), os.write(1, b"descriptor"), os.system("echo child")
        atexit.register(print, "at exit", "botorch" in sys.modules)
        sys.platform == "win32" or ctypes.CDLL(None).printf(b"buffered")
        return x"""
    two = PARAMETERS.replace("21", "2").replace("31", "2")
    problem = write_problem(tmp_path, body, parameters=two)
    code = "from gpverify.cli import main; main()"
    done = python(code, "sweep", problem, "--out", tmp_path / "out", "--json")
    assert json.loads(done.stdout)["satisfied_fraction"] == 0.5
    assert all(word in done.stderr for word in ("python", "descriptor", "child", "at exit False"))


def test_init_writes_a_working_problem_once(tmp_path):
    assert "pendulum" in cli_json("examples")["examples"]
    problem = cli_json("init", tmp_path / "mine")["problem"]
    cli("init", tmp_path / "mine", status=2)
    assert 'did you mean "mrac"' in cli("init", tmp_path, "--from", "mrak", status=2).stderr
    assert len(cli_json("ask", problem, "--out", tmp_path / "run")["points"]) > 1


@quick
def test_extending_an_audited_run_says_that_the_audit_lapses(tmp_path):
    command = ("run", write_problem(tmp_path), "--out", tmp_path / "run")
    assert "audit lapses" not in cli(*command, *FLAGS).stderr
    cli("audit", tmp_path / "run", "--samples", 5)
    outcome = cli(*command, "--budget", 13)
    assert "audit lapses" in outcome.stderr
    assert "audit lapses" not in outcome.stdout
