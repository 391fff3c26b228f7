"""Everything that a model's methods can reach: attributes, containers, closures and globals."""

import itertools
import logging
import operator
import random
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from types import CellType, CodeType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

PLAIN = (int, float, complex, str, bytes, type(None), np.generic, torch.dtype, torch.device)
_MOST_OBJECTS = 50_000  # the nearest come first; a model that holds a whole application has more
_MODULE_TABLES = ("_parameters", "_buffers", "_modules")
_LIBRARIES = {"torch", "numpy", "scipy", *sys.stdlib_module_names}


def reach(system: nn.Module) -> Iterator[tuple[str, Any, dict[Any, Any]]]:
    """Each object that the model can reach, with a name for it and what it holds now."""
    waiting: deque[tuple[str, Any]] = deque([("self", system)])
    seen: dict[int, Any] = {id(system): system}
    while waiting and len(seen) < _MOST_OBJECTS:
        name, item = waiting.popleft()
        contents = contents_of(item)
        yield name, item, contents
        parts = [(named(name, item, k), v) for k, v in contents.items() if not isinstance(v, PLAIN)]
        for label, part in (*parts, *_code_of(name, item)):
            if id(part) not in seen:
                seen[id(part)] = part
                waiting.append((label, part))


def _code_of(name: str, item: Any) -> list[tuple[str, Any]]:
    """The classes, functions and bound objects behind `item`, which it cannot exchange."""
    if isinstance(item, MethodType):
        return [(name, item.__func__), (name.rpartition(".")[0] or name, item.__self__)]
    if isinstance(item, staticmethod | classmethod):
        return [(name, item.__func__)]
    if isinstance(item, property):
        return [(name, item.fget)]
    if isinstance(item, partial):
        return [(name, part) for part in (item.func, item.args, item.keywords)]
    classes = item.__mro__ if isinstance(item, type) else type(item).__mro__
    return [(kind.__name__, kind) for kind in classes]


def named(name: str, item: Any, key: Any) -> str:
    """What to call the part `key` of `item`, which is called `name`."""
    if isinstance(item, FunctionType | GeneratorType):
        return f'"{key}"'
    if isinstance(item, Mapping):
        return f"{name}[{key!r:.30}]"
    return f"{name}.{key}" if isinstance(key, str) and key else name


def contents_of(item: Any) -> dict[Any, Any]:
    """What `item` holds directly. The key "" is for a state that has no parts."""
    if isinstance(item, Tensor | logging.Logger):
        return {}
    if isinstance(item, Mapping):
        return dict(item) if isinstance(item, dict) else {}
    if isinstance(item, list | tuple | deque | set):
        return dict(enumerate(item))
    if isinstance(item, np.ndarray):
        return {"": hash(item.tobytes())}
    if isinstance(item, torch.Generator):
        return {"": checksum(item.get_state())}
    if isinstance(item, np.random.Generator):
        return {"": repr(item.bit_generator.state)}
    if isinstance(item, random.Random | np.random.RandomState):
        state: Any = item.getstate() if isinstance(item, random.Random) else item.get_state()
        return {"": repr(state)}
    if isinstance(item, GeneratorType):
        frame = item.gi_frame
        return {item.__name__: frame.f_lasti, **frame.f_locals} if frame else {}
    if isinstance(item, Iterator):
        return {"": repr(item) if isinstance(item, itertools.count) else operator.length_hint(item)}
    if isinstance(item, FunctionType):
        return _variables(item)
    if isinstance(item, ModuleType):
        installed = "-packages" in (getattr(item, "__file__", None) or "")
        return {} if installed or _is_library(item.__name__) else _attributes(item)
    if isinstance(item, type):
        return {} if _is_library(item.__module__) else _attributes(item)
    if isinstance(item, nn.Module):
        attributes = _attributes(item)
        # torch's own layers keep caches in plain attributes.
        if type(item).__module__.startswith("torch."):
            attributes = {key: value for key, value in attributes.items() if key.endswith("_hooks")}
        tables = [vars(item).get(table) for table in _MODULE_TABLES]
        members = {key: value for table in tables if table for key, value in table.items()}
        scripted = isinstance(
            item, torch.jit.ScriptModule
        )  # it wraps its members anew at each look
        return (
            {}
            if scripted
            else {k: v for k, v in attributes.items() if k not in _MODULE_TABLES} | members
        )
    return _attributes(item)


def _is_library(module: str | None) -> bool:
    """Whether the code of `module` is known to keep nothing for a model, outside its objects."""
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or (package == "gpverify" and ".dynamics" not in str(module))


def _attributes(item: Any) -> dict[Any, Any]:
    attributes = dict(getattr(item, "__dict__", {}))
    for kind in type(item).__mro__:
        slots = vars(kind).get("__slots__", ())
        attributes |= {
            slot: getattr(item, slot, None)
            for slot in ([slots] if isinstance(slots, str) else slots)
        }
    return {
        k: v
        for k, v in attributes.items()
        if not k.startswith("__") or k in ("__call__", "__wrapped__")
    }


def _variables(function: FunctionType) -> dict[Any, Any]:
    """A function's closure and, if it is the user's, its defaults and the globals that it names."""
    code = function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    variables = {name: _held(cell) for name, cell in cells} | _attributes(function)
    if _is_library(function.__module__):
        return {name: value for name, value in variables.items() if isinstance(value, FunctionType)}
    names = code.co_varnames[: code.co_argcount]
    variables |= dict(zip(names[::-1], (function.__defaults__ or ())[::-1], strict=False))
    variables |= function.__kwdefaults__ or {}
    return {name: function.__globals__.get(name) for name in _names(code)} | variables


def _held(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def checksum(state: Tensor) -> int:
    """Of a generator's bytes."""
    return int((state * torch.arange(1, len(state) + 1, device=state.device)).sum())


def reads(function: Any, name: str) -> bool:
    """Whether `function` mentions the attribute or global `name`."""
    return isinstance(function, FunctionType) and name in _names(function.__code__)
