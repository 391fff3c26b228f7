"""`gpverify doctor` passes a sound machine, and fails one whose arithmetic is wrong."""

import os
import shutil

import pytest
import torch

from gpverify.doctor import checks
from gpverify.doctor.machine import Gpu, Machine
from tests.devices.other_device import OTHER, other_device
from tests.workflows.disc import cli, cli_json

needs_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")


def by_status(answer, status):
    return {c["name"] for c in answer["checks"] if c["status"] == status and c["device"] == "cpu"}


@pytest.fixture
def only(monkeypatch):
    """Keeps the checks whose names start with one of some words."""

    def keep(*words):
        trials = checks._trials
        kept = lambda *args: (t for t in trials(*args) if t.name.startswith(words))  # noqa: E731
        monkeypatch.setattr(checks, "_trials", kept)

    return keep


@needs_compiler
def test_every_path_of_this_machine_agrees():
    answer = cli_json("doctor", "--quick")
    assert answer["ok"]
    assert answer["versions"]["torch"].startswith(torch.__version__.partition("+")[0])
    assert len(answer["gpus"]) == torch.cuda.device_count()
    assert answer["compiler"]
    assert by_status(answer, "skipped") == {"torch.compile, rk4, float64"}
    assert {"kernel, rk4, float32", "eager, dopri5, float64", "map"} <= by_status(answer, "ok")


@pytest.mark.parametrize("name", ["no-such-compiler", "false"])
def test_without_a_compiler_the_rest_is_checked(name, monkeypatch, only):
    only("eager, rk4", "kernel", "torch.compile")
    monkeypatch.setenv("CXX", name)
    printed = cli("doctor").stdout
    assert "compiler  none: " in printed
    assert "ok       cpu     eager, rk4, float64" in printed
    assert "skipped  cpu     kernel, rk4, float64" in printed
    assert "simulated eagerly" in printed


@needs_compiler
@pytest.mark.parametrize("error", ["1e-6", "0.5"])
def test_a_kernel_with_wrong_arithmetic_fails(error, monkeypatch, tmp_path, only):
    """The smaller error passes the check that a run makes."""
    only("eager, rk4, float64", "kernel, rk4, float64")
    script = tmp_path / "faulty"
    script.write_text(f'#!/bin/sh\nsed "s|V(1.0 / 3)|V(1.0 / 3 + {error})|" | c++ "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("CXX", os.fspath(script))
    monkeypatch.setenv("GPVERIFY_CACHE", os.fspath(tmp_path))
    answer = cli_json("doctor", status=3)
    assert not answer["ok"]
    assert by_status(answer, "failed") == {"kernel, rk4, float64"}
    assert by_status(answer, "ok") == {"eager, rk4, float64"}


def test_a_gpus_checks_run_on_another_device_as_far_as_it_goes(only):
    only("eager, rk4, float64", "kernel, rk4, float64", "monitor", "map, moved")
    gpus = [Gpu(str(OTHER), "stand-in", "0.0", 0)]
    machine = Machine("", 1, {"cuda-bindings": "13"}, None, "", gpus, {"compiler": "none"})
    with other_device():
        found = {c.name: c.status for c in checks.run_checks(machine) if c.device == str(OTHER)}
    assert found == {
        "eager, rk4, float64": "ok",
        "kernel, rk4, float64": "failed",  # there is no CUDA behind it
        "monitor": "ok",
        "map, moved by auto": "ok",
    }
