"""Digests of all that a model can reach in memory, by name: globals, closures, attributes, code.

Each has its own digest, so that a refusal can name it, and so that those that change while the
model runs, which are its logs, counters and caches, can be left out afterwards.
"""

import hashlib
import inspect
import os
import sys
from array import array
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from ctypes import c_double, c_float
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gpverify.io.problem.local_imports import with_plain_names
from gpverify.simulation.tracebacks import origin
from gpverify.store.fingerprint.digest import instructions
from gpverify.store.fingerprint.source import idle_words

# Members of a wider or deeper container share its digest, which keeps run.json small.
_LONGEST, _WIDEST, _DEEPEST = 32, 256, 3  # items in a sequence, named members, levels
_RECORDS = ("SimpleNamespace", "Namespace")  # Python's own classes that hold a user's settings

_Members = Iterator[tuple[str, object]]


class ModelValues:
    """What `model` holds now.

    Attributes:
        values: Digests by name, such as `GAINS['kp']` or `model.policy`.
        code: Digests of the user's functions, which hold for one version of Python.
        texts: The texts and paths that were met, of which some may name files.
        environment: Short digests of the environment variables that its functions read.
        folders: Those of the user's source files that were met.
    """

    def __init__(self, model: object) -> None:
        self.code: dict[str, str] = {}
        self.texts: set[str] = set()
        self.environment: dict[str, str] = {}
        self.folders: dict[Path, None] = {}
        self._needed: set[str] = set()  # names that some function needs
        self._idle: set[str] = set()  # and that some function has no need of
        self._roots: set[str] = set()
        self._classes: dict[type, dict[str, object]] = {}
        self._waiting: deque[tuple[str, object, int, bool]] = deque([("model", model, 0, True)])
        digests: dict[str, Any] = defaultdict(hashlib.sha256)
        seen: dict[int, object] = {}
        while self._waiting:
            name, value, depth, users = self._waiting.popleft()
            try:
                if (content := self._content(value, users)) is not None:
                    digests[name].update(content)
                if not _is_plain(value) and id(value) not in seen:
                    seen[id(value)] = value
                    self._open(name, value, depth, users)
            except Exception:  # such as a closed archive, which the model cannot read either
                digests[name].update(b"unreadable")
        self.values = {name: digest.hexdigest()[:16] for name, digest in digests.items()}

    def _content(self, value: Any, users: bool) -> bytes | None:
        """`value` without its members. Within a library's object, only real numbers count."""
        if isinstance(value, Tensor):
            if nn.parameter.is_lazy(value):
                return None
            dense = value.detach().to_dense().cpu().contiguous()
            raw: bytes = dense.reshape(-1).view(torch.uint8).numpy().tobytes()
            return repr(tuple(dense.shape)).encode() + raw
        if isinstance(value, np.ndarray | np.generic):
            return repr(value.shape).encode() + (b"" if value.dtype.hasobject else value.tobytes())
        if isinstance(value, float | complex | Fraction | Decimal | array | c_double | c_float):
            return f"{value!r},".encode()
        if not users:  # its whole numbers and texts are often handles and made-up names
            return None
        if isinstance(value, str | bytes | PurePath):
            text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
            self.texts.add(text)
            # A path changes when the project is moved. The file that it names is watched instead.
            return b"path" if PurePath(text).is_absolute() else repr(value).encode()
        if value is None or isinstance(value, int | Enum | range | slice | bytearray):
            return f"{value!r},".encode()
        if _is_table(value) or isinstance(value, set | frozenset):
            return repr(sorted(repr(key) for key in list(value) if _is_key(key))).encode()
        if isinstance(value, list | tuple | deque):
            return f"{len(value)} items".encode()
        named = inspect.isroutine(value) or isinstance(value, type | np.ufunc)
        return str(value.__name__ if named else type(value).__name__).encode()

    def _open(self, name: str, value: Any, depth: int, users: bool) -> None:
        if isinstance(value, FunctionType):
            self._open_function(value)
            return
        if isinstance(value, MethodType):
            members = [("", value.__func__), ("", value.__self__)]
        elif isinstance(value, partial):
            members = [("", value.func), (".args", value.args), (".keywords", value.keywords)]
        elif _is_table(value):
            # A library's other keys are often addresses in memory.
            items = [(k, v) for k, v in value.items() if users or isinstance(k, str)]
            members = sorted(((f"[{k!r}]", v) for k, v in items if _is_key(k)), key=lambda m: m[0])
        elif isinstance(value, list | tuple | deque):
            members = [(f"[{index}]", item) for index, item in enumerate(list(value))]
        elif isinstance(value, np.ndarray):
            members = [("", value.tolist())] if value.dtype.hasobject else []
        elif _origin(value) == "library" and hasattr(type(value), "to_numpy"):  # a data frame
            members = [("", value.to_numpy())]
        else:
            members = list(self._attributes(value))
            users = users and (_origin(value) != "library" or isinstance(value, nn.Module))
        most = _LONGEST if isinstance(value, list | tuple | deque) else _WIDEST
        shared = len(members) > most or depth >= _DEEPEST
        for suffix, member in members:
            below = (name, member, _DEEPEST) if shared else (name + suffix, member, depth + 1)
            self._waiting.append((*below, users or _origin(member) == "user"))

    def _attributes(self, value: Any) -> _Members:
        whose = _origin(value)
        if isinstance(value, ModuleType) or (
            whose == "python" and type(value).__name__ not in _RECORDS
        ):
            wrapped = getattr(value, "__dict__", {}).get("__wrapped__")  # as by functools.cache
            yield from [("", wrapped)] if wrapped is not None else []
            return
        members = dict(self._class_members(value if isinstance(value, type) else type(value)))
        if not isinstance(value, type):
            for owner in type(value).__mro__:
                slots = (n for n, m in vars(owner).items() if inspect.ismemberdescriptor(m))
                members |= {n: getattr(value, n, None) for n in slots if not n.startswith("__")}
            members |= getattr(value, "__dict__", {})
        if isinstance(value, nn.Module):
            members.pop("training", None)
            members |= value.named_parameters(recurse=False)
            members |= [*value.named_buffers(recurse=False), *value.named_children()]
        elif whose != "user":
            yield from ((f".{name}", member) for name, member in sorted(members.items()))
            return
        for name, member in sorted(members.items()):
            if name in self._needed or not (name.startswith("_") or name in self._idle):
                yield f".{name}", member

    def _class_members(self, kind: type) -> dict[str, object]:
        """The data of the user's classes among `kind`'s bases. Their methods are opened."""
        if kind not in self._classes:
            data = self._classes[kind] = {}
            for owner in (base for base in reversed(kind.__mro__) if _origin(base) == "user"):
                for name, member in vars(owner).items():
                    inner = (getattr(member, key, None) for key in ("__func__", "fget", "func"))
                    wrapper = type(member).__module__ in ("builtins", "functools")
                    method = next(filter(None, inner), member) if wrapper else member
                    if isinstance(method, FunctionType):
                        self._open_function(method, constructs=name == "__init__")
                    elif not name.startswith("__"):
                        data[name] = member
        return self._classes[kind]

    def _open_function(self, function: FunctionType, *, constructs: bool = False) -> None:
        code, members = function.__code__, dict[str, object]()
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # an empty cell
                members[name] = cell.cell_contents
        if origin(code.co_filename) != "user":  # a decorator's wrapper, perhaps
            members = {name: member for name, member in members.items() if callable(member)}
        else:
            steps, idle = list(instructions(code)), idle_words(code)
            words = {step.argval for step in steps if isinstance(step.argval, str)} - idle
            self.texts |= {text for text in _texts(code) if text not in idle}
            if Path(code.co_filename).is_file():
                self.folders[Path(code.co_filename).resolve().parent] = None
            self.code[self._root(f"{code.co_qualname}()")] = _code_digest(code)
            if constructs:  # what it read has become attributes
                return
            if words & {"environ", "getenv"}:
                for name in sorted(words & os.environ.keys()):
                    # Too short to give a password away, and long enough to show a change.
                    digest = hashlib.sha256(os.fsencode(os.environ[name])).hexdigest()
                    self.environment[name] = digest[:3]
            self._needed |= words
            self._idle |= idle
            for step in steps:
                scope = {"LOAD_GLOBAL": function.__globals__, "IMPORT_NAME": sys.modules}
                if step.opname in scope and step.argval in scope[step.opname]:
                    members[step.argval] = scope[step.opname][step.argval]
            members = {n: m for n, m in members.items() if n not in idle and n[:2] != "__"}
            members |= _module_members(members, words)
            positional = code.co_varnames[: code.co_argcount]
            members |= zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False)
            members |= function.__kwdefaults__ or {}
        for name, member in sorted(members.items()):
            if not isinstance(member, ModuleType):
                self._waiting.append((self._root(name), member, 0, True))

    def _root(self, name: str) -> str:
        """`name`, marked as often as it takes to be new."""
        while name in self._roots or name == "model":
            name += "'"
        self._roots.add(name)
        return name


