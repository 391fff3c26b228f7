"""Print a graph as a C++ function, which is the same for every target."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpverify.simulation.kernel.graph import LOOP, Graph, Node
from gpverify.simulation.kernel.primitives import PRIMITIVES

_SIGNATURE = "(V t, const V* x, const V* held, const V* p, const S* w, V* out, M& fault)"
_NOT_FINITE = {"inf": "INFINITE", "-inf": "(-INFINITE)", "nan": "NOT_A_NUMBER"}


class Function(NamedTuple):
    """A printed method.

    Attributes:
        text: Its parameter list and its body.
        statements: How many there are of each operation. This is what a build costs.
        work: How often one call carries out each operation.
        stack: Elements of its arrays.
    """

    text: str
    statements: Counter[str]
    work: Counter[str]
    stack: int


def print_function(graph: Graph, results: Sequence[int]) -> Function:
    """The function that writes `results` to `out`, without the statements that they don't need."""
    needed: dict[int, Node] = {}
    waiting = [*results, *graph.faults]
    while waiting:
        node = graph.nodes[waiting.pop()]
        if node.first not in needed:
            needed[node.first] = node
            waiting += node.args
    nodes = [needed[first] for first in sorted(needed)]
    nodes = [node for node in nodes if node.op not in ("literal", "name", "weights")]
    printer = _Printer(graph, nodes)
    lines = [*map(printer.statement, nodes), *printer.copy("out", results)]
    work = Counter(copy=len(results))
    for node in nodes:
        work[node.op] += _work(node)
    return Function(
        _SIGNATURE + " {\n" + "".join(f"  {line}\n" for line in lines) + "}\n",
        Counter(node.op for node in nodes),
        work,
        sum(node.size for node in nodes),
    )


def _work(node: Node) -> int:
    detail: Any = node.detail
    return max(1, node.size) * int(detail[1] if node.op in ("dense", "fold") else 1)


class _Printer:
    def __init__(self, graph: Graph, nodes: Sequence[Node]) -> None:
        self._graph = graph
        self._names = {node.first: f"v{index}" for index, node in enumerate(nodes)}
        self._scalars = {(node.op, node.args): node.first for node in nodes if not node.size}

    def _place(self, value: int) -> tuple[str, int]:
        """The array that holds `value`, and where."""
        node = self._graph.nodes[value]
        detail: Any = node.detail
        if node.op == "weights":
            return "w", detail + value - node.first
        return detail if node.op == "name" else self._names[node.first], value - node.first

    def pointer(self, value: int) -> str:
        return "{} + {}".format(*self._place(value))

    def value(self, value: int, step: str = "") -> str:
        node = self._graph.nodes[value]
        if node.op == "literal":
            return _NOT_FINITE.get(str(node.detail), f"V({node.detail})")
        name, index = self._place(value)
        if not node.size:
            return name
        return f"V(w[{index}{step}])" if node.op == "weights" else f"{name}[{index}{step}]"

    def copy(self, target: str, values: Sequence[int]) -> list[str]:
        """Statements that fill the array `target`, with a loop for each long run."""
        lines, start, nodes = [], 0, self._graph.nodes
        while start < len(values):
            first, count = values[start], 1
            for value in values[start + 1 :]:
                if value != first + count or nodes[value] is not nodes[first]:
                    break
                count += 1
            if count >= LOOP:
                lines.append(f"LOOP({count}) {target}[{start} + i] = {self.value(first, ' + i')};")
            else:
                lines += [f"{target}[{start + i}] = {self.value(first + i)};" for i in range(count)]
            start += count
        return lines

    def statement(self, node: Node) -> str:
        name, args = self._names[node.first], node.args
        detail: Any = node.detail
        kind = "M" if self._graph.is_mask(args[0] if node.op == "pack" else node.first) else "V"
        array = f"{kind} {name}[{node.size}];"
        match node.op:
            case "fault":
                return f"fault = fault | {self.value(args[0])};"
            case "pack":
                return " ".join([array, *self.copy(name, args)])
            case "lookup":
                return f"const V {name} = Lookup({self.pointer(args[0])}, {self.value(args[1])});"
            case "dense":
                operands = f"w + {detail[0]}, {self.pointer(args[0])}, {name}"
                return f"{array} Dense<{node.size}, {detail[1]}>({operands});"
            case "fold":
                step = PRIMITIVES[detail[0]].text.format(name, self.value(args[0], " + i + 1"))
                return f"V {name} = {self.value(args[0])}; LOOP({detail[1] - 1}) {name} = {step};"
        text, pair = (
            PRIMITIVES[node.op].text,
            [self._scalars.get((op, args)) for op in ("sin", "cos")],
        )
        if node.first in pair and None not in pair:  # they share most of their work
            sin, cos = (self._names[value or 0] for value in pair)
            both = f"V {sin}, {cos}; SinCos({self.value(args[0])}, {sin}, {cos});"
            return both if node.first == min(filter(None, pair)) else ""
        if not node.size:
            return f"const {kind} {name} = {text.format(*map(self.value, args))};"
        items = (self.value(v, " + i" * steps) for v, steps in zip(args, detail, strict=True))
        return f"{array} LOOP({node.size}) {name}[i] = {text.format(*items)};"
