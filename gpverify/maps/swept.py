"""The map of a grid whose every cell has been simulated."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from gpverify.data.tally import NO_VERDICT, Tally
from gpverify.maps.base import Map
from gpverify.maps.gp_map import GPMap
from gpverify.numerics import CPU

_BLOCK = 2**18  # simulations that are copied at a time


class SweptMap(Map):
    """Answers by the simulation of the nearest cell, on the CPU.

    Args:
        cell_robustness: float64 and shaped like the grid, as robustness.npy holds it.
        between: The map that answers in its place for the points that are no cell.
    """

    data: Tally
    stored: Tensor

    def __init__(self, data: Tally, cell_robustness: Tensor, between: GPMap | None = None) -> None:
        self.data, self.cell_robustness, self.between = data, cell_robustness, between
        self.grid = data.grid.with_axes([replace(a, continuous=False) for a in data.grid.axes])
        self.device, self.requirements = CPU, data.requirements
        self.stored = data.verdicts.view(self.grid.shape)

    @classmethod
    def if_complete(cls, predicted: GPMap) -> Self | None:
        """The map of `predicted`'s simulations, if they leave nothing to predict."""
        data, grid = predicted.data, predicted.data.grid
        # This spares a pass over the grid, and has room for `feasible_size` to be off.
        if 2 * len(data) < grid.feasible_size or not grid.discrete:
            return None
        rows, cells = data.on_cells()
        if len(data.unsimulated_cells(cells)):
            return None
        tally = Tally(grid, lambda: data.samples)
        robustness = torch.full((grid.size,), torch.nan, dtype=torch.float64, device=CPU)
        robustness[cells] = data.robustness(rows)
        for block, flat in zip(rows.split(_BLOCK), cells.split(_BLOCK), strict=True):
            tally.add_at(data.rows(block), flat)
        between = torch.ones(len(data), dtype=torch.bool, device=CPU).index_fill_(0, rows, False)
        tally.add_between(data.rows(between.nonzero()[:, 0]))
        tally.messages = data.messages
        return cls(tally, robustness.view(grid.shape), predicted)

    def probability(self, points: Tensor) -> Tensor:
        """1 or 0, or a half where the simulator gave no verdict."""
        nearest = self._nearest(self.stored, points, torch.nan).double()
        return self._or_between("probability", points, nearest)

    def unknown(self, points: Tensor) -> Tensor:
        nearest = self._nearest(self.stored, points, torch.nan) == NO_VERDICT
        return self._or_between("unknown", points, nearest)

    def robustness(self, points: Tensor) -> Tensor:
        nearest = self._nearest(self.cell_robustness, points, torch.nan)
        return self._or_between("robustness", points, nearest)

    def binding(self, points: Tensor) -> Tensor:
        nearest = self._nearest(self.data.binding, points, 0).long()
        return self._or_between("binding", points, nearest)

    def _nearest(self, values: Tensor, points: Tensor, infeasible: float) -> Tensor:
        nearest = values.reshape(-1)[self.grid.keys(self.grid.nearest(points)[0])]
        return nearest.masked_fill(~self.grid.feasible(points), infeasible)

    def _or_between(self, question: str, points: Tensor, nearest: Tensor) -> Tensor:
        if self.between is not None and (off := ~self.grid.nearest(points)[1]).any():
            answer = getattr(self.between, question)
            nearest[off] = answer(points[off].to(self.between.device)).to(CPU)
        return nearest
