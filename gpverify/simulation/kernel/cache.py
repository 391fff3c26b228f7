"""Compiled code on disk, by a digest of everything that went into it."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

_KEPT = 1000  # files, of some 50 kB each
_DIGEST = hashlib.sha256().digest_size


def folder() -> Path:
    """`GPVERIFY_CACHE`, or else the user's own cache folder."""
    return Path(os.environ.get("GPVERIFY_CACHE") or user_cache_path("gpverify", False)).expanduser()


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="gpverify-", ignore_cleanup_errors=True)


def cached(key: str, suffix: str, build: Callable[[Path], None]) -> tuple[Path, str | None]:
    """The file that `build` writes to the path that it is given, which `key` determines.

    Returns its path, and a warning if it could only be kept for this process.
    """
    name = hashlib.sha256(key.encode()).hexdigest()[:40] + suffix
    try:
        return _stored(folder().absolute() / "kernels" / name, build), None
    except OSError as error:
        warning = (
            f"compiled kernels cannot be kept in {folder()} ({error.strerror}), so each run "
            "builds them again: set GPVERIFY_CACHE to a folder that you can write to"
        )
        return _stored(Path(_scratch().name) / name, build), warning


def contents(path: Path) -> bytes:
    """What `build` wrote to a file that `cached` returned."""
    return path.read_bytes()[:-_DIGEST]


def _stored(path: Path, build: Callable[[Path], None]) -> Path:
    # Loading a damaged library would end the process, so each file ends with its own digest.
    if path.is_file() and hashlib.sha256(contents(path)).digest() == path.read_bytes()[-_DIGEST:]:
        return path
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as place:
        made = Path(place) / path.name
        build(made)
        digest = hashlib.sha256(made.read_bytes()).digest()
        with made.open("ab") as file:
            file.write(digest)
        made.replace(path)
    _prune(path.parent, path.suffix)
    return path


def _prune(place: Path, suffix: str) -> None:
    stored = list(place.glob("*" + suffix))
    if len(stored) > _KEPT:
        try:
            for path in sorted(stored, key=lambda path: path.stat().st_mtime)[: _KEPT // 2]:
                path.unlink()
        except FileNotFoundError:
            return  # another process is at it
