"""A run folder: its files, its format version and its lock."""

import errno
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gpverify.atomic import replacing
from gpverify.errors import DamagedFileError, InputError, SimulatorError
from gpverify.store.migrations.stored_json import upgraded_manifest

FORMAT = 5
JSON_LOG = "scores.jsonl"
BINARY_LOG = "scores.bin"
TABLE = "samples.csv"

Json = dict[str, Any]

_LOCK = ".lock"
_TEMPORARY = f".*.{'[0-9a-f]' * 8}.tmp*"  # as `replacing` names them
# What file managers leave in any folder that they have shown.
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_WRONG_PATH = (
    errno.EACCES,
    errno.EEXIST,
    errno.EISDIR,
    errno.ENAMETOOLONG,
    errno.ENOENT,
    errno.ENOTDIR,
    errno.EPERM,
    errno.EROFS,
)


class RunFolder:
    """The paths of a run's or a sweep's files. Making one touches nothing."""

    def __init__(self, directory: Path | str) -> None:
        self.path = Path(directory).expanduser()
        self.manifest = self.path / "run.json"
        self.state = self.path / "state.json"
        self.pending = self.path / "pending.csv"
        self.result = self.path / "result.json"
        self.traces = self.path / "traces.json"
        self.map = self.path / "probability.npy"
        self.truth = self.path / "robustness.npy"
        self.picture = self.path / "region.png"
        self.report = self.path / "report.html"
        self.audit = self.path / "audit.json"
        self.audits = self.path / "audits"
        self.bulk = self.path / "bulk"

    def owns(self, path: Path) -> bool:
        """Whether `path` is one of the folder's own files, be it there yet or not."""
        return path in (
            *vars(self).values(),
            *(self.path / n for n in (JSON_LOG, BINARY_LOG, TABLE)),
        )

    def find_manifest(self) -> Json | None:
        """run.json, or `None` where the folder is absent or empty. Refuses any other folder."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file: name a run folder, or a new one")
        if not self.manifest.exists():
            if foreign := sorted(self._contents()):
                raise InputError(
                    f"{self.path} is not a gpverify run folder, and holds other files "
                    f"({foreign[0].name}{', ...' if foreign[1:] else ''}): name another folder"
                )
            return None
        try:
            manifest = read_json(self.manifest) or {}
        except DamagedFileError:
            raise InputError(
                f"{self.manifest} is damaged or not gpverify's, and it alone says which problem "
                "was simulated: put back a copy, or name another folder"
            ) from None
        version = manifest.get("format")
        if isinstance(version, int) and version > FORMAT and "gpverify" in manifest:
            raise InputError(
                f"{self.path} has format {version}, and this gpverify reads up to format "
                f"{FORMAT}: upgrade to gpverify {manifest['gpverify']}"
            )
        if (
            version not in range(1, FORMAT + 1)
            or not {"kind", "problem", "options"} <= manifest.keys()
        ):
            raise InputError(f"{self.manifest} is not gpverify's: name another folder")
        return upgraded_manifest(manifest, has_json_log=(self.path / JSON_LOG).exists())

    def read_manifest(self) -> Json:
        """run.json, which must be there."""
        manifest = self.find_manifest()
        if manifest is None:
            raise InputError(
                f"there is no run in {self.path}: name the folder that was given as --out "
                "to gpverify run or gpverify ask"
            )
        return manifest

    def drop_derived_files(self) -> None:
        """Delete what was derived from the simulations so far, as more are about to be added."""
        # The result goes first: while it is there, the others are taken to be current.
        for path in (self.result, self.audit, self.traces, self.map, self.truth):
            path.unlink(missing_ok=True)
        self.picture.unlink(missing_ok=True)
        self.report.unlink(missing_ok=True)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder if need be, and be its only writer. The lock dies with the process.

        A folder that never got its run.json is removed again.
        """
        self.find_manifest()
        made = [path for path in (self.path, *self.path.parents) if not path.exists()]
        lock = FileLock(self.path / _LOCK, blocking=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"another gpverify process is working in {self.path}: wait for it to end, "
                "or name another folder"
            ) from None
        except OSError as error:
            raise file_error(error, self.path) from error
        try:
            for leftover in self.path.glob(_TEMPORARY):
                leftover.unlink(missing_ok=True)
            yield
        except OSError as error:
            raise SimulatorError(
                f"{file_error(error, self.path)}. Finished simulations are kept: once that is "
                "mended, the same command goes on"
            ) from error
        finally:
            lock.release()
            if not self.manifest.exists():
                with suppress(OSError):
                    (self.path / _LOCK).unlink(missing_ok=True)
                    for path in made:
                        path.rmdir()

    def _contents(self) -> set[Path]:
        ours = {*self.path.glob(_TEMPORARY), *(self.path / name for name in (_LOCK, *_LITTER))}
        return set(self.path.iterdir()) - ours if self.path.exists() else set()


def file_error(error: OSError, path: Path | None = None) -> InputError | SimulatorError:
    """`error` in words: bad input where a path is wrong, else a failure of the machine."""
    place = error.filename or path
    message = f"{f'{place}: ' if place else ''}{error.strerror or error}"
    if error.errno in _WRONG_PATH:
        return InputError(f"{message}: check the path and its permissions")
    return SimulatorError(message)


def free_name(path: Path, label: str) -> Path:
    """A name beside `path` that no file has, such as samples-edited-1.csv."""
    names = (path.with_stem(f"{path.stem}-{label}-{number}") for number in count(1))
    return next(name for name in names if not name.exists())


def read_json(path: Path) -> Json | None:
    """The object in `path`, or `None` if there is no such file. Raises `DamagedFileError`."""
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValueError:
        content = None
    if not isinstance(content, dict):
        raise DamagedFileError(path)
    return content


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Take what goes wrong in unpacking the JSON of `path` as damage to that file."""
    try:
        yield
    except DamagedFileError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise DamagedFileError(path) from error


def write_json(path: Path, content: Json, *, indent: int | None = 1) -> None:
    """Replace `path` in one step."""
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=indent) + "\n", encoding="utf-8")
