"""How far ahead a formula looks, and how soon a trace can decide it."""

from collections.abc import Iterable

from gpverify.stl.tree import TIE_RULES, Node, Window, make, nodes, postorder, with_args

UNKNOWN = make("signal", name="\0unknown")
"""`-OPEN` while a trace is recorded, and `OPEN` after it has ended."""
OPEN = 1e300  # stands for infinity, which a monitor would take for a divergence


def horizon(formula: Node) -> int:
    """The steps or ticks after the present that `formula` needs."""
    ahead: dict[Node, int] = {}
    for node in nodes(formula):
        ahead[node] = _reach(node.window) + max((ahead[arg] for arg in node.args), default=0)
    return ahead[formula]


def _reach(window: Window) -> int:
    return 0 if window.past else window.begin if window.end is None else window.end


def unchecked_tail(lowered: Node) -> int:
    """The steps or ticks at a trace's end in which an unbounded `always` could miss a violation.

    Such an operator stops where its operand's windows no longer fit. That loses nothing if the
    operand can only fail once they are complete, as `p -> eventually[0, 2] q` does.
    """
    soonest: dict[tuple[Node, int], int] = {}  # to go against a sign that is wanted of the node
    tail = 0
    for node, sign in postorder([(lowered, 1)], _signed_operands):
        inner = [soonest[operand] for operand in _signed_operands((node, sign))] or [0]
        universal = node.op in (("min", "always") if sign > 0 else ("max", "eventually"))
        window = node.window
        if universal and window.end is None and not window.past:
            ahead = horizon(node.args[0])
            tail = max(tail, ahead if inner[0] < ahead - 1 else 0)  # `next` alone leaves no gap
        if node.op in TIE_RULES:
            soonest[node, sign] = horizon(node)
        elif universal or node.op == "until":
            soonest[node, sign] = min(inner) + (0 if window.past else window.begin)
        else:
            soonest[node, sign] = max(inner) + _reach(window)
    return tail


def _signed_operands(signed: tuple[Node, int]) -> list[tuple[Node, int]]:
    """The conditions under a lowered truth formula, each with the sign by which it counts."""
    node, sign = signed
    if node.op in TIE_RULES:
        return []
    return [(arg, -sign if node.op == "neg" else sign) for arg in node.args]


def assuming(truths: Iterable[Node], sign: int) -> list[Node]:
    """Lowered truth formulas at their best (`sign` 1) or worst (-1) once `UNKNOWN` is positive.

    Each comparison that reads the unknown part takes the value that helps or harms most. This
    bounds the robustness of every continuation (Deshmukh et al., Robust online monitoring of
    signal temporal logic, 2017).
    """
    roots = [(truth, sign) for truth in truths]
    done: dict[tuple[Node, int], Node] = {}
    for node, wanted in postorder(roots, _signed_operands):
        args = [done[operand] for operand in _signed_operands((node, wanted))]
        if node.op in TIE_RULES and node.varies:
            unknown = UNKNOWN
            for shift in dict.fromkeys(n.window for n in nodes(node) if n.op == "always"):
                unknown = make("max", unknown, make("eventually", UNKNOWN, window=shift))
            extreme = ("max", unknown) if wanted > 0 else ("min", make("neg", unknown))
            args = [make(extreme[0], node.args[0], extreme[1])]
        done[node, wanted] = with_args(node, *args) if args else node
    return [done[root] for root in roots]
