"""What the kernel cannot take goes another way, after one line that says why."""

import re
import time
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from gpverify import System
from gpverify.simulation.kernel import paths
from gpverify.simulation.kernel.operations import table
from gpverify.simulation.kernel.tracer import composed
from tests.simulation.systems import column, problem, run, scalar, simulator, spaced, steered


@pytest.fixture
def no_torch_compile(monkeypatch):
    monkeypatch.setattr(paths, "_TORCH_COMPILE_SECONDS", float("inf"))


def the_line(subject, path="eager", points=None):
    points = spaced(3) if points is None else points
    ours, expected = simulator(subject, notes := [], fused=True), run(simulator(subject), points)
    for _ in range(2):
        torch.testing.assert_close(run(ours, points).scores, expected.scores, atol=1e-13, rtol=0)
    assert ours.settings()["path"] == path
    (note,) = notes
    assert "\n" not in note
    return note


def hidden_branch(t, y, a):
    try:
        return y if t < 0.5 else -y
    except Exception:
        return y


def scripted():
    with warnings.catch_warnings(action="ignore"):
        layer = torch.jit.script(nn.Tanh())
    return lambda t, y, a: layer(y) * (t > 0.93)


RATES = {
    "branch": (lambda t, y, a: y if t < 0.5 else -y, r"torch.where.*test_paths.py, line.*y if t <"),
    "caught": (hidden_branch, "branches"),
    "numpy": (lambda t, y, a: np.sin(y.numpy()), "NumPy"),
    "operation": (lambda t, y, a: (y + 1).lgamma(), r'"lgamma" at .*test_paths.py, line \d+'),
    "option": (lambda t, y, a: (a.long() & 1) * y, '"and" with these arguments'),
    "mask": (lambda t, y, a: y + 0 * y[y > 1].numel(), "selects by a mask"),
    "late mixing": (lambda t, y, a: y.clamp(0, 0).sum() * (t > 0.9) + y, "mixes the points"),
    "script": (scripted(), "TorchScript"),
    "clock": (lambda t, y, a: y + time.perf_counter_ns() * (t > 5), "a clock"),
    "integer": (lambda t, y, a: (((a + t > 2.5) * (2**30 + 1)) ** 2) % 2, "integer too large"),
}


@pytest.mark.usefixtures("no_torch_compile")
@pytest.mark.parametrize("name", RATES)
def test_what_cannot_be_compiled_runs_eagerly_with_one_line(name, capfd):
    rate, reason = RATES[name]
    assert re.fullmatch(f"simulating eagerly.*{reason}.*", the_line(problem(scalar(rate))))
    assert capfd.readouterr() == ("", "")


def test_a_solver_that_the_kernel_lacks_is_named():
    assert 'the solver "bosh3"' in the_line(replace(steered(), solver="bosh3", duration=1))


@pytest.mark.parametrize(
    ("compiler", "reason"),
    [("no-such-compiler", "no C++ compiler"), ("c++ -fno-such-flag", "-fno-such-flag")],
)
def test_without_a_working_compiler_it_runs_eagerly(compiler, reason, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    assert reason in the_line(problem(scalar(lambda t, y, a: -y)))


@pytest.mark.usefixtures("no_torch_compile")
@pytest.mark.parametrize("solver", ["rk4", "dopri5", "explicit_adams"])
def test_a_wrong_kernel_is_not_used_even_if_it_goes_wrong_late(solver, monkeypatch):
    monkeypatch.setitem(table.RULES, "relu", composed(lambda x: 1.1 * x.clamp(min=0)))
    subject = problem(scalar(lambda t, y, a: 5 * (t - 0.8).relu() - y), solver=solver)
    assert '"y" differs from torchdiffeq' in the_line(subject)


def test_a_convolutional_policy_goes_through_torch_compile(capfd):
    class Looking(System):
        period, delays, noise = 0.1, {"old": ("y", 0.15)}, {"error": ("normal", 3)}

        def __init__(self):
            self.policy = nn.Conv1d(1, 1, 3)

        def initial(self, p):
            return {"y": p["a"], "u": 0.0}

        def update(self, t, x, p):
            return {"u": self.policy((x["old"][:, None] + x["error"])[:, None])[:, 0, 0]}

        def derivative(self, t, x, p):
            return {"y": x["u"]}

    subject = replace(problem(Looking()), parameters={"a": (0.1, 2), "seed": 7})
    note = the_line(subject, "torch.compile")
    assert re.match(r'simulating through torch.compile.*"conv1d" at .*test_paths.py', note)
    printed, logged = capfd.readouterr()
    # A CUDA build of torch says this itself where there is a toolkit and no GPU.
    assert not [line for line in logged.splitlines() if "No CUDA runtime is found" not in line]
    assert not printed


def test_initial_may_do_what_the_kernel_cannot():
    model = scalar(lambda t, y, a: -y, start=lambda a: np.cbrt(a.numpy()))
    ours = simulator(problem(model), fused=True)
    assert run(ours, column(8.0, 27.0)).robustness.tolist() == pytest.approx([8, 7])
    assert ours.settings()["path"] == "fused"
