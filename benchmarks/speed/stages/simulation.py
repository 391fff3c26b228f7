"""The kernel beside JAX, numba loops, eager torchdiffeq, and scipy with rtamt."""

import copy
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import numba
import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from benchmarks.speed.models import NETWORK, Ours
from benchmarks.speed.peers import loops, pointwise, scans
from benchmarks.speed.timing import Device, Row, median_seconds, peak_bytes
from gpverify import Problem

_SMALL = 8
_JAX, _NUMBA = "JAX, `jit` and `scan`", "a parallel numba loop"
_JAX_CHUNKS = (64, 256, 1024)  # points: from what fits in the first cache to what fills the last
_FIRST = """
import sys, time, torch
start = time.perf_counter()
from benchmarks.speed.models import Ours
ours = Ours(sys.argv[1], torch.device(sys.argv[2]))
ours.robustness(ours.points(1))
print(time.perf_counter() - start)
"""


class _Timed(Ours):
    """With the `seconds` that it takes to simulate and score each of some batches, once built."""

    def __init__(self, name: str, device: torch.device, large: int, repeats: int) -> None:
        super().__init__(name, device)
        self.large, self.repeats = large, repeats
        self.robustness(self.points(1))
        self.peak = peak_bytes(partial(self.robustness, self.points(large)), device)
        self.seconds = {
            count: median_seconds(partial(self.robustness, self.points(count)), device, times)
            for count, times in ((_SMALL, 7 * repeats), (large, repeats))
        }

    def row(self, batch: int, peer: str, seconds: float, note: str = "") -> Row:
        stage, peak = f"simulate {self.name}, batch {batch:,}", self.peak * (batch == self.large)
        return Row(stage, peer, self.seconds[batch], seconds, note, peak or None)


