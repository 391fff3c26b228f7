"""Simulations arranged so that a local GP can judge any point by its nearest ones."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpverify.data.dataset import point_keys
from gpverify.maps.corrected.gp_margins import GPMargins
from gpverify.maps.corrected.local_gp import Moments, local_scores, residual_moments
from gpverify.maps.corrected.metrics import Index, Metrics, first_metric, further_metrics
from gpverify.numerics import CPU, in_blocks

_BLOCK = 2**15  # points whose neighbours are in memory at a time
_LOCAL_BLOCK = 64  # local GPs at a time: their matrices stay in a CPU's cache
_METRIC_ROWS = 1000  # that show which axes matter
_MARGIN_REACH = 2.0  # the GPs' error near a mistake is seldom more than this times its margin
_PER_AXIS, _FEWEST, _MOST = 10, 16, 48  # neighbours: enough for a cubic in up to 4 dimensions
_SURE = 4.0  # standard deviations, from which no other metric is asked
_FURTHER_ROWS = 2**19  # in the tree of a further metric, which bounds its memory
_LEARNING_ROWS = 2**15  # in the tree of a metric on trial, which bounds the time to learn
_PROBES = (64, 512)  # the fewest and the most mistakes that a metric is tried on


class Neighbourhoods:
    """The first `count` rows of the dataset, arranged for local GPs.

    Args:
        metrics: Those to try beside the first. With `None` there are no others, and every local
            GP goes by `local_scores`, as some stored certificates need.

    Attributes:
        axes, scales: The first metric: the axes that it measures along, and the weight of each.
        rows: The rows, in an order that does not depend on which simulation finished first.
        places, robustness, margins: Of `rows`.
        mistaken: Whether the GPs' margin has the wrong sign at each of `rows`.
    """

    def __init__(self, base: GPMargins, count: int, metrics: Metrics | None) -> None:
        self.base, self._metrics, data = base, metrics, base.data
        self.rows = torch.from_numpy(point_keys(data.points[:count]).argsort(kind="stable"))
        self.robustness = data.robustness(self.rows)
        self.margins = base.at_rows(count)[self.rows]
        self.mistaken = (self.margins > 0) != (self.robustness > 0)
        sizes = self.margins.abs().masked_fill(self.mistaken, 0)
        some = (sizes <= sizes.median()).nonzero()[:_METRIC_ROWS, 0]  # the order is as if random
        self.axes, self.scales = first_metric(
            base.surrogate,
            data.points[self.rows[some]],
            self.robustness[some],
            self.margins[some],
        )
        self.places = in_blocks(lambda rows: self.place(data.points[rows]), self.rows, _BLOCK)
        self.size = min(count, max(_FEWEST, min(_MOST, _PER_AXIS * len(self.axes))))
        self.nearest = Index(self.places).nearest

    def place(self, points: Tensor) -> Tensor:
        """The coordinates `(m, axes)` of `points` in which distances are measured."""
        return self.base.data.grid.unit(points)[:, self.axes] * self.scales

    def scores(self, points: Tensor, near: Tensor, margins: Tensor) -> Tensor:
        """Mean over standard deviation `(m,)` at `points`, which satisfy where it is above 0.

        Args:
            near: `(m, size)` the positions of their nearest rows.
            margins: `(m,)` the GPs' own.
        """
        places, scores = self.place(points), torch.empty_like(margins)
        rough = torch.ones_like(margins, dtype=torch.bool)
        if self._metrics is not None and len(points):
            moments, rough = self._first_moments(places, near, margins)
            units = self.base.data.grid.unit(points)
            for weights, among, index in self._further:
                rows = (~rough & (moments.mean.abs() < _SURE * moments.sd)).nonzero()[:, 0]
                other = self._moments_in(weights, among, index, units[rows], margins[rows])
                moments.mean[rows], moments.sd[rows] = Moments(
                    moments.mean[rows], moments.sd[rows]
                ).or_surer(other)
            scores = moments.mean / moments.sd
        for block in rough.nonzero()[:, 0].split(_LOCAL_BLOCK) if rough.any() else ():
            offsets = self.places[near[block]] - places[block, None]
            scores[block] = local_scores(offsets, *self._around(near[block], margins[block]))
        return scores

    def _around(self, near: Tensor, margins: Tensor) -> tuple[Tensor, Tensor]:
        """The robustness at `near`, and the margins there and at the points themselves."""
        return self.robustness[near], torch.cat([self.margins[near], margins[:, None]], 1)

    def _first_moments(
        self, places: Tensor, near: Tensor, margins: Tensor
    ) -> tuple[Moments, Tensor]:
        """In the first metric, with whether robustness jumps round each point."""

        def block(positions: Tensor) -> Tensor:
            offsets = self.places[near[positions]] - places[positions, None]
            moments, jumps = residual_moments(
                offsets, *self._around(near[positions], margins[positions])
            )
            return torch.stack([*moments, jumps], 1)

        mean, sd, jumps = in_blocks(block, torch.arange(len(near), device=CPU), _LOCAL_BLOCK).T
        return Moments(mean, sd), jumps > 0

    def _moments_in(
        self,
        weights: Tensor,
        among: Tensor,
        index: Index,
        units: Tensor,
        margins: Tensor,
        skipped: int = 0,
    ) -> Moments:
        """At `units`, from the nearest of the positions `among`, but for the `skipped` nearest."""

        def block(positions: Tensor) -> Tensor:
            places = (units[positions] * weights)[:, weights > 0]
            near = index.nearest(places, min(len(among), self.size + skipped))[1][:, skipped:]
            offsets = index.places[near] - places[:, None]
            moments, jumps = residual_moments(
                offsets, *self._around(among[near], margins[positions])
            )
            return torch.stack([moments.mean, moments.sd.masked_fill(jumps, torch.inf)], 1)

        if not len(units):
            return Moments(margins, margins)
        return Moments(*in_blocks(block, torch.arange(len(units), device=CPU), _LOCAL_BLOCK).T)

    def _at_boundary(self, most: int) -> tuple[Tensor, Tensor]:
        """The positions of up to `most` rows of the least robustness, and their unit points."""
        data, sizes = self.base.data, self.robustness.abs().nan_to_num(torch.inf)
        among = (sizes <= sizes.kthvalue(min(most, len(sizes))).values).nonzero()[:most, 0]
        return among, data.grid.unit(data.points[self.rows[among]])

    @cached_property
    def _further(self) -> list[tuple[Tensor, Tensor, Index]]:
        if not self._metrics:
            return []
        among, units = self._at_boundary(_FURTHER_ROWS)
        return [
            (weights, among, Index((units * weights)[:, weights > 0]))
            for weights in units.new_tensor(self._metrics)
        ]

    def learn_metrics(self) -> Metrics:
        """Those that best predict some of the GPs' mistakes, each from the other simulations."""
        data, probes = self.base.data, self.mistaken.nonzero()[: _PROBES[1], 0]
        if len(probes) < _PROBES[0] or len(self.rows) <= self.size:
            return []
        among, units = self._at_boundary(_LEARNING_ROWS)
        probes = among[self.mistaken[among] & self.robustness[among].isfinite()][: _PROBES[1]]
        at = data.grid.unit(data.points[self.rows[probes]])

        def predict(weights: Tensor) -> Moments:
            index = Index((units * weights)[:, weights > 0])
            return self._moments_in(weights, among, index, at, self.margins[probes], skipped=1)

        weights = units.new_zeros(units.shape[1]).index_copy_(0, self.axes, self.scales)
        mean, sd = predict(weights)
        if int((smooth := sd.isfinite()).sum()) < _PROBES[0]:
            return []
        probes, at, first = probes[smooth], at[smooth], Moments(mean[smooth], sd[smooth])
        return further_metrics(weights, first, predict, self.robustness[probes])

    def probability(self, points: Tensor) -> Tensor:
        """`(m,)` by a local GP, or NaN where no mistake reaches and the GPs' answer stands."""

        def block(positions: Tensor) -> Tensor:
            places, margins = self.place(positions), self.base.margins(positions)
            sizes = margins.abs()
            doubted = torch.zeros_like(sizes, dtype=torch.bool)
            for tree, radius, size in self._reaches:
                rows = (~doubted & (sizes <= size)).nonzero()[:, 0]
                distances = tree.query(places[rows].numpy(), distance_upper_bound=radius)[0]
                doubted[rows] = torch.from_numpy(np.isfinite(distances))
            near = self.nearest(places[doubted], self.size)[1]
            probability = positions.new_full((len(positions),), torch.nan)
            scores = self.scores(positions[doubted], near, margins[doubted])
            probability[doubted] = torch.special.ndtr(scores)
            return probability

        if not len(points) or not self.mistaken.any():
            return points.new_full((len(points),), torch.nan)
        return in_blocks(block, points, _BLOCK)

    @cached_property
    def _reaches(self) -> list[tuple[Any, float, float]]:
        """The mistakes in groups, each with the distance and the margin up to which they count.

        A mistake casts doubt on its own neighbourhood, but not where the GPs' margin is far larger
        than the one that it proved wrong. Both limits are rounded up, to make the groups few.
        """
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        places, sizes = self.places[self.mistaken], self.margins[self.mistaken].abs()
        radii = in_blocks(lambda block: self.nearest(block, self.size)[0][:, -1], places, _BLOCK)
        sizes = sizes.clamp(min=float(sizes.median())) * _MARGIN_REACH
        limits = torch.stack([radii, sizes], 1).clamp(min=1e-300).log2().ceil().exp2()
        groups, group = limits.unique(dim=0, return_inverse=True)
        return [
            (KDTree(places[group == index].numpy(), balanced_tree=False), radius, size)
            for index, (radius, size) in reversed(list(enumerate(groups.tolist())))
        ]
