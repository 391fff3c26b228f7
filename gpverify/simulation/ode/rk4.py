"""The RK4 step as a pure function of tensors: it can be compiled, and never waits for a GPU."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify.simulation.ode.adapter import SystemAdapter, Tensors
from gpverify.simulation.ode.solvers import TimeSample
from gpverify.simulation.ode.ticks import Ticks, Update
from gpverify.simulation.ode.time_grid import Clock

LANES = 32
"""Batches are padded to a multiple of this. Leftover rows would take scalar code in place of
vector code, which rounds differently, and a point's result would depend on its batch."""

_TABLE_ROWS = 4096


class Step(NamedTuple):
    """The two parts of a step.

    Attributes:
        advance: Takes a tick's times `(6,)`, the states and the parameters. Returns the continuous
            states a step later, and the outputs before that step.
    """

    update: Update
    advance: Callable[[Tensor, Tensors, Tensors], tuple[Tensors, Tensors]]


def padded(values: Tensor, multiple: int) -> Tensor:
    """`values` `(n, ...)` with the last one repeated, up to a multiple of `multiple`."""
    return torch.cat([values, values[-1:].expand(-len(values) % multiple, *values.shape[1:])])


def plain_step(adapter: SystemAdapter) -> Step:
    """The step, uncompiled. Its arithmetic is that of torchdiffeq's "rk4", the 3/8 rule."""

    def update(t: Tensor, x: Tensors, p: Tensors, nonfinite: Tensor) -> tuple[Tensors, Tensor]:
        return adapter.update(t, x, p, nonfinite)

    def advance(row: Tensor, x: Tensors, p: Tensors) -> tuple[Tensors, Tensors]:
        now, t1, t2, t3, t4, dt = row.unbind()
        k1 = adapter.derivative(t1, x, p)
        k2 = adapter.derivative(t2, x | {n: x[n] + dt * k1[n] * (1 / 3) for n in k1}, p)
        k3 = adapter.derivative(t3, x | {n: x[n] + dt * (k2[n] - k1[n] * (1 / 3)) for n in k1}, p)
        k4 = adapter.derivative(t4, x | {n: x[n] + dt * (k1[n] - k2[n] + k3[n]) for n in k1}, p)
        later = {n: x[n] + (k1[n] + 3 * (k2[n] + k3[n]) + k4[n]) * dt * 0.125 for n in k1}
        return later, adapter.outputs(now, x, p)

    return Step(update, advance)


def _timetables(clock: Clock, dtype: torch.dtype, device: torch.device) -> Iterator[Tensor]:
    """Runs of ticks `(ticks, 8)`: the time, those of RK4's four stages, and the step.

    The last two columns are padding, since compiled GPU code expects aligned inputs.
    """
    for first in range(0, clock.last + 1, _TABLE_ROWS):
        times = clock.times(first, min(first + _TABLE_ROWS, clock.last + 1), device)
        dt = times.diff()
        # The last step is only taken for its outputs, and must not pass the end of the trace.
        if first + _TABLE_ROWS > clock.last:
            dt[-1:], times[-1:] = 0, times[-2:-1]
        start, end = times[:-1].to(dtype), times[1:].to(dtype)
        inner = [times[:-1] + dt * share for share in (1 / 3, 2 / 3)]
        columns = [start, start.nextafter(end), *inner, end.nextafter(start), dt]
        yield torch.stack([column.to(dtype) for column in (*columns, dt, dt)], 1)


def integrate(adapter: SystemAdapter, p: Tensors, clock: Clock, step: Step) -> Iterator[TimeSample]:
    """Each sample in turn, for the parameters `p`."""
    ticks = Ticks(adapter, p, clock, step.update)
    x = {n: v.clone(memory_format=torch.contiguous_format) for n, v in ticks.initial.items()}
    tables = _timetables(clock, adapter.dtype, adapter.device)
    for tick, row in enumerate(row for table in tables for row in table[:, :6].unbind()):
        x = ticks.enter(tick, row[0], x)
        later, outputs = step.advance(row, x, ticks.p)
        if tick % clock.split == 0:
            yield x, outputs, ticks.nonfinite
        x = x | later
