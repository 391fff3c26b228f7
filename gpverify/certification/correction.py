"""The map as simulations in bulk have corrected it.

A simulated point has its simulated verdict, which can only take an error away. A point near
a mistake of the GPs is judged by a local GP of its nearest simulations. That can add errors too,
so the simulations that it uses are frozen before a test, and stay so if that test is the one cited.
"""

from functools import cached_property

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.spatial import KDTree
from torch import Tensor

from gpverify.certification.evidence import CPU, Evidence, point_keys
from gpverify.certification.local_gp import local_scores
from gpverify.gp.hyperparameters import typical_size
from gpverify.grid import Grid
from gpverify.numerics import in_blocks
from gpverify.surrogate.model import Surrogate

_BLOCK = 2**15  # points whose neighbours are in memory at a time
_LOCAL_BLOCK = 256  # local GPs at a time: their matrices stay in a CPU's cache
_MOST_AXES = 8  # a tree search among more is no quicker than going through every point
_MAP_ERROR = 1e-3  # far more than a stored probability differs from one computed afresh
_METRIC_ROWS = 1000  # that show which axes matter
_LEAST_WEIGHT = 0.25  # of an axis in distances: the GPs may be wrong that it has no effect
_MARGIN_REACH = 2.0  # the GPs' error near a mistake is seldom more than this times its margin
_PER_AXIS, _FEWEST, _MOST = 10, 16, 48  # neighbours: enough for a cubic in up to 4 dimensions


def is_discrete(grid: Grid) -> bool:
    """Whether the problem's weights lie on the grid's cells alone."""
    return not any(axis.drawn_anywhere for axis in grid.axes)


class GlobalMap:
    """The GPs' own opinion, from their means where those suffice. Tensors are on the CPU.

    Args:
        mapped: Their probability at the grid's cells, if it has been computed.

    Attributes:
        size: A typical size of robustness.
    """

    def __init__(
        self, surrogate: Surrogate, evidence: Evidence, mapped: Tensor | None = None
    ) -> None:
        self.surrogate, self.evidence = surrogate, evidence
        self._mapped = None if mapped is None else mapped.to(CPU)
        scored = surrogate.samples.robustness[surrogate.samples.ok]
        self.size = float(typical_size(scored)) if len(scored) else 1.0
        self._known = evidence.points.new_empty(0)

    def margins(self, points: Tensor) -> Tensor:
        """`(m,)` the predicted robustness, or a classifier's mean in about the same units."""
        return in_blocks(self._margins, points, _BLOCK) if len(points) else points[:, 0]

    def _margins(self, points: Tensor) -> Tensor:
        surrogate = self.surrogate
        unit, margins = surrogate.grid.unit(points.to(surrogate.device)), []
        for spec, gp in zip(surrogate.components, surrogate.gps, strict=True):
            mean, hyper = gp.mean(unit), gp.hyper
            if hyper.classifier or not spec.columns:
                margins.append(mean * self.size)
            else:
                size = (hyper.unwarp(mean) - hyper.threshold).abs() * min(spec.sizes)
                margins.append(size.clamp(1e-30, 1e30) * mean.sign())
        return torch.stack(margins).amin(0).to(CPU)

    def at_rows(self, count: int) -> Tensor:
        """The `margins` `(count,)` at the first rows of the evidence."""
        if len(self._known) < count:
            fresh = self.margins(self.evidence.points[len(self._known) : count])
            # Rounded, as the last bits depend on the block, which a resumed run cuts otherwise.
            self._known = torch.cat([self._known, fresh.float().double()])
        return self._known[:count]

    def labels(self, points: Tensor) -> Tensor:
        """`(m,)` bool: the probability of satisfaction is above a half."""
        if self._mapped is None:
            return self._labels(points)
        cells, on_grid = self.evidence.grid.nearest(points)
        probability = self._mapped[cells.unbind(1)]
        labels, unsure = probability > 0.5, ~(on_grid & ((probability - 0.5).abs() > _MAP_ERROR))
        labels[unsure] = self._labels(points[unsure])
        return labels

    def _labels(self, points: Tensor) -> Tensor:
        labels = self.margins(points) > 0
        if len(self.surrogate.gps) > 1 and labels.any():  # several doubts can add up to a half
            passing = points[labels].to(self.surrogate.device)
            labels[labels.clone()] = (self.surrogate.probability(passing) > 0.5).to(CPU)
        return labels


