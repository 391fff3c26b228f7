"""The benchmarks take too long to run here, so at least what they name must exist."""

import ast
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FILES = sorted(path.relative_to(ROOT) for path in ROOT.glob("benchmarks/**/*.py"))
PEERS = {
    "dppy",
    "jax",
    "numba",
    "openturns",
    "stlcgpp",
    "rtamt",
}  # not installed for the tests, or not everywhere


def named(path):
    """The names that a file takes from gpverify: by importing them, or as a dotted string."""
    for node in ast.walk(ast.parse((ROOT / path).read_bytes())):
        match node:
            case ast.ImportFrom(module=module) if module.startswith("gpverify"):
                yield from (f"{module}.{alias.name}" for alias in node.names)
            case ast.Constant(value=str(text)) if re.fullmatch(r"gpverify(\.\w+)+", text):
                yield text


@pytest.mark.parametrize("path", FILES, ids=str)
def test_a_benchmark_imports_and_its_names_resolve(path):
    for name in named(path):
        pkgutil.resolve_name(name)
    try:
        import_module(".".join(path.with_suffix("").parts))
    except ModuleNotFoundError as error:
        if error.name.partition(".")[0] not in PEERS:
            raise
