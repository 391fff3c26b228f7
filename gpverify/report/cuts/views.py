"""Which cuts through the map the page holds, within its size and the time to predict them."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpverify.numerics import Floats, Integers
from gpverify.report.cuts.fields import sharp_probability
from gpverify.report.cuts.scales import Scale, scales_of
from gpverify.report.cuts.slices import Anchor, Block, points_at, probability_at
from gpverify.report.protocol import ResultView, by_importance, swept

STORED = 1_500_000  # points read from a stored map: a byte each in the page
PREDICTED = 56_000  # points where each needs a prediction
SIDE = 501  # about a plot's width in pixels
LINE = 2_001  # the same for a single parameter
LEADING = 10  # parameters offered as axes where the whole grid does not fit
TILED = 20  # parameters in the overview: more tiles would be too small to read
_SHARP_SIDE = 257  # halves evenly, and has steps of about a pixel
_SHARP_ENOUGH = 150  # a view with this many points along an axis shows no blocks
_SHARP_PLANES = 3  # each costs some thousands of predictions
_LEAST_SIDE = 15  # a whole grid coarser than this shows less than cuts do
_STOPS = 5
_BINDING = 20_000
_OVERVIEW = 12_000


class View(NamedTuple):
    """A block that the page can draw along any two of `axes`. The rest become sliders.

    Attributes:
        anchor: Which anchor holds the other parameters; `None` where all are free.
        sharp: It is one plane through continuous parameters, at the picture's resolution.
    """

    block: Block
    axes: tuple[int, ...]
    anchor: int | None
    sharp: bool = False


def plan(result: ResultView, anchors: Sequence[Anchor]) -> list[View]:
    """The whole grid, thinned if need be; or, where that is too coarse, cuts through anchors.

    Sharp planes follow, for the leading pairs that would otherwise be drawn in blocks.
    """
    scales, stored = scales_of(result), result.map is not None
    ranked = by_importance(result)[:LEADING]
    pairs = [(ranked[i], ranked[j]) for j in range(len(ranked)) for i in range(j)]
    budget = STORED if stored else PREDICTED
    side = LINE if len(scales) == 1 else SIDE
    while side > 1 and math.prod(min(scale.stored, side) for scale in scales) > budget:
        side -= 1
    if side < _LEAST_SIDE:
        views = _cuts(scales, anchors, ranked, pairs, budget, stored)
    else:
        axes = tuple(range(len(scales)))
        block = Block.through(scales, anchors[0].cell, axes, side, stored=stored or len(axes) > 2)
        views = [View(block, axes, None)]
    blocky = [
        scale.axis.continuous and points < _SHARP_ENOUGH
        for scale, points in zip(scales, views[0].block.shape, strict=True)
    ]
    # The leading pair through every anchor, and then the other pairs through the first.
    planes = [(pair, number) for pair in pairs[:1] for number in range(len(anchors))]
    planes += [(pair, 0) for pair in pairs[1:]]
    return views + [
        View(Block.through(scales, anchors[number].cell, pair, _SHARP_SIDE), pair, number, True)
        for pair, number in planes[:_SHARP_PLANES]
        if any(blocky[index] for index in pair)
    ]


def _cuts(
    scales: Sequence[Scale],
    anchors: Sequence[Anchor],
    ranked: Sequence[int],
    pairs: Sequence[tuple[int, int]],
    budget: int,
    stored: bool,
) -> list[View]:
    """A plane per pair and anchor. What is left buys sliders, for the leading pairs first."""
    side = min(41, math.isqrt(3 * budget // (4 * len(pairs) * len(anchors))))
    side = min(side, max(scale.stored for scale in scales))
    planes = [
        View(Block.through(scales, anchor.cell, pair, side, stored=stored), pair, number)
        for pair in pairs
        for number, anchor in enumerate(anchors)
    ]
    spare = budget - sum(view.block.size for view in planes)
    views: list[View] = []
    for plane in planes:
        block = plane.block
        for index in (index for index in ranked if index not in plane.axes):
            stops = np.union1d(scales[index].spaced(_STOPS, stored=stored), block.cells[index])
            wider = Block((*block.cells[:index], stops, *block.cells[index + 1 :]))
            if wider.size - plane.block.size > spare / (4 if views else 1.3):
                break
            block = wider
        spare -= block.size - plane.block.size
        views.append(plane._replace(block=block))
    return views


def probabilities(result: ResultView, views: Sequence[View]) -> list[Floats]:
    """Per view, `(block.size,)` probability of satisfaction. Small cuts are predicted together."""
    asked = [view.block for view in views if not (view.sharp or view.block.is_stored(result))]
    cells = [block.at(np.arange(block.size)) for block in asked]
    answers = probability_at(result, np.concatenate(cells)) if asked else np.empty(0)
    parts = iter(np.split(answers, np.cumsum([block.size for block in asked])))
    return [
        next(parts) if view.block in asked else sharp_probability(result, view.block)
        for view in views
    ]


def binding(
    result: ResultView, views: Sequence[View], probabilities: Sequence[Floats]
) -> tuple[list[Integers], bool]:
    """Per view, `Result.binding` at its failing points in order; and whether each was asked.

    Where there are too many, neighbouring points share the answer for one of them.
    """
    budget = _BINDING * (1 if result.map is None else 10 if swept(result) else 2)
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
    """Per pair `i < j` of the leading parameters, an image `(i, j)` of the share that fails.

    The share is over all the other parameters: from the whole grid's view if there is one, and
    otherwise from uniform random points. It is NaN where the constraints leave no point.
    """
    scales = scales_of(result)
    pairs = list(itertools.combinations(sorted(by_importance(result)[:TILED]), 2))
    if views[0].anchor is None:
        probability = probabilities[0].reshape(views[0].block.shape)
        failed, counted = probability <= 0.5, ~np.isnan(probability)
        others = {pair: tuple(set(range(len(scales))) - set(pair)) for pair in pairs}
        return {pair: _share(failed.sum(rest), counted.sum(rest)) for pair, rest in others.items()}
    count, side = (_OVERVIEW, 11) if result.map is None else (20 * _OVERVIEW, 21)
    spans, first, ratios = np.array([(s.stored, s.first, s.ratio) for s in scales]).T
    cells = np.random.default_rng(0).integers(spans, size=(count, len(scales)))
    probability = probability_at(result, (first + cells) * ratios)
    # Bins of whole grid steps, as equal as they can be.
    sides = np.minimum(spans, side)
    bins = np.ascontiguousarray(((2 * cells + 1) * sides // (2 * spans)).T)
    images = {}
    for i, j in pairs:
        flat, size = bins[i] * sides[j] + bins[j], sides[i] * sides[j]
        sums = (
            np.bincount(flat, counted, size) for counted in (probability <= 0.5, probability >= 0)
        )
        images[i, j] = _share(next(sums), next(sums)).reshape(sides[i], sides[j])
    return images


def _share(failed: NDArray[Any], counted: NDArray[Any]) -> Floats:
    return np.where(counted > 0, failed / counted.clip(min=1), np.nan)
