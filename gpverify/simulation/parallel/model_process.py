"""A process that runs the user's model, so that a crash or a hang ends only that process.

It is a fresh interpreter rather than a `multiprocessing` child: the caller's script is not run
again, and Dask's daemonic workers may start one.
"""

import contextlib
import linecache
import os
import pickle
import queue
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from typing import IO

from gpverify.simulation.parallel.worker_main import END, read_frame, write_frame
from gpverify.simulation.tracebacks import origin

_POSIX = os.name == "posix"
_START = (
    "import sys; sys.path[:] = sys.argv[3:]; fds = map(int, sys.argv[1:3]); del sys.argv[1:]; "
    "from gpverify.simulation.parallel.worker_main import main; main(*fds)"
)


class ProcessLostError(Exception):
    """The process is gone. The message says how, and where in the user's code if that is known.

    Attributes:
        timed_out: It was stopped for taking too long.
        killed: It was ended by a signal that comes from outside.
    """

    def __init__(self, message: str, *, timed_out: bool = False, killed: bool = False) -> None:
        super().__init__(message)
        self.timed_out, self.killed = timed_out, killed


class ModelProcess:
    """One process, and whatever it starts.

    Attributes:
        loaded: Keys of the jobs that it holds.
        calls: Items that it has answered.
    """

    def __init__(self, environment: Mapping[str, str]) -> None:
        self.loaded: set[str] = set()
        self.calls = 0
        self._stack = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        watched, held = os.pipe()
        self._lifeline = os.fdopen(held, "wb")
        shared = (watched, self._stack.fileno()) if _POSIX else ()
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, *map(str, shared or (-1, -1)), *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**environment, **os.environ},
                pass_fds=shared,
                start_new_session=True,  # a group to kill, and out of the reach of Ctrl-C
            )
        finally:
            os.close(watched)
        self._replies: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._closing = threading.Lock()
        listening = (self._process.stdout, self._replies)
        threading.Thread(target=_listen, args=listening, daemon=True).start()

    @property
    def alive(self) -> bool:
        """Whether it can take a request."""
        return self._process.poll() is None

    def ask(self, request: object, timeout: float | None) -> Iterator[bytes]:
        """Yield the replies to `request`, waiting at most `timeout` seconds for each."""
        assert self._process.stdin is not None
        with contextlib.suppress(OSError, ValueError):  # its death is reported below
            write_frame(self._process.stdin, pickle.dumps(request, pickle.HIGHEST_PROTOCOL))
        while (reply := self._next(timeout)) != END:
            yield reply

    def _next(self, timeout: float | None) -> bytes:
        deadline = time.monotonic() + (timeout or float("inf"))
        while True:
            alive = self.alive  # processes that it forked may keep the pipe open after its death
            try:
                reply = self._replies.get(timeout=max(0, min(0.5, deadline - time.monotonic())))
            except queue.Empty:
                if not alive:
                    raise self._crash() from None
                if time.monotonic() >= deadline:
                    self._process.terminate()  # it writes its stack as it goes
                    message = f"the simulation passed the timeout of {timeout:g} s{self._end()}"
                    raise ProcessLostError(message, timed_out=True) from None
            else:
                if reply is None:
                    raise self._crash()
                return reply

    def _crash(self) -> ProcessLostError:
        place, code = self._end(), self._process.returncode
        if code >= 0:
            return ProcessLostError(f"the simulator's process exited with status {code}{place}")
        return ProcessLostError(
            f"the simulator's process crashed ({signal.strsignal(-code)}){place}",
            killed=-code in (signal.SIGKILL, signal.SIGTERM),
        )

    def _end(self) -> str:
        """Close the process, and say which line of the user's it was on."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(0.5)
        stack = ""
        with contextlib.suppress(ValueError):  # closed by another thread
            self._stack.seek(0)
            stack = self._stack.read().decode(errors="replace")
        self.close()
        for file, line in re.findall(r'File "(.+)", line (\d+) in', stack):
            if origin(file) == "user" and not file.startswith("<"):
                source = linecache.getline(file, int(line)).strip()
                return f"\n  {file}, line {line}\n    {source}".rstrip()
        return ""

    def close(self) -> None:
        """Kill the process and those that it started. Any thread may call this."""
        with self._closing:
            if self._lifeline.closed:
                return
            if _POSIX:
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
            self._process.wait()
            for file in (self._process.stdin, self._lifeline, self._stack):
                with contextlib.suppress(OSError):
                    assert file is not None
                    file.close()


def _listen(stream: IO[bytes], replies: "queue.SimpleQueue[bytes | None]") -> None:
    with stream:
        while (frame := read_frame(stream)) is not None:
            replies.put(frame)
    replies.put(None)
