"""One value without its members: what kind of thing it is, whose it is, and its bytes."""

import hashlib
import inspect
import io
import pickle
import sys
from array import array
from collections import deque
from collections.abc import Mapping
from ctypes import c_double, c_float
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cache
from pathlib import PurePath
from types import CodeType, ModuleType
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from gpverify.io.problem.local_imports import with_plain_names
from gpverify.simulation.tracebacks import origin
from gpverify.store.fingerprint.digest import instructions

ARRAYS = (Tensor, np.ndarray, np.generic)
REALS = (float, complex, Fraction, Decimal, array, c_double, c_float)
PLAIN = (type(None), int, float, str, bytes, Enum, PurePath, Tensor)  # have no members to walk
SEQUENCES = (list, tuple, deque)
TEXTS = (str, bytes, PurePath)

_file_origin = cache(origin)  # it asks the file system, and is needed for each object


def content(value: Any) -> bytes | None:
    """The bytes that stand for `value`, or `None` for weights that have not been made yet."""
    if type(value) in (float, int):  # by far the most common, so they are tried first
        return f"{value!r},".encode()
    if isinstance(value, Tensor):
        if nn.parameter.is_lazy(value):
            return None
        dense = value.detach().to_dense().cpu().contiguous()
        raw: bytes = dense.reshape(-1).view(torch.uint8).numpy().tobytes()
        return repr(tuple(dense.shape)).encode() + raw
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.shape).encode() + (b"" if value.dtype.hasobject else value.tobytes())
    if isinstance(value, TEXTS):
        return repr(value).encode()
    if value is None or isinstance(value, (*REALS, int, Enum, range, slice, bytearray)):
        return f"{value!r},".encode()
    if is_table(value) or isinstance(value, set | frozenset):
        return repr(sorted(repr(key) for key in list(value) if is_key(key))).encode()
    if isinstance(value, SEQUENCES):
        return f"{len(value)} items".encode()
    named = inspect.isroutine(value) or isinstance(value, type | np.ufunc)
    return str(value.__name__ if named else type(value).__name__).encode()


def kind_of(value: Any) -> str:
    """What tells an array from others of the same `content`; empty for one of plain floats."""
    if isinstance(value, np.ma.MaskedArray):
        return hashlib.sha256(np.ma.getmaskarray(value).tobytes()).hexdigest()[:16]
    return str(value.dtype) if isinstance(value, ARRAYS) and "float" not in str(value.dtype) else ""


class _DataPickler(pickle.Pickler):
    def reducer_override(self, value: object) -> NoReturn:
        raise pickle.PicklingError  # it is called for all but Python's plain data


def plain_data(container: object) -> bytes | None:
    """All of `container` at once, if it holds only Python's numbers, texts and containers."""
    buffer = io.BytesIO()
    try:
        _DataPickler(buffer, protocol=5).dump(container)
    except (pickle.PicklingError, RecursionError):
        return None
    return buffer.getvalue()


def code_digest(code: CodeType) -> str:
    """A digest of the instructions, which unlike the source on disk are what actually runs."""
    digest = hashlib.sha256()
    for step in instructions(code):
        value = "" if isinstance(step.argval, CodeType) else step.argval
        shown = sorted(map(repr, value)) if isinstance(value, frozenset) else value
        digest.update(with_plain_names(f"{step.opname} {shown!r};").encode())
    return digest.hexdigest()[:16]


def text_of(value: str | bytes | PurePath) -> str:
    """The text that `value` spells."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def author(value: object) -> str:
    """Whose module, class or class's instance this is: "user", "python" or "library"."""
    if not isinstance(value, ModuleType):
        name = (value if isinstance(value, type) else type(value)).__module__
        if name != "__main__" and str(name).partition(".")[0] in sys.stdlib_module_names:
            file = getattr(sys.modules.get(name), "__file__", None)
            return "user" if file and _file_origin(file) == "user" else "python"
        value = sys.modules.get(name)
    file = getattr(value, "__dict__", {}).get("__file__")
    if isinstance(value, ModuleType) and value.__name__ in sys.builtin_module_names:
        return "python"
    return "user" if not file or _file_origin(file) == "user" else "library"


def is_table(value: object) -> bool:
    """Whether this is a mapping of data, and no view of the process such as `os.environ`."""
    return isinstance(value, Mapping) and type(value).__module__ not in ("os", "weakref")


def is_key(key: object) -> bool:
    """Whether `key` prints the same in every process."""
    if isinstance(key, tuple):
        return all(map(is_key, key))
    return key is None or isinstance(key, int | float | str | bytes | Enum | np.generic)