class Neighbourhoods:
    """The first `count` rows of the evidence, arranged for local GPs.

    Attributes:
        axes, scales: The axes that distances are measured along, and the weight of each.
        rows: The rows, in an order that does not depend on which simulation finished first.
        places, robustness, margins: Of `rows`.
        mistaken: Whether the GPs' margin has the wrong sign at each of `rows`.
    """

    def __init__(self, base: GlobalMap, count: int) -> None:
        self.base, evidence = base, base.evidence
        self.rows = torch.from_numpy(point_keys(evidence.points[:count]).argsort(kind="stable"))
        self.robustness = evidence.robustness(self.rows)
        self.margins = base.at_rows(count)[self.rows]
        self.mistaken = (self.margins > 0) != (self.robustness > 0)
        sizes = self.margins.abs().masked_fill(self.mistaken, 0)
        some = (sizes <= sizes.median()).nonzero()[:_METRIC_ROWS, 0]  # the order is as if random
        self.axes, self.scales = _metric(
            base.surrogate,
            evidence.points[self.rows[some]],
            self.robustness[some],
            self.margins[some],
        )
        self.places = in_blocks(lambda rows: self.place(evidence.points[rows]), self.rows, _BLOCK)
        self.size = min(count, max(_FEWEST, min(_MOST, _PER_AXIS * len(self.axes))))
        self._tree = KDTree(self.places.numpy(), leafsize=32, balanced_tree=False)

    def place(self, points: Tensor) -> Tensor:
        """The coordinates `(m, axes)` of `points` in which distances are measured."""
        return self.base.evidence.grid.unit(points)[:, self.axes] * self.scales

    def nearest(self, places: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Distances and positions in `rows`, both `(m, count)`, the nearest first."""
        found = self._tree.query(places.numpy(), count, workers=torch.get_num_threads())
        distances, positions = (torch.from_numpy(np.reshape(part, (-1, count))) for part in found)
        return distances, positions.long()

    def scores(self, points: Tensor, near: Tensor) -> Tensor:
        """`local_scores` `(m,)` at `points`, from the positions `near` `(m, size)`."""
        places, margins = self.place(points), self.base.margins(points)

        def block(own: Tensor) -> Tensor:
            around = near[own]
            trend = torch.cat([self.margins[around], margins[own, None]], 1)
            offsets = self.places[around] - places[own, None]
            return local_scores(offsets, self.robustness[around], trend)

        if not len(points):
            return margins
        return in_blocks(block, torch.arange(len(points), device=CPU), _LOCAL_BLOCK)

    def probability(self, points: Tensor) -> Tensor:
        """`(m,)` by a local GP, or NaN where no mistake reaches and the GPs' answer stands."""

        def block(own: Tensor) -> Tensor:
            places, sizes = self.place(own), self.base.margins(own).abs()
            doubted = torch.zeros_like(sizes, dtype=torch.bool)
            for tree, radius, size in self._reaches:
                rows = (~doubted & (sizes <= size)).nonzero()[:, 0]
                distances = tree.query(places[rows].numpy(), distance_upper_bound=radius)[0]
                doubted[rows] = torch.from_numpy(np.isfinite(distances))
            near = self.nearest(places[doubted], self.size)[1]
            probability = own.new_full((len(own),), torch.nan)
            probability[doubted] = torch.special.ndtr(self.scores(own[doubted], near))
            return probability

        if not len(points) or not self.mistaken.any():
            return points.new_full((len(points),), torch.nan)
        return in_blocks(block, points, _BLOCK)

    @cached_property
    def _reaches(self) -> list[tuple[KDTree, float, float]]:
        """The mistakes in groups, each with the distance and the margin up to which they count.

        A mistake casts doubt on its own neighbourhood, but not where the GPs' margin is far larger
        than the one that it proved wrong. Both limits are rounded up, to make the groups few.
        """
        places, sizes = self.places[self.mistaken], self.margins[self.mistaken].abs()
        radii = in_blocks(lambda own: self.nearest(own, self.size)[0][:, -1], places, _BLOCK)
        sizes = sizes.clamp(min=float(sizes.median())) * _MARGIN_REACH
        limits = torch.stack([radii, sizes], 1).clamp(min=1e-300).log2().ceil().exp2()
        groups, group = limits.unique(dim=0, return_inverse=True)
        return [
            (KDTree(places[group == index].numpy(), balanced_tree=False), radius, size)
            for index, (radius, size) in reversed(list(enumerate(groups.tolist())))
        ]


class Correction:
    """What the evidence changes in the GPs' answers.

    Args:
        frozen: How many rows of the evidence the local GPs use; 0 for no local GPs.
    """

    def __init__(self, base: GlobalMap, frozen: int) -> None:
        self.base, self.evidence, self.frozen = base, base.evidence, frozen

    @cached_property
    def _local(self) -> Neighbourhoods:
        return Neighbourhoods(self.base, self.frozen or len(self.evidence))

    def probability(self, points: Tensor, rows: int | None = None) -> Tensor:
        """`(m,)` the probability of satisfaction, or NaN where the GPs' own stands.

        Args:
            rows: Take simulated verdicts from this many rows alone.
        """
        evidence, device, points = self.evidence, points.device, points.to(CPU)
        row = evidence.find(points)
        seen = (row >= 0) & (row < (len(evidence) if rows is None else rows))
        probability = points.new_full((len(points),), torch.nan)
        probability[seen] = (evidence.robustness(row[seen]) > 0).double()
        local = ~seen
        if not self.frozen:
            # Between the cells of a discrete grid no test has a say, so all that is known helps.
            local &= ~evidence.grid.nearest(points)[1] & is_discrete(evidence.grid)
        if local.any():
            probability[local] = self._local.probability(evidence.grid.snap(points[local]))
        return probability.to(device)

    def labels(self, points: Tensor, rows: int | None = None) -> Tensor:
        """`(m,)` bool: what `Result.predict` answers at feasible `points`, which are on the CPU."""
        corrected = self.probability(points, rows)
        labels, plain = corrected > 0.5, corrected.isnan()
        labels[plain] = self.base.labels(points[plain])
        return labels

    def unknown(self, points: Tensor, believed: Tensor) -> Tensor:
        """`(m,)` bool: no verdict is to be had at `points`, of which the GPs `believed` it."""
        unknown = believed.clone()
        unknown[believed] = ~(self.probability(points[believed]) > 0.5)
        row = self.evidence.find(points.to(CPU))
        seen = self.evidence.robustness(row).isnan().to(points.device)
        return unknown.where(row.to(points.device) < 0, seen)


def _metric(
    surrogate: Surrogate, points: Tensor, robustness: Tensor, margins: Tensor
) -> tuple[Tensor, Tensor]:
    """The axes that matter most, and weights for them of which the greatest is 1.

    An axis matters if the GPs vary fast along it, or if their errors at `points` do. For the
    latter, the squared differences between neighbours are fitted by a sum over the axes.
    """
    failing = [gp for gp in surrogate.gps if (gp.targets <= 0).any()] or surrogate.gps
    rates = torch.stack([1 / gp.lengthscales for gp in failing]).amax(0).to(CPU)
    rates, units = rates / rates.max(), surrogate.grid.unit(points)
    if len(points) > _FEWEST:
        size = float(typical_size(margins))
        errors = (robustness.nan_to_num(-size, neginf=-size) / size).asinh()
        errors = (errors - (margins / size).asinh()).nan_to_num(0, 0, 0)
        near = torch.cdist(units, units).topk(_FEWEST, largest=False).indices[:, 1:]
        steps = (units[near] - units[:, None]).square().flatten(0, 1)
        changes = (errors[near] - errors[:, None]).square().flatten()
        changes = changes.clamp(max=float(changes.quantile(0.9)))  # jumps have no direction
        fitted = torch.from_numpy(nnls(steps.numpy(), changes.numpy())[0]).sqrt()
        rates = rates.maximum(fitted / fitted.max().clamp(min=1e-300))
    axes = rates.argsort(descending=True, stable=True)[:_MOST_AXES]
    return axes, rates[axes].clamp(min=_LEAST_WEIGHT)
