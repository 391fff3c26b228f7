"""Which cells to simulate on a grid that is small enough to be corrected cell by cell."""

from itertools import combinations, product

import torch
from torch import Tensor

from gpverify.data.dataset import Dataset
from gpverify.numerics import CPU
from gpverify.space.integration import boundary_cells, map_weights

_DIAGONALS_UP_TO = 5  # dimensions: there are 2 d² neighbours with the diagonals, and 2 d without
_BLOCK = 2**14


class Cells:
    """The GPs' map `probability` beside the simulated verdicts. Cells are positions in C order.

    Which cells are picked does not depend on how far the work has come, so it resumes alike.
    """

    def __init__(self, data: Dataset, probability: Tensor) -> None:
        self._data, self._grid = data, data.grid
        self._probability = probability.to(CPU).flatten()
        self._open = ~self._probability.isnan()  # feasible, and not simulated
        self._steps = _steps(self._grid.dimension)
        self._mistakes: list[Tensor] = []  # whose neighbours are still to be simulated
        self._seen = 0

    def _catch_up(self) -> None:
        rows, flat = self._data.on_cells(self._seen)
        passed = self._data.robustness(rows) > 0
        self._mistakes.append(flat[passed != (self._probability[flat] > 0.5)])
        self._open[flat] = False
        self._seen = len(self._data)

    def remaining(self) -> Tensor:
        """The cells that are not simulated yet."""
        self._catch_up()
        return self._open.nonzero()[:, 0]

    def still_open(self, flat: Tensor) -> Tensor:
        """Those of the cells `flat` that are not simulated yet."""
        self._catch_up()
        return flat[self._open[flat]]

    def doubtful(self, error: float) -> Tensor:
        """The most doubtful cells, without which the GPs expect no more than `error`."""
        weights = map_weights(self._grid, self._probability)
        doubt = self._probability.minimum(1 - self._probability).nan_to_num(0) * weights
        # Cells with less than their even share of half the error cannot add up to the rest.
        flat = (doubt > error / (2 * len(doubt))).nonzero()[:, 0]
        ordered, order = doubt[flat].double().sort(stable=True)
        return flat[order[ordered.cpu().cumsum(0) > error / 2].flip(0)]

    def beside_mistakes(self) -> Tensor:
        """The open neighbours of the mistakes that were found since the last call."""
        self._catch_up()
        mistakes, self._mistakes = torch.cat(self._mistakes), []
        shape, beside = mistakes.new_tensor(self._grid.shape), [mistakes[:0]]
        for block in mistakes.split(_BLOCK):
            cells = self._grid.unravel(block)[:, None] + self._steps
            flat = self._grid.keys(cells[((cells >= 0) & (cells < shape)).all(2)])
            beside.append(flat[self._open[flat]].unique())
        neighbours: Tensor = torch.cat(beside).unique()
        return neighbours

    def at_boundary(self) -> Tensor:
        """The cells that the GPs label otherwise than a neighbour."""
        stored, axes = self._probability.view(self._grid.shape), range(self._grid.dimension)
        inner, outer = boundary_cells(stored > 0.5, stored <= 0.5, axes)
        return (inner | outer).flatten().nonzero()[:, 0]


def _steps(dimension: int) -> Tensor:
    """`(k, dimension)` from a cell to its neighbours."""
    steps = []
    for moved in (1, 2) if dimension <= _DIAGONALS_UP_TO else (1,):
        for axes in combinations(range(dimension), moved):
            for signs in product((-1, 1), repeat=moved):
                step = dict(zip(axes, signs, strict=True))
                steps.append([step.get(axis, 0) for axis in range(dimension)])
    return torch.tensor(steps, device=CPU)
