import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch

from gpverify import Execution, InputError, Problem, SimulatorError, load_result, verify
from gpverify.store.folder import RunFolder
from gpverify.workflows.audit import audit
from gpverify.workflows.sweep import sweep
from tests.workflows.disc import BOX, FLAGS, SIZES, Counting, calls, cli, rows, write_problem

pytestmark = pytest.mark.usefixtures("quick_pictures")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def table(folder):
    return (folder / "samples.csv").read_text()


def interrupted(folder, after, **options):
    model = Counting(stop_at=after)
    with pytest.raises(KeyboardInterrupt):
        verify(model.problem, out=folder, **SIZES | options)
    return model


@pytest.mark.parametrize("method", ["lookahead", "paper"])
def test_an_interrupted_run_ends_as_an_unbroken_one(tmp_path, method):
    whole = verify(Counting().problem, out=tmp_path / "whole", **SIZES | {"method": method})
    spent = sum(len(interrupted(tmp_path / "cut", n, method=method).calls) for n in (3, 5, 3))
    model = Counting()
    resumed = verify(model.problem, out=tmp_path / "cut")
    assert spent + len(model.calls) == 12
    assert table(tmp_path / "cut") == table(tmp_path / "whole")
    assert resumed.summary == whole.summary


@posix
def test_kill_9_costs_only_the_simulation_in_flight_and_frees_the_lock(tmp_path):
    body = """
        if len(log.read_text().splitlines()) == 10:
            os.kill(os.getpid(), 9)
        return 0.77 - math.hypot(x, y)"""
    problem = write_problem(tmp_path, body)
    command = ["run", problem, *FLAGS, "--out", tmp_path / "cut"]
    killed = subprocess.run([sys.executable, "-m", "gpverify", *map(str, command)])
    assert killed.returncode == -signal.SIGKILL
    assert len(rows(tmp_path / "cut" / "samples.csv")) == 9
    cli(*command)
    assert (len(calls(tmp_path)), len(set(calls(tmp_path)))) == (13, 11)
    cli(*command[:-1], tmp_path / "whole")
    assert table(tmp_path / "cut") == table(tmp_path / "whole")


@posix
def test_a_write_that_runs_out_of_room_tears_a_line_and_loses_nothing(tmp_path):
    import resource

    verify(Counting().problem, out=tmp_path / "whole", **SIZES)
    interrupted(tmp_path / "cut", 3)
    journal = tmp_path / "cut" / "scores.jsonl"
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (journal.stat().st_size + 20, limits[1]))
    try:
        with pytest.raises(SimulatorError, match="the same command goes on"):
            verify(Counting().problem, out=tmp_path / "cut")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not journal.read_text().endswith("\n")
    model = Counting()
    verify(model.problem, out=tmp_path / "cut")
    assert len(model.calls) == 9
    assert table(tmp_path / "cut") == table(tmp_path / "whole")


def test_a_disk_that_fills_at_the_report_exits_3_and_needs_no_new_simulation(tmp_path, monkeypatch):
    def full(result, path):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    command = ("run", write_problem(tmp_path), *FLAGS, "--out", tmp_path / "run")
    with monkeypatch.context() as patch:
        patch.setattr("gpverify.store.result_files.write_report", full)
        assert os.strerror(errno.ENOSPC) in cli(*command, status=3).stderr
    cli(*command)
    assert (tmp_path / "run" / "report.html").exists()
    assert len(calls(tmp_path)) == 12


def test_a_finished_run_is_repeated_for_free_and_extended_by_a_larger_budget(tmp_path):
    model = Counting()
    first = verify(model.problem, out=tmp_path, **SIZES, seed=3)
    before = table(tmp_path)
    again = verify(model.problem, out=tmp_path)
    assert (len(model.calls), again.summary) == (12, first.summary)
    assert again.provenance == first.provenance
    longer = verify(model.problem, out=tmp_path, budget=16)
    assert len(set(model.calls)) + 1 == len(model.calls) == longer.simulations == 16
    assert table(tmp_path).startswith(before)
    assert np.array_equal(np.load(tmp_path / "probability.npy"), longer.map.numpy())


