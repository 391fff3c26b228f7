"""Record the native calls that a compiled kernel makes, to repeat them without Python.

Inductor wraps its loops in a Python function that allocates buffers and calls them. Run once with
recorders in their place, it leaves a list of functions and addresses: a CUDA graph, for a CPU.
"""

import ctypes
import weakref
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib.resources import files
from types import BuiltinFunctionType, FunctionType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from gpverify.simulation.kernel.compiling import Compiled, build_library

_WIDTHS = (8, 32, 128, 512)  # the numbers of arguments that native.cpp can pass
_PRODUCTS = ("mm", "bmm")
# Names in a wrapper that do no work on values.
_PASSIVE = {"clear", "torch", "empty_strided_cpu", "reinterpret_tensor", "extern_kernels"}
_PASSIVE |= {name for name, value in vars(torch).items() if isinstance(value, torch.dtype)}
_UNWRAP = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class NotRecordable(Exception):
    """The kernel does work that only Python can repeat."""


class Tape:
    """Calls of native functions, and the tensors that they use."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self._words: list[int] = []

    def record(self, kernel: Compiled, *arguments: Tensor) -> Sequence[Tensor]:
        """Add what `kernel` does. Its results are filled whenever the tape is played."""
        if kernel.wrapper is None:
            return kernel.results(arguments)
        function, recorders = kernel.wrapper.__func__, {}
        for name in set(function.__code__.co_names) - _PASSIVE - set(_PRODUCTS):
            loop = function.__globals__.get(name)
            if not isinstance(loop, BuiltinFunctionType) or loop.__name__ != "kernel":
                raise NotRecordable(f"it uses {name}")
            recorders[name] = partial(self._call, _library(vars(loop.__self__)["__file__"]).kernel)
        products = SimpleNamespace(**{name: partial(self._multiply, name) for name in _PRODUCTS})
        names = function.__globals__ | recorders | {"extern_kernels": products}
        recording: Callable[..., Any] = FunctionType(function.__code__, names)
        return kernel.results(arguments, partial(recording, kernel.wrapper.__self__))

    def copy(self, place: Tensor, value: Tensor) -> None:
        """Add the copying of `value`, with one or two axes, to the contiguous `place`."""
        source, item = torch.atleast_2d(value), place.element_size()
        (rows, columns), (pitch, step) = source.shape, source.stride()
        if source.is_contiguous():
            rows, columns = 1, rows * columns
        sizes = (columns * item, columns * item, pitch * item, item, step * item)
        self._call(player().copy_rows, place, source, rows, *sizes)

    def address(self) -> int:
        """Where native.cpp finds the calls so far, for as long as this tape lives."""
        self.tensors.append(torch.tensor([*self._words, 0], dtype=torch.int64, device="cpu"))
        return self.tensors[-1].data_ptr()

    def _multiply(self, name: str, left: Tensor, right: Tensor, *, out: Tensor) -> None:
        self.tensors += [out, left, right]
        product = _library(torch._C.__file__)[f"aoti_torch_cpu_{name}_out"]
        self._call(player().multiply, _address(product), *map(self._handle, (out, left, right)))

    def _handle(self, tensor: Tensor) -> int:
        """`tensor` as torch's C interface takes it, for as long as this tape lives."""
        handle = int(_UNWRAP(torch._C._aoti.unsafe_alloc_void_ptr_from_tensor(tensor), None))
        delete = _library(torch._C.__file__).aoti_torch_delete_tensor_object
        # Not at exit, when a daemon thread may still be simulating.
        weakref.finalize(self, delete, ctypes.c_void_p(handle)).atexit = False
        return handle

    def _call(self, function: Any, *arguments: object) -> None:
        """Add a call of a `ctypes` function on integers, and on the data of tensors."""
        width = next((width for width in _WIDTHS if width >= len(arguments)), None)
        if width is None:
            raise NotRecordable(f"a loop takes {len(arguments)} arguments")
        self._words += [width, _address(function)]
        for argument in (*arguments, *[0] * (width - len(arguments))):
            if isinstance(argument, Tensor):
                self.tensors.append(argument)
                argument = argument.data_ptr()
            if not isinstance(argument, int):
                raise NotRecordable(f"a loop takes a {type(argument).__name__}")
            self._words.append(argument)


@cache
def player() -> Any:
    """native.cpp, built."""
    return build_library(files(__package__).joinpath("native.cpp").read_text(encoding="utf-8"))


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@cache
def _library(path: str) -> ctypes.CDLL:
    return ctypes.CDLL(path)
