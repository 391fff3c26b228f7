"""Looking for points in a box that are not surely satisfied, where there is no map to read.

Coordinates here are cells of the refined grid, except that a listed value is given by its rank.
A box is `(d, 2)`: its first and last coordinate along each axis.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from gpverify.maps.base import SURE, Map
from gpverify.numerics import Flags, Floats, Integers

Slack = Callable[[Tensor], Tensor]
"""From points `(n, d)` to a smooth `(n,)` that is above 0 where they are surely satisfied."""

_PROBES = 384
_DESCENT_MOVES = 36  # starts times axes in a round of descent
_DESCENT_STEPS = (0.25, 0.08, 0.02)  # of the box's width
_RAY_POINTS = 12  # in each of two scans, which place a boundary to 0.7 % of the ray


class Probe:
    """Asks `slack` about points, and knows the `unsafe` ones `(n, d)` that were simulated.

    Args:
        orders: For each listed parameter, its cells by rank; `None` for the others.

    Attributes:
        spent: Points asked about so far.
    """

    def __init__(
        self, mapped: Map, slack: Slack, orders: Sequence[Integers | None], unsafe: Tensor
    ) -> None:
        self._mapped, self._slack, self._orders = mapped, slack, orders
        self.grid, self.spent = mapped.grid.refined, 0
        self.steps = np.array(self.grid.shape) - 1
        self.generator = np.random.default_rng(0)
        self._unsafe = self.ranked(self.grid.nearest(unsafe)[0])

    def ranked(self, cells: Tensor) -> Integers:
        """The coordinates `(n, d)` of the refined grid's `cells`."""
        ranks = cells.cpu().numpy().copy()
        for axis, order in enumerate(self._orders):
            if order is not None:
                ranks[:, axis] = order.argsort()[ranks[:, axis]]
        return ranks

    def points(self, cells: Floats | Integers) -> Tensor:
        """The points `(n, d)` at `cells`, which may lie between whole ones."""
        units = cells / self.steps
        for axis, order in enumerate(self._orders):
            if order is not None:
                units[:, axis] = order[cells[:, axis].round().astype(int)] / self.steps[axis]
        columns = torch.from_numpy(units).to(self._mapped.device).unbind(1)
        pairs = zip(self.grid.axes, columns, strict=True)
        return torch.stack([axis.from_unit(unit) for axis, unit in pairs], 1)

    def slack(self, cells: Floats, *, smooth: bool = False) -> Floats:
        """`(...)` at `cells` `(..., d)`. Unless `smooth`, it is below 0 against the constraints."""
        points = self.points(cells.reshape(-1, len(self.steps)))
        self.spent += len(points)
        slack = self._slack(points)
        if not smooth:
            slack = slack.where(self.grid.feasible(points), -1 - slack.abs())
        return slack.cpu().numpy().reshape(cells.shape[:-1])

    def spread(self, box: Floats, count: int) -> Floats:
        """About `count` points `(n, d)` in `box`: at its corners, on its faces and inside it."""
        dimension = len(box)
        count = min(count, 8**dimension + 32)
        shares = self.generator.random((count, dimension))
        # From points with no coordinate on a face to those with all of them.
        on_face = self.generator.random(shares.shape) < np.linspace(0, 1.2, count)[:, None]
        shares = np.where(on_face, shares.round(), shares)
        if 2**dimension <= count // 2:
            shares[-(2**dimension) :] = list(itertools.product((0, 1), repeat=dimension))
        return box[:, 0] + shares * (box[:, 1] - box[:, 0])

    def doubtful(self, box: Floats, *, whole: bool = True, thorough: bool = False) -> Floats:
        """Points `(n, d)` in `box` that are not safe, the worst first; none if none is found.

        The least safe of many points are moved downhill along the axes. With `whole`, they keep
        to whole cells. With `thorough` there are more, and the map's own answer is checked too.
        """
        low, high = box.T

        def inside(cells: Floats) -> Floats:
            return (cells.round() if whole else cells).clip(low, high)

        cells = inside(self.spread(box, _PROBES * (4 if thorough else 1)))
        slack = self.slack(cells)
        dimension = len(box)
        starts = np.argsort(slack)[: max(2, _DESCENT_MOVES // dimension) * (1 + thorough)]
        best, least, alone = cells[starts], slack[starts], np.eye(dimension, dtype=np.bool_)
        for step in _DESCENT_STEPS if (slack > 0).all() else _DESCENT_STEPS[:1]:
            reach = np.maximum(step * (high - low), whole)
            moves = inside(best[:, None] + np.array([-reach, reach, low - high, high - low]))
            trials = np.where(alone, moves[:, :, None], best[:, None, None])  # (k, 4, d, d)
            trial_slack = self.slack(trials)
            # Each axis's best move, all at once; or else the best single move.
            together = np.take_along_axis(moves, trial_slack.argmin(1)[:, None], 1)[:, 0]
            together = np.where(trial_slack.min(1) < least[:, None], together, best)
            options = np.concatenate(
                [best[:, None], together[:, None], trials.reshape(len(best), -1, dimension)], 1
            )
            values = np.c_[least, self.slack(together), trial_slack.reshape(len(best), -1)]
            best, least = options[np.arange(len(best)), values.argmin(1)], values.min(1)
        cells, slack = np.r_[best, cells], np.r_[least, slack]
        unsafe: Flags = slack <= 0
        if thorough:
            unsafe |= ~(self._mapped.probability(self.points(cells)) >= SURE).cpu().numpy()
        known = self._unsafe[((self._unsafe >= low) & (self._unsafe <= high)).all(1)]
        return np.concatenate([cells[unsafe][np.argsort(slack[unsafe])], known])

    def safe_share(self, centre: Floats, ends: Floats, *, whole: bool = True) -> Floats:
        """`(n,)`: how much of the way from `centre` to each unsafe point of `ends` is safe."""
        start, width = np.zeros(len(ends)), 1.0
        for _ in range(2):
            width /= _RAY_POINTS
            shares = start[:, None] + width * np.arange(1, _RAY_POINTS)
            cells = centre[..., None, :] + shares[..., None] * (ends - centre)[:, None]
            safe = self.slack(cells.round() if whole else cells) > 0
            start = start + width * np.cumprod(safe, 1).sum(1)
        return start
