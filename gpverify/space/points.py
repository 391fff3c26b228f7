"""Points as users hand them to the Python API."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpverify.errors import InputError, suggest
from gpverify.numerics import CPU
from gpverify.space.arguments import InputSignal
from gpverify.space.grid import Grid

_SLACK = 1e-5  # of a range: an end of the box that was rounded, or stored in float32


def as_numbers(values: Any, what: str, device: torch.device) -> Tensor:
    """A float64 copy of `values` on `device`, with no gradient history."""
    try:
        if isinstance(values, np.ndarray):
            values = values.copy()  # torch takes no reversed or read-only array
        elif isinstance(values, list | tuple):
            values = [row.tolist() if hasattr(row, "tolist") else row for row in values]
        return torch.as_tensor(values, dtype=torch.float64, device=device).detach().clone()
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be numbers in a tensor, array or list: {error}") from None


def as_points(grid: Grid, points: Any, device: torch.device) -> Tensor:
    """`(n, d)` float64 from `(n, d)`, one point `(d,)`, or values by parameter name."""
    if isinstance(points, Mapping):
        points = by_axis(grid, points)
        for name in grid.names:
            if name not in points:
                raise InputError(f'the points lack "{name}"{suggest(name, map(str, points))}')
        columns = [as_numbers(points[name], name, device).flatten() for name in grid.names]
        if len({len(column) for column in columns} - {1}) > 1:
            raise InputError("the points' values must be equally many for every parameter")
        points = torch.stack(torch.broadcast_tensors(*columns), 1)
    table = as_numbers(points, "points", device)
    if table.ndim < 2 and (grid.dimension == 1 or table.numel() in (0, grid.dimension)):
        table = table.reshape(-1, grid.dimension)
    if table.ndim != 2 or table.shape[1] != grid.dimension:
        raise InputError(
            f"points must have the shape (n, {grid.dimension}), a column for each of "
            f"{', '.join(grid.names)}; not {tuple(table.shape)}"
        )
    if not table.isfinite().all():
        row = int((~table.isfinite()).any(1).nonzero()[0])
        raise InputError(f"the point {describe(grid, table[row])} is not finite")
    return table


def by_axis(grid: Grid, points: Mapping[str, Any]) -> dict[str, Any]:
    """`points` with listed values as coordinates, and a signal's `(n, knots)` values by knot.

    Tensors keep their device and their gradients.
    """
    named = dict(points)
    for name in grid.signals.keys() & points.keys():
        knots, values = grid.signals[name].names, named.pop(name)
        values = values.values if isinstance(values, InputSignal) else values
        given = values if isinstance(values, Tensor) else as_numbers(values, name, CPU).numpy()
        if given.shape[-1:] != (len(knots),):
            raise InputError(
                f"{name} must have {len(knots)} values at each point, one for each knot"
            )
        named |= zip(knots, given.reshape(-1, len(knots)).T, strict=True)
    for axis in grid.axes:
        if not axis.ordered and axis.name in named and not isinstance(named[axis.name], Tensor):
            listed = np.asarray(named[axis.name], dtype=object)
            named[axis.name] = [axis.coordinate(value) for value in listed.flat]
    return named


def as_asked(points: Tensor, asked: Tensor) -> Tensor:
    """`points` `(n, d)`, with each that is a float32 copy of one of `asked` made that one again."""
    if not len(asked):
        return points
    row = _first_equal(points, asked.float().double())
    copied = (row >= 0) & (_first_equal(points, asked) < 0)
    return torch.where(copied[:, None], asked[row], points)


def check_inside(grid: Grid, points: Tensor) -> None:
    """Refuse `points` `(n, d)` outside the box, about which the run has no evidence."""
    outside = ((grid.unit(points) - 0.5).abs() > 0.5 + _SLACK).nonzero()
    if len(outside):
        row, index = outside[0].tolist()
        axis = grid.axes[index]
        allowed = f"{axis.low:g} to {axis.high:g}" if axis.ordered else axis.description
        raise InputError(
            f"the point {describe(grid, points[row])} is outside the verified range of "
            f"{axis.name}, {allowed}: leave it out, or verify a wider range"
        )


def same_point(grid: Grid, points: Tensor, known: Tensor) -> Tensor:
    """For each of `points` `(n, d)`, the position of the first equal one in `known`, or -1."""
    return _first_equal(grid.snap(points), grid.snap(known))


def _first_equal(points: Tensor, known: Tensor) -> Tensor:
    positions = torch.full((len(points),), -1, device=points.device)
    # Few points off the grid share every coordinate with some known one.
    rows = torch.arange(len(points), device=points.device)
    for axis in range(points.shape[1]):
        rows = rows[torch.isin(points[rows, axis], known[:, axis])]
    both = torch.cat([known, points[rows]])
    order = torch.arange(len(both), device=points.device)
    classes = torch.zeros_like(order)
    for values in both.T:  # several times as fast as `unique(dim=0)`
        pairs = classes * len(both) + values.unique(return_inverse=True)[1]
        classes = pairs.unique(return_inverse=True)[1]
    first = order.scatter_reduce(0, classes, order, "amin", include_self=False)
    matches = first[classes[len(known) :]]
    positions[rows] = matches.masked_fill(matches >= len(known), -1)
    return positions


def describe(grid: Grid, point: Tensor) -> str:
    """A point `(d,)` as text for a message."""
    texts = (
        f"{name} = {value:{'.10g' if isinstance(value, float) else ''}}"
        for name, value in grid.values(point.tolist()).items()
    )
    return f"({', '.join(texts)})"
