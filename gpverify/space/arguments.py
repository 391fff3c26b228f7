"""A point as a function or an FMU receives it. Imports no torch, so workers start quickly."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpverify.space.parameter import Value

_ON_TIME = 1e-9  # of the duration: a step whose time is rounded down has still begun


def knot_names(name: str, knots: int) -> list[str]:
    """The names of a signal's coordinates."""
    return [f"{name}[{index}]" for index in range(knots)]


@dataclass(frozen=True)
class Knots:
    """When a signal takes its values.

    Attributes:
        names: Of the knots' coordinates, in order of time.
        hold: Each knot is held for an equal share of the duration. Otherwise the first is at
            time 0, the last at `duration`, and straight lines join them.
        duration: Seconds. Outside it, the signal keeps its first or last value.
    """

    names: tuple[str, ...]
    hold: bool
    duration: float

    @property
    def times(self) -> tuple[float, ...]:
        """Each knot's time in seconds."""
        count = len(self.names)
        spans = count if self.hold else max(1, count - 1)
        return tuple(self.duration * index / spans for index in range(count))


@dataclass(frozen=True)
class InputSignal:
    """A signal through `values` at `times`. Call it with a time in seconds, or an array of them."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    hold: bool

    def __call__(self, t: Any) -> Any:
        if self.hold:
            starts = np.array(self.times[1:]) - _ON_TIME * self.times[-1]
            held = np.array(self.values)[np.searchsorted(starts, t, side="right")]
        else:
            held = np.interp(t, self.times, self.values)
        return held if np.ndim(t) else held.item()

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[float]:
        return iter(self.values)

    def __getitem__(self, index: int) -> float:
        return self.values[index]


@dataclass(frozen=True)
class Arguments:
    """Turns a point's coordinates into the dict that a model of one point takes.

    Attributes:
        names: Of the coordinates, in order.
        whole: Those that are handed over as ints.
        listed: For each listed parameter, its values by coordinate.
    """

    names: tuple[str, ...]
    fixed: Mapping[str, Value] = field(default_factory=dict)
    whole: frozenset[str] = frozenset()
    listed: Mapping[str, Mapping[float, Value]] = field(default_factory=dict)
    signals: Mapping[str, Knots] = field(default_factory=dict)

    def __call__(self, point: Sequence[float]) -> dict[str, Any]:
        named: dict[str, Any] = dict(zip(self.names, point, strict=True))
        for name in self.whole:
            named[name] = round(named[name])
        for name, values in self.listed.items():
            named[name] = values[named[name]]
        for name, knots in self.signals.items():
            heights = tuple(named.pop(knot) for knot in knots.names)
            named[name] = InputSignal(knots.times, heights, knots.hold)
        return {**named, **self.fixed}
