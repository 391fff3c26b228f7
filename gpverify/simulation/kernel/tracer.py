"""Follow a method's torch calls, and note for each element of each tensor how it is computed.

The method runs on real tensors, so torch itself settles shapes, types and what aliases what. Values
are kept by storage, which makes every view and every write through a view right without a rule.
A call whose arguments are all constants just runs, and its result is a constant.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from torch import Tensor
from torch.overrides import TorchFunctionMode

from gpverify.simulation.kernel.graph import Graph, Ids
from gpverify.simulation.ode.inspection.torch_calls import (
    IN_PLACE_OPERATORS,
    LAYOUT,
    address,
    map_tensors,
    name_of,
    tensors_in,
    written,
)

Rule = Callable[..., Any]
"""Takes a `Call` and the call's arguments. Returns values, tensors, or a tuple of them."""

_LIKE = {"zeros_like", "ones_like", "empty_like", "full_like", "type_as", "to"}
_FIRST = (
    "condition",
    "sorted_sequence",
    "input",
    "tensors",
    "A",
)  # by the name that torch gives it
_UNSET = {"empty", "empty_like", "empty_strided", "new_empty"}
_AS_NUMBER = {"__bool__", "item", "tolist", "__float__", "__int__", "__index__", "tensor"}


class Unsupported(BaseException):
    """The kernel cannot take the model. The message says why, in one line.

    It is no `Exception`, so that a model's own `except Exception` cannot hide it.

    Attributes:
        compilable: `torch.compile` may well take it.
    """

    def __init__(self, reason: str, *, compilable: bool = False) -> None:
        super().__init__(reason)
        self.compilable = compilable


