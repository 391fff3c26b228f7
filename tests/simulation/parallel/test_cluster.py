"""Local and joined Dask clusters, with real schedulers and workers."""

import copy
import importlib
import itertools
import logging
import os
import random
import shutil
import signal
import socket
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import torch

import gpverify
from gpverify import InputError, Problem, SimulatorError, load_problem
from gpverify.data.samples import Status
from gpverify.simulation.factory import open_simulator
from gpverify.simulation.parallel import dask_cluster as cluster
from tests.simulation.blackbox.fmus import build_fmu
from tests.simulation.blackbox.running import gone, in_order, opened, points, simulate, wait_for

dask = pytest.importorskip("dask")
pytest.importorskip("distributed")

BOX = {"a": (0, 1)}


def assert_same(left, right):
    assert left.columns == right.columns
    assert left.status.equal(right.status)
    torch.testing.assert_close(left.scores, right.scores, rtol=0, atol=0, equal_nan=True)


def test_local_workers_run_side_by_side_and_leave_the_host_alone(tmp_path, monkeypatch, capfd):
    meeting, scratch = tmp_path / "meeting", tmp_path / "scratch"
    meeting.mkdir(), scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    def model(p):
        (meeting / str(os.getpid())).touch()
        while len(list(meeting.iterdir())) < 3:
            time.sleep(0.01)
        return p["a"]

    def settings():
        loggers = [logging.root, *map(logging.getLogger, list(logging.root.manager.loggerDict))]
        states = {log.name: (log.level, log.propagate, list(log.handlers)) for log in loggers}
        changed = {name: state for name, state in states.items() if state != (0, True, [])}
        return changed, copy.deepcopy(dask.config.config), dict(os.environ)

    def listening():
        return {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}

    before, ports, generator = settings(), listening(), random.getstate()
    with opened(Problem(model, BOX), workers=3, timeout=100) as simulator:
        samples = in_order(simulator.run(points([0, 0.5, 1])), [0, 0.5, 1])
        assert {address.ip for address in listening() - ports} == {"127.0.0.1"}
        assert settings()[1:] == before[1:]
        assert simulator.settings()["path"] == "Python function, 3 local workers"
    assert samples.robustness.tolist() == [0, 0.5, 1]
    assert settings() == before
    assert listening() == ports
    assert random.getstate() == generator
    assert all(gone(file.name) for file in meeting.iterdir())
    assert not list(scratch.iterdir())
    assert capfd.readouterr() == ("", "")


def test_workers_give_the_same_samples_as_none():
    def model(p):
        if p["a"] == 0.5:
            raise ValueError("no")
        return {"time": [0, 1], "x": [p["a"], float("nan") if p["a"] == 0.25 else 0.7]}

    problem, rows = Problem(model, BOX, {"r": "always (x < 0.8)"}), np.linspace(0, 1, 401)
    alone = simulate(problem, rows)
    assert set(alone.status.tolist()) == set(Status)
    assert_same(simulate(problem, rows, workers=2), alone)


def test_a_slow_point_holds_no_other_back_and_closing_ends_it(tmp_path):
    def model(p):
        if p["a"] == 0:
            (tmp_path / str(os.getpid())).touch()
            time.sleep(600)
        return p["a"]

    with opened(Problem(model, BOX), workers=2) as simulator:
        pieces = simulator.run(points([0, 0.25, 0.5, 1]))
        assert [next(pieces).robustness.item() for _ in range(3)] == [0.25, 0.5, 1]
        wait_for(lambda: list(tmp_path.iterdir()))
    assert all(gone(file.name) for file in tmp_path.iterdir())


def test_local_workers_take_over_only_long_work(monkeypatch):
    with opened(Problem(lambda p: 1.0, BOX), workers=1) as simulator:
        assert list(simulator.parallel_map(lambda _: os.getpid(), range(3))) == [os.getpid()] * 3
        monkeypatch.setattr(cluster, "LOCAL_HEAD_START", 1e-12)
        here = [
            pid == os.getpid() for pid in simulator.parallel_map(lambda _: os.getpid(), range(3))
        ]
    assert here == [True, False, False]


def test_parallel_map_is_ordered_and_bounded_and_ships_its_work_once(site, tmp_path):
    class Work:
        def __init__(self):
            self.folder = tmp_path

        def __setstate__(self, state):
            with (state["folder"] / "arrivals").open("a") as file:
                file.write("x")

        def __call__(self, item):
            time.sleep(1 if item == 0 else 0)
            return 1 / (item - 40)

    drawn = []
    with opened(Problem(lambda p: 1.0, BOX), cluster=site.staff(2).address) as simulator:
        answers = simulator.parallel_map(Work(), (drawn.append(n) or n for n in itertools.count()))
        assert next(answers) == -1 / 40
        assert len(drawn) <= 13
        assert list(itertools.islice(answers, 20)) == [1 / (item - 40) for item in range(1, 21)]
        with pytest.raises(SimulatorError, match="ZeroDivisionError"):
            list(answers)
    assert len((tmp_path / "arrivals").read_text()) <= 2


