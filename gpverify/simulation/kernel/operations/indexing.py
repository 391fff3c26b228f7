"""Operations that move elements about. torch itself carries them out, on the tensors of values."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpverify.simulation.kernel.graph import Ids
from gpverify.simulation.kernel.tracer import Call, Unsupported
from gpverify.simulation.ode.inspection.torch_calls import map_tensors, tensors_in

_COUNTED = 16  # a longer table is searched by bisection


def _constant(call: Call, arguments: Any) -> Any:
    """`arguments`, none of which may vary, on the CPU."""
    if any(map(call.varies, tensors_in(arguments))):
        raise NotImplementedError
    return map_tensors(Tensor.cpu, arguments)


def rearrange(call: Call, data: Any, *args: Any, **options: Any) -> Ids:
    """An operation whose result holds elements of its first argument, and zeros."""
    ids = map_tensors(lambda part: torch.from_numpy(call.ids(part)), data)
    moved: Tensor = call.func(ids, *_constant(call, args), **_constant(call, options))
    return moved.numpy()


def pad(call: Call, x: Tensor, pad: Any, mode: str = "constant", value: Any = None) -> Ids:
    """As `torch.nn.functional.pad`."""
    filling = float(call.ids(value or 0)) if mode == "constant" else None
    return functional.pad(torch.from_numpy(call.ids(x)).double(), pad, mode, filling).long().numpy()


def _require(call: Call, index: Any, low: int, size: int) -> Ids:
    """`index` from 0 to `size`, with a fault where it is not from `low` to `size`."""
    inside = call.apply("and", call.apply("ge", index, low), call.apply("lt", index, size))
    call.graph.fault(call.apply("not", inside))
    if low < 0:
        index = call.apply(
            "where", call.apply("lt", index, 0), call.apply("add", index, size), index
        )
    return call.apply("where", inside, index, 0)


def _is_mask(item: Any) -> bool:
    return isinstance(item, Tensor) and item.dtype in (torch.bool, torch.uint8)


def _located(call: Call, x: Tensor, index: Any, wrap: bool) -> tuple[list[int], Ids, Ids]:
    """Where `x[index]` lies, for an index in which some integer tensors vary.

    Returns the axes that those tensors index. With these moved last and joined, `x` is a matrix,
    and the other two results give each selected element's row, and the value of its column.
    """
    items = list(index) if isinstance(index, tuple) else [index]
    spans = [0 if i is None or i is ... else i.ndim if _is_mask(i) else 1 for i in items]
    spans = [
        x.ndim - sum(spans) if i is ... else span for i, span in zip(items, spans, strict=True)
    ]
    varying = {sum(spans[:place]): place for place, item in enumerate(items) if call.varies(item)}
    shape, tensors = list(x.shape), {axis: items[place] for axis, place in varying.items()}
    if any(map(_is_mask, tensors.values())):
        raise Unsupported("the model selects by a mask, so a shape varies (use torch.where)")
    # Each such tensor is replaced by one that counts its own elements, on an axis as long.
    for axis, tensor in tensors.items():
        shape[axis] = tensor.numel()
        items[varying[axis]] = torch.arange(tensor.numel(), device="cpu").reshape(tensor.shape)
    fixed = _constant(call, tuple(items))

    def selected(values: Ids) -> Ids:
        return torch.from_numpy(values).expand(shape)[fixed].numpy()

    column = None
    for axis, tensor in tensors.items():
        ids = _require(call, tensor, -x.shape[axis] * wrap, x.shape[axis])
        ids = selected(ids.reshape([-1 if a == axis else 1 for a in range(x.ndim)]))
        if column is not None:
            ids = call.apply("add", call.apply("mul", column, x.shape[axis]), ids)
        column = ids
    if column is None:
        raise NotImplementedError
    others = [1 if axis in tensors else size for axis, size in enumerate(x.shape)]
    return list(tensors), selected(np.arange(math.prod(others)).reshape(others)), column


def _matrix(call: Call, x: Tensor, axes: list[int]) -> Ids:
    moved = x.movedim(axes, list(range(-len(axes), 0)))
    return call.ids(moved).reshape(-1, math.prod(x.shape[axis] for axis in axes))


def get(call: Call, x: Tensor, index: Any, wrap: bool = True) -> Ids:
    """`x[index]`. Negative indices count from the end if `wrap`."""
    if not any(map(call.varies, tensors_in(index))):
        return torch.from_numpy(call.ids(x))[_constant(call, index)].numpy()
    axes, rows, columns = _located(call, x, index, wrap)
    table = _matrix(call, x, axes)
    pairs = zip(rows.ravel().tolist(), columns.ravel().tolist(), strict=True)
    return np.reshape([call.graph.lookup(table[row], column) for row, column in pairs], rows.shape)


def put(call: Call, x: Tensor, index: Any, value: Any, wrap: bool = True) -> Ids:
    """`x` after `x[index] = value`."""
    ids, new = call.ids(x).copy(), call.tracer.cast(value, x.dtype)
    if not any(map(call.varies, tensors_in(index))):
        torch.from_numpy(ids)[_constant(call, index)] = torch.from_numpy(new)
        return ids
    mask, *rest = index if isinstance(index, tuple) else [index]
    if _is_mask(mask) and not any(isinstance(item, Tensor | list) for item in rest):
        part = ids[(slice(None),) * mask.ndim + (*rest,)]
        if new.ndim <= (spare := part.ndim - mask.ndim):
            part[...] = call.apply("where", mask.reshape(*mask.shape, *[1] * spare), new, part)
            return ids
    axes, rows, columns = _located(call, x, index, wrap)
    table, last = _matrix(call, x, axes).copy(), range(-len(axes), 0)
    places = call.graph.constants(np.arange(table.shape[1], dtype=np.float64))
    for row, column, item in np.nditer([rows, columns, new], order="C"):
        table[row] = call.apply("where", call.apply("eq", places, column), item, table[row])
    return np.moveaxis(table.reshape(np.moveaxis(ids, axes, last).shape), last, axes)


def _along(index: Tensor, dim: int) -> tuple[Tensor, ...]:
    """The index that takes `index` along `dim`, and every place along the other axes."""
    places = (torch.arange(size, device="cpu") for size in index.shape)
    grids = list(torch.meshgrid(*places, indexing="ij"))
    grids[dim] = index
    return tuple(grids)


def gather(call: Call, x: Tensor, dim: int, index: Tensor) -> Ids:
    """As `torch.gather`."""
    return get(call, x, _along(index, dim), wrap=False)


def scatter(
    call: Call, x: Tensor, dim: int, index: Tensor, src: Any = None, value: Any = None
) -> Ids:
    """As `torch.scatter`."""
    if isinstance(src, Tensor):
        src = src[tuple(map(slice, index.shape))]
    return put(call, x, _along(index, dim), value if src is None else src, wrap=False)


def one_hot(call: Call, index: Tensor, num_classes: int) -> Ids:
    """As `torch.nn.functional.one_hot`, given the number of classes."""
    if num_classes < 0:
        raise NotImplementedError
    places = call.graph.constants(np.arange(num_classes, dtype=np.float64))
    return call.apply("eq", _require(call, index, 0, num_classes)[..., None], places)


def index_select(x: Tensor, dim: int, index: Tensor) -> Tensor:
    """As `torch.index_select`, which refuses negative indices."""
    index = index.reshape(-1)
    return x[(slice(None),) * (dim % x.ndim) + (index.masked_fill(index < 0, x.shape[dim]),)]


def take_along_dim(x: Tensor, indices: Tensor, dim: int) -> Tensor:
    """As `torch.take_along_dim`."""
    shape = [max(sizes) for sizes in zip(x.shape, indices.shape, strict=True)]
    shape[dim] = -1
    return x.expand(shape).gather(dim, indices.expand(shape) % x.shape[dim])


def embedding(index: Tensor, weight: Tensor, max_norm: float | None = None, **_: Any) -> Tensor:
    """As `torch.nn.functional.embedding`. Its other options concern gradients."""
    if max_norm is not None:
        raise NotImplementedError
    return weight.index_select(0, index.flatten()).reshape(*index.shape, -1)


def searchsorted(
    table: Tensor, x: Tensor, *, out_int32: bool = False, right: bool = False, side: Any = None
) -> Tensor:
    """As `torch.searchsorted`, which puts NaN last."""

    def passes(entries: Tensor, x: Tensor) -> Tensor:
        return ~(entries > x) if right or side == "right" else ~(entries >= x)

    size = table.shape[-1]
    if table.ndim > 1:
        return passes(table[..., None, :], x[..., None]).sum(-1)
    if size <= _COUNTED:
        return passes(table, x[..., None]).sum(-1)
    counts = torch.zeros_like(x, dtype=torch.long)
    while size > 1:
        half = size // 2
        counts = torch.where(passes(table[half - 1 :][counts], x), counts + half, counts)
        size -= half
    return counts + passes(table[counts], x)