def _module_members(members: dict[str, object], words: set[str]) -> dict[str, object]:
    """What a function that spells `words` may read from the user's modules among `members`."""
    found: dict[str, object] = {}
    waiting, seen = list(members.items()), set()
    while waiting:
        name, module = waiting.pop()
        if isinstance(module, ModuleType) and module not in seen and _origin(module) == "user":
            seen.add(module)
            read = {f"{name}.{w}": vars(module)[w] for w in sorted(words & vars(module).keys())}
            found |= read
            waiting += read.items()
    return found


def _origin(value: object) -> str:
    """Whose module, class or class's instance this is."""
    if not isinstance(value, ModuleType):
        name = (value if isinstance(value, type) else type(value)).__module__
        if str(name).partition(".")[0] in sys.stdlib_module_names - {"__main__"}:
            file = getattr(sys.modules.get(name), "__file__", None)
            return "user" if file and origin(file) == "user" else "python"
        value = sys.modules.get(name)
    file = getattr(value, "__dict__", {}).get("__file__")
    if isinstance(value, ModuleType) and value.__name__ in sys.builtin_module_names:
        return "python"
    return "user" if not file or origin(file) == "user" else "library"


def _is_table(value: object) -> bool:
    """Whether this is a mapping of data, and no view of the process such as `os.environ`."""
    return isinstance(value, Mapping) and type(value).__module__ not in ("os", "weakref")


def _is_plain(value: object) -> bool:
    return value is None or isinstance(value, int | float | str | bytes | Enum | PurePath | Tensor)


def _is_key(key: object) -> bool:
    """Whether `key` prints the same in every process."""
    if isinstance(key, tuple):
        return all(map(_is_key, key))
    return key is None or isinstance(key, int | float | str | bytes | Enum | np.generic)


def _texts(code: CodeType) -> Iterator[str]:
    for step in instructions(code):
        if step.opname == "LOAD_CONST":
            for item in step.argval if isinstance(step.argval, tuple) else [step.argval]:
                if isinstance(item, str | bytes):
                    yield item if isinstance(item, str) else item.decode(errors="replace")


def _code_digest(code: CodeType) -> str:
    """Of the instructions, which unlike the source on disk are what actually runs."""
    digest = hashlib.sha256()
    for step in instructions(code):
        value = "" if isinstance(step.argval, CodeType) else step.argval
        shown = sorted(map(repr, value)) if isinstance(value, frozenset) else value
        digest.update(with_plain_names(f"{step.opname} {shown!r};").encode())
    return digest.hexdigest()[:16]
