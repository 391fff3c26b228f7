"""Calls a model on rows of parameter values: in this process, in one other, or on a cluster."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from gpverify.execution import Execution, Notify
from gpverify.simulation.blackbox.outputs import Array, Failure
from gpverify.simulation.file_watch import FileWatch
from gpverify.simulation.parallel.dask_cluster import WORKERS_DIED, Cluster, NextTask
from gpverify.simulation.parallel.job_bundle import JobBundle
from gpverify.simulation.parallel.process_pool import ProcessPool, Task
from gpverify.simulation.parallel.worker_main import SLICE, decode_reply

Piece = tuple[range, list[Any]]
"""Positions among the rows that were asked for, and the job's answers for them."""

_FEW = 256  # requests of up to this many points are reported point by point
QUICK = 1e-3  # seconds: a slower call is reported at once
_PIECE = 0.02  # seconds of quicker calls that are reported together
_LARGEST = 16_384  # points in a task


class Executor:
    """Runs one job where `execution` asks.

    Args:
        job: A function to call in this process, or a bundle for other processes. Without workers
            or a cluster there is one of those, which needs no Dask.
        files: Gets the accesses to files that other processes saw.
    """

    def __init__(
        self,
        job: Callable[[Sequence[float]], Any] | JobBundle,
        execution: Execution,
        notify: Notify,
        files: FileWatch,
    ) -> None:
        self._job, self._execution, self._files = job, execution, files
        self._cluster = Cluster(execution, notify) if uses_dask(execution) else None
        self._pool: ProcessPool | None = None
        self._size = 1  # points in a task, grown while calls prove quick

    @property
    def workers(self) -> int:
        """Tasks that can run at once."""
        return 1 if self._cluster is None else self._cluster.threads

    @property
    def place(self) -> str:
        """The workers in words; "" if there are none."""
        workers, cluster = self._execution.workers, self._execution.cluster
        if workers is not None:
            return f"{workers:g} local worker{'' if workers == 1 else 's'}"
        return "" if cluster is None else f"on the cluster at {cluster}"

    def run(self, rows: Array, stop: Callable[[], bool] = lambda: False) -> Iterator[Piece]:
        """Yield the answer for each of `rows` `(n, d)` once, as soon as it is there.

        Once `stop()` holds, no more rows are begun, and those under way are finished.
        """
        if callable(self._job):
            return _run_here(self._job, rows, stop)
        return self._run_tasks(
            len(rows),
            lambda: 0 if stop() else self._size if len(rows) > _FEW else 1,
            lambda span: rows[span.start : span.stop].tolist(),
            self._execution.timeout,
        )

    def run_chunks(self, count: int, size: int, item: Callable[[range], Any]) -> Iterator[Piece]:
        """Yield one answer for each chunk of `count` rows, from a job that takes `item(chunk)`."""
        return self._run_tasks(count, lambda: size, lambda span: [item(span)], None)

    def _run_tasks(
        self,
        count: int,
        size: Callable[[], int],
        items: Callable[[range], list[Any]],
        timeout: float | None,
    ) -> Iterator[Piece]:
        """Send the `items` of spans of at most `size()` rows. A size of 0 sends no more."""
        bundle = self._job
        assert isinstance(bundle, JobBundle)
        waiting = deque([range(count)] if count else [])

        def next_task() -> tuple[tuple[range, int, float], Task] | None:
            if not waiting or not (most := size()):
                return None
            span = waiting.popleft()
            if len(span) > most:
                waiting.appendleft(span[most:])
            asked = items(span[:most])
            task = Task(bundle.key, pickle.dumps(asked), len(asked), timeout)
            return (span[:most], len(asked), time.monotonic()), task

        for (span, asked, sent), replies in self._serve(bundle, next_task):
            answers = [WORKERS_DIED] if replies is None else decode_reply(replies, self._files)
            failed_whole = replies is None or (asked == 1 and isinstance(answers[0], Failure))
            if failed_whole and len(span) > 1:  # halve it until the point that fails is alone
                waiting.extendleft([span[len(span) // 2 :], span[: len(span) // 2]])
                continue
            if len(answers) < asked:
                waiting.appendleft(span[len(answers) :])
                span, self._size = span[: len(answers)], len(answers)
            elif asked >= self._size and time.monotonic() - sent < 2 * SLICE:
                self._size = min(2 * asked, _LARGEST)
            yield span, answers

    def _serve(
        self, bundle: JobBundle, next_task: NextTask
    ) -> Iterator[tuple[Any, list[bytes] | None]]:
        if self._cluster is not None:
            yield from self._cluster.serve(bundle, next_task)
            return
        self._pool = self._pool or ProcessPool({})
        self._pool.receive(bundle)
        for label, task in iter(next_task, None):
            yield label, self._pool.serve(task)

    def parallel_map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`map`, in order, on the cluster if there is one."""
        return map(work, items) if self._cluster is None else self._cluster.map(work, items)

    def close(self) -> None:
        """Release processes and files."""
        for processes in (self._cluster, self._pool):
            if processes is not None:
                processes.close()


def uses_dask(execution: Execution) -> bool:
    """Whether `execution` asks for local workers or for a cluster."""
    return execution.workers is not None or execution.cluster is not None


def _run_here(
    call: Callable[[Sequence[float]], Any], rows: Array, stop: Callable[[], bool]
) -> Iterator[Piece]:
    clock, longest = time.perf_counter, _PIECE if len(rows) > _FEW else 0.0
    first = 0
    answers: list[Any] = []
    opened = now = clock()
    for row in _lists(rows):
        before = now
        try:
            answers.append(call(row))
        except KeyboardInterrupt:
            if answers:
                yield range(first, first + len(answers)), answers
            raise
        now = clock()
        if now - before > QUICK or now - opened >= longest:
            yield range(first, first + len(answers)), answers
            if stop():
                return
            first, answers = first + len(answers), []
            opened = now = clock()
    if answers:
        yield range(first, len(rows)), answers


def _lists(rows: Array) -> Iterator[list[float]]:
    for start in range(0, len(rows), 1024):
        yield from rows[start : start + 1024].tolist()
