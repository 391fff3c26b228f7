"""The two monitors on a `Timeline`, where each sample's window has a width of its own."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from gpverify.numerics import Integers
from gpverify.stl.monitor import PARTIAL, POINTWISE, TEMPORAL, blank
from gpverify.stl.reference import Reference
from gpverify.stl.sliding import range_extreme, range_until
from gpverify.stl.tree import Node, Window, nodes
from gpverify.stl.uneven.timeline import Timeline


class UnevenMonitor:
    """Evaluates lowered formulas at the first `times` samples. It is called as a `Monitor` is.

    With a `reference`, rtamt does the arithmetic and evaluates each window, one at a time.
    """

    def __init__(
        self,
        roots: Sequence[Node],
        timeline: Timeline,
        times: int = 1,
        reference: Reference | None = None,
    ) -> None:
        self._roots, self._timeline, self._times = roots, timeline, times
        self._reference = reference
        self._order = nodes(*roots)
        self._count = dict.fromkeys(self._order, 1) | dict.fromkeys(roots, times)
        self._last_reader = {arg: node for node in self._order for arg in node.args}
        for node in reversed(self._order):
            needed = self._count[node] if node.varies else 1
            if node.op in TEMPORAL and not node.window.past:
                needed = 1 + int(timeline.covered(node.window, np.array([needed - 1]))[1][0])
            for arg in node.args:
                self._count[arg] = max(self._count[arg], needed)

    def __call__(self, inputs: Mapping[Node, Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate on the recorded rows `(rows, batch)` and parameters `(1, batch)`."""
        finite = torch.ones_like(like, dtype=torch.bool)
        held: dict[Node, Tensor] = {}
        for node in self._order:
            count = self._count[node] if node.varies else 1
            args = [held[arg] for arg in node.args]
            if node.op in TEMPORAL:
                values = self._temporal(node, args, np.arange(count))
            elif args:
                values = self._pointwise(node, [arg[:count].expand(count, -1) for arg in args])
            elif node.op == "signal":
                values = self._timeline.values(node.name, inputs[node], count)
                finite &= values.isfinite().all(0)
            else:
                values = inputs[node] if node.name else like.new_full((1, len(like)), node.value)
            # NaN passes through every later operator, and so shows only if something reads it.
            if node.op in PARTIAL:
                values = values.where(values.isfinite(), torch.nan)
            held[node] = values.expand(self._count[node], -1)
            for arg in set(node.args).difference(self._roots):
                if self._last_reader[arg] is node:
                    del held[arg]
        values = torch.stack([held[root][: self._times] for root in self._roots])
        return values, finite & ~values.isnan().flatten(0, 1).any(0)

    def _pointwise(self, node: Node, args: list[Tensor]) -> Tensor:
        if self._reference and node.op != "initial":
            reference = self._reference
            return _by_trace(args, lambda series: reference.pointwise(node, series))
        operation = POINTWISE[node.op]
        return reduce(operation, args) if len(args) > 1 else operation(*args)

    def _temporal(self, node: Node, args: list[Tensor], at: Integers) -> Tensor:
        begin, _, past, *_ = window = node.window
        values = self._fold(node.op, past, args, *self._timeline.covered(window, at))
        if node.op == "until" and begin:  # the left side must also hold until the window starts
            before = self._timeline.covered(Window(0, begin - 1, past, unit=window.unit), at)
            values = values.minimum(self._fold("always", past, args[:1], *before))
        return values

    def _fold(
        self, op: str, past: bool, args: list[Tensor], low: Integers, high: Integers
    ) -> Tensor:
        if reference := self._reference:
            ranges = list(zip(low.tolist(), high.tolist(), strict=True))
            return _by_trace(args, lambda series: reference.over_ranges(op, past, series, ranges))
        if op == "until":
            return range_until(args[0], args[1], low, high, past=past)
        return range_extreme(args[0], low, high, least=op == "always")


def _by_trace(args: list[Tensor], work: Callable[[list[list[float]]], list[float]]) -> Tensor:
    columns = zip(*(arg.T.tolist() for arg in args), strict=True)
    return args[0].new_tensor([work(list(series)) for series in columns]).T


def infinities(formula: Node, timeline: Timeline) -> Tensor:
    """Bool, per sample at which `formula` is defined: it is ±inf whatever the signals are."""
    monitor = UnevenMonitor([blank(formula)], timeline, timeline.defined(formula))
    return monitor({}, torch.zeros(1, dtype=torch.float32, device="cpu"))[0].flatten().isinf()
