"""The times at which a formula is evaluated on a trace with uneven stamps.

Time is counted in whole ticks, so short that a stamp loses nothing but round-off. A formula then
means what it does on even samples one tick apart. It need not be evaluated at every tick: its
value can only jump at a row, or a window's length away from one.
"""

import math
from collections.abc import Collection

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify import constants
from gpverify.errors import InputError
from gpverify.numerics import Integers
from gpverify.stl.tree import NOW, Node, Window, nodes, read_throughout

_DIGITS = 11  # of the trace's length that a tick resolves: sums of steps are no more exact
_ROUNDED = 2.0**-22  # relative: two roundings to float32
_MODE_JUMP = 8  # as across a gearbox; a quantity that was typed in round figures moves further
_MOST_SAMPLES = 2 * constants.MAX_TRACE_SAMPLES  # before duplicates go; this bounds the memory


class Timeline:
    """Sample times: a trace's rows, and times between them.

    Args:
        time: `(rows,)` seconds from 0, never decreasing. Rows that share a stamp are an event.
        step: If given, its multiples are samples too, and count as rows for `next` and `prev`.
        held: Signals that are known to keep their value between rows.
        formula: The samples that it needs between rows are added.
        known: How many rows were recorded, if those after them only stand for what may follow.

    Attributes:
        tick: Seconds.
        ticks: `(samples,)` the sample times, from 0.
        gap: The median number of seconds between two rows.
        complete: False if the formula needs more samples than there is room for.
    """

    def __init__(
        self,
        time: NDArray[np.float64],
        step: float | None,
        held: Collection[str] = (),
        formula: Node | None = None,
        known: int | None = None,
    ) -> None:
        self._time, self.step, self._held, self._known = time, step, held, known
        self.tick = 10.0 ** (math.ceil(math.log10(time[-1])) - _DIGITS)
        if step is not None:  # a stamp that was rounded, as in float32, stands for its multiple
            multiples = np.rint(time / step) * step
            rounded = np.abs(time - multiples) <= np.minimum(_ROUNDED * time, step / 1000)
            time = np.maximum.accumulate(np.where(rounded, multiples, time))
        self._stamps = stamps = np.rint(time / self.tick).astype(np.int64)
        gaps = np.diff(stamps)
        self.gap = float(np.median(gaps[gaps > 0])) * self.tick
        rows = stamps if step is None else _with(stamps, self._grid(step))
        between, self.complete = _between(rows, formula) if formula else (rows[:0], True)
        self.ticks = _with(rows, between)
        self._rows, self._recorded = _places(rows, self.ticks), _places(stamps, self.ticks)

    def refined(self, formula: Node) -> "Timeline":
        """This timeline with the samples that `formula` needs."""
        # Only a flag or a mode is worth comparing for equality.
        sides = (arg for node in nodes(formula) if node.op in ("==", "!=") for arg in node.args)
        modes = [side.name for side in sides if side.op == "signal"]
        return Timeline(self._time, self.step, [*self._held, *modes], formula, self._known)

    def holding(self, names: Collection[str]) -> "Timeline":
        """This timeline, on which the signals `names` are held too."""
        return Timeline(self._time, self.step, [*self._held, *names], known=self._known)

    def __len__(self) -> int:
        return len(self.ticks)

    def _grid(self, step: float) -> Integers:
        steps = self._time[-1] / step
        if steps > constants.MAX_TRACE_SAMPLES:
            raise InputError(
                f"the trace has {steps:,.0f} steps, past the limit of "
                f"{constants.MAX_TRACE_SAMPLES:,}: lengthen the step, or give none"
            )
        return np.rint(np.arange(int(steps) + 1) * step / self.tick).astype(np.int64)

    def values(self, name: str, recorded: Tensor, count: int) -> Tensor:
        """A signal at the first `count` samples, from its rows. Both are `(time, batch)`."""
        if len(self) == len(recorded):
            return recorded[:count]
        before = _in_force(self._recorded, np.arange(count))
        after = np.minimum(before + 1, len(recorded) - 1)
        since = self.ticks[:count] - self._stamps[before]
        share = since / np.maximum(self._stamps[after] - self._stamps[before], 1)
        start = recorded[torch.from_numpy(before)]
        if name in self._held:
            return start
        weight = torch.from_numpy(share).to(recorded)[:, None]
        line = start.lerp(recorded[torch.from_numpy(after)], weight)
        return start.where((weight == 0) | is_discrete(recorded[: self._known]), line)

    def covered(self, window: Window, at: Integers) -> tuple[Integers, Integers]:
        """The first and last sample in the window of each sample `at`; if none, first > last.

        Where no sample lies on a window's start, the one before it is still in force, and counts.
        """
        last, sign = len(self) - 1, -1 if window.past else 1
        if window.unit == "samples":
            low = high = at + sign * window.begin
        elif window.unit == "rows":
            row = _in_force(self._rows, at) + sign * window.begin
            low = high = np.r_[-1, self._rows, last + 1][row + 1]
        else:
            beyond = int(self.ticks[-1]) + 1
            end = beyond if window.end is None else min(window.end, beyond)
            near, far = (self.ticks[at] + sign * n for n in (min(window.begin, beyond), end))
            start, stop = (far, near) if window.past else (near, far)
            low = np.minimum(np.searchsorted(self.ticks, start), _in_force(self.ticks, start))
            high = _in_force(self.ticks, stop)
            # Of the two sides of an event, neither looks at the other in the wrong direction.
            low, high = (low, np.minimum(high, at)) if window.past else (np.maximum(low, at), high)
        return np.maximum(low, window.first), np.minimum(high, last - window.margin)

    def defined(self, formula: Node) -> int:
        """At how many samples, from the first on, the trace is long enough for `formula`."""
        count: dict[Node, int] = {}
        for node in nodes(formula):
            stop = min((count[arg] for arg in node.args), default=len(self))
            window = node.window
            if stop and window.unit == "rows" and not window.past:
                stop = int(self._rows[_in_force(self._rows, np.array(stop - 1))])
            elif stop and window.unit == "ticks" and not window.past:
                # The tick from which the operand is undefined, and the window's last needed tick.
                limit = int(self.ticks[stop]) if stop < len(self) else int(self.ticks[-1]) + 1
                reach = window.end
                if reach is None:  # one sample will do, and that may be one side of an event
                    limit, reach = max(limit, int(self.ticks[stop - 1]) + 1), window.begin
                stop = min(stop, int(np.searchsorted(self.ticks, max(limit - reach, 0))))
            count[node] = stop
        return count[formula]


