"""Which cuts through the map the page holds, within its size and the time to predict them."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpverify.grid import Grid
from gpverify.report.protocol import Floats, Integers, ResultView, by_importance
from gpverify.report.slices import Anchor, Block, points_at, probability_at, spaced

STORED = 1_500_000  # points read from a stored map: a byte each in the page
PREDICTED = 80_000  # points where each needs a prediction
SIDE = 501  # about a plot's width in pixels
LINE = 2_001  # the same for a single parameter
LEADING = 10  # parameters offered as axes where the whole grid does not fit
_LEAST_SIDE = 15  # a whole grid coarser than this shows less than cuts do
_STOPS = 5
_BINDING = 20_000
_OVERVIEW = 12_000


class View(NamedTuple):
    """A block that the page can draw along any two of `axes`. The rest become sliders.

    Attributes:
        anchor: Which anchor holds the other parameters; `None` where all are free.
    """

    block: Block
    axes: tuple[int, ...]
    anchor: int | None


def plan(result: ResultView, anchors: Sequence[Anchor]) -> list[View]:
    """The whole grid, thinned if need be; or, where that is too coarse, cuts through anchors."""
    grid = result.grid
    budget = PREDICTED if result.map is None else STORED
    side = LINE if grid.dimension == 1 else SIDE
    while side > 1 and math.prod(min(points, side) for points in grid.shape) > budget:
        side -= 1
    if side < _LEAST_SIDE:
        return _cuts(grid, anchors, by_importance(result)[:LEADING], budget)
    axes = tuple(range(grid.dimension))
    return [View(Block.through(grid, anchors[0].cell, axes, side), axes, None)]


def _cuts(grid: Grid, anchors: Sequence[Anchor], ranked: list[int], budget: int) -> list[View]:
    """A plane per pair and anchor. What is left buys sliders, for the leading pairs first."""
    pairs = [(ranked[i], ranked[j]) for j in range(len(ranked)) for i in range(j)]
    side = min(41, math.isqrt(3 * budget // (4 * len(pairs) * len(anchors))))
    planes = [
        View(Block.through(grid, anchor.cell, pair, side), pair, number)
        for pair in pairs
        for number, anchor in enumerate(anchors)
    ]
    spare = budget - sum(view.block.size for view in planes)
    views: list[View] = []
    for plane in planes:
        block = plane.block
        for index in (index for index in ranked if index not in plane.axes):
            stops = np.union1d(spaced(grid.shape[index], _STOPS), block.cells[index])
            wider = Block((*block.cells[:index], stops, *block.cells[index + 1 :]))
            if wider.size - plane.block.size > spare / (4 if views else 1.3):
                break
            block = wider
        spare -= block.size - plane.block.size
        views.append(plane._replace(block=block))
    return views


def binding(
    result: ResultView, views: Sequence[View], probabilities: Sequence[Floats]
) -> tuple[list[Integers], bool]:
    """Per view, `Result.binding` at its failing points in order; and whether each was asked.

    Where there are too many, neighbouring points share the answer for one of them.
    """
    budget = _BINDING if result.map is None else 2 * _BINDING
    failing = [np.flatnonzero(probability <= 0.5) for probability in probabilities]
    for stride in (math.ceil(1.3**power) for power in itertools.count()):
        groups = [
            _neighbours(v.block, rows, stride) for v, rows in zip(views, failing, strict=True)
        ]
        if sum(len(chosen) for chosen, _ in groups) <= budget:
            break
    cells = [view.block.at(chosen) for view, (chosen, _) in zip(views, groups, strict=True)]
    asked = np.concatenate(cells)
    if not len(asked):
        return failing, True
    answers = result.binding(points_at(result, asked)).cpu().numpy()
    parts = np.split(answers, np.cumsum([len(part) for part in cells])[:-1])
    return [part[group] for part, (_, group) in zip(parts, groups, strict=True)], stride == 1


def _neighbours(block: Block, rows: Integers, stride: int) -> tuple[Integers, Integers]:
    """One of `rows` from each cube of side `stride`, and for every row the number of its cube."""
    cubes, inner = np.zeros_like(rows), block.size
    for points in block.shape:
        inner //= points
        if points > 1:
            cubes = cubes * points + rows // inner % points // stride
    _, group, counts = np.unique(cubes, return_inverse=True, return_counts=True)
    middles = np.argsort(group, kind="stable")[np.cumsum(counts) - (counts + 1) // 2]
    return rows[middles], group


def overview(
    result: ResultView, views: Sequence[View], probabilities: Sequence[Floats]
) -> dict[tuple[int, int], Floats]:
    """Per pair `i < j`, an image `(along i, along j)` of the share that fails.

    The share is over all the other parameters: from the whole grid's view if there is one, and
    otherwise from uniform random points.
    """
    grid = result.grid
    pairs = list(itertools.combinations(range(grid.dimension), 2))
    if views[0].anchor is None:
        failed = (probabilities[0] <= 0.5).reshape(views[0].block.shape)
        everything = set(range(grid.dimension))
        return {pair: failed.mean(tuple(everything - set(pair))) for pair in pairs}
    count, side = (_OVERVIEW, 11) if result.map is None else (20 * _OVERVIEW, 21)
    cells = np.random.default_rng(0).integers(grid.shape, size=(count, grid.dimension))
    failed = probability_at(result, cells) <= 0.5
    # Bins of whole grid steps, as equal as they can be.
    sides = [min(points, side) for points in grid.shape]
    bins = np.ascontiguousarray(((2 * cells + 1) * sides // (2 * np.array(grid.shape))).T)
    images = {}
    for i, j in pairs:
        flat, size = bins[i] * sides[j] + bins[j], sides[i] * sides[j]
        shares = np.bincount(flat, failed, size) / np.bincount(flat, minlength=size).clip(min=1)
        images[i, j] = shares.reshape(sides[i], sides[j])
    return images
