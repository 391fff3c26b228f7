"""Reading a problem from its TOML file."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from gpverify.errors import InputError, suggest
from gpverify.io.problem.examples import example_path, list_examples
from gpverify.io.problem.model_loader import KINDS, listed_files, load_model
from gpverify.io.problem.toml_text import read_toml
from gpverify.problem import Problem, Search
from gpverify.space.parameter import Parameter
from gpverify.stl import check_syntax

_SECTIONS = ("model", "parameters", "constraints", "requirements", "search")
_KEYS = {
    "model": (*KINDS, "duration", "step", "solver", "files"),
    "search": (*Search._fields, "level"),
}
_PARAMETER_KEYS = tuple(field.name for field in fields(Parameter))


def load_problem(path_or_example: str | Path) -> Problem:
    """The problem in a TOML file, or the example of that name. Runs the model's Python file."""
    path = _locate(path_or_example)
    document = read_toml(path)
    with _prefixed(path.name):
        sections = _sections(document)
        settings = sections["model"]
        references = {kind: settings.pop(kind) for kind in KINDS if kind in settings}
        if len(references) > 1:
            raise InputError(f"[model] has {' and '.join(references)}: keep one of them")
        listed = listed_files(settings.pop("files", []), path.absolute().parent)
        problem = Problem(
            None,
            {name: _parameter(name, given) for name, given in sections["parameters"].items()},
            sections["requirements"],
            constraints=sections["constraints"],
            **settings,
            **sections["search"],
            name=path.name,
            files=(path.resolve(),),
        )
    # The model comes last: importing it may be slow, and runs the user's code.
    check_syntax(problem.requirements, source=path.name)
    for kind, reference in references.items():
        with _prefixed(path.name):
            model, files = load_model(kind, reference, path.absolute().parent)
        problem = replace(problem, model=model, files=(*problem.files, *files))
    return replace(problem, files=tuple(dict.fromkeys([*problem.files, *listed])))


def _locate(given: str | Path) -> Path:
    """A file wins over an example of the same name, and an example over a folder."""
    path, examples = Path(given), list_examples()
    if not path.is_file() and str(given) in examples:
        return example_path(str(given))
    if path.is_dir():
        inside = sorted(file for file in path.glob("*.toml") if file.name != "pyproject.toml")
        example = f", such as {inside[0]}" if inside else ""
        raise InputError(f"{path} is a folder: name a problem file{example}")
    if not path.exists():
        known = [*examples, *sorted(map(str, path.parent.glob("*.toml")))]
        raise InputError(
            f'there is no problem file or example "{given}"{suggest(str(given), known)}'
        )
    if path.suffix.lower() in (".py", ".fmu"):
        raise InputError(
            f"{path} is a model: name the TOML problem file whose [model] points to it"
        )
    return path


@contextmanager
def _prefixed(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__


def _sections(document: dict[str, Any]) -> dict[str, dict[str, Any]]:
    _check_keys(document, _SECTIONS, "at the top of the file")
    sections = {name: document.get(name, {}) for name in _SECTIONS}
    for name, section in sections.items():
        if not isinstance(section, dict):
            raise InputError(f'"{name}" must be a section: write [{name}] on a line of its own')
        if name in _KEYS:
            _check_keys(section, _KEYS[name], f"in [{name}]")
        else:  # any name will do here, so a stray setting shows by being a bare number
            for key, value in section.items():
                if (name, key) == ("parameters", "level") and not _has_seed(section):
                    continue  # a tank's, more likely than a random model's
                if isinstance(value, int | float) or (key == "files" and isinstance(value, list)):
                    _check_not_a_setting(key, f"in [{name}]")
    return sections


def _check_keys(table: dict[str, Any], known: Collection[str], where: str) -> None:
    for key, value in table.items():
        if key in known:
            continue
        _check_not_a_setting(key, where)
        if known is _SECTIONS and isinstance(value, dict):
            raise InputError(f"unknown section [{key}]{suggest(key, known)}")
        raise InputError(f'unknown key "{key}" {where}{suggest(key, known)}')


def _check_not_a_setting(key: str, where: str) -> None:
    for section, keys in _KEYS.items():
        if key in keys:
            raise InputError(f'"{key}" is {where}: move it to [{section}]')


def _has_seed(parameters: dict[str, Any]) -> bool:
    return any(isinstance(given, dict) and "random" in given for given in parameters.values())


def _parameter(name: str, given: Any) -> Any:
    if isinstance(given, int | float | str):
        return given
    if not isinstance(given, dict) or not given or any(isinstance(x, dict) for x in given.values()):
        raise InputError(
            f'parameter "{name}" must have the form name = {{ low = 0, high = 1 }}, '
            "{ values = [1, 2] } or a fixed value, with the name in quotes if it holds a dot"
        )
    with _prefixed(f'parameter "{name}"'):
        for key in given:
            if key not in _PARAMETER_KEYS:
                raise InputError(f'unknown key "{key}"{suggest(key, _PARAMETER_KEYS)}')
        return Parameter(**given)
