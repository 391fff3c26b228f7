"""The checked declarations of signals, delays and noise, and the values that a model sees of them.

A time loop supplies the raw material at each tick, as hidden entries of `x` and `p`. Torch
operations turn that into what the model sees, so the kernel traces them with the model's own.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gpverify.errors import InputError, suggest
from gpverify.simulation.ode.inputs.delays import (
    continuous_value,
    held_value,
    negative_lag,
    read_delays,
)
from gpverify.simulation.ode.inputs.noise import read_noise
from gpverify.simulation.ode.system import System
from gpverify.simulation.ode.time_grid import Clock
from gpverify.space.arguments import Knots
from gpverify.space.grid import Grid

Tensors = dict[str, Tensor]
Shapes = dict[str, tuple[int, ...]]

TICK, LENGTH = "@tick", "@length"
"""The hidden entries with the time of the last tick, and the seconds between ticks."""


def hidden(name: str, part: str = "") -> str:
    """The key of a noise's draws or a delay's window in `x`, or of a `part` of a lag in `p`."""
    return f"@{part}:{name}"


class Inputs:
    """The checked declarations of a model and its problem.

    Attributes:
        seed: The parameter that the noise is drawn from.
    """

    def __init__(
        self, system: System, grid: Grid, step: float, dtype: torch.dtype, device: torch.device
    ) -> None:
        self._model = type(system).__name__
        self.delays = read_delays(_declared(system, "delays"), grid, f"{self._model}.delays")
        self.noises = read_noise(_declared(system, "noise"), f"{self._model}.noise")
        self.signals, self.seed = grid.signals, grid.seed or "seed"
        if self.noises and self.seed not in grid.scalars:
            raise InputError(
                f"{self._model} has noise, so the problem needs a seed: add the parameter "
                "seed = { random = true }, or in Python Parameter(random=True)"
            )
        self._edges = {
            name: _edges(knots, step).to(device, dtype) for name, knots in self.signals.items()
        }
        self._white = torch.tensor(step**-0.5, dtype=dtype, device=device)

    def check_names(self, states: Shapes) -> None:
        """Refuse a delay of what is no state, and a name that is taken."""
        for name, delay in self.delays.items():
            if delay.source not in states:
                raise InputError(
                    f'{self._model}.delays: "{name}" delays "{delay.source}", which is no state'
                    f"{suggest(delay.source, states)}; only states can be delayed"
                )
        names = [*states, *self.delays, *self.noises, *self.signals]
        for name in names:
            if names.count(name) > 1:
                raise InputError(
                    f'{self._model}: "{name}" names two of its states, delays, noises and input '
                    "signals: rename one"
                )

    def shapes(self, states: Shapes) -> Shapes:
        """Of what the model sees, for one point."""
        delayed = {name: states[delay.source] for name, delay in self.delays.items()}
        noises = {name: noise.shape for name, noise in self.noises.items()}
        return delayed | noises | dict.fromkeys(self.signals, ())

    def supplied(self, states: Shapes) -> Shapes:
        """The hidden entries of `x`, with their shapes before the batch axis."""
        shapes = {hidden(name): noise.shape for name, noise in self.noises.items()}
        for name, delay in self.delays.items():
            shape = states[delay.source]
            shapes[hidden(name)] = (4, math.prod(shape)) if shape else (4,)
        return shapes | ({TICK: ()} if self.delays else {})

    def with_lags(self, p: Tensors, clock: Clock) -> Tensors:
        """`p` and its hidden entries."""
        if not self.delays:
            return p
        p = p | {LENGTH: torch.full_like(next(iter(p.values())), clock.step / clock.split)}
        for name, delay in self.delays.items():
            if (
                isinstance(delay.lag, str)
                and not (least := float(p[delay.lag].detach().min())) >= 0
            ):
                raise negative_lag(name, least)
            p[hidden(name, "whole")], p[hidden(name, "part")] = delay.ticks(p, clock)
        return p

    def values(
        self, method: str, t: Tensor | None, x: Tensors, p: Tensors, continuous: Shapes
    ) -> Tensors:
        """What `method` sees of each input, with the batch last.

        Outside a time loop, as in a dry run, `x` has no hidden entries and stand-ins serve.
        """
        like = next(iter(p.values()))
        time = like.new_zeros(()) if t is None else t
        values = {name: self._signal(name, time, p) for name in self.signals}
        if t is None:
            return values
        for name, noise in self.noises.items():
            draws = x.get(hidden(name))
            draws = like.new_full((*noise.shape, *like.shape), 0.5) if draws is None else draws
            values[name] = draws * self._white if noise.kind == "white" else draws
        for name, delay in self.delays.items():
            if TICK not in x:
                values[name] = x[delay.source]
                continue
            window, part, within = x[hidden(name)], p[hidden(name, "part")], method == "derivative"
            if delay.source in continuous:
                elapsed = ((t - x[TICK]) / p[LENGTH]).clamp(0, 1) if within else t.new_zeros(())
                whole = p[hidden(name, "whole")]
                values[name] = continuous_value(window, x[delay.source], whole, part, elapsed)
            else:
                values[name] = held_value(window, part, mean=within)
        return values

    def _signal(self, name: str, t: Tensor, p: Tensors) -> Tensor:
        knots, edges = self.signals[name], self._edges[name]
        table = torch.stack([p[knot] for knot in knots.names])
        if knots.hold or len(table) == 1:
            return table.index_select(0, (t >= edges[1:]).sum(0, keepdim=True))[0]
        place = (t * ((len(table) - 1) / knots.duration)).clamp(0, len(table) - 1)
        left = place.detach().floor().clamp(max=len(table) - 2)
        start, end = (ends.index_select(0, left.long()[None])[0] for ends in (table, table[1:]))
        return start + (place - left) * (end - start)


def _edges(knots: Knots, step: float) -> Tensor:
    """The knots' times. One that falls on a sample is that sample's time to the last digit."""
    clock, cpu, times = Clock(step, 1), torch.device("cpu"), []
    for time in knots.times:
        tick = round(time / step)
        on_sample = math.isclose(time / step, tick, rel_tol=1e-9)
        times.append(float(clock.times(tick, tick, cpu)) if on_sample else time)
    return torch.tensor(times, dtype=torch.float64, device=cpu)


def _declared(system: System, attribute: str) -> Mapping[str, Any]:
    """The table `attribute`, unless the model has some other use for that name."""

    def names_something(entry: Any) -> bool:
        return isinstance(entry, Sequence) and len(entry) > 0 and isinstance(entry[0], str)

    table = getattr(system, attribute, None)
    return table if isinstance(table, Mapping) and all(map(names_something, table.values())) else {}