def _in_force(ordered: Integers, at: Integers) -> Integers:
    """The position of the last of `ordered` that is not after each of `at`."""
    return np.searchsorted(ordered, at, side="right") - 1


def _with(ticks: Integers, more: Integers) -> Integers:
    """`ticks`, repeats included, and those of `more` that are new."""
    return np.sort(np.r_[ticks, np.setdiff1d(more, ticks)]) if len(more) else ticks


def _places(part: Integers, whole: Integers) -> Integers:
    """Where each of `part` stands in `whole`, which has the same repeats."""
    return np.searchsorted(whole, part) + np.arange(len(part)) - np.searchsorted(part, part)


def _between(rows: Integers, formula: Node) -> tuple[Integers, bool]:
    """The times at which an end of a window meets a row, and whether that is all of them."""
    end = int(rows[-1])
    # The first side of an event lasts no time, so its effect ends a tick later; so does the trace.
    jumps = np.r_[rows, rows[1:][np.diff(rows) == 0] + 1, end + 1]
    room, complete = max(_MOST_SAMPLES // (2 * len(jumps)), 1), True
    order = nodes(formula)
    shifts: dict[Node, set[int]] = {}
    for node in order:
        inner = {0}.union(*(shifts[arg] for arg in node.args))
        moved = {old + new for old in inner for new in _shifts(node) if abs(new) <= end + 1}
        complete &= len(inner | moved) <= room
        shifts[node] = set(sorted(inner | moved, key=abs)[:room])
    nested = set().union(*(shifts[node] for node in read_throughout(order))) - {0}
    # The opposite shifts are the ends of the windows that start at a row, or at time 0.
    times = [jumps, np.abs(np.fromiter(shifts[formula], np.int64))]
    times += [jumps + shift for shift in nested] + [rows - shift for shift in nested]
    instants = np.concatenate(times if nested else [times[1], jumps[len(rows) :]])
    return instants[(instants > 0) & (instants < end)], complete


def _shifts(node: Node) -> list[int]:
    """Ticks from a jump of an operand to the jumps that it can cause in `node`."""
    begin, end, past, *_ = window = node.window
    if node.op in ("rise", "fall"):
        return [1]
    if window == NOW or window.unit != "ticks":
        return []
    ends = [begin, *([] if end is None else [end])]
    ends += [begin - 1] if node.op == "until" and begin else []
    return ends if past else [-ticks for ticks in ends]


def is_discrete(recorded: Tensor) -> Tensor:
    """`(rows, batch)` to `(batch,)` bool: it moves in small whole steps, or its levels recur."""
    jumps = recorded.nan_to_num(0, 0, 0).diff(dim=0).abs()
    whole = ((recorded == recorded.round()) | recorded.isnan()).all(0)
    levels = 1 + (recorded.sort(0).values.diff(dim=0) != 0).sum(0)
    toggles = (levels == 2) & ((jumps > 0).sum(0) > 1)
    return (whole & (jumps <= _MODE_JUMP).all(0)) | toggles | (levels <= len(recorded) // 2)
