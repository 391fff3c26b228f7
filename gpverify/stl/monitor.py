"""The batched torch monitor. Each subformula is computed once, at just the times that matter."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify.stl.algebra import economise, lower
from gpverify.stl.sliding import sliding_extreme, sliding_until, whole_extreme
from gpverify.stl.tree import COMPARISONS, TIE_RULES, Node, nodes, number, rewrite

POINTWISE: dict[str, Callable[..., Tensor]] = {
    **{"+": torch.add, "-": torch.sub, "*": torch.mul, "/": torch.div},
    **{"min": torch.minimum, "max": torch.maximum, "initial": lambda first: first},
    **{op: getattr(torch, op) for op in ("neg", "abs", "pow", "sqrt", "exp", "log", "sin", "cos")},
    **{op: lambda r, offset=offset: r.sign() + offset for op, offset in TIE_RULES.items()},
}
PARTIAL = ("*", "/", "pow", "sqrt", "exp", "log")  # may turn finite numbers into others
TEMPORAL = ("always", "eventually", "until")

# Values in one intermediate result: a CPU wants them in its cache, a GPU wants few launches.
_CPU_VALUES, _GPU_VALUES = 2**20, 2**25
_NARROWEST = 32  # traces in a chunk, to fill vector registers

Span = tuple[int, int]
"""Samples from the first up to, not including, the second."""


class _Step(NamedTuple):
    node: Node
    span: Span
    reads: list[tuple[int, slice]]  # earlier steps, and which of their rows
    frees: list[int]
    reduces: bool  # a window over all the rows that it reads, with one result


def reach(node: Node, span: Span, samples: int) -> tuple[Span, Span]:
    """What the windows of `node` cover over `span`, and the part of it that holds samples."""
    (start, stop), (begin, end, past, first, margin, _) = span, node.window
    if past:
        furthest = max(stop - 1, begin)
        low, high = start - (furthest if end is None else min(end, furthest)), stop - begin
    else:
        last = max(samples - margin - 1 - start, begin) if end is None else end
        low, high = start + begin, stop + last
    kept = min(max(low, first), high)
    return (low, high), (kept, max(kept, min(high, samples - margin)))


class Monitor:
    """Evaluates lowered formulas at the first `times` samples of traces `samples` long."""

    def __init__(self, roots: Sequence[Node], samples: int, times: int = 1) -> None:
        self._samples, self._times = samples, times
        roots = economise(roots)
        order = nodes(*roots)
        spans: dict[Node, list[Span]] = {node: [] for node in order}
        for root in roots:
            spans[root].append((0, times))
        for node in reversed(order):
            spans[node] = _merge(spans[node] if node.varies else [(0, 1)] * bool(spans[node]))
            for span in spans[node]:
                for arg, needed in self._needs(node, span):
                    spans[arg].append(needed)

        self._steps: list[_Step] = []
        first_step: dict[Node, int] = {}

        def locate(node: Node, span: Span) -> tuple[int, slice]:
            if not node.varies:
                return first_step[node], slice(None)
            index = bisect_right(spans[node], span[0], key=lambda held: held[0]) - 1
            offset = spans[node][index][0]
            return first_step[node] + index, slice(span[0] - offset, span[1] - offset)

        for node in order:
            first_step[node] = len(self._steps)
            for span in spans[node]:
                reads = [locate(*need) for need in self._needs(node, span)]
                self._steps.append(_Step(node, span, reads, [], self._reduces(node, span)))
        self._outputs = [locate(root, (0, times)) for root in roots]
        last_reader = {index: step for step in self._steps for index, _ in step.reads}
        for index in last_reader.keys() - {index for index, _ in self._outputs}:
            last_reader[index].frees.append(index)
        self._longest = max(map(self._rows_made, self._steps), default=1)

    def _needs(self, node: Node, span: Span) -> list[tuple[Node, Span]]:
        if node.op in TEMPORAL:
            span = reach(node, span, self._samples)[1]
        return [(arg, span) for arg in node.args if span[0] < span[1]]

    def _reduces(self, node: Node, span: Span) -> bool:
        if node.op not in ("always", "eventually") or not node.args[0].varies:
            return False
        covered, (start, stop) = reach(node, span, self._samples)
        return span[1] - span[0] == 1 and covered == (start, stop) and start < stop

    def _rows_made(self, step: _Step) -> int:
        start, stop = step.span
        if step.node.op == "until" or (step.node.op in TEMPORAL and stop - start > 1):
            start, stop = reach(step.node, step.span, self._samples)[0]
        return 1 if step.node.op == "signal" else stop - start

    def __call__(self, inputs: Mapping[Node, Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate on signals `(samples, batch)` and parameters `(1, batch)`.

        `like` is `(batch,)`, with their dtype and device. Returns the values
        `(roots, times, batch)`, and `(batch,)` bool: the inputs and all arithmetic were finite.
        """
        room = _CPU_VALUES if like.device.type == "cpu" else _GPU_VALUES
        width = max(room // self._longest // _NARROWEST, 1) * _NARROWEST
        if len(like) <= width:
            values, finite = self._run(inputs, like)
            return values, torch.stack([finite, *map(_all_finite, inputs.values())]).all(0)
        chunks = {leaf: values.split(width, 1) for leaf, values in inputs.items()}
        results = [
            self._run({leaf: parts[index] for leaf, parts in chunks.items()}, chunk)
            for index, chunk in enumerate(like.split(width))
        ]
        checks = [torch.cat([ok for _, ok in results]), *map(_all_finite, inputs.values())]
        return torch.cat([part for part, _ in results], 2), torch.stack(checks).all(0)

    def _run(self, inputs: Mapping[Node, Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
        finite = torch.ones_like(like, dtype=torch.bool)
        held: dict[int, Tensor] = {}
        for index, (node, span, reads, frees, reduces) in enumerate(self._steps):
            args = [_rows(held[source], rows) for source, rows in reads]
            if reduces:
                held[index] = whole_extreme(args[0], least=node.op == "always")
            elif node.op in TEMPORAL:
                held[index] = self._temporal(node, span, args, like)
            elif args:
                held[index] = POINTWISE[node.op](*args)
            elif node.name:
                held[index] = inputs[node][span[0] : span[1]]
            else:
                held[index] = like.new_full((1, 1), node.value)
            if node.op in PARTIAL:
                finite = finite & _all_finite(held[index])
            for source in frees:
                del held[source]
        shape = (self._times, len(like))
        outputs = [_rows(held[source], rows) for source, rows in self._outputs]
        return torch.stack([o if o.shape == shape else o.expand(shape) for o in outputs]), finite

    def _temporal(self, node: Node, span: Span, args: list[Tensor], like: Tensor) -> Tensor:
        (low, high), (start, stop) = reach(node, span, self._samples)
        count = span[1] - span[0]
        empty = torch.inf if node.op == "always" else -torch.inf
        if not args:
            return like.new_full((count, len(like)), empty)
        args = [arg.expand(stop - start, len(like)) for arg in args]
        if (low, high) != (start, stop):
            padding = (0, 0, start - low, high - stop)
            args = [torch.nn.functional.pad(arg, padding, value=empty) for arg in args]
        width = high - low - count + 1
        if node.op == "until":
            return sliding_until(args[0], args[1], width, past=node.window.past)
        return sliding_extreme(args[0], width, least=node.op == "always")


def _rows(values: Tensor, rows: slice) -> Tensor:
    """`values[rows]`. On a small batch, a needless view costs as much as the arithmetic."""
    whole = not rows.start and rows.stop in (None, values.shape[0])
    return values if whole else values[rows]


def _all_finite(values: Tensor) -> Tensor:
    """`(n, batch)` to `(batch,)` bool."""
    # A weighted sum cannot overflow, keeps NaN and inf, and is many times as fast as `isfinite`.
    weights = values.new_full((len(values),), 0.5 / len(values))
    with torch.autocast(values.device.type, enabled=False):
        return (weights @ values.detach()).isfinite()


def _merge(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        else:
            merged.append((start, stop))
    return merged


def blank(formula: Node) -> Node:
    """`formula`, lowered, with 0 for every comparison."""
    return lower(rewrite([formula], lambda n: number(0.0) if n.op in COMPARISONS else n)[0])


def infinities(formula: Node, samples: int) -> Tensor:
    """Bool, per time at which `formula` fits the trace: it is ±inf whatever the signals are."""
    monitor = Monitor([blank(formula)], samples, samples - formula.ahead)
    return monitor({}, torch.zeros(1, dtype=torch.float32, device="cpu"))[0].flatten().isinf()
