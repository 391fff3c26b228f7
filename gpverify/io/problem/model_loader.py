"""From a problem file's "file.py:Name" to the model itself."""

import glob
import importlib
import inspect
import sys
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath
from types import ModuleType
from typing import Any, NamedTuple

from gpverify.errors import InputError, suggest
from gpverify.io.problem.file_digest import changed_at, file_digest
from gpverify.io.problem.local_imports import LocalModules, with_plain_names
from gpverify.simulation.file_watch import Access, FileWatch
from gpverify.simulation.ode.system import System
from gpverify.simulation.tracebacks import user_error

Model = Callable[..., Any] | Path

_FORMS = {"ode": "model.py:Name", "function": "simulator.py:run", "fmu": "plant.fmu"}
KINDS = tuple(_FORMS)


class Loading(NamedTuple):
    """How a model was loaded. The digests are of that moment, as the model in memory is.

    Attributes:
        name: As the problem file has it.
        sources: Digests of its source files.
        files: For each other file that it opened, "read", "named" or "output", and a digest.
    """

    name: str
    sources: dict[Path, str | None]
    files: dict[Path, tuple[str, str | None]]


_loadings: dict[int, Loading] = {}  # by the model's id, for as long as it lives


def loading_of(model: object) -> Loading | None:
    """How `model` was loaded, if it came from a problem file."""
    return _loadings.get(id(model))


def load_model(kind: str, reference: object, folder: Path) -> tuple[Model, list[Path]]:
    """The model that a [model] key names, and the files that it was read from.

    Args:
        kind: One of `KINDS`.
        folder: The problem file's, from which relative paths start.
    """
    malformed = InputError(f'{kind} must have the form "{_FORMS[kind]}", not {reference!r}')
    if not isinstance(reference, str) or not reference.strip() or not reference.isprintable():
        raise malformed
    if kind == "fmu":
        path = _existing(reference.strip(), folder)
        return path, [path]
    place, _, name = (part.strip() for part in reference.rpartition(":"))
    if not place or not _is_dotted(name):
        raise malformed
    began = time.time_ns()
    with _importing_from(folder) as others, FileWatch() as watch:
        module, files = _module(place, folder)
        named = _attribute(module, name, place)
        model = _system(named, name) if kind == "ode" else _function(named, name)
    sources = {file: file_digest(file, if_empty=True) for file in files + others}
    with suppress(TypeError):  # a callable that takes no weak reference is known by its own name
        weakref.finalize(model, _loadings.pop, id(model), None)
        _loadings[id(model)] = Loading(name, sources, _opened(watch.take(), began))
    return model, files + others


def _opened(accesses: list[Access], began: int) -> dict[Path, tuple[str, str | None]]:
    opened: dict[Path, tuple[str, str | None]] = {}
    written = {name for use, name in accesses if use == "written"}
    for use, name in accesses:
        if name in written or changed_at(Path(name)) >= began:
            opened[Path(name)] = ("output", None)
        elif digest := file_digest(Path(name)):
            opened[Path(name)] = (use, digest)
    return opened


def listed_files(listed: object, folder: Path) -> list[Path]:
    """The files that `[model] files` names by paths, folders or globs that start from `folder`."""
    entries = [listed] if isinstance(listed, str) else listed
    if not isinstance(entries, list) or not all(
        isinstance(entry, str) and entry.strip() and entry.isprintable() for entry in entries
    ):
        raise InputError(f'files must have the form ["gains.csv", "tables/*.mat"], not {listed!r}')
    paths: list[Path] = []
    for entry in entries:
        written = Path(entry.strip().replace("\\", "/")).expanduser()
        if (folder / written).exists():  # first, as a real name may hold brackets
            matches = [folder / written]
        else:
            matches = [folder / m for m in glob.glob(str(written), root_dir=folder, recursive=True)]
        files = sorted(file.resolve() for match in matches for file in _files_in(match))
        if not files and (matches or set("*?[") & set(entry)):
            raise InputError(
                f'"{entry}" in files matches no file: paths start from the problem file\'s folder'
            )
        paths += files or [_existing(entry.strip(), folder)]
    return paths


def _files_in(path: Path) -> list[Path]:
    """`path` if it is a file, else the files below it that are neither hidden nor bytecode."""
    below = [path / name for name in glob.glob("**", root_dir=path, recursive=True)]
    return [file for file in [path, *below] if file.is_file() and "__pycache__" not in file.parts]


