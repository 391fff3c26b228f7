"""The formula tree. Equal subtrees are one object, and no walk over it recurses."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar
from weakref import WeakValueDictionary

Item = TypeVar("Item", bound=Hashable)

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
TIE_RULES = {"inclusive": 0.5, "strict": -0.5}
"""Operators that turn a comparison's robustness r into a truth value, sign(r) + this offset.

It is never 0, and is positive just where the comparison holds.
"""
DUAL = {"always": "eventually", "eventually": "always", "min": "max", "max": "min"}
DUAL |= {"inclusive": "strict", "strict": "inclusive"}
ARITHMETIC: dict[str, Callable[..., float]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"neg": operator.neg, "abs": abs, "min": min, "max": max, "initial": float},
    **{name: getattr(math, name) for name in ("pow", "sqrt", "exp", "log", "sin", "cos")},
}


class Window(NamedTuple):
    """The samples that a temporal operator covers, counted from the present one.

    Attributes:
        end: Inclusive; `None` if unbounded.
        past: Counted backwards, which makes `always` historically, `eventually` once and
            `until` since.
        first, margin: Samples at the trace's start and end that an unbounded window leaves out,
            as the operand is undefined there. Clauses inherit them, which keeps a split exact.
        unit: What `begin` and `end` count. Even traces know only samples; see `Timeline`.
    """

    begin: int = 0
    end: int | None = 0
    past: bool = False
    first: int = 0
    margin: int = 0
    unit: Literal["samples", "ticks", "rows"] = "samples"


NOW = Window()


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An operator and its operands. Build one with `make`.

    Attributes:
        value: Of a `number`, or of a `truth` (±inf).
        name: Of a `signal` or a `parameter`.
        ahead: Samples of an even trace that it needs after the present one.
        varies: Its value may change with time.
        open_ended: It reads on to the trace's end.
        may_be_infinite: It holds `true`, `false` or a past window that may be empty.
    """

    op: str
    args: tuple["Node", ...]
    window: Window
    value: float
    name: str
    ahead: int
    varies: bool
    open_ended: bool
    may_be_infinite: bool


_NODES: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()


def make(op: str, *args: Node, window: Window = NOW, value: float = 0.0, name: str = "") -> Node:
    """The one node with these parts."""
    key = (op, args, window, value, name)
    if (known := _NODES.get(key)) is not None:
        return known
    ahead = max((arg.ahead for arg in args), default=0)
    if not window.past:
        ahead = window.begin + window.margin if window.end is None else window.end + ahead
    varies = op == "signal" or window != NOW or any(arg.varies for arg in args)
    open_ended = window.end is None and not window.past
    infinite = op == "truth" or (window.past and window.begin > 0)
    node = _NODES[key] = Node(
        *key,
        ahead=ahead,
        varies=varies and op != "initial",
        open_ended=open_ended or any(arg.open_ended for arg in args),
        may_be_infinite=infinite or any(arg.may_be_infinite for arg in args),
    )
    return node


def number(value: float) -> Node:
    """A constant."""
    return make("number", value=value)


def with_args(node: Node, *args: Node) -> Node:
    """The same operator on other operands."""
    return make(node.op, *args, window=node.window, value=node.value, name=node.name)


def postorder(roots: Iterable[Item], children: Callable[[Item], Iterable[Item]]) -> list[Item]:
    """Everything that `roots` lead to, once each, children first and from left to right."""
    order: list[Item] = []
    seen: set[Item] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        item, expanded = stack.pop()
        if expanded:
            order.append(item)
        elif item not in seen:
            seen.add(item)
            stack.append((item, True))
            stack.extend((child, False) for child in reversed(list(children(item))))
    return order


def nodes(*roots: Node) -> list[Node]:
    """All distinct nodes, operands first."""
    return postorder(roots, lambda node: node.args)


def read_throughout(order: list[Node]) -> set[Node]:
    """Those of `nodes(...)` under a temporal operator. The others matter at the first sample."""
    read: set[Node] = set()
    for node in reversed(order):
        if node in read or node.window != NOW:
            read.update(node.args)
    return read


def rewrite(roots: Iterable[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """`roots` with `rule` applied to each node after its operands."""
    roots = list(roots)
    done: dict[Node, Node] = {}
    for node in nodes(*roots):
        done[node] = rule(with_args(node, *(done[arg] for arg in node.args)))
    return [done[root] for root in roots]
