"""Run a built kernel on a batch of points."""

import ctypes
import math
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Protocol

import torch
from torch import Tensor

from gpverify.simulation.kernel.program import Program
from gpverify.simulation.ode.adaptive import gave_up
from gpverify.simulation.ode.inputs.declarations import hidden
from gpverify.simulation.ode.integrator import Integrator
from gpverify.simulation.ode.loop import Sources
from gpverify.simulation.ode.time_grid import Clock

# For each thread of a CPU: traces are scored before they leave its cache.
_CHUNK_BYTES, _CHUNK_POINTS = 2**25, 2**12


class Job(ctypes.Structure):
    """Mirrors `Job` in trajectory.h."""

    _fields_ = tuple(
        (name, ctypes.c_int64)
        for names in (
            ("points", "start", "weights", "ticks", "signals", "traces", "status", "stop"),
            ("history", "depth", "history_spacing", "history_stride"),
            ("count", "width", "signal_count", "samples", "split", "period"),
        )
        for name in names
    )


class KernelStatus(IntEnum):
    """Mirrors `Status` in trajectory.h."""

    FINITE = 0
    DIVERGED = 1
    FAULT = 2
    STUCK = 3


class Fault(Exception):
    """The kernel met what makes torch raise an error, or an integer that it cannot hold.

    Attributes:
        points: `(n, d)` where it did.
    """

    def __init__(self, points: Tensor) -> None:
        super().__init__("an index is out of range, a matrix singular, or an integer too large")
        self.points = points


class Executable(Protocol):
    """A program, built for a device.

    Attributes:
        lanes: Points that are simulated together. Rows of results are a multiple of this long.
        warning: What the user should know of the build.
    """

    lanes: int
    warning: str | None

    def launch(self, job: Job, work: float) -> None:
        """Run `job`, each of whose points takes about `work` operations."""


class Kernel:
    """A `Loop` that runs a whole batch in one call."""

    path = "fused"

    def __init__(self, integrator: Integrator, program: Program, executable: Executable) -> None:
        self.program, self.executable, self._integrator = program, executable, integrator
        adapter = integrator.adapter
        self._weights = torch.from_numpy(program.weights).to(adapter.device, adapter.dtype)

    def __call__(
        self, points: Tensor, clock: Clock, sources: Sources
    ) -> tuple[Sequence[Tensor], Tensor]:
        """See `Loop`."""
        traces, status = self.run(points, clock, sources)
        worst = int(status.max())  # on a GPU, the one wait of a batch
        if worst == KernelStatus.STUCK:
            raise gave_up()
        if worst == KernelStatus.FAULT:
            raise Fault(points[status == KernelStatus.FAULT])
        return traces.unbind(), status == KernelStatus.FINITE.value

    def run(self, points: Tensor, clock: Clock, sources: Sources) -> tuple[Tensor, Tensor]:
        """The traces `(signals, samples, n)`, and each point's `KernelStatus` `(n,)`."""
        integrator, program, count = self._integrator, self.program, len(points)
        width = count + -count % self.executable.lanes
        inputs, plain = integrator.adapter.inputs, program.has_initial and not integrator.grid.fixed
        p = (
            None
            if plain and not inputs.delays
            else inputs.with_lags(integrator.named(points), clock)
        )
        places = tuple(program.places[name] + (row or 0) for name, row in sources)
        tensors = {
            "points": torch.stack([*p.values()], 1) if p else points.contiguous(),
            "weights": self._weights,
            "ticks": _timetable(clock, points.dtype, points.device),
            "signals": _integers(places, points.device),
            "traces": points.new_empty((len(sources), clock.samples, width)),
            "status": points.new_empty(width),
        }
        if p and not program.has_initial:
            x = integrator.adapter.initial(p)
            tensors["start"] = torch.vstack([x[name] for name in program.places if name in x])
        depth = rows = 0
        if p and inputs.delays:
            depth = 2 + max(int(p[hidden(name, "whole")].max()) for name in inputs.delays)
            rows = 2 * depth * program.delayed
            tensors["history"] = points.new_empty(rows * width)
        # A CPU keeps each block's record together in its cache. A GPU reads neighbours together.
        spacing, stride = (rows, self.executable.lanes) if points.is_cpu else (1, width)
        job = Job(
            depth=depth,
            history_spacing=spacing,
            history_stride=stride,
            **{name: tensor.data_ptr() for name, tensor in tensors.items()},
            count=count,
            width=width,
            signal_count=len(sources),
            samples=clock.samples,
            split=clock.split,
            period=clock.stride * clock.split,
        )
        adaptive = integrator.solver == "dopri5"
        self.executable.launch(job, math.inf if adaptive else program.work * (clock.last + 1))
        return tensors["traces"][..., :count], tensors["status"][:count]

    def chunk(self, row_bytes: int) -> int | None:
        """The most points to simulate at once, if memory is not the only limit."""
        if self._weights.device.type != "cpu":
            return None
        most = max(self.executable.lanes, min(_CHUNK_BYTES // row_bytes, _CHUNK_POINTS))
        return most * torch.get_num_threads()


@lru_cache(maxsize=8)
def _timetable(clock: Clock, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`Tick` of solvers.h for each tick, as `(ticks, 4)` float64."""
    times = clock.times(0, clock.last + 1, torch.device("cpu"))
    start, end = times[:-1].to(dtype), times[1:].to(dtype)
    inside = start.nextafter(end).double(), end.nextafter(start).double()
    return torch.stack([times[:-1], *inside, times.diff()], 1).to(device)


@lru_cache(maxsize=8)
def _integers(values: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device=device)