def _is_dotted(name: str) -> bool:
    return all(part.isidentifier() for part in name.split("."))


def _existing(written: str, folder: Path) -> Path:
    path = folder / Path(written.replace("\\", "/")).expanduser()
    if path.is_file():
        return path.resolve()
    if PureWindowsPath(written).drive and sys.platform != "win32":
        raise InputError(f"{written} is on a Windows drive: give its path from the problem file")
    beside = sorted(other.name for other in path.parent.glob("*") if other.suffix == path.suffix)
    raise InputError(
        f"there is no file {path}{suggest(path.name, beside)}: "
        "paths start from the problem file's folder"
    )


def _module(place: str, folder: Path) -> tuple[ModuleType, list[Path]]:
    if not place.lower().endswith(".py") and _is_dotted(place):
        file_name = f"{place.replace('.', '/')}.py"
        if not (folder / file_name).is_file():
            with _users_code(f"importing {place}"):
                module = importlib.import_module(place)
            file = getattr(module, "__file__", None)
            return module, [Path(file).resolve()] if file and Path(file).is_file() else []
        place = file_name
    path = _existing(place, folder)
    if path.suffix.lower() != ".py":
        raise InputError(f'{place} is not a Python file: use fmu = "...", or ask and tell')
    with _users_code(f"importing {place}"):
        modules = LocalModules(path, folder.resolve())
        sys.path.append(str(path.parent))
        return modules.run(), modules.files


@contextmanager
def _importing_from(folder: Path) -> Iterator[list[Path]]:
    """Serve the imports that are not statements, such as unpickling's, and leave no trace.

    Afterwards the list holds the files of the modules that were found only through `folder`,
    or through what the model itself put on `sys.path`.
    """
    path_before, modules_before = list(sys.path), set(sys.modules)
    files: list[Path] = []
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield files
    finally:
        added = {Path(entry).resolve() for entry in sys.path}
        added -= {Path(entry).resolve() for entry in path_before}
        sys.path[:] = path_before
        for name in sorted(sys.modules.keys() - modules_before):
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if file and file.endswith(".py") and _root(name, Path(file)) in added:
                files.append(Path(file).resolve())
                del sys.modules[name]


def _root(name: str, file: Path) -> Path | None:
    """The entry of `sys.path` under which `file` has the module name `name`."""
    parts = tuple(name.split("."))
    stem = file.parent if file.name == "__init__.py" else file.with_suffix("")
    return stem.parents[len(parts) - 1].resolve() if stem.parts[-len(parts) :] == parts else None


@contextmanager
def _users_code(doing: str) -> Iterator[None]:
    try:
        yield
    except SystemExit as error:
        raise InputError(
            f'{doing} ended the program: put script code under `if __name__ == "__main__":`'
        ) from error
    except Exception as error:
        raise InputError(f"{doing} raised {with_plain_names(user_error(error))}") from error


def _attribute(module: ModuleType, name: str, place: str) -> object:
    named: object = module
    for part in name.split("."):
        if not hasattr(named, part):
            known = [key for key in dir(named) if key[0] != "_" and callable(getattr(named, key))]
            raise InputError(f'{place} has no "{name}"{suggest(part, known)}')
        named = getattr(named, part)
    return named


def _system(named: object, name: str) -> System:
    """`named` if it is a System, else the System that calling it makes."""
    if callable(named) and not isinstance(named, System):
        try:
            inspect.signature(named).bind()
        except (TypeError, ValueError):
            raise InputError(
                f'ode names "{name}", which needs arguments: give them defaults, name an '
                'instance, or use function = "..." for a function of one point'
            ) from None
        with _users_code(f"calling {name}()"):
            named = named()
    if not isinstance(named, System):
        raise InputError(
            f'ode names "{name}", which gives a {type(named).__name__}: '
            "name a subclass of gpverify.System, an instance, or a function that returns one"
        )
    return named


def _function(named: object, name: str) -> Callable[..., Any]:
    if isinstance(named, System) or (isinstance(named, type) and issubclass(named, System)):
        raise InputError(f'"{name}" is a System: name it with ode = "...", not function')
    if not callable(named) or isinstance(named, type):
        what = "class" if isinstance(named, type) else type(named).__name__
        raise InputError(f'function names "{name}", a {what}: name a function of one point')
    return named
