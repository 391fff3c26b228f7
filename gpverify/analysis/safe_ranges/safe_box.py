"""The largest box of surely satisfied points, for any kind of parameter.

Large means likely: a box's size is its share under the problem's own weights, and so a log range
counts in its logarithm. Listed values have no order, so they are ranked from the safest down, and
a box takes a run of them. A point that breaks a constraint is not satisfied, so no box holds one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpverify.analysis.safe_ranges import predicted_box
from gpverify.analysis.safe_ranges.probe import Probe, Slack
from gpverify.analysis.safe_ranges.stored_box import largest_box
from gpverify.maps.base import SURE, Map
from gpverify.numerics import Flags, Floats, Integers, sobol, stream
from gpverify.space.axis import Axis

# A box touches the boundary in many places, so each needs more than `SURE` for all to hold.
CONFIDENCE = 0.99

_EVEN = 1e-3  # the weight's share that is spread evenly, so that a box reaches into safe tails
_WEIGHT_NODES = 512
_CLOUD = 1024
_MAP_SUFFICES = 3  # parameters up to which a stored map is fine enough to shape the box


def safe_box(
    mapped: Map, slack: Slack | None, unsafe: Tensor, passed: Tensor, least: float = CONFIDENCE
) -> tuple[dict[str, Any], float] | None:
    """By name, a parameter's `[low, high]` or its listed values; and the box's share.

    Args:
        slack: `None` where the map holds every point.
        unsafe, passed: Simulated points `(n, d)` that did not pass, and some that did.
        least: The probability that a point of the stored map needs, if that is above `SURE`.
    """
    grid, fine = mapped.grid, mapped.grid.refined
    safe = _stored_safe(mapped, unsafe, least)
    cloud = fine.quantiles(sobol(_CLOUD, grid.dimension, stream(0, "box", 0, mapped.device)))
    orders = _orders(mapped, cloud)
    required = _nominal_cells(fine.axes, orders)
    weights = [_Weight(axis, order) for axis, order in zip(fine.axes, orders, strict=True)]

    def size(box: Floats) -> Floats:
        return np.array([weight.within(*ends) for weight, ends in zip(weights, box, strict=True)])

    boxes = []
    if safe is not None:
        for axis, order in enumerate(orders):
            safe = safe if order is None else safe.take(order, axis)
        ratios = (np.array(fine.shape) - 1) // (np.array(grid.shape) - 1)
        cells = [np.arange(points) * r for points, r in zip(grid.shape, ratios, strict=True)]
        sums = [
            weight.within(places - (r - 1) / 2, places + (r - 1) / 2)
            for weight, places, r in zip(weights, cells, ratios, strict=True)
        ]
        stored = largest_box(safe, sums, _nominal_cells(grid.axes, orders))
        boxes = [] if stored is None else [(stored * ratios[:, None]).astype(float)]
    if slack is not None and (safe is None or grid.continuous):
        probe = Probe(mapped, slack, orders, unsafe)
        if not boxes or grid.dimension > _MAP_SUFFICES:
            starts = probe.ranked(torch.cat([cloud, fine.nearest(passed)[0]])).astype(float)
            starts[:, list(required)] = list(required.values())
            boxes += predicted_box.cut_boxes(probe, np.unique(starts, axis=0), required, size)
        boxes = _settled(probe, boxes, required, size)
    if not boxes:
        return None
    box = boxes[0].astype(np.int64)
    share = np.prod([w.within(a, b, even=0) for w, (a, b) in zip(weights, box, strict=True)])
    named = zip(fine.axes, box, orders, strict=True)
    return {axis.name: _values(axis, ends, order) for axis, ends, order in named}, float(share)


def _settled(
    probe: Probe, boxes: Sequence[Floats], required: Mapping[int, int], size: predicted_box.Size
) -> list[Floats]:
    """The best of `boxes`, checked and made as wide as it goes; or none."""
    checked = (predicted_box.tightened(probe, box, required) for box in boxes)
    best = max(
        (b for b in checked if b is not None), key=lambda b: np.log(size(b)).sum(), default=None
    )
    if best is not None:
        best = predicted_box.widened(probe, best)
        best = predicted_box.tightened(probe, best, required, thorough=True)
    return [] if best is None else [predicted_box.with_clearance(probe, best, required)]


def _stored_safe(mapped: Map, unsafe: Tensor, least: float) -> Flags | None:
    if mapped.stored is None:
        return None
    safe: Flags = mapped.stored.cpu().numpy() >= np.float32(max(SURE, least))
    safe[*mapped.grid.nearest(unsafe)[0].cpu().numpy().T] = False
    return safe


def _orders(mapped: Map, cloud: Tensor) -> list[Integers | None]:
    """Each listed parameter's cells: the nominal one, and then by how often they pass."""
    fine = mapped.grid.refined
    if all(axis.ordered for axis in fine.axes):
        return [None] * fine.dimension
    passes = mapped.predict(fine.points(cloud)).satisfied.cpu().numpy()
    orders: list[Integers | None] = []
    for axis, cells in zip(fine.axes, cloud.cpu().numpy().T, strict=True):
        if axis.ordered:
            orders.append(None)
            continue
        counts = np.bincount(cells, minlength=axis.points)
        shares = np.bincount(cells, passes, axis.points) / counts.clip(min=1)
        if axis.nominal is not None:
            shares[nominal_cell(axis)] = 2
        orders.append(np.argsort(-shares, kind="stable"))
    return orders


def nominal_cell(axis: Axis) -> int:
    """The cell nearest to the axis's nominal value, or else to its median."""
    unit = axis.to_unit(torch.tensor(axis.centre, dtype=torch.float64, device="cpu"))
    return round(float(unit) * (axis.points - 1))


def _nominal_cells(axes: Sequence[Axis], orders: Sequence[Integers | None]) -> dict[int, int]:
    return {
        index: nominal_cell(axis) if order is None else 0
        for index, (axis, order) in enumerate(zip(axes, orders, strict=True))
        if axis.nominal is not None
    }


class _Weight:
    """The probability of a run of cells along one axis."""

    def __init__(self, axis: Axis, order: Integers | None) -> None:
        self._points = axis.points
        self._edges, self._sums = np.array([-0.5, axis.points - 0.5]), np.array([0.0, 1.0])
        if axis.distribution is not None:
            nodes = min(axis.points, _WEIGHT_NODES) + 1
            self._edges = np.linspace(-0.5, axis.points - 0.5, nodes)
            values = axis.from_unit(torch.from_numpy(self._edges / (axis.points - 1)))
            self._sums = axis.distribution.mass(values[:1].expand(nodes), values).numpy()
        elif axis.weighted:
            cells = np.arange(axis.points) if order is None else order
            self._edges = np.arange(axis.points + 1) - 0.5
            self._sums = np.r_[0, axis.weights(torch.from_numpy(cells)).numpy().cumsum()]

    def within(self, first: Any, last: Any, even: float = _EVEN) -> Any:
        below, above = (np.interp(e, self._edges, self._sums) for e in (first - 0.5, last + 0.5))
        return (1 - even) * (above - below) + even * (last - first + 1) / self._points


def _values(axis: Axis, ends: Integers, order: Integers | None) -> list[Any]:
    cells = ends if order is None else np.sort(order[ends[0] : ends[1] + 1])
    values = axis.at(torch.from_numpy(cells)).tolist()
    if axis.continuous and axis.nominal is not None:  # it may lie between two refined cells
        values = [min(values[0], axis.nominal), max(values[1], axis.nominal)]
    return [axis.value(value) for value in values]
