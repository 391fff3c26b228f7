"""One digest of a model's weights, public numbers and source, which every run folder holds.

Folders of earlier releases know a model by this alone, so its value must never change.
values.py notices more. What a function assigns is left out here, and of lists, dicts,
globals and private attributes only torch weights are taken.
"""

import dis
import hashlib
import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
import torch
from torch import Tensor, nn

from gpverify.simulation.tracebacks import origin


def live_digest(model: object, *, source: bool) -> str:
    """SHA-256 of the numbers and arrays that `model` holds and, if `source`, of its code."""
    digest, seen, waiting = hashlib.sha256(), dict[int, object](), [model]
    while waiting:
        value = waiting.pop()
        if isinstance(value, Tensor):
            dense = value.detach().to_dense().cpu().contiguous()
            digest.update(dense.reshape(-1).view(torch.uint8).numpy().tobytes())
        elif isinstance(value, np.ndarray | np.generic):
            digest.update(b"" if value.dtype.hasobject else value.tobytes())
        elif isinstance(value, int | float):
            digest.update(f"{value!r},".encode())
        elif id(value) not in seen:
            seen[id(value)] = value
            if source and isinstance(value, FunctionType | type) and _is_users(value):
                with suppress(OSError, TypeError):
                    digest.update(inspect.getsource(value).encode())
            waiting += _members(value)
    return digest.hexdigest()


def _is_users(code: FunctionType | type) -> bool:
    """Libraries are left out, since they may be upgraded in the middle of a run."""
    file = getattr(inspect.getmodule(code), "__file__", None) or ""
    library = (code.__module__ or "").partition(".")[0] in ("builtins", "gpverify")
    return not library and (not file or origin(file) != "library")


def _members(value: object) -> list[object]:
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, list | dict):
        return _weights(value.values() if isinstance(value, dict) else value)
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, MethodType):
        return [value.__func__, *_attributes(value.__self__)]
    if isinstance(value, FunctionType):
        return _captured(value)
    if isinstance(value, type):
        owners = filter(_is_users, value.__mro__)
        return [m for owner in owners for m in vars(owner).values() if isinstance(m, FunctionType)]
    if isinstance(value, nn.Module):
        members = [
            *value.parameters(recurse=False),
            *value.buffers(recurse=False),
            *value.children(),
        ]
        return [type(value), *members, *_attributes(value)]
    if callable(value):
        return [type(value), *_attributes(value)]
    return (
        [] if isinstance(value, ModuleType) else _weights(getattr(value, "__dict__", {}).values())
    )


def _weights(values: Iterable[object]) -> list[object]:
    return [
        value
        for value in values
        if isinstance(value, nn.Module | nn.Parameter)
        or (isinstance(value, Tensor) and value.is_leaf and value.requires_grad)
    ]


def _attributes(value: object) -> list[object]:
    members = getattr(value, "__dict__", {})
    public = [m for name, m in members.items() if name[:1] != "_" and name != "training"]
    return [*public, *_weights(m for name, m in members.items() if name[:1] == "_")]


def _captured(function: FunctionType) -> list[object]:
    """Defaults, enclosed variables, and the global tensors, modules and helpers that it reads."""
    steps = list(instructions(function.__code__))
    assigned = {step.argval for step in steps if step.opname in ("STORE_DEREF", "STORE_GLOBAL")}
    captured = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            captured += [] if name in assigned else [cell.cell_contents]
    if not _is_users(function):  # a decorator's wrapper, perhaps
        return [member for member in captured if callable(member)]
    for name in sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - assigned):
        member = function.__globals__.get(name)
        helper = isinstance(member, FunctionType) and member.__globals__ is function.__globals__
        if helper or isinstance(member, nn.Module | Tensor):
            captured.append(member)
    return captured


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of `code` and of the functions that it defines."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)
