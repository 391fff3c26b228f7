"""The data files that a model depends on, as a table in run.json.

An entry has the file's `path`, its `digest`, and its `use`:

- "read": Python was seen to open it.
- "named": the model spells its name or hands it to other code, which may open it unseen.
- "output": it changes while the model runs, so it is no input and is not compared.
- "missing": a simulation failed for lack of it, so supplying it changes no stored score.
"""

import glob
import hashlib
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from gpverify.io.problem.file_digest import changed_at, file_digest
from gpverify.simulation.file_watch import is_users_data, words
from gpverify.store.folder import Json

_LONGEST = 1000  # characters in a text that may be a path or a command line
_NESTING = 3  # folders that a source may spell one by one, as in `here / "data" / "maps"`
_PATTERN = re.compile(r"[^?\[]*\*[^?\[/]*\.\w+")  # such as "table_*.dat"


class FileTable:
    """Entries by their path from the folder `base`, so that a project may be moved.

    Args:
        ignored: Files and folders that are no data, such as the run folder.
    """

    def __init__(self, entries: Json, base: Path, ignored: Iterable[Path]) -> None:
        self.entries, self._base, self._ignored = dict(entries), base, list(ignored)

    def key(self, path: Path) -> str | None:
        """The name of `path` in the table, or `None` if it is ignored."""
        if any(map(path.is_relative_to, self._ignored)):
            return None
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            return Path(os.path.relpath(path, self._base)).as_posix()
        return path.as_posix()

    def use(self, path: Path) -> str | None:
        """How `path` is listed, if it is."""
        use: str | None = self.entries.get(self.key(path) or "", {}).get("use")
        return use

    def enter(self, path: Path, use: str, digest: str | None = None) -> None:
        """List `path`, with `digest` or else with that of what it holds now."""
        if (key := self.key(path)) is not None:
            if use in ("read", "named"):
                digest = digest or content_digest(path)
            self.entries[key] = {"path": str(path), "use": use, "digest": digest}

    def carry_over(self, earlier: Json) -> None:
        """List the files of an earlier table, as they are now."""
        for key, entry in earlier.items():
            path = Path(os.path.normpath(self._base / key))
            if key.startswith("../") and not _matches(path):  # it stayed when the project moved
                path = Path(entry["path"])
            if key not in self.entries or entry["use"] == "output":
                use = "named" if entry["use"] == "missing" and path.exists() else entry["use"]
                digest = content_digest(path) if use in ("read", "named") else None
                self.entries[key] = {"path": str(path), "use": use, "digest": digest}
            elif entry["use"] == "read" and self.entries[key]["use"] == "named":
                self.entries[key] = self.entries[key] | {"use": "read"}


def changed_files(old: Json, new: Json) -> list[str]:
    """The keys of the inputs that differ between two tables. One that is not listed is absent."""
    absent: Json = {"use": "named", "digest": None}
    changed = []
    for key in old | new:
        before, now = old.get(key, absent), new.get(key, absent)
        # Python opens a module once, so the first to import it may have been another model.
        imported = key.endswith(".py") and key not in old
        excused = imported or {before["use"], now["use"]} & {"output", "missing"}
        if not excused and before["digest"] != now["digest"]:
            changed.append(key)
    return changed


def named_files(texts: Iterable[str], folders: Iterable[Path]) -> list[Path]:
    """The files and patterns that `texts` name, starting from `folders` or from named folders."""
    names = sorted({w for text in texts if len(text) < _LONGEST for w in words(text)})
    names = [name.replace("\\", "/") for name in names if name.isprintable()]
    named: dict[str, None] = {}
    bases = seen = set(map(str, folders))
    for _ in range(_NESTING + 1):
        paths = {
            os.path.normpath(os.path.join(base, os.path.expanduser(name)))
            for base in bases
            for name in {*names, *(n.lstrip("/") for n in names)}  # as in `here + "/gain.txt"`
            if name.strip("./")
        }
        named |= dict.fromkeys(path for path in sorted(paths) if _matches(Path(path)))
        bases = {path for path in paths if os.path.isdir(path)} - seen
        seen = seen | bases
    return [Path(path) for path in named if is_users_data(path)]


def content_digest(path: Path) -> str | None:
    """Of a file, or of all that match a pattern. `None` where there is no data at all."""
    digests = [digest for file in _matches(path) if (digest := file_digest(file)) is not None]
    if len(digests) > 1:
        return hashlib.sha256("".join(digests).encode()).hexdigest()
    return digests[0] if digests else None


def last_change(path: Path) -> int:
    """When a file, or any that matches a pattern, last changed, in nanoseconds since 1970."""
    return max(map(changed_at, _matches(path)), default=0)


def _matches(path: Path) -> list[Path]:
    if os.path.isfile(path):
        return [path]
    # A bare "*.csv" would take in whatever the user saves beside the model.
    if _PATTERN.fullmatch(path.name) and path.stem.strip("*"):
        pattern = os.path.join(glob.escape(str(path.parent)), path.name)
        return [Path(file) for file in sorted(glob.glob(pattern)) if os.path.isfile(file)]
    return []
