"""A parameter as users declare it, and the checks on that declaration."""

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from gpverify import constants
from gpverify.errors import InputError, finite, positive, whole

Value = float | int | str | bool
"""A fixed or listed value."""

# The keys that go with each kind, beside `nominal` and `unit`.
_RANGE = ("low", "high", "points", "log", "knots", "hold")
_KEYS = {
    "random": (),
    "values": ("weights",),
    "integer": ("low", "high", "knots", "hold"),
    "normal": _RANGE,
    "distribution": (*_RANGE, "mean", "sd", "mode"),
}
_FLAGS = ("log", "integer", "hold", "random")


@dataclass(frozen=True)
class Parameter:
    """An uncertain parameter, in the user's units.

    Attributes:
        low, high: The range. A `distribution` is truncated to it, and may do without it.
        points: Take only this many evenly spaced values from `low` to `high`. Without it the
            parameter is continuous.
        normal: Mean and standard deviation of a normal distribution.
        distribution: "normal", "lognormal", "gumbel", "weibull", "exponential" or "triangular",
            or a frozen scipy distribution.
        mean, sd, mode: Of the variable itself, for a named `distribution`.
        log: Space the range evenly in its logarithm.
        integer: Take the whole numbers from `low` to `high`.
        values, weights: Take these numbers or texts, equally often unless `weights` are given.
        knots: Make this a signal over the duration, through so many evenly timed values.
        hold: Keep each knot's value until the next, instead of joining them by straight lines.
        random: Make this the seed of a random model: a fresh integer for each simulation.
        nominal: The value in the design, from which margins are measured.
        unit: Shown beside the name. Only an FMU converts it, to the unit of its variable.
    """

    low: float | None = None
    high: float | None = None
    points: int | None = None
    _: KW_ONLY
    normal: tuple[float, float] | None = None
    distribution: Any = None
    mean: float | None = None
    sd: float | None = None
    mode: float | None = None
    log: bool = False
    integer: bool = False
    values: Sequence[Value] | None = None
    weights: Sequence[float] | None = None
    knots: int | None = None
    hold: bool = False
    random: bool = False
    nominal: Value | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        for key in _FLAGS:
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"{key} must be true or false, not {getattr(self, key)!r}")
        if self.unit is not None and not (isinstance(self.unit, str) and self.unit.isprintable()):
            raise InputError(f'unit must be one line of text, such as "kg", not {self.unit!r}')
        self._check_keys()
        if self.values is not None:
            self._check_values(self.values)
        elif not self.random:
            self._check_range()

    @property
    def given(self) -> dict[str, Any]:
        """The keys that differ from their defaults."""
        members = {field.name: getattr(self, field.name) for field in fields(self)}
        return {key: v for key, v in members.items() if v is not (False if key in _FLAGS else None)}

    def _set(self, key: str, value: object) -> None:
        object.__setattr__(self, key, value)

    def _check_keys(self) -> None:
        given = self.given
        kind = next((key for key in _KEYS if key in given), None)
        allowed = _KEYS[kind] if kind else _RANGE
        for key in given:
            if key not in (kind, *allowed, "nominal", "unit"):
                if kind:
                    raise InputError(f"{key} does not go with {kind}: remove one of them")
                needed = "values" if key == "weights" else "distribution"
                raise InputError(f"{key} needs {needed}: add that, or remove {key}")
        if self.hold and self.knots is None:
            raise InputError("hold is for a signal: add knots, or remove hold")
        if self.integer and self.knots is not None and not self.hold:
            raise InputError("a signal of integers moves in steps: add hold = true")

    def _check_values(self, given: Any) -> None:
        values = tuple(checked_value(value, "each of values") for value in _listed(given, "values"))
        if len(values) < 2:
            raise InputError("values needs at least two: write a single one as name = value")
        if len({str(value).strip() for value in values}) < len(values) or len({*values}) < len(
            values
        ):
            raise InputError(f"values has a repeat in {list(values)}: list each once")
        self._set("values", values)
        if self.weights is not None:
            weights = tuple(positive(w, "each weight") for w in _listed(self.weights, "weights"))
            if len(weights) != len(values):
                raise InputError(
                    f"there are {len(values)} values and {len(weights)} weights: give one for each"
                )
            self._set("weights", weights)
        if self.nominal is not None:
            self._set("nominal", checked_value(self.nominal, "nominal"))
            if self.nominal not in values:
                raise InputError(f"nominal ({self.nominal!r}) must be one of {list(values)}")

    def _check_range(self) -> None:
        for key in ("low", "high", "mean", "sd", "mode", "nominal"):
            if getattr(self, key) is not None:
                self._set(key, finite(getattr(self, key), key))
        for key in ("low", "high"):
            if getattr(self, key) is None and self.distribution is None:
                why = ", the range to which normal is truncated" if self.normal else ""
                raise InputError(f"{key} is missing: give both low and high{why}")
        if self.low is not None and self.high is not None:
            check_ends(self.low, self.high)
        if self.log and self.low is not None and self.low <= 0:
            raise InputError(f"a log range lies above 0, and low is {self.low:g}: raise it")
        for key in ("low", "high", "nominal") if self.integer else ():
            if getattr(self, key) is not None and not getattr(self, key).is_integer():
                raise InputError(f"{key} of an integer must be whole, not {getattr(self, key):g}")
        if self.points is not None:
            self._set("points", whole(self.points, "points", least=2))
            if self.points > constants.MAX_AXIS_POINTS:
                most = constants.MAX_AXIS_POINTS
                raise InputError(f"points is {self.points:,}: use at most {most:,}")
        if self.knots is not None:
            self._set("knots", whole(self.knots, "knots", least=1))
        if self.normal is not None:
            if not isinstance(self.normal, tuple | list) or len(self.normal) != 2:
                raise InputError(f"normal must be [mean, sd], not {self.normal!r}")
            mean, sd = finite(self.normal[0], "normal's mean"), self.normal[1]
            self._set("normal", (mean, positive(sd, "normal's sd")))


def check_ends(low: float, high: float) -> None:
    """Refuse a range that is empty, or whose grid float64 could not tell apart."""
    if low >= high:
        fix = ": write a fixed value as name = value" if low == high else ""
        raise InputError(f"low ({low:g}) must be below high ({high:g}){fix}")
    size = max(-low, high)
    if size > 1e290 or high - low < 1e-9 * size:
        raise InputError(
            f"float64 cannot hold a grid from {low!r} to {high!r}: rescale the parameter, "
            "or make it an offset from its nominal value"
        )


def checked_value(value: Any, what: str) -> Value:
    """`value` as a plain bool, int, float or line of text."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, str):
        if not value.strip() or not value.isprintable():
            raise InputError(f"{what} must be a number or one line of text, not {value!r}")
        return value
    if isinstance(value, bool):
        return value
    number = finite(value, what)
    return int(value) if isinstance(value, numbers.Integral) else number


def _listed(given: Any, what: str) -> Sequence[Any]:
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, list | tuple | range):
        raise InputError(f"{what} must be a list, not {given!r}")
    return given
