"""A `System` gets a listed text as its position in the list. This finds code that forgets so."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from torch import Tensor

from gpverify.caveat import Caveat, Code
from gpverify.errors import InputError, SimulatorError
from gpverify.simulation.ode.adapter import SystemAdapter, Tensors
from gpverify.space.axis import Listed
from gpverify.space.grid import Grid


def _with_texts(grid: Grid) -> list[Listed]:
    listed = (axis for axis in grid.axes if isinstance(axis, Listed))
    return [axis for axis in listed if any(isinstance(value, str) for value in axis.values)]


def check_comparisons(adapter: SystemAdapter, grid: Grid, t: Tensor, p: Tensors) -> None:
    """Refuse a model that compares a parameter with a text: torch says "unequal" in silence."""
    if not (axes := _with_texts(grid)):
        return
    compared: list[str] = []

    class Watched(Tensor):
        __hash__ = Tensor.__hash__

        def __eq__(self, other: Any) -> Any:
            compared.extend([other] if isinstance(other, str) else [])
            return super().__eq__(other)

        def __ne__(self, other: Any) -> Any:
            compared.extend([other] if isinstance(other, str) else [])
            return super().__ne__(other)

    x = adapter.initial(p)
    p = p | {axis.name: p[axis.name].as_subclass(Watched) for axis in axes}
    for method in ("initial", "update", "derivative", "outputs"):
        with suppress(SimulatorError):  # some code takes plain tensors alone
            adapter.evaluate(method, t, x, p)
        for text in compared[:1]:
            axis = next((axis for axis in axes if text in axis.values), axes[0])
            place = axis.values.index(text) if text in axis.values else 0
            raise InputError(
                f'{adapter.title(method)} compares a parameter with "{text}", but a System gets a '
                f'listed text as its position: write torch.where(p["{axis.name}"] == {place}, ...) '
                f'for "{axis.values[place]}"'
            )


def mixed_lists(grid: Grid) -> Iterator[Caveat]:
    """A warning for each list whose numbers the model does not get."""
    for axis in _with_texts(grid):
        if not all(isinstance(value, str) for value in axis.values):
            yield (
                Caveat(
                    Code.MIXED_LIST,
                    f'"{axis.name}" lists texts beside numbers, so the System and the formulas '
                    "get the numbers too as their positions, 0, 1 and so on. To get their "
                    "values, list numbers alone.",
                )
            )
