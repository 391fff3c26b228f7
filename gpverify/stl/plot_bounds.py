"""A requirement's comparisons with their time windows, for drawing beside a trace."""

from collections.abc import Mapping
from typing import NamedTuple

from gpverify.stl.monitor import reach
from gpverify.stl.tree import COMPARISONS, NOW, Node, make, nodes


class Bound(NamedTuple):
    """A quantity that a requirement compares with a level.

    Attributes:
        label: The quantity, as the formula spells it.
        start, end: Seconds between which it is read.
        every: It must keep to the level at all of those times, whatever else happens.
        level: `None` where neither side of a level is the good one, as under `iff`.
        above: Values above the level are the good ones.
        inclusive: The level itself is good too.
    """

    label: str
    start: float
    end: float
    every: bool
    level: float | None
    above: bool
    inclusive: bool = False


class _Use(NamedTuple):
    start: int
    stop: int
    every: bool
    sign: int  # 1 if the requirement wants this true, -1 if false, 0 if either


_MOST_USES = 8  # of one subformula; nested operators could otherwise double them at each level


def find_bounds(
    formula: Node, labels: Mapping[Node, str], step: float, samples: int
) -> dict[Bound, Node]:
    """Each bound, with the expression that its label names."""
    order = nodes(formula)
    uses: dict[Node, dict[_Use, None]] = {node: {} for node in order}
    uses[formula][_Use(0, 1, True, 1)] = None
    for node in reversed(order):
        for use in list(uses[node])[: _MOST_USES * (node.op not in COMPARISONS)]:
            for index, arg in enumerate(node.args):
                uses[arg][_operand_use(node, index, use, samples)] = None
    bounds = {}
    for node in order:
        for start, stop, every, sign in uses[node] if node.op in COMPARISONS else ():
            if start < stop:
                label, quantity, level, above = _against_level(node, labels)
                times = start * step, (stop - 1) * step
                inclusive = (node.op in ("<=", ">=", "==")) == (sign >= 0)
                good = above == (sign >= 0), inclusive
                bound = Bound(label, *times, every, level if sign else None, *good)
                bounds[bound] = quantity
    return bounds


def _operand_use(node: Node, index: int, use: _Use, samples: int) -> _Use:
    start, stop, every, sign = use
    if node.window != NOW and start < stop:
        low, high = reach(node, (start, stop), samples)[1]
        if node.op == "until" and index == 0:
            low, high = (max(low, 0), stop) if node.window.past else (start, high)
        start, stop = low, high
    universal = ("and", "always") if sign > 0 else ("or", "implies", "eventually")
    every = every and node.op in (*universal, "not", "next", "prev", "s_prev")
    if node.op in ("iff", "xor"):
        sign = 0
    elif node.op in ("not", "fall") or (node.op == "implies" and index == 0):
        sign = -sign
    return _Use(start, stop, every, sign)


def _against_level(comparison: Node, labels: Mapping[Node, str]) -> tuple[str, Node, float, bool]:
    left, right = comparison.args
    above = comparison.op in (">", ">=", "!=")
    ordered = comparison.op not in ("==", "!=")
    if ordered and right.op == "number":
        return labels[left], left, right.value, above
    if ordered and left.op == "number":
        return labels[right], right, left.value, not above
    subtracted = f"({labels[right]})" if right.op in ("+", "-") else labels[right]
    label, gap = f"{labels[left]} - {subtracted}", make("-", left, right)
    return (label, gap, 0.0, above) if ordered else (f"abs({label})", make("abs", gap), 0.0, above)
