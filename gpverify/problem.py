"""What is to be verified: a model, its uncertain parameters and its requirements."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from gpverify import constants
from gpverify.errors import InputError, positive, whole
from gpverify.grid import Grid, Parameter
from gpverify.samples import OVERALL

# Column names in the files that gpverify writes.
_RESERVED = (OVERALL, "status")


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
        parameters: By name, a `Parameter` or the tuple `(low, high)` or `(low, high, points)`.
        requirements: STL formulas by name. Not needed where the model returns robustness.
        duration: Seconds to simulate.
        step: Seconds between samples of a trace, and the step of a fixed-step solver.
        solver: A torchdiffeq method, for a `System`.
        budget, initial, batch: Defaults of the search.
        name: Shown in summaries and error messages.
        files: The files that the problem was read from, the problem file first, and then
            those listed under `[model] files`. A run folder is refused once they change.
    """

    model: Callable[..., Any] | Path | str | None
    parameters: Mapping[str, Parameter | tuple[float, float] | tuple[float, float, int]]
    requirements: Mapping[str, str] = field(default_factory=dict)
    _: KW_ONLY
    duration: float | None = None
    step: float | None = None
    solver: str = "rk4"
    budget: int | None = None
    initial: int | None = None
    batch: int | None = None
    name: str = "problem"
    files: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        if not (self.model is None or callable(self.model) or isinstance(self.model, Path | str)):
            raise InputError(
                f"model must be a System, a function or an FMU's path, not {self.model!r}"
            )
        _check_names(self.parameters, "parameters", constants.MAX_PARAMETERS)
        _check_names(self.requirements, "requirements", constants.MAX_REQUIREMENTS)
        if not self.parameters:
            raise InputError("there are no parameters: give at least one, with low and high")
        _check_distinct([*self.parameters, *self.requirements])
        for name, formula in self.requirements.items():
            if not isinstance(formula, str):
                raise InputError(f'requirement "{name}" must be a formula in quotes')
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

    @cached_property
    def grid(self) -> Grid:
        """The grid that the parameters span."""
        return Grid({name: _parameter(name, given) for name, given in self.parameters.items()})

    def search(
        self, *, budget: int | None = None, initial: int | None = None, batch: int | None = None
    ) -> Search:
        """The search's sizes: those given, else the problem's, else defaults for its dimension."""
        dimension, size = self.grid.dimension, self.grid.size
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


def _parameter(name: str, given: object) -> Parameter:
    if isinstance(given, Parameter):
        return given
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise InputError(f'parameter "{name}" must be a Parameter or (low, high), not {given!r}')
    try:
        return Parameter(*given)
    except InputError as error:
        raise InputError(f'parameter "{name}": {error}') from None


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
