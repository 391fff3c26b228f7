"""The rtamt monitor, a trace at a time.

rtamt is handed one operator at a time, on signals named `a` and `b` and with bounds in samples.
No user's text reaches it, its parser's precedence plays no part, and a shared or deep subformula
costs it neither repeated work nor recursion.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from importlib import import_module
from time import monotonic
from typing import Any

from gpverify.stl.binding import ARITHMETIC
from gpverify.stl.tree import Node, nodes

Series = list[float]

_TEXT = {
    **{op: f"(a) {op} (b)" for op in ("+", "-", "*", "/", "<", ">", "==", "and", "or", "implies")},
    **{op: f"{op}(a)" for op in ("abs", "sqrt", "exp", "not", "rise", "fall")},
    **{op: f"{op}(a)" for op in ("next", "prev", "s_prev")},
    "neg": "not(a)",
    "min": "(a) and (b)",
    "max": "(a) or (b)",
    "pow": "pow(a, b)",
    "!=": "(a) !== (b)",
    # rtamt's own iff and xor measure the distance between two robustness values.
    "iff": "((a) implies (b)) and ((b) implies (a))",
    "xor": "((a) and (not(b))) or ((not(a)) and (b))",
}
_PAST = {"always": "historically", "eventually": "once", "until": "since"}

# Seconds that rtamt takes, rounded up: to parse a text, per sample of any operator, per sample in
# a bounded window, and per pair of samples in the window of a bounded until.
_PARSE, _SAMPLE, _WINDOW, _PAIR = 4e-3, 1.5e-6, 3e-8, 2.5e-7


def unavailable() -> str | None:
    """Why rtamt cannot be used, if it cannot."""
    try:
        import_module("rtamt")
    except ModuleNotFoundError as error:
        if error.name == "rtamt":
            return "rtamt is not installed (it needs Python below 3.13)"
        return f"rtamt cannot be imported ({error})"
    except Exception as error:  # beside another version of antlr it raises a bare Exception
        return f"rtamt cannot be imported ({error})"
    return None


def predicted_seconds(formula: Node, samples: int, stride: int = 1) -> float:
    """Roughly what every `stride`-th sample of one trace costs rtamt."""
    total, texts = 0.0, set()
    length = samples / stride
    for node in nodes(formula):
        texts.add((node.op, node.window))
        total += (length + 20) * _SAMPLE * max(len(node.args) - 1, 1)
        begin = min(node.window.begin, samples) / stride
        if node.window.end is not None:
            end = min(node.window.end, samples) / stride
            pairs = (end - begin + 1) * (end + begin + 2) / 2
            total += length * (pairs * _PAIR if node.op == "until" else (end - begin) * _WINDOW)
        elif node.op == "until":
            total += length * begin * _WINDOW
    return total + len(texts) * _PARSE


class Reference:
    """Evaluates with rtamt. Raises `TimeoutError` once `monotonic()` is past `deadline`."""

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._parsed: dict[str, Any] = {}

    def robustness(
        self, roots: Sequence[Node], inputs: Mapping[Node, Series], samples: int
    ) -> list[float]:
        """Each root at the first sample, given signals `samples` long and parameters 1 long."""
        series = self._series(roots, inputs, samples)
        return [series[root][0] for root in roots]

    def columns(
        self, roots: Sequence[Node], inputs: Mapping[Node, Series], samples: int
    ) -> list[float]:
        """The same, faster for many windows: rtamt sees only the samples of a root's `always`."""
        cut = {r for r in roots if r.op == "always" and r.window.end and not r.window.past}
        series = self._series([r.args[0] if r in cut else r for r in roots], inputs, samples)
        for root in cut:
            inside = series[root.args[0]][root.window.begin : (root.window.end or 0) + 1]
            series[root] = series.get(root) or self._evaluate("always(a)", inside)
        return [series[root][0] for root in roots]

    def _series(
        self, roots: Sequence[Node], inputs: Mapping[Node, Series], samples: int
    ) -> dict[Node, Series]:
        order = nodes(*roots)
        readers = Counter([*roots, *(arg for node in order for arg in node.args)])
        series: dict[Node, Series] = {}
        for node in order:
            args = [series[arg] for arg in node.args]
            if node.op == "signal":
                values = inputs[node]
            elif node.op == "parameter":
                values = inputs[node] * samples
            elif node.op == "initial":
                values = args[0][:1] * samples
            else:
                values = self._operator(node, args, samples) if args else [node.value] * samples
            series[node] = values[: samples - node.ahead]  # rtamt pads the rest with ±inf
            for arg in node.args:
                readers[arg] -= 1
                if not readers[arg]:
                    del series[arg]
        return series

    def _operator(self, node: Node, args: list[Series], samples: int) -> Series:
        if node.op in _PAST:
            first, stop = node.window.first, samples - node.window.margin
            neutral = [math.inf if node.op == "always" else -math.inf] * first
            args = [neutral + arg[first:stop] for arg in args]
            return self._evaluate(_temporal_text(node, samples), *args)
        if len(args) > 2:
            return reduce(partial(self._evaluate, _TEXT[node.op]), args)
        if node.op in _TEXT:
            try:
                return self._evaluate(_TEXT[node.op], *args)
            except (ArithmeticError, ValueError):
                if node.op not in ARITHMETIC:
                    raise
        # rtamt has no log, sin or cos, and raises at 1 / 0 even at a time that nothing reads.
        return [_or_zero(node.op, *values) for values in zip(*args, strict=True)]

    def _evaluate(self, text: str, *args: Series) -> Series:
        if monotonic() > self._deadline:
            raise TimeoutError
        if text not in self._parsed:
            monitor = import_module("rtamt").StlDiscreteTimeOfflineSpecification()
            for name in ("a", "b", "out"):  # an undeclared name is logged through the root logger
                monitor.declare_var(name, "float")
            monitor.spec = f"out = {text}"
            monitor.parse()
            self._parsed[text] = monitor
        length = min(map(len, args))
        # Fresh lists, as rtamt pads in place; and it fails on a single sample.
        copies = [arg[:length] * (2 if length == 1 else 1) for arg in args]
        trace = {"time": list(range(len(copies[0]))), **dict(zip("ab", copies, strict=False))}
        return [value for _, value in self._parsed[text].evaluate(trace)[:length]]


def _temporal_text(node: Node, samples: int) -> str:
    names = _PAST if node.window.past else {op: op for op in _PAST}
    op, begin, end = names[node.op], min(node.window.begin, samples), node.window.end
    bounds = "" if end is None else f"[{begin},{min(end, samples)}]"
    text = f"(a) {op}{bounds} (b)" if node.op == "until" else f"{op}{bounds}(a)"
    if bounds or not begin:
        return text
    if node.op != "until":  # rtamt has no [begin, inf]
        return f"{op}[{begin},{begin}]({text})"
    before = f"{names['always']}[0,{begin - 1}](a)"
    return f"({before}) and ({names['eventually']}[{begin},{begin}]({text}))"


def _or_zero(op: str, *values: float) -> float:
    try:
        return ARITHMETIC[op](*values)
    except (ArithmeticError, ValueError):
        return 0.0
