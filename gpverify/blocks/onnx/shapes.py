"""Operators that move elements about. Axis 0 of each tensor is the points, which ONNX does not see.

An argument is named as in the ONNX standard, or is given by its position.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

Ints = Sequence[int]


def dim(x: Tensor, axis: int) -> int:
    """The axis of `x` that ONNX calls `axis`."""
    return axis + 1 if axis >= 0 else axis + x.ndim


def aligned(*tensors: Tensor) -> list[Tensor]:
    """With axes of 1 put in after the points, so that they broadcast as ONNX's tensors do."""
    rank = max(x.ndim for x in tensors)
    return [x if x.ndim == rank else x[(slice(None), *[None] * (rank - x.ndim))] for x in tensors]


def shared(constant: Tensor) -> Tensor:
    """A tensor that is the same for all points, such as a layer's weights, without their axis."""
    if constant.shape[0] != 1:
        raise NotImplementedError("weights that depend on the network's input")
    return constant[0]


def _same_points(*tensors: Tensor) -> list[Tensor]:
    (points,) = torch.broadcast_shapes(*(x.shape[:1] for x in tensors))
    return [x.expand(points, *x.shape[1:]) for x in tensors]


def reshape(x: Tensor, *, shape: Ints, allowzero: int = 0) -> Tensor:
    sizes = [x.shape[i + 1] if n == 0 and not allowzero else n for i, n in enumerate(shape)]
    return x.reshape(x.shape[0], *sizes)


def flatten(x: Tensor, *, axis: int = 1) -> Tensor:
    cut = dim(x, axis)
    return x.reshape(x.shape[0], math.prod(x.shape[1:cut]), math.prod(x.shape[cut:]))


def squeeze(x: Tensor, *, axes: Ints = ()) -> Tensor:
    return x.squeeze([dim(x, axis) for axis in axes or range(x.ndim - 1)])


def unsqueeze(x: Tensor, *, axes: Ints | int) -> Tensor:
    axes = [axes] if isinstance(axes, int) else axes
    for axis in sorted(axis % (x.ndim - 1 + len(axes)) for axis in axes):
        x = x.unsqueeze(axis + 1)
    return x


def transpose(x: Tensor, *, perm: Ints = ()) -> Tensor:
    return x.permute(0, *(axis + 1 for axis in perm or reversed(range(x.ndim - 1))))


def concat(*tensors: Tensor, axis: int = 1) -> Tensor:
    return torch.cat(_same_points(*tensors), dim(tensors[0], axis))


def split(
    x: Tensor, *, results: int, split: Ints = (), axis: int = 0, num_outputs: int = 0
) -> tuple[Tensor, ...]:
    along = dim(x, axis)
    return tuple(x.split(list(split) or math.ceil(x.shape[along] / results), along))


def slice_(x: Tensor, *, starts: Ints, ends: Ints, axes: Ints = (), steps: Ints = ()) -> Tensor:
    count = len(starts)
    limits = zip(axes or range(count), starts, ends, steps or [1] * count, strict=True)
    for axis, start, end, step in limits:
        along = dim(x, axis)
        size = x.shape[along]
        if step < 0:  # torch's slices only go forwards
            start, end, _ = slice(max(start, -size), end, step).indices(size)
            x, start, end, step = x.flip(along), size - 1 - start, size - 1 - end, -step
        x = x[(*[slice(None)] * along, slice(*slice(start, end, step).indices(size)))]
    return x


def expand(x: Tensor, *, shape: Ints) -> Tensor:
    sizes = torch.broadcast_shapes(x.shape[1:], tuple(shape))
    return x[(slice(None), *[None] * (len(sizes) + 1 - x.ndim))].expand(-1, *sizes)


def gather(x: Tensor, indices: Tensor, *, axis: int = 0) -> Tensor:
    along = dim(x, axis)
    if indices.shape[0] == 1:
        index: list[slice | Tensor] = [slice(None)] * along
        return x[(*index, indices[0])]
    moved = x.movedim(along, 1)
    if x.shape[0] == 1:
        picked = moved[0][indices]
    else:
        points = torch.arange(x.shape[0], device=x.device)
        picked = moved[aligned(points, indices)[0], indices]
    count = indices.ndim - 1
    return picked.movedim(tuple(range(1, 1 + count)), tuple(range(along, along + count)))


def gather_elements(x: Tensor, indices: Tensor, *, axis: int = 0) -> Tensor:
    x, indices = _same_points(x, indices.long())
    return x.gather(dim(x, axis), indices % x.shape[dim(x, axis)])


def one_hot(indices: Tensor, values: Tensor, *, depth: float | Ints, axis: int = -1) -> Tensor:
    count = int(depth[0] if isinstance(depth, Sequence) else depth)
    places, index = torch.arange(count, device=indices.device), indices.long()[..., None]
    off, on = shared(values)
    result = torch.where((index == places) | (index == places - count), on, off)
    return result.movedim(-1, dim(result, axis))


def pad(
    x: Tensor,
    *,
    pads: Ints,
    axes: Ints = (),
    mode: str = "constant",
    value: float = 0.0,
    constant_value: float | Sequence[float] = 0.0,
) -> Tensor:
    if mode != "constant":
        raise NotImplementedError(f'the mode "{mode}"')
    widths, half = [(0, 0)] * x.ndim, len(pads) // 2
    for axis, before, after in zip(axes or range(half), pads[:half], pads[half:], strict=True):
        widths[dim(x, axis)] = before, after
    filling = constant_value[0] if isinstance(constant_value, Sequence) else constant_value
    return functional.pad(x, [n for pair in widths[::-1] for n in pair], value=value or filling)


def shape_of(x: Tensor, *, start: int = 0, end: int | None = None) -> Tensor:
    return torch.tensor([x.shape[1:][start:end]], dtype=torch.long, device=x.device)
