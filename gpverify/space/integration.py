"""Sums over the parameter space, by count or under the problem's weights."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gpverify.numerics import sobol, stream
from gpverify.space.grid import Grid

_SHARE_POINTS = 2**15  # quasi-random: a share to about 0.1 %, finer than a classifier knows it
_FEASIBILITY_DRAWS = 2**18  # so that constraints which leave a hundredth are known to 2 %


def cell_weights(grid: Grid, cells: Tensor) -> Tensor:
    """The problem's weight `(n,)` of each of `cells` `(n, d)`, before any constraint."""
    along = [grid.weights(axis, cells.device)[places] for axis, places in enumerate(cells.T)]
    return torch.stack(along).prod(0)


def map_weights(grid: Grid, stored: Tensor) -> Tensor:
    """The weight of each cell of the flat map `stored`. They sum to 1, and are 0 at its NaNs."""
    weights = (~stored.isnan()).double().view(grid.shape)
    if grid.weighted:
        for axis in range(grid.dimension):
            weights.movedim(axis, -1).mul_(grid.weights(axis, stored.device))
    return weights.div_(weights.sum()).flatten()


def weighted_sum(grid: Grid, values: Tensor, block: Sequence[range] | None = None) -> Tensor:
    """The sum `()` of `values` times their cells' weights.

    Args:
        values: One for each cell of `block`, in C order.
        block: The cells along each axis; by default the whole grid.
    """
    total = values.double()
    for axis, span in enumerate(block or map(range, grid.shape)):
        weights = grid.axes[axis].weights(torch.arange(span.start, span.stop, device=values.device))
        total = weights @ total.reshape(len(span), -1)
    return total[0]


def boundary_cells(passes: Tensor, fails: Tensor, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The cells that pass, and those that fail, beside one of the other kind along `axes`.

    The arguments and the answers are bool, and shaped like the grid.
    """
    inner, outer = torch.zeros_like(passes), torch.zeros_like(passes)
    for axis in axes:
        steps = passes.shape[axis] - 1
        for near, far in ((0, 1), (1, 0)):
            crossed = passes.narrow(axis, near, steps) & fails.narrow(axis, far, steps)
            inner.narrow(axis, near, steps).logical_or_(crossed)
            outer.narrow(axis, far, steps).logical_or_(crossed)
    return inner, outer


def share_where(
    holds: Callable[[Tensor], Tensor], grid: Grid, device: torch.device, *, weighted: bool
) -> float:
    """The share of the feasible grid, by count or by weight, whose points `holds` is true of."""
    if grid.size <= _SHARE_POINTS and not weighted:
        cells = grid.unravel(torch.arange(grid.size, device=device))
    else:
        uniforms = sobol(_SHARE_POINTS, grid.dimension, stream(0, "unknown", 0, device))
        cells = grid.quantiles(uniforms, widen=1.0 if weighted else torch.inf)
    points = grid.points(cells)
    feasible = grid.feasible(points)
    return int((holds(points) & feasible).sum()) / max(1, int(feasible.sum()))


def feasible_chance(grid: Grid, generator: torch.Generator) -> tuple[float, float]:
    """The probability that the constraints hold, and a bound on its relative standard error."""
    if grid.constraints is None:
        return 1.0, 0.0
    points = grid.draw(sobol(_FEASIBILITY_DRAWS, grid.dimension, generator))
    hits = max(1, int(grid.feasible(points).sum()))
    return hits / len(points), math.sqrt(1 / hits - 1 / len(points))
