"""Splits a formula into smoother parts whose minimum is its robustness, exactly."""

import math
from itertools import chain, product
from typing import NamedTuple

from gpverify.stl.algebra import as_robustness, as_truth, extreme, lower, negate, subtract
from gpverify.stl.tree import DUAL, Node, postorder, with_args

MOST_CLAUSES = 64  # of a requirement; the last one then holds all that remain
_MOST_PAIRINGS = 8  # when several operands are multiplied out
_MOST_PARTS = 20_000  # made along the way, past which the rest stays whole

Goal = tuple[Node, str]
"""A node, to be written as the "min" or the "max" of parts."""


class Column(NamedTuple):
    """One score. A requirement's robustness is the minimum of its columns, exactly.

    The windows of a clause are consecutive in time, and its columns are adjacent.
    """

    requirement: str
    clause: int = 0
    window: int = 0


def clauses(formula: Node) -> list[Node]:
    """Lowered truth formulas (see `as_truth`) whose minimum is that of `formula`.

    The split rests on min distributing over max, over `always` and over monotone arithmetic:
    c - |e| = min(c - e, c + e), and always (p and q) = min(always p, always q).
    """
    root = (lower(as_truth(formula)), "min")
    parts: dict[Goal, list[Node]] = {}
    made = 0
    for goal in postorder([root], _subgoals):
        node, how = goal
        split = [parts[subgoal] for subgoal in _subgoals(goal)]
        affordable = made < _MOST_PARTS or node.op == how
        pieces = list(dict.fromkeys(_combine(goal, split))) if split and affordable else [node]
        if len(pieces) > MOST_CLAUSES:
            pieces[MOST_CLAUSES - 1 :] = [extreme(how, pieces[MOST_CLAUSES - 1 :])]
        parts[goal] = pieces
        made += len(pieces) - 1
    # `x < 1` and `x <= 1` have one robustness, and so share a clause.
    alike: dict[Node, list[Node]] = {}
    for robustness, truth in zip(as_robustness(parts[root]), parts[root], strict=True):
        alike.setdefault(robustness, []).append(truth)
    return [_all_of(truths) for truths in alike.values()]


def _all_of(truths: list[Node]) -> Node:
    """The minimum of formulas that differ only in their tie rules, under their outer `always`."""
    if truths[0].op == "always":
        return with_args(truths[0], extreme("min", (truth.args[0] for truth in truths)))
    return extreme("min", truths)


def _subgoals(goal: Goal) -> list[Goal]:
    """How the operands must be split for the node to split; nothing if it cannot."""
    node, how = goal
    args, other = node.args, DUAL[how]
    match node.op:
        case "min" | "max" | "+" | "inclusive" | "strict":
            return [(arg, how) for arg in args]
        case "-":
            return [(args[0], how), (args[1], other)]
        case "neg":
            return [(args[0], other)]
        case "abs" if how == "max":
            return [(args[0], "max"), (args[0], "min")]
        case "*" | "/" if args[1].op == "number" or (node.op, args[0].op) == ("*", "number"):
            factor = args[1] if args[1].op == "number" else args[0]
            return [(arg, how if factor.value > 0 else other) for arg in args]
        case "always" | "eventually":
            # One tick may hold both sides of an event.
            single = node.window.begin == node.window.end and node.window.unit != "ticks"
            return [(args[0], how)] if single or (node.op == "always") == (how == "min") else []
        case "until":
            return [(args[0] if how == "min" else args[1], how)]
    return []


def _combine(goal: Goal, split: list[list[Node]]) -> list[Node]:
    node, how = goal
    if node.op == how:
        return list(chain(*split))
    if node.op == "abs":
        return [*split[0], *map(negate, split[1])]
    if node.op == "neg":
        return [negate(part) for part in split[0]]
    if node.op == "until":
        split = [split[0], [node.args[1]]] if how == "min" else [[node.args[0]], split[0]]
    sizes = [len(parts) for parts in split]
    count = math.prod(sizes)
    if count > max(_MOST_PAIRINGS, *sizes) or (count > 1 and count * len(split) > _MOST_PARTS):
        return [node]
    if node.op in ("min", "max"):
        return [extreme(node.op, args) for args in product(*split)]
    if node.op == "-":
        return [subtract(*args) for args in product(*split)]
    return [with_args(node, *args) for args in product(*split)]
