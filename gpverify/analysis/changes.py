"""The shares that one map gains and loses against another over the same parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpverify.data.tally import NO_VERDICT
from gpverify.errors import InputError
from gpverify.maps.base import BLOCK, SURE, Map
from gpverify.numerics import in_blocks, sobol, stream
from gpverify.space.grid import Grid
from gpverify.space.integration import cell_weights

_DRAWS = 2**16
_WIDEN = 3.0  # half the draws have this many times the spread, to reach rare failures
_COUNTED = 2**20  # cells of the stored maps at a time
_STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Change:
    """The part of the space that changed its verdict one way, under the parameters' weights.

    Attributes:
        share: By the two maps' verdicts.
        beyond_doubt: Where both maps are at least 95 % sure, less the part of that which they
            expect to have wrong and less the error of sampling.
        example: A point in the midst of it, if there is any.
        requirement: The one that is broken there, in the map where it fails.
    """

    share: float
    beyond_doubt: float
    example: dict[str, Any] | None = None
    requirement: str | None = None


class _Piece(NamedTuple):
    """Points `(n, d)`, and `(n,)` their weights and the two maps' probabilities."""

    points: Tensor
    weights: Tensor
    before: Tensor
    after: Tensor


def changes(before: Map, after: Map) -> tuple[Change, Change]:
    """What `after` has gained, and what it has lost. An unknown point is not satisfied."""
    _check_alike(before, after)
    grid = compared_grid(before, after)
    stored = grid.shape == before.grid.shape == after.grid.shape and not grid.continuous
    stored = stored and before.stored is not None and after.stored is not None
    pieces = _counted(before, after, grid) if stored else iter([_drawn(before, after, grid)])
    sums, total = torch.zeros((2, 3), dtype=torch.float64, device=after.device), 0.0
    examples: list[list[Tensor]] = [[], []]
    for points, weights, old, new in pieces:
        old, new = _unknown_as_failed(before, points, old), _unknown_as_failed(after, points, new)
        total += float(weights[~(old + new).isnan()].sum())
        for way, (passes, fails) in enumerate([(new, old), (old, new)]):
            changed, sure = (passes > 0.5) & (fails <= 0.5), (passes >= SURE) & (fails <= 1 - SURE)
            right = (weights * (passes - fails))[sure]  # at least the chance that both are right
            sums[way] += torch.stack([weights[changed].sum(), right.sum(), right.square().sum()])
            rows = (sure if sure.any() else changed).nonzero()[:, 0]
            rows = rows[
                (weights * (passes - fails))[rows].argsort(descending=True)[: 1 + len(rows) // 2]
            ]
            examples[way].append(points[rows[:: 1 + len(rows) // 256]])
    both_ways = []
    for (share, sure, squares), points, failing in zip(
        sums.tolist(), map(torch.cat, examples), (before, after), strict=True
    ):
        margin = 0.0 if stored else _STANDARD_ERRORS * math.sqrt(squares)
        change = Change(share / total, max(0.0, sure - margin) / total)
        if len(points):
            units = grid.unit(points)
            middle = points[torch.cdist(units, units).sum(1).argmin()]
            requirement = failing.binding_names(middle[None].to(failing.device))[0]
            change = replace(change, example=grid.values(middle.tolist()), requirement=requirement)
        both_ways.append(change)
    return both_ways[0], both_ways[1]


def _unknown_as_failed(mapped: Map, points: Tensor, probability: Tensor) -> Tensor:
    """`probability` `(n,)` with 0 at the unknown points, to which a sweep gives a half."""
    doubted = probability == NO_VERDICT
    if doubted.any():
        unknown = in_blocks(mapped.unknown, points[doubted].to(mapped.device), BLOCK)
        doubted[doubted.clone()] = unknown.to(points.device)
    return probability.masked_fill(doubted, 0)


def compared_grid(before: Map, after: Map) -> Grid:
    """The coarser of the two grids, since a sweep knows its own points alone."""
    return min(after.grid, before.grid, key=lambda grid: (grid.continuous, grid.size))


def _counted(before: Map, after: Map, grid: Grid) -> Iterator[_Piece]:
    assert before.stored is not None
    assert after.stored is not None
    for start in range(0, grid.size, _COUNTED):
        flat = torch.arange(start, min(start + _COUNTED, grid.size), device=after.device)
        cells = grid.unravel(flat)
        old, new = (
            stored.reshape(-1)[start : start + _COUNTED].to(after.device, torch.float64)
            for stored in (before.stored, after.stored)
        )
        yield _Piece(grid.points(cells), cell_weights(grid, cells), old, new)


def _drawn(before: Map, after: Map, grid: Grid) -> _Piece:
    fine = grid.refined
    uniforms = sobol(_DRAWS, grid.dimension, stream(0, "compare", 0, after.device))
    plain, wide = uniforms.chunk(2)
    cells = torch.cat([fine.quantiles(plain), fine.quantiles(wide, widen=_WIDEN)])
    ratios = [
        axis.weights(places, _WIDEN) / axis.weights(places)
        for axis, places in zip(fine.axes, cells.T, strict=True)
    ]
    points = fine.points(cells)
    old, new = (mapped.probability_in_blocks(points) for mapped in (before, after))
    return _Piece(points, (1 / (1 + torch.stack(ratios).prod(0))).nan_to_num(0), old, new)


def _check_alike(before: Map, after: Map) -> None:
    old, new = before.grid, after.grid
    if old.names != new.names:
        raise InputError(
            f"the two results have different parameters, {', '.join(old.names)} and "
            f"{', '.join(new.names)}: verify both over the same ones, in the same order"
        )
    for one, other in zip(old.axes, new.axes, strict=True):
        if any(
            getattr(one, key) != getattr(other, key)
            for key in ("low", "high", "log", "description")
        ):
            spans = (f"{axis.low:g} to {axis.high:g} ({axis.description})" for axis in (one, other))
            raise InputError(
                f'"{one.name}" is {" in the first result and ".join(spans)} in the second: '
                "verify both over the same values"
            )
    first, second = (
        sorted(c.formulas.values()) if c else [] for c in (old.constraints, new.constraints)
    )
    if first != second:
        raise InputError("the two results have different constraints: verify both under the same")
    if before.level != after.level:
        raise InputError("the two results ask different shares of runs to pass: use one level")
