"""The parameter box and its grid. A grid is its axes: it is never built as an array."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor

from gpverify import constants
from gpverify.errors import InputError, finite, positive, whole

_ON_GRID = 1e-6  # in steps: covers round-off, and nothing that a person would call another point
_LARGEST, _NARROWEST = 1e290, 1e-9
_FLOAT32 = 2**-23  # a grid point that passed through a float32 tensor is still that point


@dataclass(frozen=True)
class Parameter:
    """An uncertain parameter's range, in the user's units.

    Attributes:
        points: Grid points from `low` to `high`, both included. The default gives a grid of
            about a million points, with 21 to 1,001 on each axis.
        normal: Mean and standard deviation of the parameter, truncated to the range. Uniform
            if absent.
    """

    low: float
    high: float
    points: int | None = None
    _: KW_ONLY
    normal: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        low, high = finite(self.low, "low"), finite(self.high, "high")
        if low >= high:
            raise InputError(f"low ({low:g}) must be below high ({high:g})")
        size = max(-low, high)
        if size > _LARGEST or high - low < _NARROWEST * size:
            raise InputError(
                f"float64 cannot hold a grid from {low!r} to {high!r}: rescale the parameter, "
                "or make it an offset from its nominal value"
            )
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)
        if self.points is not None:
            points = whole(self.points, "points", least=2)
            if points > constants.MAX_AXIS_POINTS:
                raise InputError(f"points is {points:,}: use at most {constants.MAX_AXIS_POINTS:,}")
            object.__setattr__(self, "points", points)
        if self.normal is not None:
            if not isinstance(self.normal, tuple | list) or len(self.normal) != 2:
                raise InputError(f"normal must be [mean, sd], not {self.normal!r}")
            mean, sd = finite(self.normal[0], "normal's mean"), self.normal[1]
            object.__setattr__(self, "normal", (mean, positive(sd, "normal's sd")))


class Grid:
    """Evenly spaced axes, in C order: the last parameter varies fastest.

    A *point* is `(..., d)` float64 in the user's units, a *cell* is `(..., d)` int64 positions
    along the axes, and *unit* coordinates map the box to [0, 1]^d.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        usual = min(1001, max(21, round(1e6 ** (1 / len(parameters))) | 1))
        self.shape = tuple(parameter.points or usual for parameter in parameters.values())
        self.parameters = {
            name: replace(parameter, points=points)
            for (name, parameter), points in zip(parameters.items(), self.shape, strict=True)
        }
        self.names = tuple(parameters)
        self.dimension = len(self.names)
        self.size = math.prod(self.shape)
        self.weighted = any(parameter.normal for parameter in parameters.values())
        self._decimals = [_decimal_scale(parameter) for parameter in parameters.values()]

    def _box(self, device: torch.device) -> tuple[Tensor, ...]:
        """Low ends, high ends and numbers of steps, each `(d,)`."""
        rows = zip(self.parameters.values(), self.shape, strict=True)
        table = [(parameter.low, parameter.high, points - 1) for parameter, points in rows]
        return torch.tensor(table, dtype=torch.float64, device=device).unbind(1)

    def points(self, cells: Tensor) -> Tensor:
        """The points at `cells`."""
        low, high, steps = self._box(cells.device)
        # Whole numbers and one division, so that a decimal grid prints as its decimals.
        scale = low.new_tensor(self._decimals)
        first, last = (torch.where(scale > 1, (end * scale).round(), end) for end in (low, high))
        inner = (first * (steps - cells) + last * cells) / (steps * scale)
        return torch.where(cells == 0, low, torch.where(cells == steps, high, inner))

    def axis(self, index: int, device: torch.device) -> Tensor:
        """The values `(points,)` along one axis."""
        name = self.names[index]
        cells = torch.arange(self.shape[index], device=device)[:, None]
        return Grid({name: self.parameters[name]}).points(cells)[:, 0]

    def unit(self, points: Tensor) -> Tensor:
        """Unit coordinates of `points`."""
        low, high, _ = self._box(points.device)
        return (points - low) / (high - low)

    def nearest(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The cell nearest each point, and whether `(...)` the point lies on it."""
        low, high, steps = self._box(points.device)
        position = self.unit(points) * steps
        cells = position.round().clamp(min=0).minimum(steps)
        single = _FLOAT32 * points.abs() * steps / (high - low)
        close = (position - cells).abs() <= single.clamp(_ON_GRID, 0.01)
        return cells.long(), close.all(-1)

    def snap(self, points: Tensor) -> Tensor:
        """`points`, with those that are on the grid but for round-off put exactly on it."""
        cells, on_grid = self.nearest(points)
        return torch.where(on_grid[..., None], self.points(cells), points)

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
        """Probabilities `(points,)` along one axis, with a normal's sd multiplied by `widen`."""
        values = self.axis(index, device)
        normal = self.parameters[self.names[index]].normal
        if normal is None:
            return torch.full_like(values, 1 / len(values))
        return (-0.5 * ((values - normal[0]) / (widen * normal[1])) ** 2).softmax(0)

    def is_even(self, index: int, widen: float = 1.0) -> bool:
        """Whether an axis's `weights` are all the same."""
        return self.parameters[self.names[index]].normal is None or math.isinf(widen)

    def quantiles(self, uniforms: Tensor, *, widen: float = 1.0) -> Tensor:
        """Cells that follow the parameters' weights, from `uniforms` `(..., d)` in [0, 1)."""
        columns = []
        for index, points in enumerate(self.shape):
            along = uniforms[..., index]
            if self.is_even(index, widen):  # in a time that does not grow with the axis
                found = (along * points).long()
            else:
                cumulative = self.weights(index, uniforms.device, widen=widen).cumsum(0)
                found = torch.searchsorted(cumulative, along.contiguous(), right=True)
            columns.append(found.clamp(max=points - 1))
        return torch.stack(columns, -1)


def _decimal_scale(parameter: Parameter) -> float:
    """The least power of ten that makes both ends whole numbers, or 1 if no small one does."""
    ends = (parameter.low, parameter.high)
    scales = (10.0**digits for digits in range(10))
    return next((s for s in scales if all(round(end * s) / s == end for end in ends)), 1.0)


def unravel(flat: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Positions `(..., len(shape))` along each axis of the C-order positions `flat` `(...)`."""
    cells = flat.new_empty((*flat.shape, len(shape)))
    for index in reversed(range(len(shape))):
        cells[..., index] = flat % shape[index]
        flat = flat // shape[index]
    return cells
