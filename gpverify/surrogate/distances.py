"""How far apart the points of a grid are, where some of its axes list values in no order."""

from torch import Tensor

from gpverify.gp.listed import Listed, embedded
from gpverify.space.grid import Grid


def listed_axes(grid: Grid) -> Listed:
    """The form in which a GP is told of the grid's listed values."""
    counts = tuple(0 if axis.ordered else axis.points for axis in grid.axes)
    return counts if any(counts) else ()


def positions(grid: Grid, points: Tensor) -> Tensor:
    """`points` `(m, d)` in coordinates `(m, k)` in which distances are Euclidean."""
    return embedded(grid.unit(points), listed_axes(grid))
