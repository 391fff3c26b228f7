"""One coordinate of a point. This is the one place that says what each kind of parameter means.

Every axis has `points` values that are evenly spaced in its *unit* coordinate, from 0 to 1. A
*cell* is a position among them. A coordinate is a float64: the value itself, or for listed texts
the position in the list.
"""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from gpverify.errors import InputError, suggest
from gpverify.space.distributions import Distribution
from gpverify.space.parameter import Value

# The search takes a continuous axis in about a million steps: far finer than any boundary that it
# can resolve, and yet every value is a short decimal that survives a spreadsheet.
_FINE_STEPS = 2_000_000
_FLOAT64_STEPS = 1e13  # over the size of the values: leaves three digits for round-off


@dataclass(frozen=True)
class Axis:
    """A range of numbers.

    Attributes:
        continuous: Every value in the range counts, and `points` is only a resolution.
        whole: The values are integers.
        distribution: `None` where the unit coordinate is uniform.
        probabilities: Of each cell, for a discrete axis that is not uniform.
        description: The kind and its distribution in words.
        nominal: A coordinate.
        unit: Of measurement.
    """

    name: str
    low: float
    high: float
    points: int
    _: KW_ONLY
    continuous: bool = False
    log: bool = False
    whole: bool = False
    distribution: Distribution | None = field(default=None, compare=False)
    probabilities: tuple[float, ...] | None = None
    normal: tuple[float, float] | None = None
    description: str = "uniform"
    nominal: float | None = None
    unit: str | None = None

    @property
    def ordered(self) -> bool:
        """Whether neighbouring cells are more alike than distant ones."""
        return True

    @property
    def linear(self) -> bool:
        """Whether the unit coordinate is a linear function of the value."""
        return not self.log

    @property
    def weighted(self) -> bool:
        """Whether some values are likelier than others."""
        return self.distribution is not None or self.probabilities is not None

    @property
    def drawn_anywhere(self) -> bool:
        """Whether probabilities count the values between the cells, as a distribution's do."""
        return self.continuous or self.distribution is not None

    @property
    def title(self) -> str:
        """The name, with the unit if there is one."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def centre(self) -> float:
        """A typical coordinate: the nominal one, else the median."""
        if self.nominal is not None:
            return self.nominal
        return float(self.draw(torch.tensor(0.5, dtype=torch.float64, device="cpu")))

    @cached_property
    def decimal_scale(self) -> float:
        """The least power of ten that makes both ends whole numbers, or 1 if no small one does."""
        ends, scales = (self.low, self.high), (10.0**digits for digits in range(10))
        return next((s for s in scales if all(round(end * s) / s == end for end in ends)), 1.0)

    def refined(self, steps: int = _FINE_STEPS) -> "Axis":
        """This axis with each step cut into tenths while that leaves at most `steps`."""
        if not self.continuous:
            return self
        most = min(steps, _FLOAT64_STEPS * (self.high - self.low) / max(-self.low, self.high))
        digits = max(0, math.floor(math.log10(most / (self.points - 1))))
        return replace(self, points=(self.points - 1) * 10**digits + 1)

    def to_unit(self, values: Tensor) -> Tensor:
        """The unit coordinates of `values` `(...)`; outside [0, 1] for one that is not allowed."""
        if self.log:
            return (values / self.low).clamp(min=1e-300).log() / math.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)

    def from_unit(self, units: Tensor) -> Tensor:
        """The values `(...)` at unit coordinates in [0, 1]."""
        if self.log:
            first, last = math.log10(self.low), math.log10(self.high)
            inner = 10 ** (first + units * (last - first))
        else:
            inner = self.low + units * (self.high - self.low)
        ends = torch.where(units <= 0, self.low, inner.masked_fill(units >= 1, self.high))
        return ends.clamp(self.low, self.high)

    def at(self, cells: Tensor) -> Tensor:
        """The values `(...)` at `cells`."""
        steps = self.points - 1
        if self.log:
            return self.from_unit(cells.double() / steps)
        # Whole numbers and one division, so that a decimal grid prints as its decimals.
        scale, position = self.decimal_scale, cells.double()
        first, last = (round(end * scale) if scale > 1 else end for end in (self.low, self.high))
        inner = float(first) * (steps - position) + float(last) * position
        inner = inner / inner.new_tensor(steps * scale)
        return inner.masked_fill(cells == 0, self.low).masked_fill(cells == steps, self.high)

    def is_even(self, widen: float = 1.0) -> bool:
        """Whether all cells are equally likely, once the distribution is widened so."""
        return not self.weighted or math.isinf(widen)

    def weights(self, cells: Tensor, widen: float = 1.0) -> Tensor:
        """The probability `(...)` of each of `cells`: of the values that are nearest to it."""
        if self.is_even(widen):
            return torch.full_like(cells, 1 / self.points, dtype=torch.float64)
        if self.distribution is None:
            return self._probabilities(cells, widen)[cells]
        edges = (self.from_unit((cells.double() + h) / (self.points - 1)) for h in (-0.5, 0.5))
        return self.distribution.mass(next(edges), next(edges), widen)

    def quantiles(self, uniforms: Tensor, widen: float = 1.0) -> Tensor:
        """Cells `(...)` that follow `weights`, from `uniforms` `(...)` in [0, 1)."""
        if self.is_even(widen):
            cells = (uniforms * self.points).long()
        elif self.distribution is None:
            # On the host, since a GPU has no deterministic running sum of floats.
            cumulative = self._probabilities(uniforms, widen).cpu().cumsum(0).to(uniforms.device)
            cells = torch.searchsorted(cumulative, uniforms.contiguous(), right=True)
        else:
            units = self.to_unit(self.distribution.quantile(uniforms, widen))
            cells = (units * (self.points - 1)).round().long()
        return cells.clamp(0, self.points - 1)

    def draw(self, uniforms: Tensor) -> Tensor:
        """Values `(...)` as the parameter takes them, from `uniforms` `(...)` in [0, 1)."""
        if self.distribution is not None:
            return self.distribution.quantile(uniforms)
        return self.from_unit(uniforms) if self.continuous else self.at(self.quantiles(uniforms))

    def _probabilities(self, like: Tensor, widen: float) -> Tensor:
        chances = torch.tensor(self.probabilities, dtype=torch.float64, device=like.device)
        # The power that multiplies a normal density's standard deviation by `widen`.
        chances = chances ** (1 / widen**2)
        return chances / chances.sum()

    def value(self, coordinate: float) -> Value:
        """What a coordinate is to people and to a function: an int, a float or a listed value."""
        return round(coordinate) if self.whole and coordinate == round(coordinate) else coordinate

    def coordinate(self, value: object) -> float:
        """The inverse of `value`, which also takes its text."""
        try:
            number = float(str(value).replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{self.name} must be a finite number, not {value!r}")
        if self.whole and not number.is_integer():
            raise InputError(f"{self.name} takes whole numbers, not {value}")
        return number


@dataclass(frozen=True, kw_only=True)
class Listed(Axis):
    """Listed `values`, in no order. Numbers are their own coordinates, and texts are counted."""

    values: tuple[Value, ...]

    @property
    def ordered(self) -> bool:
        return False

    @property
    def linear(self) -> bool:
        return False

    @cached_property
    def coordinates(self) -> tuple[float, ...]:
        """The coordinate of each value."""
        return listed_coordinates(self.values)

    def to_unit(self, values: Tensor) -> Tensor:
        known = values.new_tensor(self.coordinates)
        distance, cells = (values[..., None] - known).abs().min(-1)
        unlisted = distance > 1e-6 * known.abs()[cells]  # a float32 copy is still that value
        return (cells.double() / (self.points - 1)).masked_fill(unlisted, 2.0)

    def from_unit(self, units: Tensor) -> Tensor:
        return self.at((units.clamp(0, 1) * (self.points - 1)).round().long())

    def at(self, cells: Tensor) -> Tensor:
        return torch.tensor(self.coordinates, dtype=torch.float64, device=cells.device)[cells]

    def value(self, coordinate: float) -> Value:
        return dict(zip(self.coordinates, self.values, strict=True)).get(coordinate, coordinate)

    def coordinate(self, value: object) -> float:
        text, spelled = str(value).strip(), [str(known).strip() for known in self.values]
        # Spreadsheets change the case of true and false, and write 2.0 as 2.
        for same in (str, str.casefold, _as_number):
            matches = [index for index, known in enumerate(spelled) if same(known) == same(text)]
            if len(matches) == 1:
                return self.coordinates[matches[0]]
        raise InputError(f'{self.name} has no value "{text}"{suggest(text, spelled)}')


def listed_coordinates(values: tuple[Value, ...]) -> tuple[float, ...]:
    """The numbers themselves; else positions from 0, but for true and false, which are 1 and 0."""
    if any(isinstance(value, str) for value in values):
        return tuple(map(float, range(len(values))))
    return tuple(map(float, values))


def _as_number(text: str) -> str:
    try:
        return f"{float({'true': '1', 'false': '0'}.get(text.casefold(), text)):.6g}"
    except ValueError:
        return text
