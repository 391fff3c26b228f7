"""What a formula's meaning needs to know of a trace's sample times, be they even or not."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor

from gpverify.stl import monitor
from gpverify.stl.tree import Node, Window
from gpverify.stl.uneven import monitor as uneven_monitor
from gpverify.stl.uneven.timeline import Timeline

WINDOWS = 8  # into which an `always` is split
_SHORTEST = 2 * WINDOWS  # samples in a bounded window that is worth splitting
_SLACK = 1e-6  # of a step: 0.3 / 0.1 falls just short of 3
_FAR = 1e18  # steps or ticks: beyond any trace, and within int64


class Interval(NamedTuple):
    """A time window as it was written, in seconds. `high` may be infinite."""

    low: float
    high: float
    open_low: bool = False
    open_high: bool = False


@dataclass(frozen=True)
class Even:
    """`samples` samples that are `step` seconds apart.

    Attributes:
        stride: Windows shrink by this factor, to suit a trace that is thinned by it.
    """

    step: float
    samples: int
    stride: int = 1

    @property
    def gap(self) -> float:
        """Seconds between two rows."""
        return self.step

    def window(self, interval: Interval, past: bool) -> Window | None:
        """The samples within `interval`, if there are any."""
        low, high = (min(seconds / self.step, _FAR) for seconds in interval[:2])
        begin = math.floor(low + _SLACK) + 1 if interval.open_low else math.ceil(low - _SLACK)
        if math.isinf(interval.high):
            return Window(begin // self.stride, None, past)
        end = math.ceil(high - _SLACK) - 1 if interval.open_high else math.floor(high + _SLACK)
        return Window(begin // self.stride, end // self.stride, past) if begin <= end else None

    def neighbour(self, past: bool) -> Window:
        """The window of `next`, or of `prev`."""
        return Window(1, 1, past)

    @property
    def span(self) -> float:
        """Seconds from the first sample to the last."""
        return (self.samples - 1) * self.step

    def margin(self, formula: Node) -> int:
        """The last samples, for which the trace is too short to decide `formula`."""
        return formula.ahead

    def infinities(self, formula: Node) -> Tensor:
        """Bool, per sample outside the margin: `formula` is ±inf whatever the signals are."""
        return monitor.infinities(formula, self.samples)

    def split(self, window: Window) -> list[Window]:
        """A future window as consecutive shorter ones. Their number is the same for any length."""
        begin, end, _, first, margin, _ = window
        if end is not None and end - begin + 1 < _SHORTEST:
            return [window]
        last = self.samples - margin - 1 if end is None else end
        return [Window(*ends) for ends in _pieces(max(begin, first), last)]


@dataclass(frozen=True)
class Uneven:
    """The samples of a timeline. The members are those of `Even`, and a step is a tick."""

    timeline: Timeline

    @property
    def step(self) -> float:
        """Seconds in a tick."""
        return self.timeline.tick

    @property
    def samples(self) -> int:
        """Rows and the samples between them."""
        return len(self.timeline)

    @property
    def gap(self) -> float:
        """The usual number of seconds between two rows."""
        return self.timeline.gap

    def window(self, interval: Interval, past: bool) -> Window | None:
        """The ticks within `interval`, if there are any."""
        low, high = (round(min(seconds / self.step, _FAR)) for seconds in interval[:2])
        begin, end = low + interval.open_low, high - interval.open_high
        if begin > end and not math.isinf(interval.high):
            return None
        return Window(begin, None if math.isinf(interval.high) else end, past, unit="ticks")

    def neighbour(self, past: bool) -> Window:
        """The window of `next`, or of `prev`."""
        return Window(1, 1, past, unit="rows")

    @property
    def span(self) -> float:
        """Seconds from the first sample to the last."""
        return int(self.timeline.ticks[-1]) * self.step

    def margin(self, formula: Node) -> int:
        """The last samples, for which the trace is too short to decide `formula`."""
        return self.samples - self.timeline.defined(formula)

    def infinities(self, formula: Node) -> Tensor:
        """Bool, per sample outside the margin: `formula` is ±inf whatever the signals are."""
        return uneven_monitor.infinities(formula, self.timeline)

    def split(self, window: Window) -> list[Window]:
        """As `Even.split` does at the timeline's step, so that both give the same columns."""
        begin, end, _, first, margin, unit = window
        ticks, step = self.timeline.ticks, self.timeline.step or 0.0
        shortest = (_SHORTEST - 1 - _SLACK) * step / self.step
        if unit != "ticks" or (end is not None and end - begin < max(shortest, _SHORTEST)):
            return [window]
        start = max(begin, int(ticks[first]))
        last = max(start, int(ticks[-1 - margin])) if end is None else end
        return [window._replace(begin=low, end=high) for low, high in _pieces(start, last)]


Sampling = Even | Uneven


def _pieces(first: int, last: int) -> list[tuple[int, int]]:
    edges = [first + (last + 1 - first) * index // WINDOWS for index in range(WINDOWS + 1)]
    return [(start, max(start, stop - 1)) for start, stop in pairwise(edges)]
