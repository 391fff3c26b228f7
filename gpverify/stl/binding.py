"""From a syntax tree to a formula: names are looked up, and seconds become samples."""

import math
import operator
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise

from lark import Tree

from gpverify.errors import suggest
from gpverify.stl.monitor import infinities
from gpverify.stl.parser import TRUTHS, Syntax, operands, span, words
from gpverify.stl.tokens import Text
from gpverify.stl.tree import NOW, Node, Window, make, number

CONSTANTS = {"pi": math.pi, "π": math.pi}
ARITHMETIC: dict[str, Callable[..., float]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"neg": operator.neg, "abs": abs, "min": min, "max": max, "initial": float},
    **{name: getattr(math, name) for name in ("pow", "sqrt", "exp", "log", "sin", "cos")},
}

_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_PAST = {"historically": "always", "once": "eventually", "since": "until"}
_STEPS = {"next": Window(1, 1), "prev": Window(1, 1, True), "s_prev": Window(1, 1, True)}
_SLACK = 1e-6  # of a step: 0.3 / 0.1 falls just short of 3


def seconds(text: Text, interval: Syntax) -> tuple[float, float]:
    """The two ends of a time window; the second may be infinite."""
    values: list[float] = []
    units: list[str | None] = []
    for time in operands(interval):
        sign, amount, unit = time.children
        if unit is not None and unit not in _UNITS:
            raise text.error(f'unknown unit "{unit}"{suggest(str(unit), _UNITS)}', *span(time))
        unbounded = bool(values) and amount == "inf"
        if not unbounded and getattr(amount, "type", None) != "NUMBER":
            raise text.error("a window's ends must be numbers, as in [0, 2.5]", *span(time))
        values.append(math.inf if unbounded else _literal(text, time, str(amount)))
        units.append(None if unit is None else str(unit))
        if sign == "-" and values[-1]:
            message = 'a window cannot be negative: look back with "once" or "historically"'
            raise text.error(message, *span(time))
    # As in rtamt, a unit on the second end alone holds for both.
    low = values[0] * _UNITS[units[0] or units[1] or "s"]
    high = values[1] * _UNITS[units[1] or "s"]
    if low > high * (1 + 1e-12):
        message = f"empty interval: it starts at {low:g} s, after its end at {high:g} s"
        raise text.error(message, *span(interval))
    return low, high


def _literal(text: Text, syntax: Syntax, digits: str) -> float:
    digits = digits.replace("_", "").replace("−", "-").lower()
    try:
        value = float(int(digits, 0) if digits[:2] in ("0x", "0b") else digits)
    except OverflowError:
        value = math.inf
    if math.isinf(value):
        raise text.error("this number is too large: keep it below 1e308", *span(syntax))
    return value


