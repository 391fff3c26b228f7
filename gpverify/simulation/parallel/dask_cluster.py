"""Spreads tasks over a Dask cluster."""

import contextlib
import itertools
import os
import pickle
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from gpverify.caveat import Caveat, Code
from gpverify.errors import InputError, SimulatorError
from gpverify.execution import Execution, Notify
from gpverify.simulation.blackbox.outputs import Failure
from gpverify.simulation.parallel import dask_worker
from gpverify.simulation.parallel.dask_connection import connect
from gpverify.simulation.parallel.job_bundle import JobBundle, as_is, pack
from gpverify.simulation.parallel.process_pool import Task
from gpverify.simulation.parallel.worker_main import decode_reply

# Local workers share this machine's cores, and each takes seconds to import torch, so `map`
# turns to them only for work that lasts longer than this many seconds.
LOCAL_HEAD_START = 10.0
_PATIENCE = 10.0  # seconds without a worker before the user is told

WORKERS_DIED = Failure("each worker that was given this task died", "process")

NextTask = Callable[[], tuple[Any, Task] | None]
"""Gives a label and the next task, or `None` while there is none."""


@dataclass(frozen=True)
class _Sent:
    label: Any
    task: Task
    alone: bool = False


class Cluster:
    """Serves tasks in the processes of the workers of a local or joined cluster."""

    def __init__(self, execution: Execution, notify: Notify) -> None:
        self._notify, self._run = notify, uuid.uuid4().hex
        self._local = execution.cluster is None
        self._environment: dict[str, str] = {}
        if execution.workers is not None:
            threads = str(max(1, (os.cpu_count() or 1) // int(execution.workers)))
            self._environment = {"OMP_NUM_THREADS": threads}
        self._stack = contextlib.ExitStack()
        self._client = self._stack.enter_context(connect(execution))
        self._stack.callback(self._everywhere, dask_worker.release)
        self._counted = (-float("inf"), 0)
        self._said_waiting = False

    @property
    def threads(self) -> int:
        """Tasks that the cluster can serve at once, as of the last second."""
        if time.monotonic() - self._counted[0] > 1:
            with self._guard():
                self._counted = (time.monotonic(), sum(self._client.nthreads().values()))
        return self._counted[1]

    @property
    def _window(self) -> int:
        """Tasks in flight. A backlog hides the network's delay and lets a cluster scale up."""
        return max(1, self.threads) if self._local else 2 * self.threads + 2

    def serve(
        self, bundle: JobBundle, next_task: NextTask
    ) -> Iterator[tuple[Any, list[bytes] | None]]:
        """Yield each task's label and replies, or `None` if it took its workers down.

        Asks for more after each, and ends when there is nothing to do or to wait for.
        """
        from distributed import KilledWorker

        flying: dict[Any, _Sent] = {}
        suspects: list[_Sent] = []
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def send(sent: _Sent, to: str | None = None) -> None:
            future = self._submit(sent.task, bundle if to else None, to)
            flying[future] = sent
            future.add_done_callback(finished.put)

        try:
            while True:
                # Dask fails every task that was queued on a dead worker. Alone, only the one
                # that caused it fails again.
                if suspects and not flying:
                    send(suspects.pop())
                held = suspects or any(sent.alone for sent in flying.values())
                while not held and len(flying) < self._window and (new := next_task()) is not None:
                    send(_Sent(*new))
                if not flying:
                    return
                future = self._wait(finished)
                sent = flying.pop(future)
                with self._guard():
                    try:
                        replies = future.result()
                    except KilledWorker:
                        replies = None
                future.release()
                if isinstance(replies, str):
                    send(sent, to=replies)
                elif replies is None and not sent.alone:
                    suspects.append(_Sent(sent.label, sent.task, alone=True))
                else:
                    yield sent.label, replies
        finally:
            for future in flying:
                future.release()

    def _submit(self, task: Task, bundle: JobBundle | None, to: str | None) -> Any:
        # A bundle rides with a task to each worker that asks for it. As a shared future it
        # would draw every task to the one worker that held it.
        call = partial(dask_worker.serve, self._run, self._environment, task, bundle)
        place = {"workers": [to], "allow_other_workers": True} if to else {}
        with self._guard(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(call, key=f"gpverify-{uuid.uuid4().hex}", **place)

    def _wait(self, finished: "queue.SimpleQueue[Any]") -> Any:
        while True:
            with contextlib.suppress(queue.Empty):
                return finished.get(timeout=_PATIENCE)
            if not self.threads and not self._said_waiting:
                self._said_waiting = True
                self._notify(
                    Caveat(Code.NO_WORKERS, "The cluster has no workers: waiting for some to join.")
                )

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        """Words whatever goes wrong inside Dask."""
        try:
            yield
        except (InputError, SimulatorError):
            raise
        except Exception as error:
            raise SimulatorError(
                f"the cluster failed ({type(error).__name__}: {error}). Check that its scheduler "
                "is running, and that it and the workers have this version of gpverify"
            ) from error

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`map`, in order."""
        remaining, spent = iter(items), 0.0
        while self._local and spent < LOCAL_HEAD_START:
            try:
                item = next(remaining)
            except StopIteration:
                return
            began = time.monotonic()
            answer = work(item)
            spent += time.monotonic() - began
            yield answer
        bundle = pack(partial(as_is, work))
        try:
            yield from self._in_order(bundle, remaining)
        finally:
            self._everywhere(dask_worker.forget, bundle.key)

    def _in_order(self, bundle: JobBundle, items: Iterator[Any]) -> Iterator[Any]:
        early: dict[int, Any] = {}
        numbered, due = enumerate(items), 0

        def next_task() -> tuple[int, Task] | None:
            # Answers that wait for a slow one take memory, so the others pause.
            for number, item in itertools.islice(numbered, len(early) < self._window):
                return number, Task(bundle.key, pickle.dumps([item]), 1)
            return None

        for number, replies in self.serve(bundle, next_task):
            early[number] = WORKERS_DIED if replies is None else decode_reply(replies)[0]
            while due in early:
                if isinstance(answer := early.pop(due), Failure):
                    raise SimulatorError(f"the cluster could not finish a task: {answer.message}")
                yield answer
                due += 1

    def _everywhere(self, function: Callable[..., None], *arguments: str) -> None:
        """Tidy up on every worker that can still be reached."""
        if self._local:
            function(self._run, *arguments)
        elif self._client.status == "running":
            with contextlib.suppress(Exception):
                self._client.run(
                    function, self._run, *arguments, on_error="ignore", callback_timeout=10
                )

    def close(self) -> None:
        """Release the workers' processes and files, and leave the cluster."""
        self._stack.close()
