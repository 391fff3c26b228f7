"""What one value holds directly. Each member comes with the suffix that names it, such as `.kp`."""

import copyreg
import inspect
import os
import random
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass
from functools import partial
from types import FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import nn

from gpverify.store.fingerprint.content import PLAIN, SEQUENCES, author, is_key, is_table

Members = list[tuple[str, object]]

TORCH_BOOKKEEPING = frozenset(vars(nn.Module()))
# These belong to the process and differ in each, though every scipy distribution holds one.
_PROCESS_STATE = (os.environ, np.random.mtrand._rand, vars(random)["_inst"])


def items_of(value: Any, *, users: bool) -> Members | None:
    """The members of a container or a bound function, or `None` for any other object."""
    if isinstance(value, MethodType):
        return [("", value.__func__), ("", value.__self__)]
    if isinstance(value, partial):
        return [("", value.func), (".args", value.args), (".keywords", value.keywords)]
    if is_table(value):
        items = [(f"[{key!r}]", item) for key, item in value.items() if _is_name(key, users)]
        return sorted(items, key=lambda item: item[0])
    if isinstance(value, SEQUENCES):
        return [(f"[{index}]", item) for index, item in enumerate(list(value))]
    if isinstance(value, np.ndarray):
        return [("", value.tolist())] if value.dtype.hasobject else []
    return [("", value.to_numpy())] if _is_frame(value) else None


def attributes_of(value: Any) -> dict[str, object]:
    """An instance's slots and attributes, with a torch module's weights and children."""
    attributes: dict[str, object] = {}
    for owner in type(value).__mro__:
        slots = (name for name, slot in vars(owner).items() if inspect.ismemberdescriptor(slot))
        attributes |= {n: getattr(value, n, None) for n in slots if not n.startswith("__")}
    attributes |= getattr(value, "__dict__", {})
    if isinstance(value, nn.Module):
        attributes.pop("training", None)
        attributes |= value.named_parameters(recurse=False)
        attributes |= [*value.named_buffers(recurse=False), *value.named_children()]
    return attributes


def closure_of(function: FunctionType) -> dict[str, object]:
    """The enclosed variables of `function` that have been assigned."""
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            variables[name] = cell.cell_contents
    return variables


def defaults_of(function: FunctionType) -> dict[str, object]:
    """The default arguments of `function`."""
    positional = function.__code__.co_varnames[: function.__code__.co_argcount]
    defaults = zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False)
    return dict(defaults) | (function.__kwdefaults__ or {})


def other_members(value: Any, *, users: bool) -> Iterator[tuple[str, object]]:
    """What `value` holds besides its items or attributes, such as a module's hooks."""
    if type(value) in (list, tuple) or (type(value) is dict and set(map(type, value)) <= {str}):
        return  # the rows of a large table are many
    if is_table(value):
        yield from (("", item) for item in value.items() if not _is_name(item[0], users))
        if isinstance(value, defaultdict):
            yield ".default_factory", value.default_factory
    elif isinstance(value, set | frozenset):
        yield from (("", item) for item in sorted((k for k in value if not is_key(k)), key=repr))
    elif isinstance(value, nn.Module):
        for table in ("_forward_pre_hooks", "_forward_hooks"):  # their keys count all hooks made
            yield from ((f".{table}", hook) for hook in vars(value).get(table, {}).values())
    elif isinstance(value, FunctionType):
        yield from ((f".{n}", member) for n, member in vars(value).items() if n != "__wrapped__")
    elif isinstance(value, type) and author(value) == "user":  # the model may call it
        yield from (("", constructor) for constructor in _constructors(value))
    elif _is_frame(value):
        yield from ((f".{n}", getattr(value, n)) for n in ("columns", "index") if hasattr(value, n))
    container = is_table(value) or isinstance(value, (*PLAIN, *SEQUENCES, np.ndarray))
    if container and author(value) == "user":  # of a class that the user derived from it
        yield ".__class__", type(value)
        attributes = getattr(value, "__dict__", {}).items()
        yield from ((f".{name}", member) for name, member in attributes if name[:2] != "__")


def inner_state(value: Any) -> list[object]:
    """What pickle would store of an object that shows no attributes, such as a date."""
    if isinstance(value, type | ModuleType | nn.Module | set | frozenset):
        return []
    if any(value is state for state in _PROCESS_STATE):
        return []
    if isinstance(value, GeneratorType):
        return [value.gi_frame.f_lasti, dict(value.gi_frame.f_locals)] if value.gi_frame else []
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:  # such as a lock or an open file
        return list(getattr(value, "__dict__", {}).values())
    return [] if isinstance(recipe, str) else list(recipe[1:3])  # its arguments and its state


def _constructors(kind: type) -> Iterator[object]:
    """The user's functions that make an instance of `kind`."""
    for base in kind.__mro__:
        init = vars(base).get("__init__")
        if not isinstance(init, FunctionType) or author(base) != "user":
            continue
        if is_dataclass(base) and init.__code__.co_filename == "<string>":  # a generated one
            yield from (f.default_factory for f in fields(base) if f.default_factory is not MISSING)
        else:
            yield init


def _is_name(key: object, users: bool) -> bool:
    """Whether `key` can name its item. A library's other keys are often addresses in memory."""
    return is_key(key) if users else isinstance(key, str)


def _is_frame(value: object) -> bool:
    return hasattr(type(value), "to_numpy") and author(value) == "library"
