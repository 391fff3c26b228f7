"""pyproject.toml lists what the package imports."""

import ast
import re
import sys
import tomllib
from pathlib import Path

from hatchling.metadata.core import ProjectMetadata
from hatchling.plugin.manager import PluginManager

from gpverify import __version__

ROOT = Path(__file__).parents[1]


def test_every_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    requirements = project["dependencies"] + extras["dask"] + extras["fmu"] + extras["onnx"]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in requirements}
    imported = set()
    for path in [*ROOT.glob("gpverify/**/*.py"), *ROOT.glob("dynamics/*.py")]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
    packages = {name.partition(".")[0] for name in imported}
    assert packages - sys.stdlib_module_names - declared == {"gpverify"}


def test_the_package_is_built_with_the_version_that_it_reports():
    assert ProjectMetadata(str(ROOT), PluginManager()).version == __version__
