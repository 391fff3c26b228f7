"""Where a model that takes one point at a time is called, and the plain case: right here."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from gpverify.simulation.blackbox.outputs import Array, Outcome

Piece = tuple[Sequence[int], list[Outcome]]
"""Positions among the rows that were asked for, and their outcomes."""

FEW = 256  # requests of up to this many points are reported point by point
QUICK = 1e-3  # seconds: a slower call is reported at once
PIECE = 0.02  # seconds of quicker calls that are reported together


class Executor(ABC):
    """Calls one model on rows of parameter values."""

    @abstractmethod
    def run(self, rows: Array) -> Iterator[Piece]:
        """Yield the outcome of each of `rows` `(n, d)` once. May be called again meanwhile."""

    def spread(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`map`, in order."""
        return map(work, items)

    def close(self) -> None:  # noqa: B027
        """Release processes and files."""


class InProcessExecutor(Executor):
    """Calls the model in this process."""

    def __init__(self, call: Callable[[Sequence[float]], Outcome]) -> None:
        self._call = call

    def run(self, rows: Array) -> Iterator[Piece]:
        call, clock = self._call, time.perf_counter
        longest = PIECE if len(rows) > FEW else 0.0
        first = 0
        outcomes: list[Outcome] = []
        opened = now = clock()
        for row in _lists(rows):
            before = now
            try:
                outcomes.append(call(row))
            except KeyboardInterrupt:
                if outcomes:
                    yield range(first, first + len(outcomes)), outcomes
                raise
            now = clock()
            if now - before > QUICK or now - opened >= longest:
                yield range(first, first + len(outcomes)), outcomes
                first, outcomes = first + len(outcomes), []
                opened = now = clock()
        if outcomes:
            yield range(first, len(rows)), outcomes


def _lists(rows: Array) -> Iterator[list[float]]:
    for start in range(0, len(rows), 1024):
        yield from rows[start : start + 1024].tolist()