def test_a_model_file_reaches_workers_without_its_folder(site, tmp_path):
    (tmp_path / "gains.py").write_text("def gain(a):\n    return 2 / a\n")
    (tmp_path / "late.py").write_text("OFFSET = 1\n")
    (tmp_path / "sim.py").write_text(
        "import gains\ndef run(p):\n    import late\n    return gains.gain(p['a']) - late.OFFSET\n"
    )
    (tmp_path / "p.toml").write_text(
        '[model]\nfunction = "sim.py:run"\n[parameters]\na = { low = 0, high = 1 }\n'
    )
    with opened(load_problem(tmp_path / "p.toml"), cluster=site.staff(2).address) as simulator:
        shutil.rmtree(tmp_path)
        samples = in_order(simulator.run(points([0, 0.5, 1])), [0, 0.5, 1])
    assert samples.robustness[1:].tolist() == [3, 1]
    assert "return 2 / a" in samples.messages[0]


def test_an_imported_package_reaches_workers_that_lack_it(site, tmp_path, monkeypatch):
    (tmp_path / "plant_models").mkdir()
    (tmp_path / "plant_models/gains.py").write_text("GAIN = 3\n")
    (tmp_path / "plant_models/sim.py").write_text(
        "from .gains import GAIN\ndef run(p):\n    return GAIN * p['a']\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    problem = Problem(importlib.import_module("plant_models.sim").run, BOX)
    assert simulate(problem, [1], cluster=site.staff(2).address).robustness.item() == 3


def test_an_fmu_reaches_workers_without_its_file(site, tmp_path):
    problem = Problem(build_fmu(tmp_path, 3), {"k": (0, 4)}, {"r": "always (x > -0.2)"})
    rows = np.linspace(0, 4, 9)
    alone = simulate(problem, rows)
    with opened(problem, cluster=site.staff(2).address) as simulator:
        problem.model.unlink()
        assert_same(in_order(simulator.run(points(rows)), rows), alone)
    assert not list(site.folder.glob("gpverify-*"))


def decay():
    class Decay(gpverify.System):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.tensor(2.0))

        def initial(self, p):
            return {"x": p["a"]}

        def derivative(self, t, x, p):
            return {"x": self.gain * x["x"] ** 2 - x["x"]}

    return Problem(Decay(), BOX, {"r": "always (x < 0.9)"}, duration=2, step=0.1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_workers_simulate_on_gpus():
    rows, device = np.linspace(0, 1, 600), torch.device("cuda", 0)
    with open_simulator(decay(), gpverify.Execution(workers=2), device, print) as simulator:
        chunks = list(simulator.run(points(rows).to(device)))
    assert {chunk.scores.device for chunk in chunks} == {device}
    found = in_order([chunk.to(torch.device("cpu")) for chunk in chunks], rows)
    torch.testing.assert_close(found.robustness, simulate(decay(), rows).robustness)


def test_a_system_runs_in_chunks(site):
    problem, rows = decay(), np.linspace(0, 1, 600)
    with opened(problem, cluster=site.staff(2).address, fused=False) as simulator:
        simulator.expect(600, 1)
        chunks = list(simulator.run(points(rows)))
        assert simulator.check(in_order(chunks, rows)) is not None
        assert simulator.settings()["path"] == f"eager, on the cluster at {site.address}"
    assert len(chunks) == 2
    assert_same(in_order(chunks, rows), simulate(problem, rows, fused=False))


def test_a_worker_killed_mid_run_loses_nothing(site, tmp_path):
    def model(p):
        if p["a"] == 0.5 and not list(tmp_path.iterdir()):
            (tmp_path / f"{os.getppid()} {os.getpid()}").touch()
            time.sleep(600)
        return p["a"]

    rows = np.linspace(0, 1, 21)
    with opened(Problem(model, BOX), cluster=site.staff(2).address) as simulator:
        with ThreadPoolExecutor(1) as pool:
            samples = pool.submit(in_order, simulator.run(points(rows)), rows)
            wait_for(lambda: list(tmp_path.iterdir()))
            [(worker_pid, model_pid)] = [file.name.split() for file in tmp_path.iterdir()]
            [victim] = [worker for worker in site.workers if worker.pid == int(worker_pid)]
            victim.kill()
            victim.wait()
        assert samples.result().robustness.tolist() == rows.tolist()
    wait_for(lambda: gone(model_pid))


def test_a_point_that_kills_its_workers_spares_its_neighbours(site):
    ours = [worker.pid for worker in site.staff(3).workers]

    def model(p):
        if p["a"] == 0.25 and os.getppid() in ours:
            time.sleep(0.3)  # so that neighbours queue up behind it
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(600)
        time.sleep(0.05)
        return p["a"]

    rows = np.linspace(0, 1, 21)
    samples = simulate(Problem(model, BOX), rows, cluster=site.address)
    assert samples.points[~samples.ok].tolist() == [[0.25]]
    assert "died" in samples.messages[5]


def test_no_scheduler_at_the_address():
    problem = Problem(lambda p: 1.0, BOX)
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(SimulatorError, match="no Dask scheduler answers"):
            opened(problem, cluster=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
        for address in ("nonsense://127.0.0.1:1", "tcp://127.0.0.1:port", " "):
            with pytest.raises(InputError, match="scheduler's address"):
                opened(problem, cluster=address)


def test_without_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"gpverify\[dask\]"):
        opened(Problem(lambda p: 1.0, BOX), workers=2)
