"""How far each parameter can move from its nominal value, while the others keep theirs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpverify.analysis.safe_ranges.safe_box import nominal_cell
from gpverify.maps.base import SURE, Map
from gpverify.numerics import Floats, Integers

_SCAN = 129  # points along a line, and again within a step: 1 in 16,000 of the range


@dataclass(frozen=True)
class Side:
    """What lies to one side of a nominal value.

    Attributes:
        margin: The distance to `limit`, in the parameter's unit; `None` for listed values.
        limit: The farthest value up to which all are satisfied with confidence.
        ends_at: What comes next: "failure", "divergence", "unknown", "constraint", "doubt" (which
            no failure follows) or "range" (whose end it is).
        failing_point: The nearest point that is predicted to fail, if that is what comes next.
        requirement: The one that it breaks by most.
    """

    margin: float | None
    limit: Any
    ends_at: str
    failing_point: dict[str, Any] | None = None
    requirement: str | None = None


@dataclass(frozen=True)
class Margin:
    """One parameter's room. Listed values have no sides, but `others` that are not safe."""

    nominal: Any
    below: Side | None = None
    above: Side | None = None
    others: tuple[Side, ...] = ()


def nominal_point(mapped: Map) -> Tensor | None:
    """`(d,)`, with medians where no nominal value is given; `None` if none at all is."""
    axes = mapped.grid.axes
    if all(axis.nominal is None for axis in axes):
        return None
    return torch.tensor([axis.centre for axis in axes], dtype=torch.float64, device=mapped.device)


def verdict_at(mapped: Map, point: Tensor) -> str:
    """The map's word on `point` `(d,)`: "satisfied", or else one of `Side.ends_at`."""
    probability = float(mapped.probability(point[None])[0])
    if np.isnan(probability):
        return "constraint"
    if mapped.unknown(point[None])[0]:
        return "unknown"
    if probability > 0.5:
        return "satisfied" if probability >= SURE else "doubt"
    return "failure" if mapped.binding_names(point[None])[0] else "divergence"


def margins(mapped: Map, nominal: Tensor, unsafe: Tensor) -> dict[str, Margin]:
    """For each parameter with a nominal value. `unsafe` `(n, d)` are the simulated failures."""
    by_name = {}
    for index, axis in enumerate(mapped.grid.refined.axes):
        if axis.nominal is None:
            continue
        line, value = _Line(mapped, nominal, index, unsafe), axis.value(axis.nominal)
        if axis.ordered:
            by_name[axis.name] = Margin(value, line.side(0), line.side(axis.points - 1))
        else:
            cells = np.arange(axis.points)
            others = cells[~(line.probability(cells) >= SURE)]
            sides = tuple(line.ended(None, line.coordinate(cell), cell) for cell in others)
            by_name[axis.name] = Margin(value, others=sides)
    return by_name


class _Line:
    """The points that differ from the `nominal` one in the parameter number `index` alone."""

    def __init__(self, mapped: Map, nominal: Tensor, index: int, unsafe: Tensor) -> None:
        self._mapped, self._nominal, self._index = mapped, nominal, index
        self._axis = mapped.grid.refined.axes[index]
        others = torch.arange(len(nominal), device=nominal.device) != index
        on_line = unsafe[torch.isclose(unsafe, nominal)[:, others].all(1)]
        self._unsafe = mapped.grid.refined.nearest(on_line)[0][:, index].cpu().numpy()

    def points(self, cells: Integers) -> Tensor:
        points = self._nominal.repeat(len(cells), 1)
        points[:, self._index] = self._axis.at(torch.from_numpy(cells).to(points.device))
        return points

    def coordinate(self, cell: int) -> float:
        return float(self.points(np.array([cell]))[0, self._index])

    def probability(self, cells: Integers) -> Floats:
        return self._mapped.probability(self.points(cells)).cpu().numpy()

    def side(self, end: int) -> Side:
        start, sign, centre = nominal_cell(self._axis), 1 if end else -1, self._axis.centre
        # The nominal value may lie between two cells, and the nearer one on the other side.
        if start != end and (self.coordinate(start) - centre) * sign < 0:
            start += sign
        last, doubted = self._first(start, end, SURE)
        failing = None if doubted is None else self._first(last, end, 0.5 + 1e-12)[1]
        limit = centre if doubted == start else self.coordinate(last)
        margin = max(0.0, (limit - centre) * sign)
        margin = round(margin) if self._axis.whole else float(f"{margin:.12g}")
        if doubted is None:
            return Side(margin, self._axis.value(limit), "range")
        return self.ended(margin, limit, doubted if failing is None else failing)

    def ended(self, margin: float | None, limit: float, beyond: int) -> Side:
        (point,) = self.points(np.array([beyond]))
        value, verdict = self._axis.value(limit), verdict_at(self._mapped, point)
        if verdict not in ("failure", "divergence"):
            return Side(margin, value, verdict)
        (requirement,) = self._mapped.binding_names(point[None])
        return Side(margin, value, verdict, self._mapped.grid.values(point.tolist()), requirement)

    def _first(self, start: int, end: int, least: float) -> tuple[int, int | None]:
        """The cells on either side of where the probability first falls below `least`."""
        low, high = sorted([start, end])
        bracket: tuple[int, int | None] = (end, None)
        for _ in range(2):
            known = self._unsafe[(self._unsafe >= low) & (self._unsafe <= high)]
            cells = np.union1d(np.linspace(low, high, _SCAN).round().astype(np.int64), known)
            cells = cells if start < end else cells[::-1].copy()
            if not len(below := np.flatnonzero(~(self.probability(cells) >= least))):
                break
            bracket = (int(cells[max(0, below[0] - 1)]), int(cells[below[0]]))
            low, high = sorted([bracket[0], int(cells[below[0]])])
            if high - low <= 1:
                break
        return bracket
