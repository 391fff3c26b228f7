"""Crashes, time-outs and orphans, in the process that a time-out gives a function."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from gpverify import InputError, Problem, SimulatorError, load_problem
from gpverify.data.samples import Status
from tests.simulation.blackbox.running import gone, in_order, opened, points, simulate, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's C library")

BOX = {"a": (0, 1000)}


def test_a_hang_in_c_is_stopped_with_all_that_it_started(tmp_path):
    def model(p):
        if p["a"] == 1:
            tool = subprocess.Popen(["sleep", "600"])
            (tmp_path / "pids").write_text(f"{os.getpid()} {tool.pid}")
            ctypes.PyDLL(None).sleep(600)  # holds the interpreter's lock
        return p["a"]

    with opened(Problem(model, BOX), timeout=1) as simulator:
        samples = in_order(simulator.run(points([0, 1, 2])), [0, 1, 2])
        wait_for(lambda: all(map(gone, (tmp_path / "pids").read_text().split())))
    assert samples.status.tolist() == [Status.OK, Status.ERROR, Status.OK]
    assert "timeout of 1 s" in samples.messages[1]
    assert "sleep(600)" in samples.messages[1]


def test_a_hang_among_quick_calls_costs_only_its_point():
    problem = Problem(lambda p: time.sleep(600) if p["a"] == 500 else 1.0, BOX)
    samples = simulate(problem, np.arange(1000), timeout=0.5)
    assert (~samples.ok).nonzero().flatten().tolist() == [500]


def test_crashes_among_quick_calls_cost_only_their_points():
    def model(p):
        if p["a"] == 300:
            os._exit(7)
        if p["a"] == 600:
            ctypes.string_at(0)
        return p["a"]

    samples = simulate(Problem(model, BOX), np.arange(1000), timeout=100)
    assert (~samples.ok).nonzero().flatten().tolist() == [300, 600]
    assert samples.robustness[samples.ok].equal(samples.points[samples.ok, 0])
    assert "exited with status 7" in samples.messages[300]
    assert "Segmentation fault" in samples.messages[600]
    assert "ctypes.string_at(0)" in samples.messages[600]


def test_a_process_killed_from_outside_loses_nothing(tmp_path):
    def model(p):
        if len(marks := list(tmp_path.iterdir())) < 2:
            (tmp_path / str(len(marks))).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return 5.0

    assert simulate(Problem(model, BOX), [1], timeout=100).robustness.tolist() == [5]


def test_output_goes_to_standard_error_and_input_is_empty(capfd):
    def model(p):
        print("from Python")
        os.write(1, b"from C\n")
        return float(len(sys.stdin.read()))

    assert simulate(Problem(model, BOX), [1], timeout=100).robustness.tolist() == [0]
    printed = capfd.readouterr()
    assert (printed.out, printed.err) == ("", "from Python\nfrom C\n")


def test_a_model_file_that_loads_a_c_library(tmp_path):
    (tmp_path / "sim.py").write_text(
        "import ctypes\nlibc = ctypes.CDLL(None)\nlibc.abs\n"
        "def run(p):\n    return libc.abs(-int(p['a']))\n"
    )
    (tmp_path / "p.toml").write_text(
        '[model]\nfunction = "sim.py:run"\n[parameters]\na = { low = 0, high = 9 }\n'
    )
    assert simulate(load_problem(tmp_path / "p.toml"), [3], timeout=100).robustness.item() == 3


def test_a_model_that_cannot_be_sent():
    lock = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be sent.*lock"):
        opened(Problem(lambda p: lock.locked(), BOX), timeout=1)


def test_a_model_that_cannot_be_loaded():
    class Model:
        def __call__(self, p):
            return 1.0

        def __reduce__(self):
            return __import__, ("a_library_that_is_missing",)

    with pytest.raises(SimulatorError, match=r"could not load.*a_library_that_is_missing"):
        simulate(Problem(Model(), BOX), [1], timeout=100)


UNGUARDED = """
import ctypes, os, pathlib, subprocess, torch, gpverify
from gpverify.simulation.factory import open_simulator

print("script ran", flush=True)

def model(p):
    tool = subprocess.Popen(["sleep", "600"])
    pathlib.Path(f"pids {os.getpid()} {tool.pid}").touch()
    ctypes.PyDLL(None).sleep(600)

problem, execution = gpverify.Problem(model, {"a": (0, 1)}), gpverify.Execution(workers=2)
with open_simulator(problem, execution, torch.device("cpu"), print) as simulator:
    list(simulator.run(torch.tensor([[0.0], [1.0]], dtype=torch.float64)))
"""


def test_an_unguarded_script_runs_once_and_its_workers_die_with_it(tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "script.py").write_text(UNGUARDED)
    with subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as script:
        try:
            wait_for(lambda: len(list(tmp_path.glob("pids *"))) == 2 or script.poll() is not None)
        finally:
            script.kill()
        pids = [pid for file in tmp_path.glob("pids *") for pid in file.name.split()[1:]]
        wait_for(lambda: all(map(gone, pids)))
        assert script.stdout.read() == b"script ran\n"
    assert len(pids) == 4
