"""Compare a compiled time loop with torchdiffeq, on the device where it will run.

A whole eager trajectory would take seconds. So torchdiffeq takes single steps, from states all
along the loop's own traces, and must arrive where the loop did.
"""

import math
from dataclasses import replace
from itertools import islice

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
    points, traces = points[usable], traces[..., usable]
    tolerance = _TOLERANCES[adapter.dtype]
    tolerance *= _ADAPTIVE_FACTOR if integrator.solver == "dopri5" else 1
    for first, length in _spans(integrator.solver, clock):
        found = traces[:, first : first + length + 1]
        rows = found[:, 0].isfinite().all(0) if first else torch.ones_like(usable[usable])
        if not rows.any():
            continue
        found, p = found[..., rows], integrator.named(points[rows])
        start = (first, _states(integrator, found[:, 0])) if first else None
        short = replace(clock, samples=first + length + 1)
        samples = islice(solve(adapter, p, short, integrator.solver, start), length + 1)
        try:
            columns = [torch.vstack([*x.values(), *more.values()]) for x, more, _ in samples]
        except SimulatorError as error:
            return f"torch raises an error where it does not: {str(error).splitlines()[0]}"
        expected = torch.stack(columns, 1)
        size = expected.abs().nan_to_num(0, 0).amax((1, 2), keepdim=True).clamp(max=1)
        slack = tolerance * (expected.abs().nan_to_num(0, 0).amax(1, keepdim=True) + size + 1e-3)
        wrong = ~((found - expected).abs() <= slack) & (found.isfinite() | expected.isfinite())
        if wrong.any(1).any(0).sum() > len(points[rows]) / 4:
            name = names[int(wrong.sum((1, 2)).argmax())]
            return f'its "{name}" differs from torchdiffeq\'s near t = {first * clock.step:g}'
    return None


def _spans(solver: str, clock: Clock) -> list[tuple[int, int]]:
    """The first tick and the length of each run of steps. Every other one ends at an update."""
    if solver == "explicit_adams":  # a step depends on those since the method last started again
        every = clock.stride or BLOCK
        firsts = {(clock.last - 1) * part // 2 // every * every for part in range(3)}
        return [(first, min(every, BLOCK, clock.last - first)) for first in sorted(firsts)]
    ends = [max(1, clock.last * part // (_STEPS - 1)) for part in range(_STEPS)]
    if clock.stride:
        ends[1::2] = [end - end % clock.stride or end for end in ends[1::2]]
    return [(end - 1, 1) for end in sorted(set(ends))]


def _states(integrator: Integrator, column: Tensor) -> Tensors:
    """The states among `column` `(every signal, n)`."""
    shapes = integrator.adapter.shapes["initial"]
    sizes = [math.prod(shape) for shape in shapes.values()]
    parts = zip(shapes.items(), column[: sum(sizes)].split(sizes), strict=True)
    return {name: part if shape else part[0] for (name, shape), part in parts}
