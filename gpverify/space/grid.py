"""The parameter space and its grid. A grid is its axes: it is never built as an array."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from gpverify.errors import InputError
from gpverify.numerics import CPU, sobol, stream, uniform
from gpverify.space.arguments import Arguments, Knots, knot_names
from gpverify.space.axes import axes_of
from gpverify.space.axis import Axis, Listed
from gpverify.space.constraints import Constraints
from gpverify.space.parameter import Parameter, Value

_ON_GRID = 1e-6  # in steps: covers round-off, and nothing that a person would call another point
_FLOAT32 = 2**-23  # a grid point that passed through a float32 tensor is still that point
_LISTABLE = 2**20  # points that are quick to go through one by one
_FEASIBILITY_DRAWS = 2**16


class Grid:
    """Evenly spaced axes, in C order: the last parameter varies fastest.

    A *point* is `(..., d)` float64 in the user's units, a *cell* is `(..., d)` int64 positions
    along the axes, and *unit* coordinates map the box to [0, 1]^d.

    Attributes:
        parameters: The axes by name. A signal has one for each knot, and a seed comes last.
        fixed: The values that are the same at every point, and so are no axis.
        signals: The knots of each input signal.
        seed: The name of a random model's seed.
        weighted: Some points are likelier than others.
        continuous: Some axis takes the values between its cells too.
        discrete: The problem's weights lie on the cells alone. A distribution's do not, even
            where its parameter has a few `points`.
        coarse: The grid that this one was `refined` from, or itself.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter | Value],
        constraints: Mapping[str, str] | None = None,
        duration: float | None = None,
    ) -> None:
        uncertain = {name: p for name, p in parameters.items() if isinstance(p, Parameter)}
        self.fixed = {name: p for name, p in parameters.items() if not isinstance(p, Parameter)}
        seeds = [name for name, parameter in uncertain.items() if parameter.random]
        if len(seeds) > 1:
            raise InputError(f"{' and '.join(seeds)} are both random seeds: one serves all noise")
        if len(uncertain) == len(seeds):
            raise InputError("no parameter is uncertain: give at least one, with low and high")
        self.seed = seeds[0] if seeds else None
        self.signals: dict[str, Knots] = {}
        for name, parameter in uncertain.items():
            if parameter.knots and duration is None:
                raise InputError(f'the signal "{name}" spans the duration: give one, in seconds')
            if parameter.knots and duration:
                names = tuple(knot_names(name, parameter.knots))
                self.signals[name] = Knots(names, parameter.hold, duration)
        axes = axes_of(uncertain)
        self._lay_out(axes)
        if len(self.parameters) < len(axes):
            raise InputError("a parameter has the name of a signal's knot: rename it")
        mapped = axes[: len(axes) - len(seeds)]
        self.constraints = Constraints(constraints, mapped, self.fixed) if constraints else None

    def _lay_out(self, axes: Sequence[Axis]) -> None:
        self.axes = tuple(axes)
        self.parameters = {axis.name: axis for axis in axes}
        self.names = tuple(self.parameters)
        self.shape = tuple(axis.points for axis in axes)
        self.dimension, self.size = len(axes), math.prod(self.shape)
        self.weighted = any(axis.weighted for axis in axes)
        self.continuous = any(axis.continuous for axis in axes)
        self.discrete = not any(axis.drawn_anywhere for axis in axes)
        self.coarse = self

    def with_axes(self, axes: Sequence[Axis]) -> Self:
        """The same space with other `axes`, such as finer ones."""
        other = copy.copy(self)
        for cached in ("refined", "without_seed", "feasible_share"):
            vars(other).pop(cached, None)
        other._lay_out(axes)
        return other

    @cached_property
    def refined(self) -> "Grid":
        """The points that a search may simulate: this grid, and nearly any on a continuous axis."""
        if not self.continuous:
            return self
        fine = self.with_axes([axis.refined() for axis in self.axes])
        fine.coarse = self.coarse
        return fine

    @cached_property
    def without_seed(self) -> "Grid":
        """The axes that a map has."""
        if self.seed is None:
            return self
        mapped = self.with_axes(self.axes[:-1])
        mapped.seed = None
        mapped.coarse = mapped if self.coarse is self else self.coarse.without_seed
        return mapped

    @property
    def arguments(self) -> Arguments:
        """What turns a point into the dict that a function or an FMU takes."""
        listed = {
            axis.name: dict(zip(axis.coordinates, axis.values, strict=True))
            for axis in self.axes
            if isinstance(axis, Listed)
        }
        whole = frozenset(axis.name for axis in self.axes if axis.whole)
        return Arguments(self.names, self.fixed, whole, listed, self.signals)

    @property
    def scalars(self) -> tuple[str, ...]:
        """The names of `named`'s tensors."""
        return (*self.names, *(name for name, v in self.fixed.items() if not isinstance(v, str)))

    def named(self, points: Tensor) -> dict[str, Tensor]:
        """The coordinates and the fixed numbers of `points` `(n, d)`, each `(n,)`, by name."""
        columns = dict(zip(self.names, points.T.contiguous().unbind(), strict=True))
        fixed = self.scalars[self.dimension :]
        return columns | {n: points.new_full((len(points),), float(self.fixed[n])) for n in fixed}

    def values(self, point: Sequence[float]) -> dict[str, Value]:
        """One point's coordinates by name as people know them: ints, floats and listed values."""
        return {axis.name: axis.value(x) for axis, x in zip(self.axes, point, strict=True)}

    def columns(self, points: Tensor) -> dict[str, list[Value]]:
        """`points` `(n, d)` as the columns of a table, in the form of `values`."""
        return {
            axis.name: list(map(axis.value, column)) if axis.whole or not axis.ordered else column
            for axis, column in zip(self.axes, points.T.tolist(), strict=True)
        }

    def points(self, cells: Tensor) -> Tensor:
        """The points at `cells`."""
        return torch.stack([axis.at(cells[..., i]) for i, axis in enumerate(self.axes)], -1)

    def axis(self, index: int, device: torch.device) -> Tensor:
        """The values `(points,)` along one axis."""
        return self.axes[index].at(torch.arange(self.shape[index], device=device))

    def unit(self, points: Tensor) -> Tensor:
        """Unit coordinates of `points`."""
        low, high = points.new_tensor([(axis.low, axis.high) for axis in self.axes]).T
        units: Tensor = (points - low) / (high - low)
        for index, axis in enumerate(self.axes):
            if not axis.linear:
                units[..., index] = axis.to_unit(points[..., index])
        return units

    def nearest(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The cell nearest each point, and whether `(...)` the point lies on it."""
        cells, close = self._nearest(points)
        return cells, close.all(-1)

    def _nearest(self, points: Tensor) -> tuple[Tensor, Tensor]:
        steps, units = points.new_tensor(self.shape) - 1, self.unit(points)
        cells = (units * steps).round().clamp(min=0).minimum(steps)
        single = (self.unit(points * (1 + _FLOAT32)) - units).abs() * steps
        return cells.long(), (units * steps - cells).abs() <= single.clamp(_ON_GRID, 0.01)

    def snap(self, points: Tensor) -> Tensor:
        """`points`, with those that are on the grid but for round-off put exactly on it.

        Continuous coordinates stay as they are.
        """
        cells, close = self._nearest(points)
        free = close.new_tensor([axis.continuous for axis in self.axes])
        return torch.where((close | free).all(-1, keepdim=True) & ~free, self.points(cells), points)

    def unravel(self, flat: Tensor) -> Tensor:
        """The cells at positions `flat` `(...)` in C order."""
        return unravel(flat, self.shape)

    def keys(self, cells: Tensor) -> Tensor:
        """An int64 `(...)` per cell: its position in C order, or a hash past 2^63 points."""
        keys = torch.zeros_like(cells[..., 0])
        for index, points in enumerate(self.shape):
            radix = points if self.size < 2**63 else 0x5851F42D4C957F2D
            keys = keys * radix + cells[..., index]
        return keys

    def weights(self, index: int, device: torch.device, *, widen: float = 1.0) -> Tensor:
        """Probabilities `(points,)` along one axis, with a distribution's spread times `widen`."""
        return self.axes[index].weights(torch.arange(self.shape[index], device=device), widen)

    def is_even(self, index: int, widen: float = 1.0) -> bool:
        """Whether an axis's `weights` are all the same."""
        return self.axes[index].is_even(widen)

    def quantiles(self, uniforms: Tensor, *, widen: float = 1.0) -> Tensor:
        """Cells that follow the parameters' weights, from `uniforms` `(..., d)` in [0, 1)."""
        columns = [axis.quantiles(uniforms[..., i], widen) for i, axis in enumerate(self.axes)]
        return torch.stack(columns, -1)

    def draw(self, uniforms: Tensor) -> Tensor:
        """Points as the parameters take them, from `uniforms` `(..., d)` in [0, 1).

        Unlike `quantiles`, they lie between the cells of continuous parameters and of
        distributions. Those that are `feasible` follow the problem's own weights.
        """
        return torch.stack([axis.draw(uniforms[..., i]) for i, axis in enumerate(self.axes)], -1)

    def feasible(self, points: Tensor) -> Tensor:
        """`(...)` bool: the constraints hold."""
        if self.constraints is None:
            return torch.ones_like(points[..., 0], dtype=torch.bool)
        return self.constraints.hold(points.reshape(-1, points.shape[-1])).view(points.shape[:-1])

    def random_points(self, count: int, generator: torch.Generator) -> Tensor:
        """`(count, d)` independent feasible points that follow the problem's own weights."""
        kept, drawn = [self.draw(uniform((0, self.dimension), generator))], 0
        while (feasible_count := sum(map(len, kept))) < count:
            if drawn > _FEASIBILITY_DRAWS * (feasible_count + 1):
                raise InputError(
                    "the parameters' distributions next to never meet the constraints: check both"
                )
            rows = min(_LISTABLE, max(count - feasible_count, drawn))
            points = self.draw(uniform((rows, self.dimension), generator))
            kept.append(points[self.feasible(points)])
            drawn += rows
        return torch.cat(kept)[:count]

    @property
    def listable(self) -> bool:
        """Whether the cells are few enough to go through one by one."""
        return self.size <= _LISTABLE

    @cached_property
    def feasible_share(self) -> float:
        """The share of the cells where the constraints hold: counted, or on a large grid drawn."""
        if self.constraints is None:
            return 1.0
        if self.listable:
            cells = self.unravel(torch.arange(self.size, device=CPU))
        else:
            uniforms = sobol(_FEASIBILITY_DRAWS, self.dimension, stream(0, "feasible", 0, CPU))
            cells = self.quantiles(uniforms, widen=math.inf)
        return int(self.feasible(self.points(cells)).sum()) / len(cells)

    @property
    def feasible_size(self) -> int:
        """How many cells meet the constraints: exactly, unless the grid is large."""
        numerator, denominator = self.feasible_share.as_integer_ratio()
        return (2 * self.size * numerator + denominator) // (2 * denominator)


def unravel(flat: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Positions `(..., len(shape))` along each axis of the C-order positions `flat` `(...)`."""
    cells = flat.new_empty((*flat.shape, len(shape)))
    for index in reversed(range(len(shape))):
        cells[..., index] = flat % shape[index]
        flat = flat // shape[index]
    return cells
