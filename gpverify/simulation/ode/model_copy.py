"""Run the user's module in our precision, on our device and in eval mode, without touching it."""

import copy
from collections import OrderedDict, deque
from collections.abc import Callable
from operator import attrgetter
from types import MethodType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from gpverify.simulation.ode.inspection.torch_calls import map_tensors, written

Module = TypeVar("Module", bound=nn.Module)


def cast_copy(module: Module, dtype: torch.dtype, device: torch.device) -> Module:
    """A copy of `module` in eval mode, whose tensors are on `device` and floats are `dtype`.

    Unlike a deep copy, it passes gradients back to the original's tensors, and shares any
    attribute that is not a module, a tensor or a plain container.
    """
    copies: dict[int, Any] = {}

    def convert(tensor: Tensor) -> Tensor:
        return _converted(tensor, dtype, device).clone()

    def visit(item: Any) -> Any:
        if id(item) in copies:
            return copies[id(item)]
        made: Any = item
        if isinstance(item, Tensor):
            made = convert(item)
        elif isinstance(item, torch.jit.ScriptModule):  # its attributes live outside Python
            made = copy.deepcopy(item).eval()
            for name, tensor in (*item.named_parameters(), *item.named_buffers()):
                owner, _, leaf = name.rpartition(".")
                setattr(attrgetter(owner)(made) if owner else made, leaf, convert(tensor))
        elif isinstance(item, nn.Module) and "_orig_mod" in item._modules:  # by torch.compile
            made = visit(item._modules["_orig_mod"])
        elif isinstance(item, nn.Module):
            made = copies[id(item)] = object.__new__(type(item))
            vars(made).update({key: visit(value) for key, value in vars(item).items()})
            vars(made).update(training=False, _compiled_call_impl=None)
        elif isinstance(item, MethodType) and isinstance(item.__self__, nn.Module):
            made = MethodType(item.__func__, visit(item.__self__))
        elif type(item) in (dict, OrderedDict):
            made = copies[id(item)] = type(item)()
            made.update({key: visit(value) for key, value in item.items()})
        elif type(item) in (list, tuple, set):
            made = type(item)(map(visit, item))
        elif type(item) is deque:
            made = deque(map(visit, item), item.maxlen)
        copies[id(item)] = made
        return made

    return cast(Module, visit(module))


def _converted(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Moved first and cast then, since Apple's MPS has no float64."""
    return tensor.to(device).to(dtype if tensor.is_floating_point() else tensor.dtype)


class Coercion(TorchFunctionMode):
    """Converts the arguments of each torch call, for tensors that a copy cannot reach.

    Those are globals, closures and tensors made on the spot. It slows every call.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__()
        self._dtype, self._device = dtype, device

    def _convert(self, tensor: Tensor) -> Tensor:
        return _converted(tensor, self._dtype, self._device)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        # A write must reach the tensor itself, and an attribute must be the tensor's own.
        kept = int(bool(written(func, args, {})) or getattr(func, "__name__", "") == "__get__")
        rest, kwargs = map_tensors(self._convert, (args[kept:], kwargs or {}))
        return func(*args[:kept], *rest, **kwargs)
