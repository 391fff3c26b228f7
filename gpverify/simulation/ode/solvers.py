"""Integration by torchdiffeq, one torch operation at a time."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torchdiffeq import odeint

from gpverify.errors import InputError, one_of
from gpverify.simulation.ode.adapter import SystemAdapter, Tensors
from gpverify.simulation.ode.adaptive import adaptive_step
from gpverify.simulation.ode.ticks import Ticks
from gpverify.simulation.ode.time_grid import Clock

FIXED = ("rk4", "euler", "midpoint", "heun2", "heun3", "explicit_adams")
ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
BLOCK = 32  # steps per call of torchdiffeq, which keeps every state at each of them
_COUPLED = ("implicit_adams", "fixed_adams", "scipy_solver")

TimeSample = tuple[Tensors, Tensors, Tensor]
"""The states and outputs at one sample, and `(batch,)` NaN where an earlier one was not finite."""


def check_solver(solver: str) -> None:
    """Refuse a solver that is unknown, or that could give a wrong answer."""
    if solver in _COUPLED:
        raise InputError(
            f'the solver "{solver}" lets one diverging point spoil its whole batch: '
            'use "rk4", or "dopri5" for adaptive steps'
        )
    one_of(solver, "solver", FIXED + ADAPTIVE)


def solve(
    adapter: SystemAdapter,
    p: Tensors,
    clock: Clock,
    solver: str,
    past: Tensors | None = None,
) -> Iterator[TimeSample]:
    """Each sample in turn, for the parameters `p`.

    Args:
        past: The states `(ticks, ..., batch)` up to a tick, from which to go on.
    """
    ticks, packing = Ticks(adapter, p, clock), _Packing(adapter)
    first, x, p = 0, ticks.initial, ticks.p
    if past is not None:
        first, x = len(next(iter(past.values()))) - 1, {name: past[name][-1] for name in x}
        ticks.remember(past, first)
    ahead: list[Tensor] = []
    times = [clock.times(first, first, adapter.device)[0]]
    for tick in range(first, clock.last + 1):
        t = times.pop().to(adapter.dtype)
        x = ticks.enter(tick, t, x, updated=past is not None and tick == first)
        if tick % clock.split == 0:
            yield x, adapter.outputs(t, x, p), ticks.nonfinite
        if tick == clock.last:
            return
        if not times:
            end = min(tick + block(adapter), clock.last)
            end = next((later for later in range(tick + 1, end) if clock.updates(later)), end)
            span = clock.times(tick, end, adapter.device)
            times = list(span.unbind())[:0:-1]
            if packing.names:
                ahead = _advance(packing.rates(x, p), packing.pack(x), span, solver)[::-1]
        if ahead:
            x = x | packing.unpack(ahead.pop())


def block(adapter: SystemAdapter) -> int:
    """The most steps that one call of torchdiffeq takes. Delays and noise change at every tick."""
    return 1 if adapter.inputs.delays or adapter.inputs.noises else BLOCK


def _advance(
    rates: Callable[[Tensor, Tensor], Tensor], y: Tensor, span: Tensor, solver: str
) -> list[Tensor]:
    """The packed states at each time of `span` after the first."""
    if solver in ADAPTIVE:
        states = [y]
        for index in range(len(span) - 1):
            states.append(adaptive_step(rates, states[-1], span[index : index + 2], solver))
        return states[1:]
    # Perturbed times keep a jump at the end of a step out of that step.
    options: dict[str, object] = {"perturb": True}
    if solver == "explicit_adams":
        options["max_order"] = 5  # the default, 12, is unstable at almost any step
    return list(odeint(rates, y, span, method=solver, options=options).unbind()[1:])


class _Packing:
    """The continuous states as the one `(states, batch)` tensor that torchdiffeq takes."""

    def __init__(self, adapter: SystemAdapter) -> None:
        shapes = adapter.shapes["derivative"]
        self.names = list(shapes)
        self._adapter = adapter
        self._sizes = [math.prod(shape) for shape in shapes.values()]
        self._vectors = [bool(shape) for shape in shapes.values()]

    def pack(self, x: Tensors) -> Tensor:
        parts = [x[name] for name in self.names]
        return torch.vstack(parts) if any(self._vectors) else torch.stack(parts)

    def unpack(self, y: Tensor) -> Tensors:
        if not any(self._vectors):
            return dict(zip(self.names, y.unbind(), strict=True))
        parts = zip(self.names, y.split(self._sizes), self._vectors, strict=True)
        return {name: part if vector else part[0] for name, part, vector in parts}

    def rates(self, held: Tensors, p: Tensors) -> Callable[[Tensor, Tensor], Tensor]:
        return lambda t, y: self.pack(self._adapter.derivative(t, held | self.unpack(y), p))
