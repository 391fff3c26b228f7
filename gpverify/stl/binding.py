"""From a syntax tree to a formula: names are looked up, and seconds become samples."""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise

from lark import Tree

from gpverify.errors import InputError, suggest
from gpverify.stl.horizon import horizon
from gpverify.stl.sampling import Even, Interval, Sampling
from gpverify.stl.syntax.parser import TRUTHS, Syntax, operands, span, walk, words
from gpverify.stl.syntax.tokens import Text
from gpverify.stl.tree import ARITHMETIC, NOW, Node, Window, make, number

CONSTANTS = {"pi": math.pi, "π": math.pi}

_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_PAST = {"historically": "always", "once": "eventually", "since": "until"}
_NEIGHBOURS = ("next", "prev", "s_prev")


class TooShortError(InputError):
    """The trace ends before the formula is decided."""


def seconds(text: Text, interval: Syntax) -> Interval:
    """The two ends of a time window."""
    values: list[float] = []
    units: list[str | None] = []
    for time in operands(interval):
        (amount,), unit = operands(time), next(iter(words(time)), None)
        if unit is not None and unit not in _UNITS:
            raise text.error(f'unknown unit "{unit}"{suggest(unit, _UNITS)}', *span(time))
        unbounded = bool(values) and amount.data == "name" and words(amount) in (["inf"], ["Inf"])
        values.append(math.inf if unbounded else _constant(text, amount))
        units.append(unit)
        if values[-1] < 0:
            message = 'a window cannot be negative: look back with "once" or "historically"'
            raise text.error(message, *span(time))
    # As in rtamt, a unit on the second end alone holds for both.
    low = values[0] * _UNITS[units[0] or units[1] or "s"]
    high = values[1] * _UNITS[units[1] or "s"]
    if low > high * (1 + 1e-12):
        message = f"empty interval: it starts at {low:g} s, after its end at {high:g} s"
        raise text.error(message, *span(interval))
    opening, closing = words(interval)
    return Interval(low, high, opening == "(", closing == ")")


def shift_seconds(text: Text, shifted: Syntax) -> float:
    """The `d` of `x[t + d]`."""
    shift = _constant(text, operands(shifted)[0])
    if shift < 0:
        message = "a signal cannot be read in the past: write x[t + d] - x[t] for x[t] - x[t - d]"
        raise text.error(message, *span(shifted))
    return shift


def _constant(text: Text, syntax: Syntax) -> float:
    """The value of arithmetic on numbers alone."""
    for part in walk(syntax):
        named = part.data == "name" and words(part)[0] not in CONSTANTS
        if named or part.data == "shifted" or words(part)[:1] == ["initial"]:
            message = "a window's ends must be numbers, as in [0, 2.5]: write the value of this"
            raise text.error(message, *span(part))
    return Binder(text, {}, Even(1.0, 1)).build(syntax).value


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
    """Builds one requirement's formula for traces with the sample times `sampling`.

    Attributes:
        names: The leaf that each signal's or parameter's name stands for.
        labels: Filled with the text of each side of a comparison.
        warnings: Filled with a sentence for each window that is too short to mean much.
    """

    text: Text
    names: Mapping[str, Node]
    sampling: Sampling
    labels: dict[Node, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def bind(self, syntax: Syntax) -> Node:
        """The formula, if it has a finite value at the trace's first sample."""
        formula, sampling = self.build(syntax), self.sampling
        if sampling.margin(formula) >= sampling.samples:
            needed, given = f"{horizon(formula) * sampling.step:.9g} s", f"{sampling.span:.9g} s"
            needed += " and a further row" * (needed == given)
            error = self.text.error(
                f"the formula needs {needed}, the trace has {given}: "
                "shorten its windows or lengthen the trace"
            )
            raise TooShortError(str(error))
        if formula.may_be_infinite and sampling.infinities(formula)[0]:
            raise self.text.error(
                "no sample decides the formula: it is plain true or false, or a past window holds "
                "no sample at time 0. Put past operators under a window that starts later"
            )
        return formula

    def build(self, syntax: Syntax) -> Node:
        """The node for a condition or a number."""
        if syntax.data == "shifted":
            return self._shifted(syntax)
        args = [self.build(operand) for operand in operands(syntax)]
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
                moves = ops[0] in _NEIGHBOURS
                window = self.sampling.neighbour(ops[0] != "next") if moves else NOW
                return make(ops[0], *args, window=window)
            case "temporal" | "binary":
                return self._temporal(ops[0], self._window(syntax, ops[0] in _PAST), *args)
            case "iff" | "xor":
                return reduce(lambda left, right: make(str(syntax.data), left, right), args)
        return make(str(syntax.data), *args)

    def _shifted(self, syntax: Syntax) -> Node:
        """Breach's `x[t + d]`: the value of `x` after `d` seconds."""
        operand, shift = self._look_up(syntax, words(syntax)[0]), shift_seconds(self.text, syntax)
        return make("always", operand, window=self._samples(syntax, Interval(shift, shift), False))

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
        elif name.endswith("[0]") and name[:-3] in self.names:
            message = f'"{name[:-3]}" is no vector: its value at time 0 is initial({name[:-3]})'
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
        intervals = [c for c in syntax.children if isinstance(c, Tree) and c.data == "interval"]
        if not intervals:
            return self._samples(syntax, Interval(0.0, math.inf), past)
        interval = seconds(self.text, intervals[0])
        window = self._samples(intervals[0], interval, past)
        if 0 < interval.high - interval.low < self.sampling.gap * (1 - 1e-6):
            even = isinstance(self.sampling, Even)
            step = f"the step of {self.sampling.gap:g} s" if even else "the usual gap between rows"
            self.warnings.append(
                f"the window {self.text.formula[slice(*span(intervals[0]))]} holds "
                f"{'only' if even else 'at most'} one sample, because {step} is longer than it. "
                "Check the unit of time, or sample more often."
            )
        return window

    def _samples(self, syntax: Syntax, interval: Interval, past: bool) -> Window:
        window = self.sampling.window(interval, past)
        if window is None:
            raise self.text.error(
                f"this window holds no sample, as samples are {self.sampling.gap:g} s apart: "
                "widen it or shorten the step",
                *span(syntax),
            )
        return window

    def _temporal(self, op: str, window: Window, *args: Node) -> Node:
        op = _PAST.get(op, op)
        if window.end is None and not window.past:
            window = window._replace(margin=max(map(self.sampling.margin, args)))
        if op == "release":
            return make("not", make("until", *(make("not", arg) for arg in args), window=window))
        if op == "unless":
            throughout = make("always", args[0], window=window._replace(begin=0))
            return make("or", throughout, make("until", *args, window=window))
        operand = args[0]
        trimmed = window.end is None and op != "until" and operand.may_be_infinite
        if trimmed and self.sampling.margin(operand) < self.sampling.samples:
            window = window._replace(first=int(self.sampling.infinities(operand).byte().argmin()))
        return make(op, *args, window=window)
