"""The rtamt monitor, a trace at a time.

rtamt is handed one operator at a time, on signals named `a` and `b` and with bounds in samples.
No user's text reaches it, its parser's precedence plays no part, and a shared or deep subformula
costs it neither repeated work nor recursion.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from functools import partial, reduce
from importlib import import_module
from time import monotonic
from typing import Any

from gpverify.stl.tree import ARITHMETIC, NOW, TIE_RULES, Node, Window, nodes, read_throughout

Series = list[float]

_TEXT = {
    **{op: f"(a) {op} (b)" for op in ("+", "-", "*", "/", "<", ">", "==", "and", "or", "implies")},
    **{op: f"{op}(a)" for op in ("abs", "sqrt", "exp", "not", "rise", "fall")},
    **{op: f"{op}(a)" for op in ("next", "prev", "s_prev")},
    **{op: f"(a) {op} (b)" for op in ("<=", ">=")},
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
_PARSE, _SAMPLE, _WINDOW, _PAIR = 4e-3, 2.5e-6, 4e-8, 4e-7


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
    order = nodes(formula)
    throughout = read_throughout(order)
    total = len({(node.op, node.window) for node in order if node.args}) * _PARSE
    for node in order:
        length = samples / stride if node in throughout or node.window != NOW else 1
        begin = min(node.window.begin, samples) / stride
        per_sample = _SAMPLE * (len(node.args) - 1 or 1) if node.args else _WINDOW
        if node.window.end is not None and node in throughout:
            end = min(node.window.end, samples) / stride
            pairs = (end - begin + 1) * (end + begin + 2) / 2
            per_sample += pairs * _PAIR if node.op == "until" else (end - begin) * _WINDOW
        elif node.op == "until":
            per_sample += begin * _WINDOW
        total += (length + 40) * per_sample
    return total


class Reference:
    """Evaluates with rtamt. Raises `TimeoutError` once `monotonic()` is past `deadline`."""

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._parsed: dict[str, Any] = {}

    def robustness(
        self, roots: Sequence[Node], inputs: Mapping[Node, Series], samples: int
    ) -> list[float]:
        """Each root at the first sample, given signals `samples` long and parameters 1 long."""
        order = nodes(*roots)
        throughout = read_throughout(order)
        readers = Counter([*roots, *(arg for node in order for arg in node.args)])
        series: dict[Node, Series] = {}
        for node in order:
            args = [series[arg] for arg in node.args]
            if node.op == "signal":
                values = inputs[node]
            elif node.op in ("parameter", "initial"):
                values = (args[0] if args else inputs[node])[:1] * samples
            elif node.op in _PAST:
                values = self._temporal(node, args, samples, just_first=node not in throughout)
            else:
                values = self.pointwise(node, args) if args else [node.value] * samples
            # rtamt pads with ±inf where a window runs past the end.
            series[node] = values[: samples - node.ahead if node in throughout else 1]
            for arg in node.args:
                readers[arg] -= 1
                if not readers[arg]:
                    del series[arg]
        return [series[root][0] for root in roots]

    def _temporal(self, node: Node, args: list[Series], samples: int, just_first: bool) -> Series:
        window, stop = node.window, samples - node.window.margin
        if just_first and window.past:
            stop = 1
        elif just_first and window.end is not None:
            # Cut at the window's end, the unbounded operator gives the same value in linear time.
            stop, window = window.end + 1, window._replace(end=None)
            if node.op != "until":
                return self._evaluate(f"{node.op}(a)", args[0][window.begin : stop])
        neutral = [math.inf if node.op == "always" else -math.inf] * window.first
        args = [(neutral + arg[window.first :])[:stop] for arg in args]
        return self._evaluate(_temporal_text(node.op, window, stop), *args)

    def over_ranges(
        self, op: str, past: bool, args: list[Series], ranges: list[tuple[int, int]]
    ) -> Series:
        """A temporal operator on each range of samples, given by its first and last."""
        text, values = _temporal_text(op, Window(0, None, past), 0), {}
        for low, high in dict.fromkeys(ranges):
            if low > high:
                values[low, high] = math.inf if op == "always" else -math.inf
            else:
                series = self._evaluate(text, *(arg[low : high + 1] for arg in args))
                values[low, high] = series[-1 if past else 0]
        return [values[ends] for ends in ranges]

    def pointwise(self, node: Node, args: list[Series]) -> Series:
        """An operator without a window, at each sample."""
        if node.op in TIE_RULES:
            return [(r > 0) - (r < 0) + TIE_RULES[node.op] for r in args[0]]
        if len(args) > 2:
            return reduce(partial(self._evaluate, _TEXT[node.op]), args)
        if node.op in _TEXT:
            try:
                return self._evaluate(_TEXT[node.op], *args)
            except (ArithmeticError, ValueError):
                if node.op not in ARITHMETIC:
                    raise
        # rtamt has no log, sin or cos, and raises at 1 / 0 even at a time that nothing reads.
        return [_or_zero(node.op, *values) for values in zip(*args, strict=False)]

    def _evaluate(self, text: str, *args: Series) -> Series:
        if monotonic() > self._deadline:
            raise TimeoutError
        if text not in self._parsed:
            monitor = import_module("rtamt").StlDiscreteTimeOfflineSpecification()
            for name in ("a", "b", "out"):  # an undeclared name is logged through the root logger
                monitor.declare_var(name, "float")
            monitor.spec = f"out = {text}"
            with redirect_stdout(None):  # hydra's antlr works, but prints that its version differs
                monitor.parse()
            self._parsed[text] = monitor
        length = min(map(len, args))
        # Fresh lists, as rtamt pads in place; and it fails on a single sample.
        copies = [arg[:length] * (2 if length == 1 else 1) for arg in args]
        trace = {"time": list(range(len(copies[0]))), **dict(zip("ab", copies, strict=False))}
        return [value for _, value in self._parsed[text].evaluate(trace)[:length]]


def _temporal_text(op: str, window: Window, samples: int) -> str:
    names = _PAST if window.past else {name: name for name in _PAST}
    begin = min(window.begin, samples)
    bounds = "" if window.end is None else f"[{begin},{min(window.end, samples)}]"
    text = f"(a) {names[op]}{bounds} (b)" if op == "until" else f"{names[op]}{bounds}(a)"
    if bounds or not begin:
        return text
    if op != "until":  # rtamt has no [begin, inf]
        return f"{names[op]}[{begin},{begin}]({text})"
    before = f"{names['always']}[0,{begin - 1}](a)"
    return f"({before}) and ({names['eventually']}[{begin},{begin}]({text}))"


def _or_zero(op: str, *values: float) -> float:
    try:
        return ARITHMETIC[op](*values)
    except (ArithmeticError, ValueError):
        return 0.0
