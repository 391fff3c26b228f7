"""What a model depends on, as run.json holds it: its files, its data and its values in memory."""

import sys
import time
from pathlib import Path

from gpverify.caveat import Caveat, Code
from gpverify.execution import Notify
from gpverify.io.problem.file_digest import file_digest
from gpverify.io.problem.model_loader import loading_of
from gpverify.problem import Problem
from gpverify.simulation.file_watch import FileWatch
from gpverify.store.fingerprint.digest import live_digest
from gpverify.store.fingerprint.files import (
    FileTable,
    changed_files,
    content_digest,
    last_change,
    named_files,
)
from gpverify.store.fingerprint.source import texts
from gpverify.store.fingerprint.values import ModelValues
from gpverify.store.folder import Json

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_PAUSE = 50  # between two looks at all the files, in multiples of the time that a look takes


def problem_file(problem: Problem) -> Path | None:
    """The file that states `problem`. One that was built in Python may list only data."""
    first = problem.files[0] if problem.files else None
    return first if first and (first.name == problem.name or first.suffix == ".toml") else None


def describe_model(problem: Problem, folder: Path, earlier: Json) -> Json:
    """The model's entry in the run.json of `folder`, given the entry that is there, if any."""
    model, loading, inputs = problem.model, loading_of(problem.model), _Inputs(problem, folder)
    if isinstance(model, Path | str):
        name: str | None = "FMU"
    elif loading is not None and problem_file(problem):
        name = loading.name  # two factories, or two lambdas, may differ in nothing else
    else:
        name = None if model is None else getattr(model, "__qualname__", type(model).__qualname__)
    table = inputs.table({})
    for path in inputs.named():
        if content := content_digest(path):
            table.enter(path, "named", content)
    for path, (use, digest) in (loading.files if loading else {}).items():
        table.enter(path, use, digest)
    table.carry_over(earlier.get("data", {}))
    return {
        "name": name,
        "files": _digests(inputs.files, loading.sources if loading else {}),
        "contents": live_digest(model, source=not inputs.files),
        "data": table.entries,
        "values": inputs.memory.values | dict.fromkeys(_own_state(earlier)),
        "code": {_PYTHON: inputs.memory.code},
        "environment": inputs.memory.environment,
    }


def model_changes(old: Json, new: Json) -> list[str]:
    """What differs between two entries. Those of earlier releases have no data, values or code."""
    if old["name"] != new["name"]:
        return [f"its model ({old['name'] or 'none'}, now {new['name'] or 'none'})"]
    before, now = old["files"], new["files"]
    renamed = before.keys() != now.keys() and sorted(before.values()) == sorted(now.values())
    files = [] if renamed else [name for name in before | now if before.get(name) != now.get(name)]
    if not files and "data" in old and "data" in new:
        files = changed_files(old["data"], new["data"])
    if files:
        return [f"the file {name}" for name in files]
    code = _differing(old.get("code", {}).get(_PYTHON, {}), new.get("code", {}).get(_PYTHON, {}))
    values = _differing(old.get("values", {}), new.get("values", {}))
    if code or values or old["contents"] != new["contents"]:
        names = list(dict.fromkeys(name.replace("'", "") for name in code or values))
        which = f": {', '.join(names[:3])}" if names else ""
        return [f"the model's code, weights or settings{which} (random weights need a fixed seed)"]
    return []


def reuse_doubts(old: Json, new: Json) -> list[str]:
    """Warnings of what may have changed between two entries, where a refusal could be wrong."""
    doubts = []
    files = [key for key, file in new.get("data", {}).items() if file["digest"]]
    if files and "data" not in old:
        doubts.append(
            "The stored simulations are from a release that did not watch data files. They are "
            f"reused, which is wrong if {', '.join(files)} changed since."
        )
    now = new.get("environment", {})
    before: dict[str, str] = old["environment"] if old and "environment" in old else now
    if names := [name for name in before | now if before.get(name) != now.get(name)]:
        doubts.append(
            f"The model reads the environment variable {', '.join(names)}, which has changed. "
            "The stored simulations are reused, so use another folder if it bears on the results."
        )
    return doubts


