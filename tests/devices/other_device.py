"""A second device for machines without one. Its tensors say `meta`, and keep numbers of their own.

It refuses what CUDA refuses: a CPU tensor among an operation's operands, and `numpy()`. It shows
that tensors are moved where they must be, and nothing of how a real GPU computes.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

OTHER, CPU = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
# These take CPU tensors on CUDA too: as the source of a copy, or as indices.
MIXING = {aten.copy_.default, aten.index.Tensor, aten.index_put_.default}


class Elsewhere(torch.Tensor):
    @staticmethod
    def __new__(cls, numbers):
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, numbers.shape, dtype=numbers.dtype, device=OTHER, **layout
        )
        made.numbers = numbers
        return made

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})

    def tolist(self):
        return self.numbers.tolist()


def _dispatch(func, args, kwargs):
    tensors = [item for item in tree_leaves((args, kwargs)) if isinstance(item, torch.Tensor)]
    there = {id(item.numbers): item for item in tensors if isinstance(item, Elsewhere)}
    if there and any(item.is_cpu and item.ndim for item in tensors):
        indexes_the_cpu = func is not aten.copy_.default and args[0].is_cpu if func in MIXING else 1
        if indexes_the_cpu:
            raise RuntimeError(f"{func} expected all tensors to be on the same device")
    target = kwargs.get("device") or (OTHER if there else CPU)
    if kwargs.get("device") == OTHER:
        kwargs = kwargs | {"device": CPU}
    if func is aten.copy_.default:
        target = args[0].device
    args, kwargs = tree_map_only(Elsewhere, lambda item: item.numbers, (args, kwargs))
    result = func(*args, **kwargs)
    if target != OTHER:
        return result
    in_place = func._schema.is_mutable
    return tree_map_only(
        torch.Tensor,
        lambda item: there[id(item)] if in_place and id(item) in there else Elsewhere(item),
        result,
    )


class _Operations(TorchDispatchMode):
    def __init__(self, room):
        super().__init__()
        self.count, self.room = 0, room

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = _dispatch(func, args, kwargs or {})
        self.count += isinstance(result, Elsewhere)
        if isinstance(result, Elsewhere) and self.count > self.room:
            raise RuntimeError("the device has fallen off the bus")
        return result


class _FromPython(TorchFunctionMode):
    """Torch would drop the numbers of a list that goes to `meta` before any operation saw them."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Elsewhere):
            return args[0].numbers.new_tensor(*args[1:], **kwargs).to(OTHER)
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == OTHER:
            return func(*args, **kwargs | {"device": CPU}).to(OTHER)
        if func is torch.Tensor.__setitem__ and isinstance(args[2], int | float):
            args = (*args[:2], torch.full((), args[2], dtype=args[0].dtype, device=args[0].device))
        return func(*args, **kwargs)


@contextmanager
def other_device(room=float("inf")):
    """Makes `OTHER` work for `room` operations. What it yields has their `count`."""
    autocast = torch.autocast  # which knows no `meta`
    on_the_cpu = mock.patch("torch.autocast", lambda kind, **options: autocast("cpu", **options))
    with on_the_cpu, _FromPython(), _Operations(room) as operations:
        yield operations
