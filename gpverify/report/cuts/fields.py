"""Images at a picture's resolution, from far fewer predictions than they have pixels."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from gpverify.maps.base import SURE
from gpverify.numerics import Floats, Integers
from gpverify.report.cuts.slices import Block, points_at, probability_at
from gpverify.report.protocol import ResultView

_FIRST_SIDE = 24  # steps along each axis that are all predicted
_DEEPEST = 10  # times the best margin
_LEFT_OUT = -1.0  # stands for NaN, which would spread in an interpolation
_EDGES = (-0.5, 1 - SURE, 0.5, SURE)  # of what is drawn in different ways


def sharp_probability(result: ResultView, block: Block) -> Floats:
    """`Block.probability` of a plane, predicted only where the picture changes colour.

    A coarse lattice is predicted and then halved again and again. New points in a square whose
    corners differ in colour are predicted, and the others are interpolated.
    """
    if len(block.free) != 2 or block.is_stored(result):
        return block.probability(result)
    shape = [block.shape[index] for index in block.free]
    ordered = [result.grid.axes[index].ordered for index in block.free]
    image, before = np.empty(0), list[Integers]()
    for halvings in reversed(range(max(1, math.ceil(math.log2(max(shape) / _FIRST_SIDE))))):
        lattice = [
            _every(2**halvings if alike and points > _FIRST_SIDE else 1, points)
            for points, alike in zip(shape, ordered, strict=True)
        ]
        if before:
            colours = np.digitize(image, _EDGES)
            mixed = maximum_filter(colours, 3) != minimum_filter(colours, 3)
            asked = _interpolated(mixed.astype(float), before, lattice) > 0.99
            asked &= ~np.outer(*map(np.isin, lattice, before))
            image = _interpolated(image, before, lattice)
        else:
            image = np.empty([len(places) for places in lattice])
            asked = np.ones(image.shape, np.bool_)
        rows = (lattice[0][:, None] * shape[1] + lattice[1])[asked]
        image[asked] = np.nan_to_num(probability_at(result, block.at(rows)), nan=_LEFT_OUT)
        before = lattice
    return np.where(image < 0, np.nan, image).ravel()


def robustness(
    result: ResultView, blocks: Sequence[Block], probabilities: Sequence[Floats], budget: int
) -> list[Floats]:
    """Per block, `(size,)` predicted robustness, interpolated between about `budget` points in all.

    It has the sign of the verdict. It is -inf where the loop diverges, and NaN where unknown.
    """
    shares = np.sqrt([block.size for block in blocks])
    lattices = [
        _lattice(result, block, budget * share)
        for block, share in zip(blocks, shares / shares.sum(), strict=True)
    ]
    cells = [
        block.at(
            np.ravel_multi_index(np.ix_(*lattice), [block.shape[i] for i in block.free]).ravel()
        )
        for block, lattice in zip(blocks, lattices, strict=True)
    ]
    known = result.predicted_robustness(points_at(result, np.concatenate(cells))).cpu().numpy()
    parts = np.split(known, np.cumsum([len(places) for places in cells])[:-1])
    return list(map(_filled_in, blocks, lattices, parts, probabilities))


def _lattice(result: ResultView, block: Block, budget: float) -> list[Integers]:
    """Along each free axis of `block`, the places of about `budget` points that span it."""
    shape = [block.shape[index] for index in block.free]
    listed = [not result.grid.axes[index].ordered for index in block.free]

    def sides(most: int) -> list[int]:
        return [n if whole else min(n, most) for n, whole in zip(shape, listed, strict=True)]

    side = next((n for n in range(max(shape), 2, -1) if math.prod(sides(n)) <= budget), 2)
    return [
        np.linspace(0, points - 1, kept).round().astype(np.int64)
        for points, kept in zip(shape, sides(side), strict=True)
    ]


def _filled_in(
    block: Block, lattice: Sequence[Integers], known: Floats, probability: Floats
) -> Floats:
    known = known.reshape([len(places) for places in lattice])
    whole = [np.arange(block.shape[index]) for index in block.free]
    finite = np.isfinite(known)
    values = _interpolated(np.where(finite, known, 0), lattice, whole).ravel()
    if not finite.all():  # the others must pull nothing towards 0
        weight = _interpolated(finite.astype(float), lattice, whole).ravel()
        values = np.divide(values, weight, out=np.full(block.size, np.nan), where=weight > 0)
    values = np.where(probability > 0.5, values.clip(min=0), values.clip(max=0))
    if np.isneginf(known).any():
        diverges = _interpolated(np.isneginf(known).astype(float), lattice, whole).ravel()
        values[(diverges > 0.5) & (probability <= 0.5)] = -np.inf
    return np.where(np.isnan(probability), np.nan, values)


def span(values: Floats) -> tuple[float, float]:
    """The ends of a colour scale for robustness `values`, with 0 between them or at one end.

    A loop that runs away has margins that would flatten all others, so the scale stops short.
    """
    finite = values[np.isfinite(values)]
    high = float(finite.max(initial=0))
    low = float(np.quantile(finite[finite < 0], 0.05)) if (finite < 0).any() else 0.0
    return max(low, -_DEEPEST * high) if high else low, high


def _every(stride: int, points: int) -> Integers:
    return np.union1d(np.arange(0, points, stride), [points - 1])


def _interpolated(values: Floats, known: Sequence[Integers], wanted: Sequence[Integers]) -> Floats:
    """`values` on the lattice `known`, linear along each axis in between, on that `wanted`."""
    for axis, (old, new) in enumerate(zip(known, wanted, strict=True)):
        if len(old) < len(new):
            place = np.interp(new, old, np.arange(len(old)))
            left = np.minimum(place.astype(np.int64), len(old) - 2)
            share = (place - left).reshape([-1] + [1] * (values.ndim - axis - 1))
            values = values.take(left, axis) * (1 - share) + values.take(left + 1, axis) * share
    return values
