"""The package is laid out as docs/architecture.md says."""

import ast
import re
from collections import Counter
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

import gpverify

ROOT = Path(__file__).parents[1]
SOURCES = sorted(path.relative_to(ROOT) for path in ROOT.glob("gpverify/**/*.py"))
MOST_FILES = 16  # "about 15", beside __init__.py


@cache
def levels():
    """Each part's row in the page's table, from the top."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    section = page.partition("## The parts\n")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return {
        name: level
        for level, cell in enumerate(cells)
        for name in re.findall(r"`(\w+)(?:/|\.py)`", cell)
    }


def imported(source, package):
    """The dotted names that `source` imports: in functions, for typing and by a literal too."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names=names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module=module, names=names, level=level):
                base = resolve_name("." * level + (module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in names)
            case ast.Call(
                func=ast.Name(id="import_module") | ast.Attribute(attr="import_module"),
                args=[ast.Constant(value=name), *_],
            ):
                yield resolve_name(name, package)


def upward(path, source):
    """The imports of the file at `path` that point up the table."""
    level = levels()
    own = level.get(path.parts[1].removesuffix(".py"))
    assert own is not None, f"enter {path.parts[1]} in the table of docs/architecture.md"
    for name in imported(source, ".".join(path.parent.parts)):
        top, part, *_ = [*name.split("."), "__init__"]
        # A public name, such as gpverify.verify, comes from __init__.py.
        if top == "gpverify" and part != "__version__" and level.get(part, level["__init__"]) < own:
            yield f"{path} imports {name}"


def test_the_table_lists_every_part():
    assert set(levels()) == {path.parts[1].removesuffix(".py") for path in SOURCES}


def test_imports_point_down_the_table():
    assert [line for path in SOURCES for line in upward(path, (ROOT / path).read_bytes())] == []


@pytest.mark.parametrize(
    "source",
    [
        "import gpverify.cli.options",
        "import gpverify",
        "from gpverify import verify",
        "from gpverify import workflows",
        "from ..result import Result",
        "def f():\n    from gpverify.store import folder",
        "importlib.import_module('gpverify.verifier')",
    ],
)
def test_an_import_that_points_up_is_noticed(source):
    assert len(list(upward(Path("gpverify/stl/tree.py"), source))) == 1


def test_the_examples_use_the_public_api_alone():
    public = {"gpverify", *(f"gpverify.{name}" for name in gpverify.__all__)}
    for path in ROOT.glob("dynamics/*.py"):
        names = imported(path.read_bytes(), "dynamics")
        assert {name for name in names if name.startswith("gpverify")} <= public, path


def test_no_folder_is_crowded():
    paths = [*SOURCES, *ROOT.glob("benchmarks/**/*.py")]
    counts = Counter(path.parent for path in paths if not path.name.startswith("__"))
    assert {str(folder): n for folder, n in counts.items() if n > MOST_FILES} == {}
