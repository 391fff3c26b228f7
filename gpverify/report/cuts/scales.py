"""How each kind of parameter is laid along the axis of a plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from gpverify.numerics import CPU, Floats, Integers
from gpverify.report.protocol import ResultView
from gpverify.space.axis import Axis, Listed

# A distribution is shown out to where its tail holds this share of the failure probability, so
# that the failures that make up that probability are in view.
_TAIL_SHARE = 0.01
_WIDEST_TAIL = 1e-4  # 3.7 standard deviations, where failure is common or unseen
_LEAST_CROP = 0.1  # of the range: less than this is not worth hiding
_DENSITY_POINTS = 201


@dataclass(frozen=True)
class Scale:
    """One parameter on a plot.

    A *position* is a coordinate of the plot: the value itself, or a listed value's place in its
    list. Cells are those of the refined axis, of which every `ratio`-th is on the stored map.

    Attributes:
        first, last: The stored map's cells at the ends of the plot.
    """

    axis: Axis
    ratio: int
    first: int
    last: int

    @property
    def stored(self) -> int:
        """How many of the stored map's cells are in view."""
        return self.last - self.first + 1

    @property
    def cropped(self) -> bool:
        """Whether the far tails of a distribution are out of view."""
        return (self.stored - 1) * self.ratio + 1 < self.axis.points

    @property
    def labels(self) -> list[str] | None:
        """The texts at positions 0, 1, 2 and so on, for listed values."""
        return list(map(str, self.axis.values)) if isinstance(self.axis, Listed) else None

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The positions of the plot's ends. Few separate values each get a band of full width."""
        low, high = self.positions(np.array([self.first, self.last]) * self.ratio).tolist()
        return (low - 0.5, high + 0.5) if self.axis.whole or self.labels else (low, high)

    def spaced(self, most: int, *, stored: bool) -> Integers:
        """At most `most` cells across the view, ends included, and all `stored` if asked."""
        step = self.ratio if stored else 1
        first, last = (end * self.ratio // step for end in (self.first, self.last))
        return np.linspace(first, last, min(last - first + 1, most)).round().astype(np.int64) * step

    def positions(self, cells: Integers) -> Floats:
        """The positions `(n,)` of `cells` `(n,)`."""
        return cells.astype(float) if self.labels else self.axis.at(torch.from_numpy(cells)).numpy()

    def place(self, coordinates: Floats) -> Floats:
        """The positions `(n,)` of points' `coordinates` `(n,)`."""
        if not self.labels:
            return coordinates
        return (self.axis.to_unit(torch.from_numpy(coordinates)) * (self.axis.points - 1)).numpy()

    def spans(self, safe: Sequence[Any]) -> list[tuple[float, float]]:
        """The positions from and to which the safe box's entry `safe` reaches."""
        places = self.place(np.array([self.axis.coordinate(value) for value in safe])).tolist()
        if self.labels:
            return [(place - 0.47, place + 0.47) for place in places]
        room = 0.47 * self.axis.whole
        return [(max(places[0] - room, self.limits[0]), min(places[1] + room, self.limits[1]))]

    def density(self) -> tuple[Floats, Floats]:
        """Positions that are evenly spaced on the plot, and the probability nearest to each."""
        cells = self.spaced(_DENSITY_POINTS, stored=False)
        weights = self.axis.weights(torch.from_numpy(cells)).numpy()
        if self.axis.distribution is not None:
            weights[[0, -1]] = weights[[1, -2]]  # a cell at the end of the range is half as wide
        positions = self.positions(cells)
        if self.labels:  # they have no density, so the rings become bands of the other parameter
            positions, weights = np.array(self.limits), np.ones(2)
        return positions, weights / (weights.sum() or 1)


def scales_of(result: ResultView) -> list[Scale]:
    """A scale for each parameter."""
    tail = min(_WIDEST_TAIL, _TAIL_SHARE * result.summary.failure_probability or _WIDEST_TAIL)
    return [
        Scale(fine, (fine.points - 1) // (axis.points - 1), *_window(axis, tail))
        for axis, fine in zip(result.grid.axes, result.grid.refined.axes, strict=True)
    ]


def _window(axis: Axis, tail: float) -> tuple[int, int]:
    steps = axis.points - 1
    if axis.distribution is None:
        return 0, steps
    ends = axis.draw(torch.tensor([tail, 1 - tail], dtype=torch.float64, device=CPU))
    units = axis.to_unit(torch.cat([ends, ends.new_tensor([axis.centre])]))
    low, high = float(units.min()), float(units.max())
    first = int(low * steps) if low > _LEAST_CROP else 0
    last = int(np.ceil(high * steps)) if high < 1 - _LEAST_CROP else steps
    return first, max(last, first + 1)


def density_levels(density: Floats, shares: tuple[float, ...]) -> list[float]:
    """The heights of `density` above which lie these `shares` of its sum."""
    ordered = np.sort(density.ravel())[::-1]
    places = np.searchsorted(ordered.cumsum(), np.array(shares) * ordered.sum())
    return [float(ordered[min(place, len(ordered) - 1)]) for place in places]
