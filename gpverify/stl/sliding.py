"""Sliding-window folds along axis 0, in linear work and logarithmically many tensor operations."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Parts = Sequence[Tensor]
Rows = NDArray[np.int64]
Join = Callable[[Parts, Parts, Sequence[Tensor | None]], Parts]
"""An associative operation on an earlier and a later stretch, and where to put the result."""

_LARGE, _BLOCK = 2**17, 16  # values, and rows


def sliding_extreme(values: Tensor, width: int, *, least: bool) -> Tensor:
    """The minimum or maximum of each `width` rows: `(n, batch)` to `(n - width + 1, batch)`."""
    if width == len(values) > 1:
        return whole_extreme(values, least=least)
    return _slide([values], width, _extreme_join(least))[0]


def sliding_until(left: Tensor, right: Tensor, width: int, *, past: bool) -> Tensor:
    """`left until right` within each `width` rows, or `since` if `past`. Shapes as above."""
    return _slide([left, right], width, _until_join(past))[1]


def range_extreme(values: Tensor, low: Rows, high: Rows, *, least: bool) -> Tensor:
    """The minimum or maximum of rows `low` to `high`, both `(m,)`: `(n, batch)` to `(m, batch)`."""
    if len(low) == 1 and low[0] <= high[0]:
        return whole_extreme(values[low[0] : high[0] + 1], least=least)
    return _ranges([values], low, high, _extreme_join(least), torch.inf if least else -torch.inf)


def range_until(left: Tensor, right: Tensor, low: Rows, high: Rows, *, past: bool) -> Tensor:
    """`left until right` within rows `low` to `high`, or `since` if `past`. Shapes as above."""
    return _ranges([left, right], low, high, _until_join(past), -torch.inf)


def _ranges(parts: Parts, low: Rows, high: Rows, join: Join, empty: float) -> Tensor:
    """The last part of each range's fold, from two overlapping stretches of 2^k rows."""
    result = parts[-1].new_full((len(low), parts[-1].shape[1]), empty)
    fresh, widths, size = [None] * len(parts), high - low + 1, 1
    parts = [part[: max(high.max(), 0) + 1] for part in parts]  # row i stands for `size` rows
    while size <= widths.max():
        due = np.flatnonzero((size <= widths) & (widths < 2 * size))
        if len(due):
            starts = (torch.from_numpy(low[due]), torch.from_numpy(high[due] + 1 - size))
            first, second = ([part[start] for part in parts] for start in starts)
            result[torch.from_numpy(due)] = join(first, second, fresh)[-1]
        parts = join([part[:-size] for part in parts], [part[size:] for part in parts], fresh)
        size *= 2
    return result


def _extreme_join(least: bool) -> Join:
    pick = torch.minimum if least else torch.maximum
    return lambda earlier, later, out: [pick(earlier[0], later[0], out=out[0])]


def _until_join(past: bool) -> Join:
    # A stretch is summed up by whether `left` holds all through it, and by its own verdict.
    def join(earlier: Parts, later: Parts, out: Sequence[Tensor | None]) -> Parts:
        near, far = (later, earlier) if past else (earlier, later)
        reached = torch.minimum(near[0], far[1], out=out[1])
        verdict = torch.maximum(reached, near[1], out=out[1])
        return [torch.minimum(near[0], far[0], out=out[0]), verdict]

    return join


def whole_extreme(values: Tensor, *, least: bool) -> Tensor:
    """The minimum or maximum of all rows: `(n, batch)` to `(1, batch)`."""
    reduce = torch.amin if least else torch.amax
    # torch walks down whole columns; a few rows at a time keeps to the cache and is twice as fast.
    if values.numel() > _LARGE and (whole := len(values) // _BLOCK * _BLOCK):
        blocks = reduce(values[:whole].unflatten(0, (-1, _BLOCK)), 1)
        values = torch.cat([blocks, values[whole:]])
    return reduce(values, 0, keepdim=True)


def _slide(parts: Parts, width: int, join: Join) -> Parts:
    """Join neighbours in pairs, slide half the width over the pairs, then add the odd ends."""
    length = len(parts[0])
    count = length - width + 1
    fresh = [None] * len(parts)

    def rows(source: Parts, start: int, number: int, stride: int = 2) -> Parts:
        return [part[start::stride][:number] for part in source]

    if width == 1:
        return parts
    if width == 2:
        return join(rows(parts, 0, count, 1), rows(parts, 1, count, 1), fresh)
    pairs = join(rows(parts, 0, length // 2), rows(parts, 1, length // 2), fresh)
    half = (width - 1) // 2
    inner = _slide(pairs, half, join)  # row i covers 2 * half samples from sample 2 * i
    evens, odds = (count + 1) // 2, count // 2

    # Autograd cannot follow `out=`; without it, results go straight to their interleaved rows.
    in_place = not inner[0].requires_grad and not inner[-1].requires_grad
    result = [part.new_empty((count, part.shape[1])) for part in parts]
    even_out, odd_out = (rows(result, start, count) if in_place else fresh for start in (0, 1))
    tail = rows(pairs, half, evens, 1) if width % 2 == 0 else rows(parts, width - 1, evens)
    even = join(rows(inner, 0, evens, 1), tail, even_out)
    body = rows(inner, 1, odds, 1)
    if width % 2 == 0:
        body = join(body, rows(parts, width, odds), fresh)
    odd = join(rows(parts, 1, odds), body, odd_out)
    if not in_place:
        for whole, even_rows, odd_rows in zip(result, even, odd, strict=True):
            whole[0::2], whole[1::2] = even_rows, odd_rows
    return result