class InputWatch:
    """Keeps a model's entry true to what it reads and writes as it simulates.

    Make it before the first simulation. What changes from then on is the model's own output.
    """

    def __init__(self, problem: Problem, entry: Json, folder: Path, notify: Notify) -> None:
        self._problem, self._entry, self._notify = problem, entry, notify
        self._inputs = _Inputs(problem, folder)
        self._table = self._inputs.table(entry["data"])
        self._values = entry["values"]
        self._began, self._next_look = time.time_ns(), 0.0
        self._warned: set[str] = set()

    def update(self, files: FileWatch) -> Json:
        """The entry, with the files that the simulations so far have opened."""
        table, accesses = self._table, [(use, Path(path)) for use, path in files.take()]
        written = {path for use, path in accesses if use == "written"}
        missing = {path for use, path in accesses if use == "missing"}
        for use, path in accesses:
            known = table.use(path)
            if known == "output":
                continue
            if path in written or (known != "read" and last_change(path) >= self._began):
                if known is not None:  # a model may write a file a point, and those are not listed
                    table.enter(path, "output")
            elif path in missing and known is None:
                table.enter(path, "missing")
            elif (known is None or (known, use) == ("named", "read")) and path.is_file():
                table.enter(path, use)
        if time.monotonic() >= self._next_look:
            self._look()
        return self._entry | {"data": dict(table.entries), "values": self._values}

    def finish(self, files: FileWatch) -> Json:
        """The entry at the end, without the values that the model has changed itself."""
        self._next_look = 0.0
        changed = _differing(self._values, ModelValues(self._problem.model).values)
        self._values = self._values | dict.fromkeys(changed)
        return self.update(files)

    def _look(self) -> None:
        """Find the files that have changed without Python writing them."""
        began, table = time.monotonic(), self._table
        listed = [Path(entry["path"]) for entry in table.entries.values()]
        for path in dict.fromkeys([*listed, *self._inputs.named()]):
            use, key = table.use(path), table.key(path)
            if use == "output" or key is None or key in self._warned:
                continue
            if last_change(path) < self._began:
                continue
            if use != "read":
                table.enter(path, "output")
            elif content_digest(path) != table.entries[key]["digest"]:
                self._warned.add(key)
                self._notify(
                    Caveat(
                        Code.MODEL_MAY_HAVE_CHANGED,
                        f"The model reads {key}, which changed during the run, so the result may "
                        "mix two versions of it. Start again in another folder.",
                    )
                )
        self._next_look = time.monotonic() + _PAUSE * (time.monotonic() - began)


class _Inputs:
    """Where a problem's model may keep its inputs.

    Attributes:
        files: The model's source files or FMU, and the files that the problem lists.
    """

    def __init__(self, problem: Problem, folder: Path) -> None:
        model, stated = problem.model, problem_file(problem)
        files = [file.resolve() for file in problem.files if file != stated]
        if isinstance(model, Path | str):
            files.append(Path(model).resolve())
        self.memory = ModelValues(None if isinstance(model, Path | str) else model)
        sources = [file for file in files if file.suffix.lower() == ".py" and file.is_file()]
        homes = [*([stated.parent] if stated else []), *self.memory.folders, Path.cwd()]
        self._base, self._folders = homes[0], {*homes, *(file.parent for file in sources)}
        self._texts = self.memory.texts.union(*(texts(file.read_bytes()) for file in sources))
        # A glob may take in the run folder, unless that is the project's own folder.
        outputs = [] if self._base.is_relative_to(folder.resolve()) else [folder.resolve()]
        self.files = [f for f in dict.fromkeys(files) if not any(map(f.is_relative_to, outputs))]
        self._ignored = [*outputs, *self.files, *([stated] if stated else [])]

    def table(self, entries: Json) -> FileTable:
        return FileTable(entries, self._base, self._ignored)

    def named(self) -> list[Path]:
        return named_files(self._texts, self._folders)


def _digests(files: list[Path], as_loaded: dict[Path, str | None]) -> dict[str, str]:
    """By name, with as many folders before it as tell it from the others."""
    by_name: dict[str, list[Path]] = {}
    for file in files:
        by_name.setdefault(file.name, []).append(file)
    digests = {}
    for alike in by_name.values():
        parts = 1
        while len({file.parts[-parts:] for file in alike}) < len(alike):
            parts += 1
        for file in alike:
            if digest := as_loaded.get(file) or file_digest(file, if_empty=True):
                digests["/".join(file.parts[-parts:])] = digest
    return digests


def _own_state(entry: Json) -> list[str]:
    """The values that the model was seen to change, which have no digest."""
    return [name for name, digest in entry.get("values", {}).items() if digest is None]


def _differing(old: Json, new: Json) -> list[str]:
    """A name that one side lacks is passed over: its container's digest tells of it."""
    return [name for name in old if old[name] and new.get(name) and old[name] != new[name]]
