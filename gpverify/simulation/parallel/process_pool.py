"""One run's processes and files on one worker, or in the caller when there is only a timeout."""

import itertools
import tempfile
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from gpverify.errors import SimulatorError
from gpverify.simulation.blackbox.outputs import Failure
from gpverify.simulation.parallel.job_bundle import JobBundle
from gpverify.simulation.parallel.model_process import ModelProcess, ProcessLostError
from gpverify.simulation.parallel.worker_main import count, decode_reply, encode_reply

# A crash is tried again in a fresh process, since an earlier point may have done the damage.
_TRIES = 2
_TRIES_IF_KILLED = 4
_HOLD = 0.01  # seconds of quick answers that share a reply


@dataclass(frozen=True)
class Task:
    """Items for a job to answer.

    Attributes:
        job: The key of its bundle.
        items: A pickled list, opened only in the model's process.
        count: Its length.
        timeout: Seconds for each item.
    """

    job: str
    items: bytes
    count: int
    timeout: float | None = None


class ProcessPool:
    """Serves tasks from any number of threads, with a process for each.

    Args:
        environment: Variables for the processes, where the user has not set them.
    """

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = environment
        self._folder = tempfile.TemporaryDirectory(prefix="gpverify-", ignore_cleanup_errors=True)
        self._jobs: dict[str, JobBundle] = {}
        self._processes: dict[int, ModelProcess] = {}
        self._busy: set[int] = set()
        self._lock = threading.Lock()
        self._closed = False

    def __contains__(self, job: str) -> bool:
        return job in self._jobs

    def receive(self, bundle: JobBundle) -> None:
        """Unpack a job, once for all the processes."""
        with self._lock:
            if bundle.key not in self._jobs and not self._closed:
                self._jobs[bundle.key] = bundle.unpack(Path(self._folder.name, bundle.key))

    def forget(self, job: str) -> None:
        """Drop a job that will get no more tasks."""
        with self._lock:
            self._jobs.pop(job, None)

    def serve(self, task: Task) -> list[bytes]:
        """Encoded answers to the first items: at least one, and all if they are quick."""
        with self._lock:
            slot = next(slot for slot in itertools.count() if slot not in self._busy)
            self._busy.add(slot)
        try:
            return self._serve(task, slot)
        except BaseException:
            if slot in self._processes:  # its replies are no longer in step with the requests
                self._processes[slot].close()
            raise
        finally:
            self._busy.discard(slot)

    def _serve(self, task: Task, slot: int) -> list[bytes]:
        replies: list[bytes] = []
        done = tries = 0
        lifetime = getattr(self._jobs.get(task.job), "lifetime", 1)
        hold = _HOLD if task.count > 1 else 0.0
        while True:
            process = None
            try:
                process = self._process(task.job, slot)
                most = int(min(task.count, lifetime - process.calls))
                request = (task.job, set(self._jobs), None, task.items, done, most, hold)
                for reply in process.ask(request, task.timeout):
                    replies.append(reply)
                    answered = count(reply)
                    done, process.calls, tries = done + answered, process.calls + answered, 0
                return replies
            except ProcessLostError as lost:
                if done == task.count:
                    return replies
                tries += 1
                if hold:  # any of the held items may be the cause, so go through them one by one
                    hold = 0.0
                elif lost.timed_out or tries >= (_TRIES_IF_KILLED if lost.killed else _TRIES):
                    if process is None:
                        raise SimulatorError(f"while the model was loaded, {lost}") from None
                    failure = Failure(str(lost), "process" if lost.killed else "model")
                    return [*replies, encode_reply([failure])]

    def _process(self, key: str, slot: int) -> ModelProcess:
        """The slot's process, holding the job."""
        with self._lock:
            if self._closed or key not in self._jobs:
                raise SimulatorError("the simulator has been closed")
            job, process = self._jobs[key], self._processes.get(slot)
            if process is None or not process.alive or process.calls >= job.lifetime:
                if process is not None:
                    process.close()
                process = self._processes[slot] = ModelProcess(self._environment)
        if key not in process.loaded:
            placed = replace(job, slot=job.slot._replace(number=slot))
            request = (key, set(self._jobs), placed, b"", 0, 0, 0.0)
            decode_reply(list(process.ask(request, None)))
            process.loaded.add(key)
        return process

    def close(self) -> None:
        """Kill the processes, even in the middle of a call, and remove the files."""
        with self._lock:
            self._closed = True
            for process in self._processes.values():
                process.close()
            self._folder.cleanup()
