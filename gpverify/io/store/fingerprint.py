"""A problem as plain data: enough to rebuild it without its model, and to notice a change."""

import codecs
import hashlib
import os
from contextlib import suppress
from pathlib import Path

from gpverify.errors import InputError
from gpverify.io.problem.examples import example_path, list_examples
from gpverify.io.problem.model_loader import KINDS
from gpverify.io.problem.toml_text import read_toml
from gpverify.io.store.folder import Json
from gpverify.io.store.model_digest import live_digest
from gpverify.io.store.space_description import (
    describe_space,
    described_space,
    space_changes,
    table_changes,
)
from gpverify.problem import Problem, Search


def describe(problem: Problem, folder: Path) -> Json:
    """The problem's entry in the run.json of `folder`."""
    return {
        "name": problem.name,
        "argument": argument_for(problem),
        "paths": _paths(problem, folder),
        **describe_space(problem),
        "requirements": dict(problem.requirements),
        "duration": problem.duration,
        "step": problem.step,
        "solver": problem.solver,
        "search": {key: getattr(problem, key) for key in Search._fields},
        "model": _model(problem),
    }


def without_model(description: Json) -> Problem:
    """The described problem, for work that simulates nothing."""
    settings = {key: description[key] for key in ("duration", "step", "solver", "name")}
    return Problem(
        None, requirements=description["requirements"], **described_space(description), **settings
    )


def argument_for(problem: Problem) -> str | None:
    """What names `problem` on the command line, if it came from a file."""
    if not problem.files:
        return None
    path = problem.files[0]
    if path.stem in list_examples() and example_path(path.stem).resolve() == path:
        return path.stem
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def locate(description: Json, folder: Path) -> Path:
    """The described problem's file, whether `folder` has moved with it or without it."""
    argument = description["argument"]
    if argument is None:
        raise InputError(
            f"the problem of {folder} was built in Python, so there is no problem file to "
            "simulate: only runs of a problem file can be audited from the command line"
        )
    if not description["paths"]:
        return example_path(argument)
    for path in (*((folder / path).resolve() for path in description["paths"]), Path(argument)):
        if path.is_file():
            return path
    raise InputError(f"the problem file {argument} has moved: name it with --problem")


def changes(before: Json, now: Json) -> list[str]:
    """What differs between two descriptions in a way that could change a simulation."""
    found = [f"its {key}" for key in ("duration", "step", "solver") if before[key] != now[key]]
    found += space_changes(before, now)
    found += table_changes(before["requirements"], now["requirements"], "requirement")
    old, new = before["model"], now["model"]
    if old["name"] != new["name"]:
        return [*found, f"its model ({old['name'] or 'none'}, now {new['name'] or 'none'})"]
    if sorted(old["files"].values()) != sorted(new["files"].values()):
        files = old["files"] | new["files"]
        found += [f"the file {n}" for n in files if old["files"].get(n) != new["files"].get(n)]
    elif old["contents"] != new["contents"]:
        found.append("the model's code, weights or settings (random weights need a fixed seed)")
    return found


def _paths(problem: Problem, folder: Path) -> list[str]:
    """Ways from `folder` to the problem file; none for an example, which is found by name."""
    if not problem.files or argument_for(problem) in list_examples():
        return []
    with suppress(ValueError):  # on Windows, no relative path leads to another drive
        relative = Path(os.path.relpath(problem.files[0], folder.resolve()))
        return [relative.as_posix(), str(problem.files[0])]
    return [str(problem.files[0])]


def _model(problem: Problem) -> Json:
    model, files, name = problem.model, list(problem.files[1:]), None
    if isinstance(model, Path | str):
        files, name = files or [Path(model)], "FMU"
    elif model is not None:
        name = getattr(model, "__qualname__", type(model).__qualname__)
        if problem.files and problem.files[0].is_file():
            # Two factories, or two lambdas, may differ in nothing but the name that is written.
            section = read_toml(problem.files[0]).get("model", {})
            written = [section[kind] for kind in KINDS if kind in section]
            name = written[0].rpartition(":")[2].strip() if written else name
    digests = {
        f"{file.parent.name}/{file.name}" if _shares_name(file, files) else file.name: _digest(file)
        for file in files
        if file.is_file()
    }
    return {"name": name, "files": digests, "contents": live_digest(model, source=not files)}


def _shares_name(file: Path, files: list[Path]) -> bool:
    return sum(other.name == file.name for other in files) > 1


def _digest(file: Path) -> str:
    if file.suffix.lower() == ".py":
        lines = file.read_bytes().removeprefix(codecs.BOM_UTF8).splitlines()
        return hashlib.sha256(b"\n".join(lines)).hexdigest()
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
