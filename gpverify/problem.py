"""What is to be verified: a model, its uncertain parameters and its requirements."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from gpverify import constants
from gpverify.data.samples import OVERALL
from gpverify.errors import InputError, finite, positive, whole
from gpverify.space.grid import Grid
from gpverify.space.parameter import Parameter, Value, checked_value

# Column names in the files that gpverify writes.
_RESERVED = (OVERALL, "status")
_USUAL_LEVEL = 0.95
# Feasible points are found by drawing and rejecting, which stalls where fewer than this are.
_LEAST_FEASIBLE = 1e-3


class Search(NamedTuple):
    """Simulations in all, in the random initial set, and in each later batch."""

    budget: int
    initial: int
    batch: int


@dataclass(frozen=True, eq=False)
class Problem:
    """A verification problem.

    Attributes:
        model: A `System`, a function of one point, the path of an FMU, or `None` where
            simulations are run elsewhere and told.
        parameters: By name, a `Parameter` or the tuple `(low, high)` or `(low, high, points)`,
            or a fixed value.
        requirements: STL formulas by name. Not needed where the model returns robustness.
        duration: Seconds to simulate.
        step: Seconds between samples of a trace, and the step of a fixed-step solver.
        solver: A torchdiffeq method, for a `System`.
        constraints: Formulas over the parameters by name. Other points are left out.
        budget, initial, batch: Defaults of the search.
        level: For a random model, the share of a point's runs that must pass; 0.95 by default.
        name: Shown in summaries and error messages.
        files: The files that the problem was read from, the problem file first, and then
            those listed under `[model] files`. A run folder is refused once they change.
    """

    model: Callable[..., Any] | Path | str | None
    parameters: Mapping[str, Parameter | Value | tuple[float, float] | tuple[float, float, int]]
    requirements: Mapping[str, str] = field(default_factory=dict)
    _: KW_ONLY
    duration: float | None = None
    step: float | None = None
    solver: str = "rk4"
    constraints: Mapping[str, str] = field(default_factory=dict)
    budget: int | None = None
    initial: int | None = None
    batch: int | None = None
    level: float | None = None
    name: str = "problem"
    files: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        if not (self.model is None or callable(self.model) or isinstance(self.model, Path | str)):
            raise InputError(
                f"model must be a System, a function or an FMU's path, not {self.model!r}"
            )
        _check_names(self.parameters, "parameters", constants.MAX_REQUIREMENTS)
        _check_names(self.constraints, "constraints", constants.MAX_REQUIREMENTS)
        _check_names(self.requirements, "requirements", constants.MAX_REQUIREMENTS)
        if not self.parameters:
            raise InputError("there are no parameters: give at least one, with low and high")
        _check_distinct([*self.parameters, *self.requirements])
        for what, formulas in (
            ("requirement", self.requirements),
            ("constraint", self.constraints),
        ):
            for name, formula in formulas.items():
                if not isinstance(formula, str):
                    raise InputError(f'{what} "{name}" must be a formula in quotes')
        object.__setattr__(self, "constraints", dict(self.constraints))
        parameters = {name: _parameter(name, given) for name, given in self.parameters.items()}
        object.__setattr__(self, "parameters", parameters)
        object.__setattr__(self, "requirements", dict(self.requirements))
        files = [self.files] if isinstance(self.files, str | Path) else self.files
        object.__setattr__(self, "files", tuple(map(Path, files)))
        if not isinstance(self.solver, str):
            raise InputError(f'solver must be a name such as "rk4", not {self.solver!r}')
        for key in ("duration", "step"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, positive(getattr(self, key), key))
        for key in Search._fields:
            if getattr(self, key) is not None:
                object.__setattr__(self, key, whole(getattr(self, key), key, least=1))
        if self.duration is not None and self.step is not None:
            _check_trace(self.duration, self.step)
        _check_distinct([*self.grid.names, *self.requirements])
        _check_feasible(self.grid)
        if self.level is not None:
            if self.grid.seed is None:
                raise InputError("level is for a random model: add seed = { random = true }")
            object.__setattr__(self, "level", finite(self.level, "level"))
            if not 0 < self.level < 1:
                raise InputError(f"level is a share between 0 and 1, not {self.level:g}")

    @property
    def required_level(self) -> float | None:
        """The share of a point's runs that must pass; `None` unless the model is random."""
        return None if self.grid.seed is None else self.level or _USUAL_LEVEL

    @cached_property
    def grid(self) -> Grid:
        """The grid that the parameters span."""
        parameters = {name: _parameter(name, given) for name, given in self.parameters.items()}
        return Grid(parameters, self.constraints, self.duration)

    def search(
        self, *, budget: int | None = None, initial: int | None = None, batch: int | None = None
    ) -> Search:
        """The search's sizes: those given, else the problem's, else defaults for its dimension."""
        dimension, size = self.grid.without_seed.dimension, self.grid.refined.feasible_size
        initial = self.initial if initial is None else whole(initial, "initial", least=1)
        batch = self.batch if batch is None else whole(batch, "batch", least=1)
        budget = self.budget if budget is None else whole(budget, "budget", least=1)
        if budget is None:
            budget = min(size, max(min(100 * dimension, 1000), 2 * (initial or 0)))
        if budget > size:
            raise InputError(
                f"the budget ({budget:,}) is above the grid's {size:,} points: lower it, "
                "give the parameters more points, or use sweep to simulate them all"
            )
        if budget > constants.MAX_BUDGET:
            raise InputError(
                f"the budget ({budget:,}) is past the {constants.MAX_BUDGET:,} that an exact GP "
                "can hold: lower it, or use sweep if simulations are cheap"
            )
        if initial is None:
            initial = min(max(20, 5 * dimension), -(-budget // 2))
        if budget < initial:
            raise InputError(
                f"the budget ({budget:,}) is below the initial set ({initial:,}): "
                "raise budget or lower initial"
            )
        return Search(budget, initial, batch or 5)


def _parameter(name: str, given: object) -> Parameter | Value:
    if isinstance(given, Parameter):
        return given
    if isinstance(given, str | numbers.Real) or getattr(given, "ndim", None) == 0:
        return checked_value(given, f'parameter "{name}"')
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise InputError(
            f'parameter "{name}" must be a Parameter or (low, high), or a fixed value, '
            f"not {given!r}"
        )
    try:
        return Parameter(*given)
    except InputError as error:
        raise InputError(f'parameter "{name}": {error}') from None


def _check_feasible(grid: Grid) -> None:
    if grid.constraints is None:
        return
    share, names = grid.without_seed.refined.feasible_share, ", ".join(grid.constraints.formulas)
    # A small grid can be gone through point by point, however few of its points are feasible.
    if share == 0 or (share < _LEAST_FEASIBLE and not grid.refined.listable):
        raise InputError(
            f"{'next to no' if share else 'no'} point of the ranges meets the constraints "
            f"({names}): check them, narrow the ranges, or where a constraint is an equation, "
            "compute one parameter from the others inside the model"
        )


def _check_names(table: object, what: str, most: int) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a dict by name, not a {type(table).__name__}")
    if len(table) > most:
        raise InputError(f"there are {len(table):,} {what}: use at most {most:,}")
    for name in table:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"{name!r} cannot name one of the {what}: use one line of text")
        if name.strip().casefold() in _RESERVED:
            raise InputError(f'"{name}" is a column of the results: rename it in the {what}')


def _check_distinct(names: Iterable[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if name.strip() in seen:
            raise InputError(f'"{name}" names two parameters or requirements: rename one')
        seen.add(name.strip())


def _check_trace(duration: float, step: float) -> None:
    if step > duration:
        raise InputError(f"step ({step:g}) is longer than duration ({duration:g}): shorten it")
    if duration / step > constants.MAX_TRACE_SAMPLES:
        raise InputError(
            f"duration / step is {duration / step:,.0f} samples, past the limit of "
            f"{constants.MAX_TRACE_SAMPLES:,}: lengthen step or shorten duration"
        )
