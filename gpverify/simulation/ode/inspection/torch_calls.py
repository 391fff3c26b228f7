"""What a torch call reads and writes, for the modes that watch a model."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

IN_PLACE_OPERATORS = {
    "__iand__": "and",
    "__ior__": "or",
    "__ixor__": "xor",
    "__setitem__": "setitem",
}

LAYOUT = {
    *("squeeze_", "unsqueeze_", "t_", "transpose_", "detach_", "requires_grad_", "__get__"),
    *("size", "dim", "ndimension", "numel", "nelement", "stride", "__len__", "element_size"),
    *("is_complex", "is_floating_point", "is_contiguous", "get_device", "result_type"),
}
"""Calls that change or read a tensor's layout, and none of its numbers."""


def name_of(func: Callable[..., Any]) -> str:
    """A torch function's name, without the overload that an exported model adds."""
    return str(getattr(func, "__name__", "")).partition(".")[0]


def tensors_in(item: Any) -> Iterator[Tensor]:
    """The tensors among a call's arguments or results."""
    if isinstance(item, Tensor):
        yield item
    elif isinstance(item, list | tuple | dict):
        for part in item.values() if isinstance(item, dict) else item:
            yield from tensors_in(part)
    elif isinstance(item, slice):
        yield from tensors_in((item.start, item.stop, item.step))


def map_tensors(change: Callable[[Tensor], Any], item: Any) -> Any:
    """A call's arguments, with `change` applied to each tensor."""
    if isinstance(item, Tensor):
        return change(item)
    if type(item) is dict:
        return {key: map_tensors(change, part) for key, part in item.items()}
    if type(item) in (list, tuple):
        return type(item)(map_tensors(change, part) for part in item)
    return item


def address(tensor: Tensor) -> int:
    """What a tensor shares with its views."""
    return tensor.untyped_storage().data_ptr()


def written(func: Callable[..., Any], args: Any, kwargs: Mapping[str, Any]) -> list[Tensor]:
    """The tensors that a torch call writes into."""
    name = name_of(func)
    underscore = name.endswith("_") and not name.endswith("__") and name not in LAYOUT
    if underscore or name in IN_PLACE_OPERATORS or name == "__set__" or kwargs.get("inplace"):
        return list(tensors_in(args[:1]))
    return list(tensors_in(kwargs.get("out")))


class WriteWatch(TorchFunctionMode):
    """Keeps each tensor that is written into under it."""

    def __init__(self) -> None:
        super().__init__()
        self._targets: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self._targets += written(func, args, kwargs or {})
        return func(*args, **(kwargs or {}))

    def saw_any(self) -> bool:
        """Whether anything was written into."""
        return bool(self._targets)

    def saw(self, tensor: Tensor) -> bool:
        """Whether `tensor`, or a view of it, was written into."""
        return any(_shares(target, tensor) for target in self._targets)


def _shares(a: Tensor, b: Tensor) -> bool:
    try:
        return a.numel() > 0 and address(a) == address(b)
    except (NotImplementedError, RuntimeError):  # sparse tensors and those of torch.func have none
        return a is b