def measure(device: Device, quick: bool) -> list[Row]:
    """Our times always include scoring. `quick` takes a smaller large batch and fewer repeats."""
    device = torch.device(device)
    threads = torch.get_num_threads()
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    torch.set_num_threads(threads)  # starting numba's threads resets OpenMP's count
    large, repeats = (2048, 1) if quick else (16_384, 3)
    names = ("autopilot", "mrac", NETWORK, "pendulum")
    autopilot, mrac, network, pendulum = (_Timed(name, device, large, repeats) for name in names)
    layers = [
        (layer.weight.detach().numpy(), layer.bias.detach().numpy())
        for layer in network.problem.model.layers
    ]
    rows, firsts = [], {}
    for ours, scan, loop in (
        (autopilot, scans.autopilot, loops.autopilot),
        (mrac, scans.mrac, loops.mrac),
        (network, partial(scans.network, layers), None),
    ):
        peers = {_JAX: lambda table, scan=scan: np.asarray(scan(table)), _NUMBA: loop}
        for peer, work in peers.items():
            if work is not None:
                firsts[ours.name, peer], row = _small_batch(ours, peer, work)
                rows.append(row)
        subset = large // 16 if ours is autopilot else large // 4
        rows.append(_beside_jax(ours, scan, subset))
        if loop is not None:
            rows.append(_beside_numba(ours, loop, large // 8 if ours is autopilot else large))
    rows += [
        _beside_torchdiffeq(autopilot, _SMALL, 50, "height"),
        _beside_torchdiffeq(autopilot, large, 10, "height"),
        _beside_torchdiffeq(network, large, 20, "angle"),
        *(_beside_scipy(ours, 4 if quick else 16) for ours in (mrac, pendulum)),
    ]
    cold, warm = _first_seconds("autopilot", device)
    note = (
        "in a new process; ours counts importing gpverify and reading the problem, but not "
        "importing torch; the peer's is its first call alone, with no cache"
    )
    stage = "first simulation of autopilot, {} cache".format
    rows += [Row(stage("cold"), p, cold, firsts["autopilot", p], note) for p in (_JAX, _NUMBA)]
    return [*rows, Row(stage("warm"), "", warm, None, note)]


def _require_same(theirs: np.ndarray | Tensor, ours: Tensor, tolerance: float) -> None:
    # A choice between near-equal entries of the history stack can turn on round-off.
    close = np.isclose(torch.as_tensor(theirs).cpu(), ours.cpu(), rtol=tolerance, atol=tolerance)
    if close.mean() < 0.99:
        raise AssertionError(f"the peer gives other results at {1 - close.mean():.1%} of points")


def _small_batch(ours: _Timed, peer: str, work: Callable) -> tuple[float, Row]:
    """The seconds of the peer's first call, which compiles it, and the row of its later ones."""
    call = partial(work, ours.points(_SMALL).cpu().numpy())
    first = median_seconds(call, "cpu", 1, warm_up=False)
    return first, ours.row(_SMALL, peer, median_seconds(call, "cpu", 7 * ours.repeats))


def _beside_numba(ours: _Timed, loop: Callable, subset: int) -> Row:
    points = ours.points(subset)
    work = partial(loop, points.cpu().numpy())
    _require_same(work(), ours.robustness(points), 1e-6)
    seconds = median_seconds(work, "cpu", ours.repeats, warm_up=False) * ours.large / subset
    note = "" if subset == ours.large else f"peer timed on {subset:,} points"
    return ours.row(ours.large, _NUMBA, seconds, note)


def _beside_jax(ours: _Timed, scan: Callable, subset: int) -> Row:
    points, threads = ours.points(subset), torch.get_num_threads()
    table, expected, times = points.cpu().numpy(), ours.robustness(points), {}
    for rows in sorted({min(size, subset // threads) for size in _JAX_CHUNKS}):
        scans.in_chunks(scan, table[:rows], rows, threads)  # compiles for this size
        work = partial(scans.in_chunks, scan, table[: subset - subset % rows], rows, threads)
        start = time.perf_counter()
        found = work()
        times[(time.perf_counter() - start) / len(found)] = rows, len(found), work
        _require_same(found.copy(), expected[: len(found)], 1e-6)
    rows, count, work = times[min(times)]
    seconds = median_seconds(work, "cpu", ours.repeats, warm_up=False) * ours.large / count
    note = f"peer timed on {count:,} points, in its best chunks ({rows:,})"
    return ours.row(ours.large, _JAX, seconds, note)


def _beside_torchdiffeq(ours: _Timed, batch: int, steps: int, state: str) -> Row:
    problem, points = ours.problem, ours.points(batch)
    expected = [trace.signals[state][steps] for trace in ours.simulator.traces(points[:5])]
    found = _torchdiffeq(problem, points[:5], steps)[state]
    _require_same(found, points.new_tensor(expected), 1e-12)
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
    return ours.row(batch, "eager torchdiffeq", best * total / steps, note)


@torch.inference_mode()
def _torchdiffeq(problem: Problem, points: Tensor, steps: int) -> dict[str, Tensor]:
    """The states `(n,)` after `steps` steps, with nothing of ours but the model."""
    model = copy.deepcopy(problem.model).to(points.device)
    p = dict(zip(problem.grid.names, points.T.contiguous(), strict=True))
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
    return x


def _beside_scipy(ours: _Timed, subset: int) -> Row:
    name, batch = ours.name, ours.large
    one, points = getattr(pointwise, name), ours.points(subset)
    one(*points[0].tolist())
    start = time.perf_counter()
    found = np.array([one(*point) for point in points.tolist()])
    peer = (time.perf_counter() - start) / subset
    _require_same(found, ours.robustness(points), 0.02)
    stage = f"simulate and score {name}, per trajectory"
    note = f"ours at batch {batch:,}; peer timed on {subset} points"
    return Row(stage, "solve_ivp and rtamt", ours.seconds[batch] / batch, peer, note)


def _first_seconds(name: str, device: torch.device) -> list[float]:
    """The first simulation in a new process, with an empty cache and then with a full one."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"GPVERIFY_CACHE": cache}
        environment["PYTHONPATH"] = os.pathsep.join(sys.path)
        command = [sys.executable, "-c", _FIRST, name, str(device)]
        return [float(subprocess.check_output(command, env=environment)) for _ in range(2)]
