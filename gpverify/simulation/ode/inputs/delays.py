"""Delayed states, read from a record of each step's two ends.

A lag is `whole + part` ticks. So during the step from tick n, a delayed state passes through the
recorded steps n - whole - 1 and n - whole. Their four end values are its *window*. Between a step's
ends a continuous state is taken as linear, and a sampled one as held.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from gpverify.errors import InputError, suggest
from gpverify.simulation.ode.time_grid import Clock
from gpverify.space.grid import Grid

_WHOLE = 1e-6  # a lag this near a whole number of ticks, relatively, is that number


@dataclass(frozen=True)
class Delay:
    """One entry of `System.delays`.

    Attributes:
        source: The state that is delayed.
        lag: Seconds, or the name of the parameter that gives them.
        longest: The most seconds within the problem's ranges.
    """

    source: str
    lag: float | str
    longest: float

    def ticks(self, p: Mapping[str, Tensor], clock: Clock) -> tuple[Tensor, Tensor]:
        """The whole ticks `(batch,)` of the lag, and the part of a tick that is left."""
        like = next(iter(p.values()))
        lag = p[self.lag] if isinstance(self.lag, str) else torch.full_like(like, self.lag)
        # Further back than the start, all is the same.
        ticks = (lag.double() / (clock.step / clock.split)).clamp(max=clock.last + 1)
        miss = (ticks.round() - ticks).detach()
        snapped = miss.abs() <= _WHOLE * (1 + ticks)
        whole = torch.where(snapped, ticks.round(), ticks.floor()).detach()
        part = torch.where(snapped, ticks - ticks.detach(), ticks - whole)
        return whole.to(like.dtype), part.to(like.dtype)


def read_delays(declared: Mapping[str, Any], grid: Grid, title: str) -> dict[str, Delay]:
    """The checked entries of `System.delays`, which messages call `title`."""
    delays = {}
    for name, entry in declared.items():
        if isinstance(entry, str) or len(entry) != 2 or not isinstance(entry[1], str | Real):
            raise InputError(
                f'{title}: "{name}" must be a state and a lag, in seconds or as a parameter\'s '
                'name: ("y", 0.5) or ("y", "lag")'
            )
        source, lag = entry
        if isinstance(lag, str) and lag not in grid.scalars:
            raise InputError(f'{title}: unknown parameter "{lag}"{suggest(lag, grid.scalars)}')
        if lag in grid.parameters:
            low, high = grid.parameters[lag].low, grid.parameters[lag].high
        else:
            low = high = float(grid.fixed.get(lag, lag))
        if not (low >= 0 and math.isfinite(high)):
            raise negative_lag(name, low if math.isfinite(high) else high)
        delays[name] = Delay(source, lag if isinstance(lag, str) else low, high)
    return delays


def negative_lag(name: str, lag: float) -> InputError:
    """The error for a delay that would look into the future."""
    return InputError(
        f'the delay of "{name}" can be {lag:g} s, but must be finite and 0 or more: change it, or '
        "give its parameter low = 0"
    )


def continuous_value(
    window: Tensor, now: Tensor, whole: Tensor, part: Tensor, elapsed: Tensor
) -> Tensor:
    """A delayed continuous state, when the share `elapsed` of the present step has passed.

    Args:
        window: `(4, ..., batch)`.
        now: The state itself. It is the far end of a step that is not yet recorded.
    """
    older_start, older_end, start, end = window.unbind()
    share = elapsed - part
    older = older_end + share * (older_end - older_start)
    recorded = start + share * (end - start)
    unfinished = now + part / elapsed.maximum(part).clamp(min=_WHOLE) * (start - now)
    return torch.where(share < 0, older, torch.where(whole == 0, unfinished, recorded))


def held_value(window: Tensor, part: Tensor, *, mean: bool) -> Tensor:
    """A delayed sampled state at a tick, or its `mean` over the step from there.

    A solver that met the jump itself would round its time to one of its stages.
    """
    older, _, newer, _ = window.unbind()
    return newer + part * (older - newer) if mean else torch.where(part > 0, older, newer)


class History:
    """The record of one delay's source `(..., batch)`, as far back as `whole` `(batch,)` ticks."""

    def __init__(self, initial: Tensor, whole: Tensor) -> None:
        self._whole, self._depth = whole.long(), int(whole.max()) + 2
        self._points = torch.arange(len(whole), device=whole.device)
        self._ring = initial.expand(self._depth, 2, *initial.shape).clone()

    def close(self, tick: int, value: Tensor) -> None:
        """Note the value at the end of the step to `tick`, before any update."""
        self._ring[(tick - 1) % self._depth, 1] = value

    def recall(self, tick: int, value: Tensor) -> Tensor:
        """Note the value at the start of the step from `tick`, and return its window."""
        self._ring[tick % self._depth, 0] = value
        steps = torch.stack([tick - self._whole - 1, tick - self._whole]) % self._depth
        return self._ring[steps, ..., self._points].movedim(1, -1).flatten(0, 1)
