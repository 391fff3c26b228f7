"""A bounded store of traces, so that checks and plots repeat no simulation."""

import math
from collections import OrderedDict
from collections.abc import Sequence

from gpverify.simulation.blackbox.outputs import Recording

_WORST = 12  # kept for good, of those with a robustness
_DIVERGED = 4  # and of those without
_RECENT = 1024

Point = tuple[float, ...]


class TraceCache:
    """The worst traces and the most recent ones. Each group takes at most `memory` bytes."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._worst: list[tuple[float, Point, Recording]] = []
        self._diverged: dict[Point, Recording] = {}
        self._recent: OrderedDict[Point, Recording] = OrderedDict()

    def add(self, point: Sequence[float], recording: Recording, robustness: float) -> None:
        """Offer a trace. Its `robustness` is not finite if it diverged."""
        key = tuple(point)
        room = max(1, self._memory // (8 + recording.time.nbytes * (1 + len(recording.signals))))
        self._recent[key] = recording
        while len(self._recent) > min(room, _RECENT):
            self._recent.popitem(last=False)
        if not math.isfinite(robustness):
            if len(self._diverged) < min(room, _DIVERGED):
                self._diverged[key] = recording
        elif len(self._worst) < _WORST or robustness < self._worst[-1][0]:
            others = [entry for entry in self._worst if entry[1] != key]
            ranked = sorted([*others, (robustness, key, recording)], key=lambda entry: entry[0])
            self._worst = ranked[: min(room, _WORST)]

    def all(self) -> dict[Point, Recording]:
        """Every trace held, by point: the worst first, and then the most recent."""
        held = {point: recording for _, point, recording in self._worst}
        return held | dict(reversed(self._recent.items())) | self._diverged
