"""A problem as plain data: enough to rebuild it without its model, and to notice a change."""

import os
from contextlib import suppress
from pathlib import Path

from gpverify.errors import InputError
from gpverify.io.problem.examples import example_path, list_examples
from gpverify.problem import Problem, Search
from gpverify.store.fingerprint.comparison import model_changes, unsure_model_changes
from gpverify.store.fingerprint.inputs import describe_model, problem_file
from gpverify.store.fingerprint.space import (
    describe_space,
    described_space,
    space_changes,
    table_changes,
)
from gpverify.store.folder import Json


def describe(problem: Problem, folder: Path, earlier: Json | None = None) -> Json:
    """The problem's entry in the run.json of `folder`.

    Args:
        earlier: The entry that it is to be compared with, which lists the files that the model
            has been seen to open.
    """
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
        "model": describe_model(problem, folder, (earlier or {}).get("model", {})),
    }


def without_model(description: Json) -> Problem:
    """The described problem, for work that simulates nothing."""
    settings = {key: description[key] for key in ("duration", "step", "solver", "name")}
    return Problem(
        None, requirements=description["requirements"], **described_space(description), **settings
    )


def argument_for(problem: Problem) -> str | None:
    """What names `problem` on the command line, if it came from a file."""
    if (path := problem_file(problem)) is None:
        return None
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
    changed = [f"its {key}" for key in ("duration", "step", "solver") if before[key] != now[key]]
    changed += space_changes(before, now, converts_units=now["model"]["name"] == "FMU")
    changed += table_changes(before["requirements"], now["requirements"], "requirement")
    return changed + model_changes(before["model"], now["model"])


def unsure_changes(before: Json, now: Json) -> list[str]:
    """The model's values that differ between two descriptions but may not change a simulation.

    Those that either description could not record are among them. Only simulating again can tell.
    """
    return unsure_model_changes(before["model"], now["model"])


def _paths(problem: Problem, folder: Path) -> list[str]:
    """Ways from `folder` to the problem file; none for an example, which is found by name."""
    if (path := problem_file(problem)) is None or argument_for(problem) in list_examples():
        return []
    with suppress(ValueError):  # on Windows, no relative path leads to another drive
        return [Path(os.path.relpath(path, folder.resolve())).as_posix(), str(path)]
    return [str(path)]
