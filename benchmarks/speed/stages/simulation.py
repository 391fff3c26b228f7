"""The fused path beside eager torchdiffeq, numba loops, and scipy with rtamt."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from benchmarks.speed.peers import loops, pointwise
from benchmarks.speed.timing import Device, Row, median_seconds, peak_bytes
from gpverify import Execution, Problem, load_problem
from gpverify.simulation.ode.simulator import OdeSimulator

_COMPILE = """
import sys, time, torch
from benchmarks.speed.simulation import Ours
ours = Ours(sys.argv[1], torch.device(sys.argv[2]))
start = time.perf_counter()
ours.robustness(ours.points(1))
print(time.perf_counter() - start)
"""


class Ours:
    """An example on the fused path."""

    def __init__(self, name: str, device: torch.device) -> None:
        self.problem, self.device = load_problem(name), device
        self.simulator = OdeSimulator(self.problem, Execution(fused=True), device, _refuse)

    def points(self, count: int) -> Tensor:
        """Random grid points. Fewer are the first of more."""
        grid = self.problem.grid
        uniforms = torch.from_numpy(np.random.default_rng(0).random((count, grid.dimension)))
        return grid.points(grid.quantiles(uniforms)).to(self.device)

    def robustness(self, points: Tensor) -> Tensor:
        return torch.cat([samples.robustness for samples in self.simulator.run(points)])

    def seconds(self, count: int, repeats: int) -> float:
        """To simulate and score `count` points, once compiled."""
        self.robustness(self.points(1))
        work = partial(self.robustness, self.points(count))
        return median_seconds(work, self.device, repeats, warm_up=False)


def _refuse(warning: str) -> None:
    raise RuntimeError(warning)


def measure(device: Device, quick: bool) -> list[Row]:
    """Our times always include scoring. `quick` takes a smaller large batch and fewer repeats."""
    device = torch.device(device)
    large, repeats = (2048, 1) if quick else (16_384, 3)
    examples = {name: Ours(name, device) for name in ("autopilot", "mrac", "pendulum")}
    seconds = {name: ours.seconds(large, repeats) for name, ours in examples.items()}
    autopilot = examples["autopilot"]
    peak = peak_bytes(partial(autopilot.robustness, autopilot.points(large)), device)
    rows = [
        _beside_torchdiffeq(autopilot, 5, autopilot.seconds(5, 3 * repeats), 100),
        replace(_beside_torchdiffeq(autopilot, large, seconds["autopilot"], 20), peak_bytes=peak),
    ]
    compiles = {}
    for name, subset in (("autopilot", large // 16), ("mrac", large)):
        loop, points = getattr(loops, name), examples[name].points(subset)
        table = points.cpu().numpy()
        compiles[name] = median_seconds(partial(loop, table[:1]), "cpu", 1, warm_up=False)
        _require_same(loop(table), examples[name].robustness(points), 1e-6)
        peer = median_seconds(partial(loop, table), "cpu", repeats, warm_up=False) * large / subset
        note = "" if subset == large else f"peer timed on {subset:,} points"
        stage = f"simulate {name}, batch {large:,}"
        rows.append(Row(stage, "a parallel numba loop", seconds[name], peer, note))
    for name in ("mrac", "pendulum"):
        rows.append(_beside_scipy(name, examples[name], large, seconds[name], 4 if quick else 16))
    name = "mrac" if quick else "autopilot"
    return rows + _compile_times(name, device, compiles[name])


def _require_same(theirs: np.ndarray | Tensor, ours: Tensor, tolerance: float) -> None:
    # A choice between near-equal entries of the history stack can turn on round-off.
    close = np.isclose(torch.as_tensor(theirs).cpu(), ours.cpu(), rtol=tolerance, atol=tolerance)
    if close.mean() < 0.99:
        raise AssertionError(f"the peer gives other results at {1 - close.mean():.1%} of points")


def _beside_torchdiffeq(ours: Ours, batch: int, seconds: float, steps: int) -> Row:
    problem, points = ours.problem, ours.points(batch)
    expected = [trace.signals["altitude"][steps] for trace in ours.simulator.traces(points[:5])]
    _require_same(_torchdiffeq(problem, points[:5], steps), points.new_tensor(expected), 1e-12)
    best = min(
        median_seconds(
            lambda rows=rows: [_torchdiffeq(problem, part, steps) for part in points.split(rows)],
            ours.device,
            3,
            warm_up=False,
        )
        for rows in {min(batch, 4096), batch}
    )
    total = round(problem.duration / problem.step)
    note = f"peer timed on {steps} of {total:,} steps, at its best chunk size"
    stage = f"simulate autopilot, batch {batch:,}"
    return Row(stage, "eager torchdiffeq", seconds, best * total / steps, note)


@torch.inference_mode()
def _torchdiffeq(problem: Problem, points: Tensor, steps: int) -> Tensor:
    """The autopilot's altitude `(n,)` after `steps` steps, with nothing of ours but the model."""
    model, p = problem.model, dict(zip(problem.grid.names, points.T.contiguous(), strict=True))
    x = {name: value + torch.zeros_like(points[:, 0]) for name, value in model.initial(p).items()}
    times = problem.step * torch.arange(steps + 1, dtype=points.dtype, device=points.device)
    names = list(model.derivative(times[0], x, p))

    def rates(t: Tensor, y: Tensor) -> Tensor:
        found = model.derivative(t, x | dict(zip(names, y, strict=True)), p)
        return torch.stack([found[name] for name in names])

    y = torch.stack([x[name] for name in names])
    for index in range(steps):
        x |= model.update(times[index], x, p)
        y = odeint(rates, y, times[index : index + 2], method="rk4")[1]
        x |= zip(names, y, strict=True)
    return model.outputs(times[-1], x, p)["altitude"]


def _beside_scipy(name: str, ours: Ours, batch: int, seconds: float, subset: int) -> Row:
    one, points = getattr(pointwise, name), ours.points(subset)
    one(*points[0].tolist())
    start = time.perf_counter()
    found = np.array([one(*point) for point in points.tolist()])
    peer = (time.perf_counter() - start) / subset
    _require_same(found, ours.robustness(points), 0.02)
    stage = f"simulate and score {name}, per trajectory"
    note = f"ours at batch {batch:,}; peer timed on {subset} points"
    return Row(stage, "solve_ivp and rtamt", seconds / batch, peer, note)


def _compile_times(name: str, device: torch.device, numba_seconds: float) -> list[Row]:
    """The first simulation in a new process, with an empty cache and then with a full one."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"GPVERIFY_CACHE": cache}
        environment["PYTHONPATH"] = os.pathsep.join(sys.path)
        for state in ("cold", "warm"):
            command = [sys.executable, "-c", _COMPILE, name, str(device)]
            seconds = float(subprocess.check_output(command, env=environment))
            stage, note = f"compile {name}, {state} cache", "a new process's first simulation"
            rows.append(Row(stage, "numba, uncached", seconds, numba_seconds, note=note))
    return rows
