"""Bounded cuts through the map, whatever the size of the grid.

Cells here are those of the refined grid, so a cut along a continuous parameter can be as fine as
a picture needs. Probabilities are NaN where the constraints leave a point out.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify.numerics import CPU, Floats, Integers
from gpverify.report.cuts.scales import Scale, scales_of
from gpverify.report.protocol import ResultView, by_importance, coordinates_of
from gpverify.space.grid import Grid

_CHUNK = 50_000


@dataclass(frozen=True, eq=False)
class Block:
    """A small grid within the grid, in C order.

    Attributes:
        cells: Per parameter, increasing positions along its axis; just one where it is held.
    """

    cells: tuple[Integers, ...]

    @classmethod
    def through(
        cls,
        scales: Sequence[Scale],
        cell: Integers,
        axes: Sequence[int],
        side: int,
        *,
        stored: bool = False,
    ) -> "Block":
        """The cut through `cell` `(d,)` along `axes`, with at most `side` points on each.

        If `stored`, it keeps to the cells of the stored map, and so needs no prediction.
        """
        if stored:
            ratios = _ratios(scales)
            cell = (cell + ratios // 2) // ratios * ratios
        return cls(
            tuple(
                scale.spaced(side, stored=stored) if index in axes else cell[index : index + 1]
                for index, scale in enumerate(scales)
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

    @property
    def free(self) -> list[int]:
        """The parameters that are not held."""
        return [index for index, points in enumerate(self.shape) if points > 1]

    def at(self, rows: Integers) -> Integers:
        """The grid's cells `(n, d)` at the block's points number `rows` `(n,)`."""
        cells = np.tile([axis[0] for axis in self.cells], (len(rows), 1))
        for index in reversed(self.free):
            rows, place = np.divmod(rows, self.shape[index])
            cells[:, index] = self.cells[index][place]
        return cells

    def ticks(self, scales: Sequence[Scale]) -> list[Floats]:
        """Per parameter, the block's positions on a plot."""
        return [scale.positions(cells) for scale, cells in zip(scales, self.cells, strict=True)]

    def is_stored(self, result: ResultView) -> bool:
        """Whether the stored map holds every point."""
        pairs = zip(self.cells, _refinement(result.grid), strict=True)
        return result.map is not None and not any((cells % ratio).any() for cells, ratio in pairs)

    def probability(self, result: ResultView) -> Floats:
        """`(size,)` probability of satisfaction, from the stored map if that holds the block."""
        if result.map is None or not self.is_stored(result):
            return probability_at(result, self.at(np.arange(self.size)))
        flat = reduce(
            lambda outer, axis: (outer[:, None] * axis[0] + axis[1] // axis[2]).ravel(),
            zip(result.grid.shape, self.cells, _refinement(result.grid), strict=True),
            np.zeros(1, np.int64),
        )
        return _stored(result.map, torch.from_numpy(flat))

    def unknown(self, result: ResultView) -> NDArray[np.bool_]:
        """`(size,)`: the simulator is predicted to give no verdict."""
        flags = np.zeros(self.size, np.bool_)
        for start in range(0, self.size if result.summary.unknown_fraction else 0, _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, self.size))
            flags[rows] = result.unknown(points_at(result, self.at(rows))).cpu().numpy()
        return flags


class Anchor(NamedTuple):
    """A grid cell `(d,)` that is worth cutting through."""

    label: str
    cell: Integers


def _ratios(scales: Sequence[Scale]) -> Integers:
    return np.array([scale.ratio for scale in scales])


def _refinement(grid: Grid) -> Integers:
    """`(d,)` refined steps to each step of the stored map."""
    pairs = zip(grid.refined.shape, grid.shape, strict=True)
    return np.array([(fine - 1) // (stored - 1) for fine, stored in pairs])


def points_at(result: ResultView, cells: Integers) -> Tensor:
    """The points `(n, d)` at `cells`, on the result's device."""
    return result.grid.refined.points(torch.from_numpy(cells).to(result.device))


def probability_at(result: ResultView, cells: Integers) -> Floats:
    """`(n,)` probability of satisfaction at `cells` `(n, d)`."""
    stored, between = np.divmod(cells, _refinement(result.grid))
    if result.map is not None and not between.any():
        return _stored(result.map, result.grid.keys(torch.from_numpy(stored)))
    parts = [
        result.predict(points_at(result, cells[start : start + _CHUNK])).probability
        for start in range(0, len(cells), _CHUNK)
    ]
    return torch.cat(parts).cpu().numpy() if parts else np.empty(0)


def _stored(stored: Tensor, flat: Tensor) -> Floats:
    return stored.reshape(-1)[flat.to(stored.device)].to(CPU, torch.float64).numpy()


def nearest_cell(grid: Grid, point: Sequence[float]) -> Integers:
    """The cell `(d,)` nearest a point."""
    return grid.refined.nearest(torch.tensor(point, dtype=torch.float64, device=CPU))[0].numpy()


def leading_axes(result: ResultView) -> list[int]:
    """The two most important parameters, or the only one, in the problem's order."""
    return sorted(by_importance(result)[:2])


def anchors(result: ResultView, axes: Sequence[int]) -> list[Anchor]:
    """Points to cut through. The first is the best to show along `axes`.

    That is the nominal point if the boundary crosses its cut, and otherwise a failure.
    """
    grid, examples, scales = result.grid, result.leading_counterexamples, scales_of(result)
    nominal = any(axis.nominal is not None for axis in grid.axes)
    centre = "the nominal point" if nominal else "the medians" if grid.weighted else "the centre"
    points = {centre: [axis.centre for axis in grid.axes]}
    finite = [example for example in examples if example.requirement is not None]
    named = {"the worst counterexample": examples[0].point} if examples else {}
    if len(finite) > 1:
        named["the narrowest failure"] = finite[-1].point
    if not examples and (call := result.closest_call):
        named["the closest call"] = call.point
    points |= {label: coordinates_of(grid, point) for label, point in named.items()}
    choices = [Anchor(label, nearest_cell(grid, point)) for label, point in points.items()]
    if grid.dimension <= len(axes):
        return choices[:1]

    def crossed(anchor: Anchor) -> bool:
        probability = Block.through(scales, anchor.cell, axes, 21).probability(result)
        return bool(min((probability > 0.5).mean(), (probability <= 0.5).mean()) > 0.02)

    first = next(filter(crossed, choices), choices[-1])
    if not nominal and (box := result.safe_ranges.box):
        choices.append(Anchor("the safe ranges", _middle(grid, box)))
    return [first, *(anchor for anchor in choices if anchor is not first)]


def _middle(grid: Grid, box: Mapping[str, Any]) -> Integers:
    """A cell `(d,)` in the middle of the safe box."""
    low, high = (
        nearest_cell(grid, coordinates_of(grid, {name: ends[end] for name, ends in box.items()}))
        for end in (0, -1)
    )
    return np.where([axis.ordered for axis in grid.axes], (low + high) // 2, low)
