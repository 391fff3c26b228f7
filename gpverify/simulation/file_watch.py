"""Notes which files a model opens, so that a run folder can tell when its data has changed.

Python reports each file that it opens to audit hooks. A hook cannot be removed, so there is one
for the process, and it does nothing while no watch is open. C code and other programs open files
unseen: of them, only the names that they are handed show.
"""

import contextlib
import functools
import importlib.util
import linecache
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FrameType
from typing import Any, Literal, Self, TypeVar

from gpverify.simulation.tracebacks import origin

Use = Literal["read", "named", "written", "missing"]
"""Python read the file, handed its name to other code, wrote it, or raised for lack of it."""

Access = tuple[Use, str]
Function = TypeVar("Function", bound=Callable[..., Any])

_EVENTS = {"open", "os.rename", "os.system", "subprocess.Popen", "ctypes.dlopen", "sqlite3.connect"}
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_SYSTEM = tuple(
    f"{root}/{folder}/"
    for root in ("", "/usr", "/usr/local", sys.prefix, sys.base_prefix)
    for folder in ("bin", "sbin", "lib", "lib64", "share", "etc", "proc", "sys")
)
_REMEMBERED = 10_000  # accesses that are not reported twice; a model may write a file a point

_open_watches: "weakref.WeakSet[FileWatch]" = weakref.WeakSet()
_model_callers: set[CodeType] = set()


class FileWatch:
    """Collects a model's accesses, from its making until `close`.

    It sees this thread, and those that start later. Libraries' own files are passed over.

    Args:
        hooked: Whether to look at this process at all. That installs the hook, for good.
    """

    def __init__(self, *, hooked: bool = True) -> None:
        self._thread = threading.current_thread()
        self._other_threads = set(threading.enumerate()) - {self._thread}
        self._seen: set[Access] = set()
        self._new: list[Access] = []
        if hooked:
            _install_hook()
            _open_watches.add(self)

    def add(self, accesses: Iterable[Access]) -> None:
        """Take accesses that were seen elsewhere, such as in a worker."""
        for access in accesses:
            if access not in self._seen:
                if len(self._seen) >= _REMEMBERED:
                    self._seen.clear()
                self._seen.add(access)
                self._new.append(access)

    def take(self) -> list[Access]:
        """The accesses since the last call, with absolute paths."""
        taken, self._new = self._new, []
        return taken

    def close(self) -> None:
        """Stop watching."""
        _open_watches.discard(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _sees(self, frame: FrameType | None) -> bool:
        """Whether the code in `frame` works for the model, not for gpverify or its caller."""
        thread, in_model = threading.current_thread(), False
        if thread in self._other_threads:
            return False
        while frame is not None:
            code, whose = frame.f_code, origin(frame.f_code.co_filename)
            if code in _model_callers or (in_model and whose == "gpverify"):
                return True
            if whose == "user":
                in_model = True
            elif not in_model and (
                code.co_name == "<module>" or frame.f_globals is vars(linecache)
            ):
                return False  # a library is being imported, or a warning quotes its source line
            frame = frame.f_back
        return in_model and thread is not self._thread


def calls_model(function: Function) -> Function:
    """Marks a function whose callees are the model, even if that is an installed package."""
    _model_callers.add(function.__code__)
    return function


def note_missing(error: FileNotFoundError) -> None:
    """Tell the open watches that a simulation failed for lack of a file."""
    if isinstance(error.filename, str | bytes | os.PathLike):
        for watch in list(_open_watches):
            watch.add([("missing", os.path.abspath(os.fsdecode(error.filename)))])


def is_users_data(path: str) -> bool:
    """Whether an absolute path is outside the system, Python, the libraries and gpverify."""
    return origin(path) == "user" and not path.startswith(_SYSTEM)


@functools.cache
def _install_hook() -> None:
    events, watches = _EVENTS, _open_watches  # the hook outlives this module's globals

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in events and watches:
            _report(event, arguments)

    sys.addaudithook(hook)


def _report(event: str, arguments: tuple[Any, ...]) -> None:
    # An exception here would fail the caller's `open`, which reports a bad path better itself.
    with contextlib.suppress(OSError, TypeError, ValueError, RuntimeError):
        accesses = [access for access in _accesses(event, arguments) if is_users_data(access[1])]
        for watch in list(_open_watches):
            if not watch._seen.issuperset(accesses) and watch._sees(sys._getframe(2)):
                watch.add(accesses)


def _accesses(event: str, arguments: tuple[Any, ...]) -> Iterator[Access]:
    if event == "open":
        path, flags = _absolute(arguments[0]), arguments[2]
        if flags & _WRITING:
            if "__pycache__" not in path:
                yield "written", path
        elif "__pycache__" in path:
            yield "read", importlib.util.source_from_cache(path)
        else:
            yield "named" if flags & os.O_RDWR else "read", path
    elif event == "os.rename":
        yield "written", _absolute(arguments[1])
    elif event in ("ctypes.dlopen", "sqlite3.connect"):
        yield "named", _absolute(arguments[0])
    else:
        command, folder = arguments[1:3] if event == "subprocess.Popen" else (arguments[0], None)
        for part in [command] if isinstance(command, str | bytes | os.PathLike) else command:
            for word in words(os.fsdecode(part)):
                path = _absolute(os.path.join(os.fsdecode(folder or ""), word))
                if os.path.isfile(path):
                    yield "named", path


def words(text: str) -> set[str]:
    """`text`, and what in it could be a path if it is a command line."""
    return {text, *(word.strip("\"'<>") for word in text.replace("=", " ").split())} - {""}


def _absolute(path: Any) -> str:
    return os.path.abspath(os.fsdecode(path))
