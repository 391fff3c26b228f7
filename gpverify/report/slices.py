"""Bounded cuts through the map, whatever the size of the grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify.grid import Grid
from gpverify.report.protocol import Floats, Integers, ResultView, by_importance

_CPU = torch.device("cpu")
_CHUNK = 50_000


@dataclass(frozen=True, eq=False)
class Block:
    """A small grid within the grid, in C order.

    Attributes:
        cells: Per parameter, increasing positions along its axis; just one where it is held.
    """

    cells: tuple[Integers, ...]

    @classmethod
    def through(cls, grid: Grid, cell: Integers, axes: Sequence[int], side: int) -> "Block":
        """The cut through `cell` `(d,)` along `axes`, with at most `side` points on each."""
        return cls(
            tuple(
                spaced(points, side) if index in axes else cell[index : index + 1]
                for index, points in enumerate(grid.shape)
            )
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """Points along each parameter."""
        return tuple(map(len, self.cells))

    @property
    def size(self) -> int:
        """Points in all."""
        return math.prod(self.shape)

    def positions(self, rows: Integers) -> Integers:
        """Where `(n, d)` along the block's own axes its points number `rows` `(n,)` lie."""
        strides = [math.prod(self.shape[index + 1 :]) for index in range(len(self.shape))]
        found: Integers = rows[:, None] // np.array(strides) % np.array(self.shape)
        return found

    def at(self, rows: Integers) -> Integers:
        """The grid's cells `(n, d)` at the block's points number `rows` `(n,)`."""
        positions = self.positions(rows)
        return np.stack([axis[positions[:, index]] for index, axis in enumerate(self.cells)], 1)

    def ticks(self, grid: Grid) -> list[Floats]:
        """Per parameter, the block's values in the user's units."""
        padded = np.stack([np.resize(axis, max(self.shape)) for axis in self.cells], 1)
        points = grid.points(torch.from_numpy(padded)).numpy()
        return [points[:count, index] for index, count in enumerate(self.shape)]

    def probability(self, result: ResultView) -> Floats:
        """`(size,)` probability of satisfaction, from the stored map if there is one."""
        if result.map is None:
            return probability_at(result, self.at(np.arange(self.size)))
        flat = reduce(
            lambda outer, axis: (outer[:, None] * axis[0] + axis[1]).ravel(),
            zip(result.grid.shape, self.cells, strict=True),
            np.zeros(1, np.int64),
        )
        return _stored(result.map, torch.from_numpy(flat))

    def unknown(self, result: ResultView) -> NDArray[np.bool_]:
        """`(size,)`: the simulator is predicted to give no verdict."""
        found = np.zeros(self.size, np.bool_)
        for start in range(0, self.size if result.summary.unknown_fraction else 0, _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, self.size))
            found[rows] = result.unknown(points_at(result, self.at(rows))).cpu().numpy()
        return found


class Anchor(NamedTuple):
    """A grid cell `(d,)` that is worth cutting through."""

    label: str
    cell: Integers


def spaced(points: int, most: int) -> Integers:
    """At most `most` positions along an axis of `points`, both ends included."""
    return np.linspace(0, points - 1, min(points, most)).round().astype(np.int64)


def points_at(result: ResultView, cells: Integers) -> Tensor:
    """The points `(n, d)` at `cells`, on the result's device."""
    return result.grid.points(torch.from_numpy(cells).to(result.samples.points.device))


def probability_at(result: ResultView, cells: Integers) -> Floats:
    """`(n,)` probability of satisfaction at `cells` `(n, d)`."""
    if result.map is not None:
        return _stored(result.map, result.grid.keys(torch.from_numpy(cells)))
    parts = [
        result.predict(points_at(result, cells[start : start + _CHUNK])).probability
        for start in range(0, len(cells), _CHUNK)
    ]
    return torch.cat(parts).cpu().numpy()


def _stored(stored: Tensor, flat: Tensor) -> Floats:
    return stored.reshape(-1)[flat.to(stored.device)].to(_CPU, torch.float64).numpy()


def nearest_cell(grid: Grid, point: Sequence[float]) -> Integers:
    """The cell `(d,)` nearest a point."""
    return grid.nearest(torch.tensor(point, dtype=torch.float64, device=_CPU))[0].numpy()


def leading_axes(result: ResultView) -> list[int]:
    """The two most important parameters, or the only one, in the problem's order."""
    return sorted(by_importance(result)[:2])


def anchors(result: ResultView, axes: Sequence[int]) -> list[Anchor]:
    """Points to cut through. The first is the best to show along `axes`.

    That is the nominal point if the boundary crosses its cut, and otherwise a failure.
    """
    grid, examples = result.grid, result.counterexamples
    middle = [p.normal[0] if p.normal else (p.low + p.high) / 2 for p in grid.parameters.values()]
    points = {"the nominal point" if grid.weighted else "the centre": middle}
    finite = [example for example in examples if example.requirement is not None]
    if examples:
        points["the worst counterexample"] = [examples[0].point[name] for name in grid.names]
    else:
        least = result.samples.robustness.nan_to_num(nan=torch.inf).argmin()
        points["the least robust simulation"] = result.samples.points[least].tolist()
    if len(finite) > 1:
        points["the narrowest failure"] = [finite[-1].point[name] for name in grid.names]
    found = [Anchor(label, nearest_cell(grid, point)) for label, point in points.items()]
    if grid.dimension <= len(axes):
        return found[:1]

    def crossed(anchor: Anchor) -> bool:
        share = (Block.through(grid, anchor.cell, axes, 21).probability(result) > 0.5).mean()
        return bool(0.02 < share < 0.98)

    first = next(filter(crossed, found), found[-1] if examples else found[0])
    return [first, *(anchor for anchor in found if anchor is not first)]
