"""Runs a model outside this process: on a cluster, or in one process that can be killed."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from gpverify.execution import Execution
from gpverify.simulation.blackbox.outputs import Array, Failure
from gpverify.simulation.parallel.executor import FEW, Executor, Piece
from gpverify.simulation.parallel.job_bundle import JobBundle
from gpverify.simulation.parallel.process_pool import ProcessPool, Task
from gpverify.simulation.parallel.worker_main import SLICE, decode_reply

WORKERS_DIED = Failure("each worker that was given this task died")
_LARGEST = 16_384  # points in an order

Tasks = Callable[[], tuple[Any, Task] | None]
"""Gives a label and the next order, or `None` while there is none."""


class Engine(Protocol):
    """Processes that serve orders."""

    def serve(self, bundle: JobBundle, orders: Tasks) -> Iterator[tuple[Any, list[bytes] | None]]:
        """Yield each order's label and replies, or `None` if it took its workers down.

        Asks for more after each, and ends when there is nothing to do or to wait for.
        """

    def spread(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`map`, in order."""

    def close(self) -> None:
        """Release processes and files."""


class OneProcess:
    """An engine with a single process, and no need of Dask."""

    def __init__(self) -> None:
        self._pool = ProcessPool({})

    def serve(self, bundle: JobBundle, orders: Tasks) -> Iterator[tuple[Any, list[bytes] | None]]:
        self._pool.receive(bundle)
        for label, order in iter(orders, None):
            yield label, self._pool.serve(order)

    def spread(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return map(work, items)

    def close(self) -> None:
        self._pool.close()


class SubprocessExecutor(Executor):
    """Sends points to an engine: one at a time, or many where calls take microseconds."""

    def __init__(self, engine: Engine, bundle: JobBundle, timeout: float | None) -> None:
        self._engine, self._bundle, self._timeout = engine, bundle, timeout
        self._size = 1

    def run(self, rows: Array) -> Iterator[Piece]:
        waiting = deque([range(len(rows))] if len(rows) else [])
        suspects: deque[range] = deque()

        def next_order() -> tuple[tuple[range, float], Task] | None:
            if suspects:
                span = suspects.popleft()
            elif waiting:
                size = self._size if len(rows) > FEW else 1
                span = waiting.popleft()
                if len(span) > size:
                    waiting.appendleft(span[size:])
                span = span[:size]
            else:
                return None
            items = pickle.dumps(rows[span.start : span.stop].tolist())
            return (span, time.monotonic()), Task(self._bundle.key, items, len(span), self._timeout)

        for (span, sent), replies in self._engine.serve(self._bundle, next_order):
            if replies is None and len(span) > 1:
                suspects.extend([span[: len(span) // 2], span[len(span) // 2 :]])
            elif replies is None:
                yield span, [WORKERS_DIED]
            else:
                answers = decode_reply(replies)
                if len(answers) < len(span):
                    waiting.appendleft(span[len(answers) :])
                    self._size = len(answers)
                elif len(span) >= self._size and time.monotonic() - sent < 2 * SLICE:
                    self._size = min(2 * len(span), _LARGEST)
                yield span[: len(answers)], answers

    def spread(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return self._engine.spread(work, items)

    def close(self) -> None:
        self._engine.close()


def where(execution: Execution) -> str:
    """The workers that `execution` asks for, in words; "" if there are none."""
    if execution.workers is not None:
        return f"{execution.workers:g} local worker{'' if execution.workers == 1 else 's'}"
    return "" if execution.cluster is None else f"on the cluster at {execution.cluster}"
