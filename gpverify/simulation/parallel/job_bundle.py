"""A job packed for a process that may not share this one's disk."""

import contextlib
import io
import linecache
import marshal
import math
import pickle
import sys
import uuid
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from importlib.machinery import ModuleSpec
from importlib.util import decode_source
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from gpverify.errors import InputError
from gpverify.simulation.tracebacks import origin


class WorkerSlot(NamedTuple):
    """Where a job runs: the folder of its archive, and its process's number on that worker."""

    folder: Path
    number: int


Builder = Callable[[WorkerSlot], Callable[[Any], Any]]
"""Called once in each process, to make the function that answers items."""


@dataclass(frozen=True, kw_only=True)
class JobBundle:
    """A pickled `Builder`, with what it needs.

    Attributes:
        modules: Paths of the user's own modules, by name.
        sources: The contents of those and of the problem's files, by path.
        archive: A zip file, extracted once on each worker.
        lifetime: Calls after which a process is replaced, to bound what the model leaks.
        slot: Set by the worker.
    """

    key: str
    builder: bytes
    modules: dict[str, str]
    sources: dict[str, bytes]
    archive: bytes = b""
    lifetime: float = math.inf
    slot: WorkerSlot = WorkerSlot(Path(), 0)  # noqa: RUF009

    def unpack(self, folder: Path) -> "JobBundle":
        """This bundle, with its archive moved into `folder`."""
        if self.archive:
            with zipfile.ZipFile(io.BytesIO(self.archive)) as archive:
                archive.extractall(folder)
        return replace(self, archive=b"", slot=WorkerSlot(folder, 0))

    def open(self) -> Callable[[Any], Any]:
        """Build the job. Only for a model's own process, whose imports it changes."""
        for path, source in self.sources.items():  # so that errors show the user's line
            with contextlib.suppress(SyntaxError, ValueError):
                lines = decode_source(source).splitlines(keepends=True)
                linecache.cache[path] = (len(source), None, lines, path)
        sys.meta_path.append(_Shipped(self))
        builder: Builder = pickle.loads(self.builder)
        return builder(self.slot)


def pack(
    builder: Builder,
    *,
    files: Iterable[Path] = (),
    archive: bytes = b"",
    lifetime: float = math.inf,
) -> JobBundle:
    """A bundle of `builder`, the Python sources among `files`, and the user's imported modules."""
    pickled = io.BytesIO()
    try:
        _Pickler(pickled).dump(builder)
    except Exception as error:
        raise InputError(
            f"the model cannot be sent to another process ({type(error).__name__}: {error}), as "
            "workers, cluster and timeout require: create that object inside the function, or "
            "define the function in a module that can be imported"
        ) from error
    modules = {}
    for name, module in list(sys.modules.items()):
        path = vars(module).get("__file__") if type(module) is ModuleType else None
        if isinstance(path, str) and origin(path) == "user" and name != "__main__":
            modules[name] = path
    sources = {}
    for path in {*modules.values(), *map(str, files)}:
        if path.endswith(".py"):
            with contextlib.suppress(OSError):
                sources[path] = Path(path).read_bytes()
    return JobBundle(
        key=uuid.uuid4().hex,
        builder=pickled.getvalue(),
        modules={name: path for name, path in modules.items() if path in sources},
        sources=sources,
        archive=archive,
        lifetime=lifetime,
    )


def as_is(job: Callable[[Any], Any], slot: WorkerSlot) -> Callable[[Any], Any]:
    """With `job` bound, the builder of a job that needs no building."""
    return job


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps the file names in code, which cloudpickle drops and error messages need."""

    def reducer_override(self, item: Any) -> Any:
        if type(item) is CodeType:
            return marshal.loads, (marshal.dumps(item),)
        return super().reducer_override(item)


class _Shipped:
    """Imports, from a bundle, the modules that this machine does not have."""

    def __init__(self, bundle: JobBundle) -> None:
        self._modules, self._sources = bundle.modules, bundle.sources

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package = any(other.startswith(f"{name}.") for other in self._modules)
        if not package and name not in self._modules:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=package)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if (path := self._modules.get(module.__name__)) is not None:
            module.__file__ = path
            exec(compile(self._sources[path], path, "exec", dont_inherit=True), vars(module))
