"""The problems that ship with gpverify. Imports no torch."""

import ast
import re
from pathlib import Path

from gpverify.errors import InputError, one_of

_PACKAGE = Path(__file__).resolve().parents[2]
_MODEL = re.compile(r"\.\./dynamics/(\w+\.py)")


def _specs() -> dict[str, Path]:
    # A wheel holds the examples inside the package, and a checkout beside it.
    root = _PACKAGE if (_PACKAGE / "specs").is_dir() else _PACKAGE.parent
    return dict(sorted((path.stem, path) for path in (root / "specs").glob("*.toml")))


def list_examples() -> dict[str, str]:
    """Each example's one-line description, by name."""
    return {
        name: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("#").strip()
        for name, path in _specs().items()
    }


def example_path(name: str) -> Path:
    """The problem file of an example."""
    specs = _specs()
    return specs[one_of(name, "example", specs)]


def copy_example(name: str, directory: str | Path) -> Path:
    """Copy an example's problem and model side by side into `directory`; return the problem."""
    spec, directory = example_path(name), Path(directory)
    text = spec.read_text(encoding="utf-8")
    contents = {spec.name: _MODEL.sub(r"\1", text)}
    for model in _MODEL.findall(text):
        _add_with_siblings(spec.parents[1] / "dynamics" / model, contents)
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file: name a folder")
    for file_name in contents:
        if (target := directory / file_name).exists() or target.is_symlink():
            raise InputError(f"{target} exists and is left as it is: choose another folder")
    directory.mkdir(parents=True, exist_ok=True)
    for file_name, content in contents.items():
        with (directory / file_name).open("x", encoding="utf-8") as file:
            file.write(content)
    return directory / spec.name


def _add_with_siblings(path: Path, contents: dict[str, str]) -> None:
    if path.name in contents or not path.is_file():
        return
    contents[path.name] = path.read_text(encoding="utf-8")
    for node in ast.walk(ast.parse(contents[path.name])):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None)
            for name in [module] if module else [alias.name for alias in node.names]:
                _add_with_siblings(path.with_name(f"{name}.py"), contents)
