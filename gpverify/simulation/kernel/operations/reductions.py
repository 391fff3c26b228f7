"""Operations along an axis."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpverify.simulation.kernel.graph import Ids
from gpverify.simulation.kernel.tracer import Call, Rule


def _axes(x: Tensor, dim: Any) -> list[int]:
    dims = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    return [axis % x.ndim for axis in dims] if x.ndim else []


def _count(x: Tensor, dim: Any) -> int:
    return math.prod(x.shape[axis] for axis in _axes(x, dim))


def folding(op: str) -> Rule:
    """The rule of a reduction by the primitive `op`."""

    def rule(
        call: Call, x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None
    ) -> Ids:
        axes = _axes(x, dim)
        ids = np.moveaxis(call.tracer.cast(x, dtype or x.dtype), axes, range(-len(axes), 0))
        folded = call.graph.fold(op, ids.reshape(*call.out.shape, -1))
        return call.tracer.exact(folded, call.out.dtype) if op == "mul" else folded

    return rule


def scanning(op: str) -> Rule:
    """The rule of a running sum or product."""

    def rule(call: Call, x: Tensor, dim: int) -> Ids:
        ids = np.moveaxis(call.ids(x), dim, 0).copy()
        for index in range(1, len(ids)):
            ids[index] = call.apply(op, ids[index - 1, ...], ids[index, ...])
        return np.moveaxis(ids, 0, dim)

    return rule


def mean(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    """As `torch.mean`."""
    return x.sum(dim, keepdim) / _count(x, dim)


def variance(
    x: Tensor, dim: Any, unbiased: bool = True, keepdim: bool = False, correction: Any = None
) -> Tensor:
    """As `torch.var`."""
    lost: float = int(unbiased) if correction is None else correction
    return (x - x.mean(dim, True)).square().sum(dim, keepdim) / max(0, _count(x, dim) - lost)


def extreme(
    largest: bool, x: Tensor, dim: Any = None, keepdim: bool = False, other: Any = None
) -> Any:
    """`torch.max` or `torch.min`, in their three forms. The first NaN is the extreme."""
    if isinstance(dim, Tensor) or other is not None:
        return (torch.maximum if largest else torch.minimum)(x, dim if other is None else other)
    best = (torch.amax if largest else torch.amin)(x, () if dim is None else dim, True)
    if dim is None:
        return best.reshape(())
    size = x.shape[dim]
    places = torch.arange(size, device=x.device).reshape(-1, *[1] * (x.ndim - 1 - dim % x.ndim))
    index = places.where((x == best) | x.isnan(), size).amin(dim, keepdim)
    return best if keepdim else best.squeeze(dim), index


def logsumexp(x: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    """As `torch.logsumexp`."""
    top = x.amax(dim, True)
    top = top.masked_fill(top.isinf(), 0)
    result = (x - top).exp().sum(dim, True).log() + top
    return result if keepdim else result.squeeze(dim)


def norm(x: Tensor, ord: Any = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    """A vector norm."""
    x = x.to(dtype or x.dtype)
    if ord in (2, "fro", None):
        return (x * x).sum(dim, keepdim).sqrt()
    if abs(ord) == math.inf:
        return (torch.amax if ord > 0 else torch.amin)(x.abs(), _axes(x, dim), keepdim)
    if ord == 0:
        return (x != 0).sum(dim, keepdim)
    return (x.abs() ** ord).sum(dim, keepdim) ** (1 / ord)


def vector_or_frobenius_norm(
    x: Tensor, ord: Any = None, dim: Any = None, keepdim: bool = False
) -> Any:
    """`torch.linalg.norm`, but for the other norms of matrices."""
    if len(_axes(x, dim)) > 1 and ord not in (None, "fro"):
        raise NotImplementedError
    return norm(x, ord, dim, keepdim)


def difference(x: Tensor, n: int = 1, dim: int = -1) -> Tensor:
    """As `torch.diff`."""
    for _ in range(n):
        x = x.narrow(dim, 1, x.shape[dim] - 1) - x.narrow(dim, 0, x.shape[dim] - 1)
    return x


def sort(
    x: Tensor, dim: int = -1, descending: bool = False, *, stable: bool = True
) -> tuple[Tensor, Tensor]:
    """A stable sort without branches: an element's place is the count of those before it."""
    keys = x.movedim(dim, -1)
    places = torch.arange(keys.shape[-1], device=x.device)
    each, others = keys[..., :, None], keys[..., None, :]
    low, high = (each, others) if descending else (others, each)
    before = (low < high) | (high.isnan() & ~low.isnan())
    tied = (low == high) | (high.isnan() & low.isnan())
    rank = (before | (tied & (places < places[:, None]))).sum(-1)
    order = places.where(rank[..., None, :] == places[:, None], 0).sum(-1)
    return keys.gather(-1, order).movedim(-1, dim), order.movedim(-1, dim)


def median(x: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    """The lower of the middle elements, or the first NaN."""
    middle = x.argsort(dim=dim, stable=True).narrow(dim, (x.shape[dim] - 1) // 2, 1)
    index = x.argmax(dim, True).where(x.isnan().any(dim, True), middle)
    values = x.gather(dim, index)
    return (values, index) if keepdim else (values.squeeze(dim), index.squeeze(dim))
