"""A model file and the modules beside it, imported under a package name of their own.

`import helper` in a model is compiled as `import <package>.helper`, where the package is named
after the folder and its sources. So two problems' helpers never collide, an edit is never
hidden by `sys.modules` or by cached bytecode, and an import inside a function works at any
time with nothing on `sys.path`, even on a worker that does not have the files.
"""

import ast
import hashlib
import importlib.util
import re
import sys
import threading
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

_PREFIX = "_gpverify_model_"
_HANDLE = "__local_modules__"  # the global through which a module reaches its siblings
_LOCK = threading.RLock()  # a worker's threads may reach the same lazy import together

_Import = ast.Import | ast.ImportFrom


class _Source(NamedTuple):
    path: Path
    code: bytes | None  # None for a folder without __init__.py

    @property
    def folder(self) -> Path | None:
        """Where the submodules are, if this is a package."""
        if self.code is None:
            return self.path
        return self.path.parent if self.path.name == "__init__.py" else None


class LocalModules:
    """The sources of a model file and of the modules that it may import.

    These are the modules in its own folder, then the installed ones, then those in `root`.
    """

    def __init__(self, path: Path, root: Path) -> None:
        self._folder, self._root = path.parent, root
        self._main = path.stem.replace(".", "_")
        self._sources: dict[str, _Source] = {}
        self._add(self._main, _Source(path, path.read_bytes()))
        digest = hashlib.sha256(repr(self._sources).encode()).hexdigest()
        self._package = f"{_PREFIX}{digest[:12]}"

    @property
    def files(self) -> list[Path]:
        """The files that were read, the model file first."""
        return [source.path for source in self._sources.values() if source.code is not None]

    def run(self) -> ModuleType:
        """Run the model file afresh, as the data that it reads may have changed."""
        with _LOCK:
            for name in list(sys.modules):
                if name.partition(".")[0] == self._package:
                    del sys.modules[name]
            return self.load(self._main)

    def load(self, name: str) -> ModuleType:
        """The local module `name`, run unless it has been. "" is the package itself."""
        full_name = f"{self._package}.{name}".rstrip(".")
        parent_name, _, child = name.rpartition(".")
        with _LOCK:
            parent = self.load(parent_name) if name else None
            if full_name in sys.modules:
                return sys.modules[full_name]
            source = self._sources[name] if name else _Source(self._folder, None)
            module = sys.modules[full_name] = _blank_module(full_name, source)
            if parent is None:
                # No other process can import the package, so its code must be sent along.
                cloudpickle.register_pickle_by_value(module)
                return module
            try:
                self._execute(name, source, module)
            except BaseException:
                del sys.modules[full_name]
                raise
            setattr(parent, child, module)
            return module

    def _execute(self, name: str, source: _Source, module: ModuleType) -> None:
        if source.code is not None:
            tree = _Redirect(self, name).visit(ast.parse(source.code, str(source.path)))
            setattr(module, _HANDLE, self)
            exec(compile(tree, source.path, "exec", dont_inherit=True), vars(module))

    def _add(self, name: str, source: _Source) -> None:
        self._sources[name] = source
        try:
            tree = ast.parse(source.code or b"")
        except (SyntaxError, ValueError):
            return  # reported if and when the module is imported
        for node in _imports(tree):
            for target in self._targets(node, name):
                self._find(target)

    def _find(self, name: str) -> bool:
        """Whether `name` is a local module, whose source is then held."""
        if name in self._sources:
            return True
        parent, _, child = name.rpartition(".")
        if name == "gpverify" or not child.isidentifier() or (parent and not self._find(parent)):
            return False
        if parent:
            source = _look(self._sources[parent].folder, child)
        else:
            source = _look(self._folder, name)
            if source is None or source.code is None:
                source = source or _look(self._root, name)
                if source is not None and _is_installed(name, source):
                    return False
        if source is not None:
            self._add(name, source)
        return source is not None

    def _base(self, node: ast.ImportFrom, importer: str) -> str:
        """The module after `from`, with leading dots resolved."""
        parts = importer.split(".") + (["__init__"] if self._sources[importer].folder else [])
        above = parts[: -node.level] if node.level else []
        return ".".join(above + ([node.module] if node.module else []))

    def _targets(self, node: _Import, importer: str) -> list[str]:
        """The modules that a statement may import."""
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        base = self._base(node, importer)
        return [base, *(f"{base}.{alias.name}".lstrip(".") for alias in node.names)]

    def redirected(self, node: _Import, importer: str) -> list[str] | None:
        """Statements that do for local modules what `node` asks, or None if it names none."""
        # A model called control.py that imports `control` means the library.
        known = self._sources.keys() - {importer}
        local = [name for name in self._targets(node, importer) if name in known]
        if not local:
            return None
        if isinstance(node, ast.ImportFrom):
            base = self._base(node, importer)
            names = ", ".join(map(ast.unparse, node.names))
            return [
                *(f"{_HANDLE}.load({name!r})" for name in local),
                f"from {f'{self._package}.{base}'.rstrip('.')} import {names}",
            ]
        statements = []
        for alias in node.names:
            if alias.name not in local:
                statements.append(f"import {ast.unparse(alias)}")
                continue
            bound = alias.name if alias.asname else alias.name.partition(".")[0]
            statements.append(f"{_HANDLE}.load({alias.name!r})")
            statements.append(f"{alias.asname or bound} = {_HANDLE}.load({bound!r})")
        return statements


def with_plain_names(message: str) -> str:
    """`message` with local modules named as the user knows them."""
    return re.sub(rf"{_PREFIX}\w+\.?", "", message)


class _Redirect(ast.NodeTransformer):
    def __init__(self, modules: LocalModules, importer: str) -> None:
        self._modules, self._importer = modules, importer

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, _Import):
            return self.generic_visit(node)
        statements = self._modules.redirected(node, self._importer)
        if statements is None:
            return node
        tree = ast.parse("\n".join(statements))
        for part in ast.walk(tree):
            ast.copy_location(part, node)  # tracebacks show the user's own import
        return tree.body


def _imports(node: ast.AST) -> Iterator[_Import]:
    """The import statements below `node`, except those that only a script runs."""
    if isinstance(node, _Import):
        yield node
    script = isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'"
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr) and not (script and child in getattr(node, "body", ())):
            yield from _imports(child)


def _look(folder: Path | None, name: str) -> _Source | None:
    """The package, module or plain folder `name` in `folder`."""
    if folder is None:
        return None
    for path in (folder / name / "__init__.py", folder / f"{name}.py"):
        if path.is_file():
            return _Source(path, path.read_bytes())
    return _Source(folder / name, None) if (folder / name).is_dir() else None


def _is_installed(name: str, local: _Source) -> bool:
    """Whether Python would import something other than `local` under this name."""
    try:
        spec = importlib.util.find_spec(name)
    except ValueError:  # imported, and without a spec
        return True
    if spec is None:
        return False
    places = [spec.origin] if spec.origin else spec.submodule_search_locations or []
    return local.path not in {Path(place).resolve() for place in places}


def _blank_module(name: str, source: _Source) -> ModuleType:
    spec = ModuleSpec(name, None, origin=str(source.path))
    module = ModuleType(name)
    module.__spec__ = spec
    if source.folder is not None:
        module.__path__ = spec.submodule_search_locations = [str(source.folder)]
    if source.code is not None:
        module.__file__ = str(source.path)
    module.__package__ = spec.parent
    return module
