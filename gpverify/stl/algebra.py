"""Rewrites that leave every robustness value as it is, to the last bit."""

from collections.abc import Iterable
from functools import reduce

from gpverify.stl.tree import (
    COMPARISONS,
    DUAL,
    TIE_RULES,
    Node,
    Window,
    make,
    number,
    rewrite,
    with_args,
)

_PREVIOUS = Window(1, 1, past=True)


def negate(node: Node) -> Node:
    """Minus `node`, with the sign pushed through differences and windows."""
    outers = []
    while node.op in ("always", "eventually", *TIE_RULES):
        outers.append(node)
        node = node.args[0]
    if node.op == "neg":
        node = node.args[0]
    elif node.op in ("number", "truth"):
        node = make(node.op, value=-node.value)
    else:
        node = subtract(*reversed(node.args)) if node.op == "-" else make("neg", node)
    for outer in reversed(outers):
        node = make(DUAL[outer.op], node, window=outer.window)
    return node


def subtract(left: Node, right: Node) -> Node:
    """`left - right`, in one form for `c - (-e)` and `e - (-c)`, so that duplicates show."""
    if left.op == "number" and right.op == "neg":
        return make("-", right.args[0], number(-left.value))
    return make("-", left, right)


def extreme(op: str, args: Iterable[Node]) -> Node:
    """The `min` or `max` of the distinct `args`."""
    distinct = tuple(dict.fromkeys(args))
    return distinct[0] if len(distinct) == 1 else make(op, *distinct)


def as_truth(formula: Node) -> Node:
    """`formula` with a tie rule on each comparison, so that its sign is its Boolean meaning.

    Minimum, maximum and negation act on signs as "and", "or" and "not" do.
    """

    def rule(node: Node) -> Node:
        if node.op not in COMPARISONS:
            return node
        return make("inclusive" if node.op in ("<=", ">=", "==") else "strict", node)

    return rewrite([formula], rule)[0]


def as_robustness(truths: Iterable[Node]) -> list[Node]:
    """The inverse of `as_truth`, also after lowering and splitting."""
    return rewrite(truths, lambda node: node.args[0] if node.op in TIE_RULES else node)


def lower(formula: Node) -> Node:
    """The robustness of `formula` as arithmetic, `always`, `eventually` and `until[0, b]`.

    With r(p, t) for the robustness of p at time t (Donzé and Maler, FORMATS 2010):

        r(a > b) = a - b      r(a == b) = -|a - b|      r(not p) = -r(p)
        r(p and q) = min(r(p), r(q))                    r(p or q) = max(r(p), r(q))
        r(always[a, b] p, t)     = min of r(p, u) over u in [t + a, t + b]
        r(eventually[a, b] p, t) = max of r(p, u) over the same u
        r(p until[a, b] q, t)    = max over the same u of min(r(q, u), min of r(p) over [t, u))

    The past operators are their mirror images in time.
    """
    return rewrite([formula], _lower)[0]


def _lower(node: Node) -> Node:
    args, window = node.args, node.window
    match node.op:
        case ">" | ">=":
            return subtract(*args)
        case "<" | "<=":
            return subtract(*reversed(args))
        case "!=":
            return make("abs", subtract(*args))
        case "==":
            return negate(make("abs", subtract(*args)))
        case "not" | "neg":
            return negate(args[0])
        case "and" | "or":
            return extreme("min" if node.op == "and" else "max", args)
        case "implies":
            return _implies(*args)
        case "iff" | "xor":
            same = extreme("min", [_implies(*args), _implies(*reversed(args))])
            return same if node.op == "iff" else negate(same)
        case "next" | "prev":
            return make("always", *args, window=window)
        case "s_prev":
            return make("eventually", *args, window=window)
        case "rise" | "fall":
            now = args[0] if node.op == "rise" else negate(args[0])
            return make("min", now, make("always", negate(now), window=_PREVIOUS))
        case "until" if window.begin and window.unit == "samples":
            return _undelayed(node)
    return node


def _implies(premise: Node, conclusion: Node) -> Node:
    return extreme("max", [negate(premise), conclusion])


def _undelayed(until: Node) -> Node:
    """`l until[a, b] r` as: `l` holds before `a`, and `l until[0, b - a] r` holds at `a`."""
    begin, end, past, *_ = window = until.window
    rest = window._replace(begin=0, end=None if end is None else end - begin)
    later = make("until", *until.args, window=rest)
    return make(
        "min",
        make("always", until.args[0], window=Window(0, begin - 1, past)),
        make("eventually", later, window=Window(begin, begin, past)),
    )


def economise(roots: Iterable[Node]) -> list[Node]:
    """Lowered formulas in the form that is cheapest to evaluate."""
    return rewrite(roots, _economise)


def _economise(node: Node) -> Node:
    if node.op in ("min", "max"):
        # In pairs, each operand is freed before the next is computed.
        return reduce(lambda left, right: make(node.op, left, right), node.args)
    if node.op not in ("always", "eventually"):
        return node
    # Rounding is monotone, so min(c - x) is c - max(x): the offset costs one sample, not all.
    op, inner, offsets = node.op, node.args[0], []
    monotone = ("+", "-", "neg", *TIE_RULES)
    while inner.op in monotone and sum(arg.varies for arg in inner.args) == 1:
        side = int(not inner.args[0].varies)
        offsets.append(inner)
        op = DUAL[op] if inner.op == "neg" or (inner.op == "-" and side) else op
        inner = inner.args[side]
    node = make(op, inner, window=node.window)
    for offset in reversed(offsets):
        node = with_args(offset, *(node if arg.varies else arg for arg in offset.args))
    return node
