"""Compare a compiled time loop with torchdiffeq, on the device where it will run.

A whole eager trajectory would take seconds. So torchdiffeq takes single steps, from states all
along the loop's own traces, and must arrive where the loop did.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.errors import SimulatorError
from gpverify.simulation.ode.adapter import Tensors
from gpverify.simulation.ode.integrator import Integrator
from gpverify.simulation.ode.solvers import BLOCK, solve
from gpverify.simulation.ode.time_grid import Clock

POINTS = 8
"""How many are compared. A quarter may differ at a step, since round-off can tip a switch."""

_STEPS = 6  # spread over the trace
_MOST_NUMBERS = 2**23  # in the traces
# Of a signal's size. They allow for a model that computes a part in float32, and for two
# adaptive solvers that choose different steps.
_TOLERANCES = {torch.float64: 1e-5, torch.float32: 2e-3}
_ADAPTIVE_FACTOR = 20


def checked_clock(integrator: Integrator) -> Clock:
    """As much of the horizon as fits in memory with every signal."""
    most = max(2, _MOST_NUMBERS // (POINTS * len(integrator.adapter.signals)))
    return replace(integrator.horizon, samples=min(max(2, integrator.horizon.samples), most))


def disagreement(
    integrator: Integrator, points: Tensor, clock: Clock, traces: Tensor, usable: Tensor
) -> str | None:
    """Where `traces` `(every signal, samples, n)` first differ from torchdiffeq's, if anywhere.

    Args:
        usable: `(n,)` the points to compare.
    """
    adapter, names = integrator.adapter, list(integrator.adapter.signals)
    states = adapter.shapes["initial"]
    points, traces = points[usable], traces[..., usable]
    tolerance = _TOLERANCES[adapter.dtype]
    tolerance *= _ADAPTIVE_FACTOR if integrator.solver == "dopri5" else 1
    for first, length in _spans(integrator, clock):
        window = traces[:, first : first + length + 1]
        rows = window[:, 0].isfinite().all(0) if first else torch.ones_like(usable[usable])
        if not rows.any():
            continue
        window, p = window[..., rows], integrator.named(points[rows])
        past = _states(integrator, traces[:, : first + 1][..., rows]) if first else None
        short = replace(clock, samples=first + length + 1)
        samples = solve(adapter, p, short, integrator.solver, past)
        try:
            columns = [
                torch.vstack([*map(x.__getitem__, states), *more.values()])
                for x, more, _ in samples
            ]
        except SimulatorError as error:
            return f"torch raises an error where it does not: {str(error).splitlines()[0]}"
        expected = torch.stack(columns, 1)
        size = expected.abs().nan_to_num(0, 0).amax((1, 2), keepdim=True).clamp(max=1)
        slack = tolerance * (expected.abs().nan_to_num(0, 0).amax(1, keepdim=True) + size + 1e-3)
        wrong = ~((window - expected).abs() <= slack) & (window.isfinite() | expected.isfinite())
        if wrong.any(1).any(0).sum() > len(points[rows]) / 4:
            name = names[int(wrong.sum((1, 2)).argmax())]
            return f'its "{name}" differs from torchdiffeq\'s near t = {first * clock.step:g}'
    return None


def _spans(integrator: Integrator, clock: Clock) -> list[tuple[int, int]]:
    """The first tick and the length of each run of steps. Every other one ends at an update."""
    adapter = integrator.adapter
    reset = adapter.shapes["derivative"].keys() & adapter.shapes["update"].keys()
    if any(delay.source in reset for delay in adapter.inputs.delays.values()):
        return [(0, min(2 * BLOCK, clock.last))]  # traces lack a state's value just before a reset
    # These steps depend on those since the last update, or since the solver last started again.
    if adapter.discrete or integrator.solver == "explicit_adams":
        every = clock.stride or BLOCK
        firsts = {(clock.last - 1) * part // 2 // every * every for part in range(3)}
        length = every if adapter.discrete else min(every, BLOCK)
        return [(first, min(length, clock.last - first)) for first in sorted(firsts)]
    ends = [max(1, clock.last * part // (_STEPS - 1)) for part in range(_STEPS)]
    if clock.stride:
        ends[1::2] = [end - end % clock.stride or end for end in ends[1::2]]
    return [(end - 1, 1) for end in sorted(set(ends))]


def _states(integrator: Integrator, traces: Tensor) -> Tensors:
    """The states `(ticks, ..., n)` among `traces` `(every signal, ticks, n)`."""
    shapes = integrator.adapter.shapes["initial"]
    sizes = [math.prod(shape) for shape in shapes.values()]
    parts = zip(shapes.items(), traces[: sum(sizes)].split(sizes), strict=True)
    return {name: part.transpose(0, 1) if shape else part[0] for (name, shape), part in parts}