class Tracer(TorchFunctionMode):
    """Builds `graph` from the torch calls made under it, by the `rules` for their names."""

    def __init__(self, graph: Graph, dtype: torch.dtype, rules: Mapping[str, Rule]) -> None:
        super().__init__()
        self.graph, self._dtype, self._rules = graph, dtype, rules
        self._values: dict[int, Ids] = {}
        self._constants: dict[Any, tuple[NDArray[np.float64], Ids, Tensor]] = {}
        # Holding the tensors keeps their addresses from being used again.
        self._made: dict[int, Tensor] = {}
        self._whole = 2 / torch.finfo(dtype).eps  # integers are held as floats, exactly up to here

    def varies(self, item: Any) -> bool:
        """Whether `item` is a tensor that depends on the time, a state or a parameter."""
        return isinstance(item, Tensor) and item.numel() > 0 and address(item) in self._values

    def ids(self, item: Any) -> Ids:
        """The values of a tensor or a number, in its shape."""
        if isinstance(item, np.ndarray):
            return item
        if self.varies(item):
            return self._view(item).copy()
        if not isinstance(item, Tensor):
            return np.array(self.graph.literal(item))
        numbers = self.numbers(item)
        if not numbers.size:
            return np.zeros(numbers.shape, np.int64)
        key = (address(item), item.storage_offset(), item.shape, item.stride())
        if key not in self._constants or self._constants[key][0].tobytes() != numbers.tobytes():
            self._constants[key] = numbers, self.graph.constants(numbers), item
        return self._constants[key][1]

    def numbers(self, constant: Tensor) -> NDArray[np.float64]:
        """A copy of a constant's numbers."""
        if constant.is_complex():
            raise Unsupported("the kernel has no complex numbers")
        return constant.detach().to("cpu", copy=True).double().numpy()

    def bind(self, tensor: Tensor, ids: Ids) -> Tensor:
        """Note that `tensor` now holds `ids`."""
        if tensor.numel():
            self._made.setdefault(address(tensor), tensor)
            if not self.varies(tensor):
                size = tensor.untyped_storage().nbytes() // tensor.element_size()
                self._values[address(tensor)] = np.zeros(size, np.int64)
            self._view(tensor)[...] = ids
        return tensor

    def apply(self, op: str, *operands: Any) -> Ids:
        """The primitive `op` of tensors, numbers or values."""
        return self.graph.apply(op, *map(self.ids, operands))

    def cast(self, item: Any, dtype: torch.dtype) -> Ids:
        """The values of `item` once it is converted to `dtype`."""
        ids = self.ids(item)
        fractional = (
            item.is_floating_point() if isinstance(item, Tensor) else isinstance(item, float)
        )
        if dtype.is_floating_point or dtype == torch.bool:
            return ids
        if fractional:  # NaN, and what is too large, becomes the least integer, as it does on x86
            fits = self.apply("lt", self.apply("abs", ids), 2.0 ** (8 * dtype.itemsize - 1))
            whole = self.apply("add", self.apply("trunc", ids), 0)  # an integer has no -0
            ids = self.apply("where", fits, whole, torch.iinfo(dtype).min)
        return self.exact(ids, dtype) if dtype.itemsize < 8 else ids

    def exact(self, ids: Ids, dtype: torch.dtype, *operands: Any) -> Ids:
        """`ids`, with a fault where an integer overflows `dtype` or the kernel's floats.

        An operand that is already beyond the floats stands for NaN, and makes no fault.
        """
        if not dtype.is_floating_point and dtype != torch.bool:
            limits = torch.iinfo(dtype)
            low = self.apply("lt", ids, max(limits.min, 1 - self._whole))
            wrong = self.apply("or", low, self.apply("gt", ids, min(limits.max, self._whole - 1)))
            for operand in filter(self.varies, operands):
                wrong = self.apply("and", wrong, self.apply("gt", operand, -self._whole))
            self.graph.fault(wrong)
        return ids

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, name_of(func)
        if name in LAYOUT:
            return func(*args, **kwargs)
        if not args and (first := next((k for k in _FIRST if k in kwargs), None)):
            args, kwargs = (kwargs[first],), {k: v for k, v in kwargs.items() if k != first}
        given, targets = list(tensors_in((args, kwargs))), written(func, args, kwargs)
        if any(target.numel() and address(target) not in self._made for target in targets):
            raise Unsupported("the model writes into a tensor that it keeps (make a new one)")
        read = given
        if name in _LIKE or name.startswith("new_"):  # one argument gives a shape or a type alone
            read = given[:1] if name in ("to", "type_as") else given[1:]
        varies = any(map(self.varies, read))
        if varies:
            self._refuse_escapes(name, kwargs)
            for target in targets:
                self._promote(target)
        result = func(*args, **kwargs)
        if name in _UNSET:  # what happened to be in memory would differ between two traces
            result.zero_()
        sources = set(map(address, given))
        new = [tensor for tensor in tensors_in(result) if address(tensor) not in sources]
        self._made |= {address(tensor): tensor for tensor in new}
        if varies and (targets or new):
            self._record(func, name, args, kwargs, targets[0] if targets else result)
        elif varies and not self._is_view(name, args, result):
            result = map_tensors(Tensor.clone, result)
            self._record(func, name, args, kwargs, result)
        return result

    def _is_view(self, name: str, args: Any, result: Any) -> bool:
        views = list(tensors_in(result))
        if name == "__getitem__" and any(map(self.varies, tensors_in(args[1]))):
            return False  # torch reads an index with no dimensions as a number
        if name in ("select", "narrow") and any(map(self.varies, args[1:])):
            return False
        return bool(views) and (name != "view" or views[0].dtype == args[0].dtype)

    def _refuse_escapes(self, name: str, kwargs: Mapping[str, Any]) -> None:
        if name in _AS_NUMBER:
            raise Unsupported(
                "the model branches on a tensor's value or reads it as a number (use torch.where)"
            )
        if name in ("numpy", "__array__"):
            raise Unsupported("the model calls NumPy (use torch's functions)")
        if kwargs.get("out") is not None:
            raise Unsupported(f'the kernel lacks "{name}" with out=', compilable=True)

    def _promote(self, tensor: Tensor) -> None:
        """Let a constant that is about to be written into hold values."""
        if tensor.numel() and not self.varies(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = self.numbers(tensor.as_strided((size,), (1,), 0))
            self._values[address(tensor)] = self.graph.constants(whole)

    def _record(
        self, func: Callable[..., Any], name: str, args: Any, kwargs: Any, out: Any
    ) -> None:
        key = IN_PLACE_OPERATORS.get(name) or name.strip("_").removeprefix("special_")
        if func is Tensor.where:
            key = "where_method"
        if key not in self._rules:
            raise Unsupported(f'the kernel lacks the operation "{key}"', compilable=True)
        aliases = {"axis": "dim", "keepdims": "keepdim"}
        options = {aliases.get(k, k): v for k, v in kwargs.items() if k not in ("inplace", "out")}
        outs = list(tensors_in(out))
        kinds = {tensor.dtype for tensor in tensors_in((args, outs)) if tensor.is_floating_point()}
        if kinds == {torch.float32}:  # torch rounds a plain number to the tensors' precision
            with np.errstate(over="ignore"):
                args = [float(np.float32(a)) if isinstance(a, float) else a for a in args]
        try:
            outputs = self._rules[key](Call(self, func, outs), *args, **options)
        except (TypeError, NotImplementedError) as error:
            reason = f'the kernel lacks "{key}" with these arguments'
            raise Unsupported(reason, compilable=True) from error
        parts = outputs if isinstance(outputs, tuple) else (outputs,)
        for tensor, ids in zip(outs, [self.ids(part) for part in parts], strict=True):
            self.bind(tensor, self._stored(ids, tensor.dtype))

    def _stored(self, ids: Ids, dtype: torch.dtype) -> Ids:
        """`ids`, as a tensor of `dtype` would hold them."""
        if dtype == torch.bool:
            return self.graph.convert(ids, "m")
        if dtype.is_complex or (dtype.is_floating_point and dtype.itemsize < 4):
            raise Unsupported(f"the kernel has no {dtype}", compilable=True)
        ids = self.graph.convert(ids, "v")
        return self.apply("float32", ids) if dtype == torch.float32 != self._dtype else ids

    def _view(self, tensor: Tensor) -> Ids:
        values = self._values[address(tensor)][tensor.storage_offset() :]
        return as_strided(values, tensor.shape, [values.itemsize * s for s in tensor.stride()])


class Call:
    """What a rule knows of the call that it stands for, besides the arguments.

    Attributes:
        out: The first tensor that the call returned or wrote into.
    """

    def __init__(self, tracer: Tracer, func: Callable[..., Any], outs: list[Tensor]) -> None:
        self.tracer, self.graph, self.func = tracer, tracer.graph, func
        self.out = outs[0] if outs else torch.empty(0, device="cpu")
        self.apply, self.ids, self.varies = tracer.apply, tracer.ids, tracer.varies


def composed(function: Callable[..., Any]) -> Rule:
    """The rule of an operation that `function` carries out by other torch operations."""

    def rule(call: Call, *args: Any, **options: Any) -> Any:
        with call.tracer:
            return function(*args, **options)

    return rule
