"""The manual explains what the program prints."""

import ast
import inspect
import re

import pytest

from gpverify.caveat import Code
from gpverify.report import terminal
from tests.docs.pages import ROOT


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def row_labels():
    """Read from the source, since no one result has every row.

    A label is a text that is a key, is chosen as one, or starts a tuple.
    """
    places = []
    for node in ast.walk(ast.parse(inspect.getsource(terminal))):
        match node:
            case ast.Subscript(slice=ast.IfExp(body=first, orelse=second)):
                places += [first, second]
            case ast.Subscript(slice=key) | ast.Tuple(elts=[key, *_]):
                places.append(key)
            case ast.Dict(keys=keys):
                places += keys
    texts = {place.value for place in places if isinstance(place, ast.Constant)}
    return {text for text in texts if isinstance(text, str)} - set(terminal._SIMULATION)


def test_troubleshooting_has_an_entry_for_every_code_and_no_other():
    entries = re.findall(r"^### `(.*)`\n\n[^#\s]", page("troubleshooting.md"), re.MULTILINE)
    assert sorted(entries) == sorted(Code)


def test_the_glossary_has_every_row_of_the_summary_and_no_other():
    section = page("glossary.md").split("## The summary")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (.*?) \|", section, re.MULTILINE)[1:]
    assert {label for cell in cells for label in cell.split(", ")} == row_labels()


@pytest.mark.parametrize("path", sorted((ROOT / "docs").glob("*.md")), ids=lambda path: path.name)
def test_the_readme_links_every_page(path):
    assert f"](docs/{path.name})" in (ROOT / "README.md").read_text(encoding="utf-8")
