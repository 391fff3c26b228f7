"""The largest box of true cells in an array.

A box is `(d, 2)`: its first and last cell along each axis. Its size is the product over the axes
of its cells' summed weights. The largest rectangle in a plane is found exactly. With more axes,
each pair in turn is given its best rectangle, until no pair gains.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from gpverify.numerics import Flags, Floats, Integers

_POOLED = 2**17  # cells on which several starts are tried, at a few milliseconds each
_PLANE = 2**18  # cells in a plane that is searched whole
_STARTS = 6
_ROUNDS = 4


def largest_box(
    safe: Flags, weights: Sequence[Floats], required: Mapping[int, int]
) -> Integers | None:
    """A box of `safe` cells that holds the `required` cell of each such axis, if there is one."""
    if safe.ndim == 1:
        box = largest_box(safe[:, None], [weights[0], np.ones(1)], required)
        return None if box is None else box[:1]
    factors = [1] * safe.ndim
    while (
        math.prod(sides := [-(-n // f) for n, f in zip(safe.shape, factors, strict=True)]) > _POOLED
    ):
        axis = int(np.argmax(sides))
        factors[axis] += 1 + factors[axis] // 8
    pooled, sums = safe, list(weights)
    for axis, factor in enumerate(factors):
        if factor > 1:  # a pooled cell is safe if all of its cells are
            starts = np.arange(0, safe.shape[axis], factor)
            pooled = np.logical_and.reduceat(pooled, starts, axis)
            sums[axis] = np.add.reduceat(sums[axis], starts)
    box = _best_of_starts(pooled, sums, {axis: c // factors[axis] for axis, c in required.items()})
    if pooled is safe:
        return box
    if box is None:
        return _best_of_starts(safe, weights, required, starts=1)
    box = box * np.array(factors)[:, None] + np.outer(np.array(factors) - 1, [0, 1])
    return _improved(safe, weights, required, np.minimum(box, np.array(safe.shape)[:, None] - 1))


def _best_of_starts(
    safe: Flags, weights: Sequence[Floats], required: Mapping[int, int], starts: int = _STARTS
) -> Integers | None:
    """Each start lies outside the boxes so far, so that separate regions each get their turn."""
    through = tuple(
        slice(required[axis], required[axis] + 1) if axis in required else slice(None)
        for axis in range(safe.ndim)
    )
    untried, generator, boxes = np.zeros_like(safe), np.random.default_rng(0), []
    untried[through] = safe[through]
    for _ in range(1 if safe.ndim == 2 and safe.size <= _PLANE else starts):
        if not len(left := np.flatnonzero(untried)):
            break
        cell = np.array(np.unravel_index(generator.choice(left), safe.shape))
        boxes.append(_improved(safe, weights, required, np.stack([cell, cell], 1)))
        untried[_slices(boxes[-1])] = False
    return max(boxes, key=lambda box: _log_size(box, weights), default=None)


def _improved(
    safe: Flags, weights: Sequence[Floats], required: Mapping[int, int], box: Integers
) -> Integers:
    box = _grown(safe, box)
    for _ in range(_ROUNDS):
        before = _log_size(box, weights)
        for pair in itertools.combinations(range(safe.ndim), 2):
            if safe.shape[pair[0]] * safe.shape[pair[1]] > _PLANE:
                continue
            slab = tuple(slice(None) if a in pair else span for a, span in enumerate(_slices(box)))
            plane = np.asarray(safe[slab].all(tuple(set(range(safe.ndim)) - set(pair))))
            box[list(pair)] = _largest_rectangle(
                plane, [weights[axis] for axis in pair], [required.get(axis) for axis in pair]
            )
        if safe.ndim == 2 or _log_size(box, weights) < before + 1e-3:
            break
    return _grown(safe, box)


def _grown(safe: Flags, box: Integers) -> Integers:
    """`box` with its faces moved out by turns, in ever smaller steps, until none can move."""
    box = box.copy()
    steps = np.repeat(np.maximum(1, np.array(safe.shape) // 16)[:, None], 2, 1)
    while steps.any():
        for axis, side in np.argwhere(steps):
            face, sign = box[axis, side], 2 * side - 1
            moved = min(max(face + sign * steps[axis, side], 0), safe.shape[axis] - 1)
            slab = box.copy()
            slab[axis] = sorted([face + sign, moved])
            if moved != face and safe[_slices(slab)].all():
                box[axis, side] = moved
            else:
                steps[axis, side] //= 2
    return box


def _largest_rectangle(
    safe: Flags, weights: Sequence[Floats], required: Sequence[int | None]
) -> Integers:
    """Every rectangle that cannot grow is some cell's column upwards, widened as far as it goes."""
    height, width = safe.shape
    rows, columns = np.arange(height)[:, None], np.arange(width)
    top = np.maximum.accumulate(np.where(safe, 0, rows + 1), 0)

    def leftmost(cells: Flags, tops: Integers) -> Integers:
        in_row = np.where(cells, np.maximum.accumulate(np.where(cells, 0, columns + 1), 1), 0)
        # The offset grows at every unsafe cell, which starts the running maximum afresh.
        return np.asarray(np.maximum.accumulate(in_row + tops * width, 0) - tops * width)

    left = leftmost(safe, top)
    right = width - 1 - leftmost(safe[:, ::-1], top[:, ::-1])[:, ::-1]
    ends, sizes = [(top, np.broadcast_to(rows, safe.shape)), (left, right)], safe.astype(float)
    for (first, last), along, cell in zip(ends, weights, required, strict=True):
        sums = np.r_[0, along.cumsum()]
        sizes *= sums[last + 1] - sums[first]
        if cell is not None:
            sizes *= (first <= cell) & (cell <= last)
    best = np.unravel_index(sizes.argmax(), safe.shape)
    return np.array([[first[best], last[best]] for first, last in ends])


def _slices(box: Integers) -> tuple[slice, ...]:
    return tuple(slice(first, last + 1) for first, last in box.tolist())


def _log_size(box: Integers, weights: Sequence[Floats]) -> float:
    return sum(
        math.log(along[span].sum()) for along, span in zip(weights, _slices(box), strict=True)
    )
