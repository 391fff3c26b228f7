"""Output that nobody reads, or that cannot be written, costs no budget and fakes no status."""

import os
import subprocess
import sys

import pytest

from tests.workflows.disc import FLAGS, cli_json, rows, write_problem

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs pipes and /dev/full")


@pytest.fixture
def closed():
    read, write = os.pipe()
    os.close(read)
    yield write
    os.close(write)


def status(*arguments, **streams):
    command = [sys.executable, "-m", "gpverify", *map(str, arguments)]
    return subprocess.run(command, **streams).returncode


def test_a_run_goes_on_behind_a_closed_pipe_and_the_gate_decides_its_status(tmp_path, closed):
    problem, run = write_problem(tmp_path, "print(x, flush=True)\nreturn x"), tmp_path / "run"
    command = ("run", problem, *FLAGS, "--out", run, "--require", 0.01)
    assert status(*command, stdout=closed, stderr=closed) == 0
    assert [row["status"] for row in rows(run / "samples.csv")] == ["ok"] * 12


def test_a_model_that_the_closed_pipe_does_break_spends_no_budget(tmp_path, closed, quick_pictures):
    body = "len(log.read_text().splitlines()) >= 3 and os.write(1, b'x')\nreturn x"
    command = ("run", write_problem(tmp_path, body), *FLAGS, "--out", tmp_path / "run")
    assert status(*command, stdout=closed, stderr=closed) == 3
    assert cli_json(*command)["errors"] == 0


def test_statuses_do_not_depend_on_who_reads(closed):
    assert status("--help", stdout=closed) == status("examples", stdout=closed) == 0
    assert status("examples", preexec_fn=lambda: os.close(1)) == 0
    with open("/dev/full", "w") as full:
        assert status("nonsense", stderr=closed) == status("nonsense", stderr=full) == 2
        assert status("examples", stdout=full) == 3