def test_a_large_grid_gets_its_full_map_on_request_with_no_new_simulation(tmp_path, monkeypatch):
    monkeypatch.setattr("gpverify.constants.MAX_MAP_POINTS", 100)
    model = Counting()
    assert verify(model.problem, out=tmp_path, **SIZES).map is None
    assert not (tmp_path / "probability.npy").exists()
    assert verify(model.problem, out=tmp_path, full_map=True).map.shape == (21, 31)
    assert len(model.calls) == 12


def test_a_budget_raised_in_the_problem_file_extends_too(tmp_path):
    problem = write_problem(tmp_path, more="[search]\nbudget = 50\nbatch = 2\n")
    options = {"method": "random", "out": tmp_path / "run"}
    verify(problem, budget=8, **options)
    assert verify(problem, **options).simulations == 8
    write_problem(tmp_path, more="[search]\nbudget = 10\nbatch = 3\n")
    result = verify(problem, **options)
    assert result.simulations == 10
    assert "The problem's batch is now 3, but the run keeps 2." in result.warnings


@pytest.mark.parametrize(
    "option",
    [
        {"seed": 1},
        {"method": "paper"},
        {"batch": 3},
        {"initial": 4},
        {"budget": 10},
        {"execution": Execution(precision="float32")},
    ],
)
def test_conflicting_options_are_refused(tmp_path, option):
    interrupted(tmp_path, 2)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=next(iter(option)).replace("execution", "precision")):
        verify(Counting().problem, out=tmp_path, **option)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_mended_model_retries_the_points_that_all_failed(tmp_path):
    command = ("run", write_problem(tmp_path, "return radius"), *FLAGS, "--out", tmp_path / "run")
    assert "return radius" in cli(*command, status=3).stderr
    failed = calls(tmp_path)
    write_problem(tmp_path)
    cli(*command)
    assert calls(tmp_path)[8:16] == failed
    assert [row["status"] for row in rows(tmp_path / "run" / "samples.csv")] == ["ok"] * 12


def test_a_second_writer_is_refused(tmp_path):
    with RunFolder(tmp_path).locked(), pytest.raises(InputError, match="another gpverify process"):
        verify(Counting().problem, out=tmp_path, **SIZES)


@pytest.mark.parametrize(
    ("name", "text"), [("thesis.tex", "x"), ("samples.csv", "a\n1\n"), ("run.json", '{"a": 1}')]
)
def test_a_folder_that_is_not_a_run_is_left_alone(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    for out in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match=r"name a"):
            verify(Counting().problem, out=out, **SIZES)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, text)]


def test_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": 99, "gpverify": "9.1"}))
    with pytest.raises(InputError, match=r"has format 99.*upgrade to gpverify 9\.1"):
        load_result(tmp_path)


def test_an_unfinished_run_gives_a_result_that_says_so(tmp_path):
    model = interrupted(tmp_path / "run", 9)
    shutil.move(tmp_path / "run", tmp_path / "moved")
    before = sorted((tmp_path / "moved").iterdir())
    result = load_result(tmp_path / "moved")
    assert "unfinished, with 9 of 12" in result.warnings[0]
    inside = [np.hypot(*point) < 0.77 for point in model.calls]
    assert result.predict(model.calls).satisfied.tolist() == inside
    assert sorted((tmp_path / "moved").iterdir()) == before


def test_stored_work_stays_on_its_device(tmp_path):
    problem = Problem(Counting(), {name: (*ends[:2], 5) for name, ends in BOX.items()})
    with torch.device("meta"):
        verify(problem, out=tmp_path / "run", device="cpu", **SIZES)
        assert verify(problem, out=tmp_path / "run", device="cpu", budget=13).simulations == 13
        assert audit(tmp_path / "run", 4, problem=problem, device="cpu").samples == 4
        assert sweep(problem, tmp_path / "sweep", device="cpu").satisfied_fraction == 9 / 25
        assert load_result(tmp_path / "run").samples.points.is_cpu