@dataclass
class Binder:
    """Builds one requirement's formula for traces of `samples` samples, `step` seconds apart.

    Attributes:
        names: The leaf that each signal's or parameter's name stands for.
        stride: Windows shrink by this factor, to suit a trace that is thinned by it.
        labels: Filled with the text of each side of a comparison.
    """

    text: Text
    names: Mapping[str, Node]
    step: float
    samples: int
    stride: int = 1
    labels: dict[Node, str] = field(default_factory=dict)

    def bind(self, syntax: Syntax) -> Node:
        """The formula, if it has a finite value at the trace's first sample."""
        formula = self._build(syntax)
        if formula.ahead >= self.samples:
            raise self.text.error(
                f"the formula needs {formula.ahead * self.step:.10g} s, the trace has "
                f"{(self.samples - 1) * self.step:.10g} s: "
                "shorten its windows or lengthen the trace"
            )
        if formula.may_be_infinite and infinities(formula, self.samples)[0]:
            raise self.text.error(
                "no sample decides the formula: it is plain true or false, or a past window holds "
                "no sample at time 0. Put past operators under a window that starts later"
            )
        return formula

    def _build(self, syntax: Syntax) -> Node:
        args = [self._build(operand) for operand in operands(syntax)]
        ops = words(syntax)
        match syntax.data:
            case "number":
                return number(_literal(self.text, syntax, ops[0]))
            case "truth":
                return make("truth", value=TRUTHS[ops[0]] * math.inf)
            case "name":
                return self._look_up(syntax, ops[0])
            case "signed":
                return self._apply(syntax, "neg", *args) if ops == ["-"] else args[0]
            case "power":
                return self._apply(syntax, "pow", *args, *(number(float(op)) for op in ops))
            case "call":
                return self._apply(syntax, ops[0], *args)
            case "sum" | "product":
                total = args[0]
                for op, arg in zip(ops, args[1:], strict=True):
                    total = self._apply(syntax, op, total, arg)
                return total
            case "comparison":
                return self._compare(syntax, ops, args)
            case "prefix":
                return make(ops[0], *args, window=_STEPS.get(ops[0], NOW))
            case "temporal" | "binary":
                return self._temporal(ops[0], self._window(syntax, ops[0] in _PAST), *args)
            case "iff" | "xor":
                return reduce(lambda left, right: make(str(syntax.data), left, right), args)
        return make(str(syntax.data), *args)

    def _look_up(self, syntax: Syntax, name: str) -> Node:
        if name in self.names:
            return self.names[name]
        if name in CONSTANTS:
            return number(CONSTANTS[name])
        # Keyboards differ in how they write one letter, such as the two forms of μ.
        plain = unicodedata.normalize("NFKC", name)
        for known, leaf in self.names.items():
            if unicodedata.normalize("NFKC", known) == plain:
                return leaf
        message = f'unknown signal "{name}"{suggest(name, self.names)}'
        if parts := [known for known in self.names if known.startswith(f"{name}[")]:
            message = f'"{name}" is a vector: name a component, from {parts[0]} to {parts[-1]}'
        raise self.text.error(message, *span(syntax))

    def _apply(self, syntax: Syntax, op: str, *args: Node) -> Node:
        """Arithmetic, done at once on constants."""
        try:
            if op == "/" and args[1] is number(0.0):
                raise ZeroDivisionError
            if any(arg.op != "number" for arg in args):
                return make(op, *args)
            value = ARITHMETIC[op](*(arg.value for arg in args))
        except (ArithmeticError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise self.text.error("this has no finite value: check its numbers", *span(syntax))
        return number(value)

    def _compare(self, syntax: Syntax, ops: list[str], sides: list[Node]) -> Node:
        for side, written in zip(sides, operands(syntax), strict=True):
            self.labels.setdefault(side, self.text.formula[slice(*span(written))])
        links = [make(op, *pair) for op, pair in zip(ops, pairwise(sides), strict=True)]
        return links[0] if len(links) == 1 else make("and", *links)

    def _window(self, syntax: Syntax, past: bool) -> Window:
        found = [c for c in syntax.children if isinstance(c, Tree) and c.data == "interval"]
        if not found:
            return Window(0, None, past)
        low, high = seconds(self.text, found[0])
        begin = math.ceil(min(low / self.step, 1e18) - _SLACK)
        if math.isinf(high):
            return Window(begin // self.stride, None, past)
        end = math.floor(min(high / self.step, 1e18) + _SLACK)
        if begin > end:
            raise self.text.error(
                f"this window holds no sample, as samples are {self.step:g} s apart: "
                "widen it or shorten the step",
                *span(found[0]),
            )
        return Window(begin // self.stride, end // self.stride, past)

    def _temporal(self, op: str, window: Window, *args: Node) -> Node:
        op = _PAST.get(op, op)
        if window.end is None and not window.past:
            window = window._replace(margin=max(arg.ahead for arg in args))
        if op == "unless":
            throughout = make("always", args[0], window=window._replace(begin=0))
            return make("or", throughout, make("until", *args, window=window))
        operand = args[0]
        trimmed = window.end is None and op != "until" and operand.may_be_infinite
        if trimmed and operand.ahead < self.samples:
            window = window._replace(first=int(infinities(operand, self.samples).byte().argmin()))
        return make(op, *args, window=window)
