"""Find what a model remembers outside its states.

A compiled path runs the model's Python once, so it would forget such memory. A model that changes
nothing that it can reach does the same at every call, however late. So everything that its methods
can reach is noted, and compared after each of them has run.
"""

import itertools
import logging
import operator
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import CellType, CodeType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gpverify.simulation.ode.adapter import SystemAdapter, Tensors
from gpverify.simulation.ode.torch_calls import WriteWatch

_PLAIN = (int, float, complex, str, bytes, type(None), np.generic, torch.dtype, torch.device)
_MOST_OBJECTS = 50_000  # the nearest come first; a model that holds a whole application has more
_MODULE_TABLES = ("_parameters", "_buffers", "_modules")
_LIBRARIES = {"torch", "numpy", "scipy", *sys.stdlib_module_names}
_RANDOM = "random numbers"

Changes = dict[str, tuple[Any, Any]]
"""By name, the old value and the new."""


def find_memory(fresh: Callable[[], SystemAdapter], ps: list[Tensors]) -> str | None:
    """What the model keeps between calls and how to mend that, in one line; or None.

    Args:
        fresh: Makes a copy of the model that has not been called.
        ps: The parameters of two batches of different sizes.
    """
    adapter = fresh()
    first = _changes(adapter, ps[0], 0.0)
    # A constant that is worked out at its first use is no memory.
    other = _changes(fresh(), ps[1], 2**-7) if first else {}
    kept = [name for name, change in first.items() if not _is_cache(change, other.get(name))]
    kept = kept or list(_changes(adapter, ps[1], 2**-7))
    if not kept:
        return None
    model = type(adapter.system).__name__
    if kept[0] == _RANDOM:
        return f"{model} draws random numbers (make them parameters, and put modules in eval mode)"
    return (
        f"{model} keeps memory in {kept[0]} (make it a state: return it from initial, and its "
        "next value from update)"
    )


def _is_cache(change: tuple[Any, Any], other: tuple[Any, Any] | None) -> bool:
    old, new = change
    if old is not None or other is None or type(new) is not type(other[1]):
        return False
    if isinstance(new, Tensor):
        return new.equal(other[1])
    return isinstance(new, np.ndarray | float) and np.array_equal(new, other[1])


def _changes(adapter: SystemAdapter, p: Tensors, time: float) -> Changes:
    """What a call of each method changes."""
    t = torch.full((), time, dtype=adapter.dtype, device=adapter.device)
    reached, x, changes = list(_reach(adapter.system)), Tensors(), Changes()
    draws = _generators(adapter.device)
    for method in ("initial", "update", "derivative", "outputs"):
        with WriteWatch() as watch:
            values = adapter.evaluate(method, t, x, p)
        x = x or values
        for name, item, before in reached:
            if isinstance(item, Tensor) and watch.saw(item):
                changes.setdefault(name, (item, item))
            after = _contents(item)
            for key in before | after:
                if key not in before or key not in after or not _same(before[key], after[key]):
                    changes.setdefault(_named(name, item, key), (before.get(key), after.get(key)))
    if _generators(adapter.device) != draws:
        changes[_RANDOM] = (draws, None)
    return changes


def _generators(device: torch.device) -> list[object]:
    states = [
        torch.get_rng_state(),
        *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else []),
    ]
    legacy: Any = np.random.get_state()
    return [
        *(s.numpy().tobytes() for s in states),
        legacy[1].tobytes(),
        legacy[2:],
        random.getstate(),
    ]


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, _PLAIN) and bool(a == b))


def _reach(system: nn.Module) -> Iterator[tuple[str, Any, dict[Any, Any]]]:
    """Each object that the model can reach, with a name for it and what it holds now."""
    waiting: deque[tuple[str, Any]] = deque([("self", system)])
    seen: dict[int, Any] = {id(system): system}
    while waiting and len(seen) < _MOST_OBJECTS:
        name, item = waiting.popleft()
        contents = _contents(item)
        yield name, item, contents
        parts = [
            (_named(name, item, k), v) for k, v in contents.items() if not isinstance(v, _PLAIN)
        ]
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


def _named(name: str, item: Any, key: Any) -> str:
    if isinstance(item, FunctionType | GeneratorType):
        return f'"{key}"'
    if isinstance(item, Mapping):
        return f"{name}[{key!r:.30}]"
    return f"{name}.{key}" if isinstance(key, str) and key else name


def _contents(item: Any) -> dict[Any, Any]:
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
        return {"": item.get_state().numpy().tobytes()}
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
        own = _attributes(item)
        # torch's own layers keep caches in plain attributes.
        if type(item).__module__.startswith("torch."):
            own = {key: value for key, value in own.items() if key.endswith("_hooks")}
        tables = [vars(item).get(table) for table in _MODULE_TABLES]
        members = {key: value for table in tables if table for key, value in table.items()}
        scripted = isinstance(
            item, torch.jit.ScriptModule
        )  # it wraps its members anew at each look
        return (
            {} if scripted else {k: v for k, v in own.items() if k not in _MODULE_TABLES} | members
        )
    return _attributes(item)


def _is_library(module: str | None) -> bool:
    """Whether the code of `module` is known to keep nothing for a model, outside its objects."""
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or (package == "gpverify" and ".dynamics" not in str(module))


def _attributes(item: Any) -> dict[Any, Any]:
    own = dict(getattr(item, "__dict__", {}))
    for kind in type(item).__mro__:
        slots = vars(kind).get("__slots__", ())
        own |= {
            slot: getattr(item, slot, None)
            for slot in ([slots] if isinstance(slots, str) else slots)
        }
    return {
        k: v for k, v in own.items() if not k.startswith("__") or k in ("__call__", "__wrapped__")
    }


def _variables(function: FunctionType) -> dict[Any, Any]:
    """A function's closure and, if it is the user's, its defaults and the globals that it names."""
    code = function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    found = {name: _held(cell) for name, cell in cells} | _attributes(function)
    if _is_library(function.__module__):
        return {name: value for name, value in found.items() if isinstance(value, FunctionType)}
    names = code.co_varnames[: code.co_argcount]
    found |= dict(zip(names[::-1], (function.__defaults__ or ())[::-1], strict=False))
    found |= function.__kwdefaults__ or {}
    return {name: function.__globals__.get(name) for name in _names(code)} | found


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
