"""What a model depends on, as run.json holds it: its files, its data and its values in memory."""

import hashlib
import json
import time
from pathlib import Path

from gpverify.caveat import Caveat, Code
from gpverify.execution import Notify
from gpverify.io.problem.file_digest import file_digest
from gpverify.io.problem.model_loader import loading_of
from gpverify.problem import Problem
from gpverify.simulation.file_watch import FileWatch
from gpverify.store.fingerprint.comparison import PYTHON, differing
from gpverify.store.fingerprint.digest import live_digest
from gpverify.store.fingerprint.files import FileTable, content_digest, last_change, named_files
from gpverify.store.fingerprint.source import texts
from gpverify.store.fingerprint.values import ModelValues
from gpverify.store.folder import Json
from gpverify.store.migrations.model_entries import unwatched_files, upgraded

_PAUSE = 50  # between two looks at all the files, in multiples of the time that a look takes


def problem_file(problem: Problem) -> Path | None:
    """The file that states `problem`. One that was built in Python may list only data."""
    first = problem.files[0] if problem.files else None
    return first if first and (first.name == problem.name or first.suffix == ".toml") else None


def describe_model(problem: Problem, folder: Path, earlier: Json) -> Json:
    """The model's entry in the run.json of `folder`, given the entry that is there, if any.

    Its `values` and `incidental` are digests from before the model simulated, `written` names the
    `values` that it has been seen to change, and `state` is one digest of all as it was last seen.
    """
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
    entry: Json = {
        "name": name,
        "files": _digests(inputs.files, loading.sources if loading else {}),
        "contents": live_digest(model, source=not inputs.files),
        "data": table.entries,
        "values": inputs.memory.values,
        "incidental": inputs.memory.incidental,
        "kinds": inputs.memory.kinds,
        "clocks": inputs.memory.clocks,
        "written": [],
        "state": _state(inputs.memory),
        "code": {PYTHON: inputs.memory.reader.code},
        "environment": inputs.memory.reader.environment,
    }
    if earlier:
        earlier = upgraded(earlier, entry)
        entry["written"] = earlier["written"]
        as_it_began = all(earlier[key] == entry[key] for key in ("values", "incidental", "kinds"))
        # A new process finds the model as it began, and the same process as it was left.
        if as_it_began or earlier["state"] == entry["state"]:
            entry |= {key: earlier[key] for key in ("values", "incidental", "kinds", "state")}
    return entry


def reuse_doubts(old: Json, new: Json) -> list[str]:
    """Warnings of what may have changed between two entries, where a refusal could be wrong."""
    doubts = unwatched_files(old, new)
    before, now = upgraded(old, new)["environment"], new["environment"]
    if names := differing(before, now):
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
        return self._entry | {"data": dict(table.entries)}

    def finish(self, files: FileWatch) -> Json:
        """The entry at the end, with what the model has changed in its own memory."""
        self._next_look = 0.0
        memory, began = _memory_of(self._problem), self._entry["values"]
        changed = began.keys() & differing(began, memory.values)
        written = sorted(changed.union(self._entry["written"]))
        self._entry = self._entry | {"written": written, "state": _state(memory)}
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
        self.memory = _memory_of(problem)
        sources = [file for file in files if file.suffix.lower() == ".py" and file.is_file()]
        homes = [*([stated.parent] if stated else []), *self.memory.reader.folders, Path.cwd()]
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


def _memory_of(problem: Problem) -> ModelValues:
    return ModelValues(None if isinstance(problem.model, Path | str) else problem.model)


def _state(memory: ModelValues) -> str:
    tables = json.dumps([memory.values, memory.incidental, memory.kinds], sort_keys=True)
    return hashlib.sha256(tables.encode()).hexdigest()[:16]
