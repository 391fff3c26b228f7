"""The program of a model's process: it loads jobs and answers items until its input ends.

Requests arrive on standard input and replies leave on standard output, as frames of bytes.
"""

import faulthandler
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Sequence
from typing import IO, Any

from gpverify.errors import InputError, SimulatorError
from gpverify.simulation.file_watch import Access, FileWatch
from gpverify.simulation.tracebacks import user_error

END = b""  # the frame that follows a request's last reply
SLICE = 0.1  # seconds after which the rest of a request is handed back undone


def encode_reply(answers: list[Any], accesses: Sequence[Access] = ()) -> bytes:
    """A reply that a worker can count and pass on without importing what it holds."""
    body = pickle.dumps((answers, accesses), pickle.HIGHEST_PROTOCOL)
    return len(answers).to_bytes(4, "little") + body


def count(reply: bytes) -> int:
    """The number of answers in a reply."""
    return int.from_bytes(reply[:4], "little")


def decode_reply(replies: list[bytes], files: FileWatch | None = None) -> list[Any]:
    """The answers in `replies`, whose accesses go to `files`. Raises what the job raised."""
    answers = []
    for reply in replies:
        held, accesses = pickle.loads(reply[4:])
        answers += held
        if files is not None:
            files.add(accesses)
    if answers and isinstance(answers[-1], InputError | SimulatorError):
        raise answers[-1]
    return answers


def write_frame(stream: IO[bytes], frame: bytes) -> None:
    """Send `frame` after its length."""
    stream.write(len(frame).to_bytes(8, "little"))
    stream.write(frame)
    stream.flush()


def read_frame(stream: IO[bytes]) -> bytes | None:
    """The next frame, or `None` if the other side has gone."""
    head = stream.read(8)
    size = int.from_bytes(head, "little")
    frame = stream.read(size) if len(head) == 8 else None
    return frame if frame is not None and len(frame) == size else None


def main(lifeline: int, stack_file: int) -> None:
    """Serve requests. The arguments are inherited descriptors, or -1 where there are none."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever the model prints, from Python or C, goes to standard error
    sys.stdout = sys.stderr
    _die_with_parent(lifeline)
    if stack_file >= 0:
        faulthandler.enable(stack_file, all_threads=False)
        faulthandler.register(signal.SIGTERM, stack_file, all_threads=False, chain=True)
    jobs: dict[str, Callable[[Any], Any]] = {}
    files = FileWatch()
    while (frame := read_frame(requests)) is not None:
        key, live, bundle, items, start, most, hold = pickle.loads(frame)
        jobs = {name: job for name, job in jobs.items() if name in live}
        if bundle is not None:
            try:
                jobs[key] = bundle.open()
            except (Exception, SystemExit) as error:
                write_frame(replies, _raised(error, "a worker could not load the model"))
        else:
            _answer(jobs[key], pickle.loads(items)[start : start + most], hold, replies, files)
        write_frame(replies, END)


def _answer(
    job: Callable[[Any], Any], items: list[Any], hold: float, replies: IO[bytes], files: FileWatch
) -> None:
    """Send answers once they have waited `hold` seconds, until all are done or time is up."""
    answers = []
    began = sent = time.monotonic()
    try:
        for item in items:
            answers.append(job(item))
            if (now := time.monotonic()) - sent >= hold:
                write_frame(replies, encode_reply(answers, files.take()))
                answers, sent = [], now
                if now - began > SLICE:
                    break
        if answers:
            write_frame(replies, encode_reply(answers, files.take()))
    except Exception as error:
        write_frame(replies, _raised(error, "a worker failed"))


def _raised(error: BaseException, context: str) -> bytes:
    for kind in (InputError, SimulatorError):
        if isinstance(error, kind):
            return encode_reply([kind(str(error))])
    return encode_reply([SimulatorError(f"{context}: {user_error(error)}")])


def _die_with_parent(lifeline: int) -> None:
    """Have the kernel kill this process group when the parent's end of a pipe closes.

    A watching thread would not do: it cannot run while C code holds the interpreter's lock.
    Elsewhere than on Linux the process ends when its current call does.
    """
    if sys.platform == "linux":
        import fcntl

        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
