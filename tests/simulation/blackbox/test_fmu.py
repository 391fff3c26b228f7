"""Real FMUs, against the exact solution of the linear spring."""

import sys
import tempfile
import zipfile

import numpy as np
import psutil
import pytest
from scipy.linalg import expm

from gpverify import InputError, Problem
from gpverify.data.samples import Status
from gpverify.simulation.blackbox import fmu
from tests.simulation.blackbox.fmus import build_fmu
from tests.simulation.blackbox.running import in_order, opened, points, simulate

KINDS = [(version, kind) for version in (2, 3) for kind in ("CoSimulation", "ModelExchange")]
FORMULAS = {"r": "always[0, 1] (x < 9)"}


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmus")
    return {kind: build_fmu(folder, *kind) for kind in KINDS}


def exact(k, c, time, start=(1, 0)):
    return expm(np.array([[0, 1], [-k, -c]]) * time) @ start


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_an_fmu_follows_the_exact_solution_and_may_diverge(fmus, kind, capfd):
    problem = Problem(
        fmus[kind],
        {"k": (0, 4), "c": (0, 2), "push": (-9, 0), "limit": (0, 1)},
        {"x": "always[2, 2] (x > limit)", "v": "always[1, 1] (body.v > 0)"},
        duration=10,
        step=0.01,
    )
    rows = [[2, 0.5, 0, 0.25], [4, 0, -9, 0], [1, 2, 0, 0]]
    with opened(problem) as simulator:
        samples = in_order(simulator.run(points(rows)), rows)
        [trace] = simulator.kept_traces(points(rows[:1]))
        assert simulator.check(samples).difference < 1e-12
    assert samples.status.tolist() == [Status.OK, Status.DIVERGED, Status.OK]
    scores = samples[samples.ok].by_requirement()
    assert scores["x"] == pytest.approx([exact(2, 0.5, 2)[0] - 0.25, exact(1, 2, 2)[0]], abs=1e-6)
    assert scores["v"] == pytest.approx([exact(2, 0.5, 1)[1], exact(1, 2, 1)[1]], abs=1e-6)
    assert trace.time[-1] == 2  # the formulas' horizon, not the duration
    printed = capfd.readouterr()
    assert printed.out == ""
    assert "spring: started" in printed.err


def test_arrays_and_the_default_experiment(fmus):
    formulas = {"r": "always[5, 5] (state[1] > 0)"}
    problem = Problem(str(fmus[3, "CoSimulation"]), {"start[1]": (0, 3)}, formulas)
    expected = exact(1, 1, 5, start=(1, 2))[1]
    assert simulate(problem, [2]).robustness.item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("version", [2, 3])
def test_each_fault_costs_one_point(fmus, version):
    problem = Problem(fmus[version, "CoSimulation"], {"k": (0, 9), "fault": (0, 4, 5)}, FORMULAS)
    rows = [[9, 1], [9, 4], [1, 0.5], *([[9, 2], [9, 3]] if version == 2 else []), [1, 2]]
    samples = simulate(problem, rows, timeout=1.5)
    assert samples.status.tolist() == [Status.ERROR] * (len(rows) - 1) + [Status.OK]
    expected = ["too stiff", "discard", "whole numbers", "Segmentation fault", "timeout"]
    for message, words in zip(samples.messages[:-1], expected, strict=False):
        assert words in message


@pytest.mark.skipif(sys.platform != "linux", reason="counts descriptors")
def test_many_runs_leak_nothing(fmus, tmp_path, monkeypatch):
    monkeypatch.setattr(fmu, "_LIFETIME", 350)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    problem = Problem(fmus[2, "CoSimulation"], {"k": (0, 4)}, FORMULAS, step=0.5)
    this = psutil.Process()
    others, descriptors = set(this.children()), this.num_fds()

    def after(runs):
        assert all(part.ok.all() for part in simulator.run(points(np.linspace(0, 4, runs))))
        [child] = set(this.children()) - others
        files = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")}
        return child.pid, child.memory_info().rss, child.num_fds(), files

    with opened(problem) as simulator:
        first, memory, *handles = after(20)
        for runs, replaced in [(300, False), (100, True)]:
            pid, later, *later_handles = after(runs)
            assert (pid != first) == replaced
            assert later - memory < 10e6  # an instance takes 65 kB
            assert later_handles == handles
    assert not list(tmp_path.iterdir())
    assert set(this.children()) == others
    assert this.num_fds() <= descriptors + 1  # the last pipe is closed by its reader


@pytest.mark.parametrize(
    ("parameters", "formulas", "message"),
    [
        ({"pussh": (0, 1)}, FORMULAS, 'no such variable .did you mean "push"'),
        ({"body.v": (0, 1)}, FORMULAS, "computes that variable"),
        ({"fault": (0, 1)}, FORMULAS, "whole numbers"),
        ({"k": (0, 1)}, {"r": "always (body.w < 1)"}, 'did you mean "body.v"'),
        ({"k": (0, 1)}, {"r": "always[0, 6] (x < 1)"}, "needs 6 s"),
        ({"k": (0, 1)}, {}, "needs requirements"),
    ],
)
@pytest.mark.parametrize("version", [2, 3])
def test_a_mismatch_is_refused_on_opening(fmus, version, parameters, formulas, message):
    with pytest.raises(InputError, match=message):
        opened(Problem(fmus[version, "CoSimulation"], parameters, formulas))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda name, data: (name.replace("binaries/", "binaries/other"), data), "no binary for"),
        (lambda name, data: (name.replace("modelDescription", "x"), data), "cannot be read"),
        (lambda name, data: (name, data.replace(b' stepSize="0.05"', b"")), "no default step"),
        (lambda name, data: (name, data if name.endswith("xml") else b"?"), "cannot be started"),
    ],
)
def test_a_damaged_fmu(fmus, tmp_path, change, message):
    path = tmp_path / "damaged.fmu"
    with zipfile.ZipFile(fmus[2, "CoSimulation"]) as whole, zipfile.ZipFile(path, "w") as damaged:
        for name in whole.namelist():
            damaged.writestr(*change(name, whole.read(name)))
    with pytest.raises(InputError, match=message):
        simulate(Problem(path, {"k": (0, 1)}, FORMULAS), [1])


def test_no_fmu_or_no_fmpy(fmus, monkeypatch):
    for path, message in [("missing.fmu", "there is no FMU"), (__file__, "not an FMU")]:
        with pytest.raises(InputError, match=message):
            opened(Problem(path, {"k": (0, 1)}, FORMULAS))
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(InputError, match=r"gpverify\[fmu\]"):
        opened(Problem(fmus[2, "CoSimulation"], {"k": (0, 1)}, FORMULAS))
