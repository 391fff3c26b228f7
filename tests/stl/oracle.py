"""Random formulas as text, each with its robustness worked out from the definitions.

It shares no code with gpverify. Signals are lists, one second apart.
"""

import math
import operator
from typing import NamedTuple

INF = math.inf


class Term(NamedTuple):
    text: str
    values: list  # at each time at which the term fits the trace


_UNARY = {
    "abs({})": abs,
    "-({})": operator.neg,
    "sin({})": math.sin,
    "cos({})": math.cos,
    "exp(-abs({}))": lambda a: math.exp(-abs(a)),
    "sqrt(1 + abs({}))": lambda a: math.sqrt(1 + abs(a)),
    "log(1 + abs({}))": lambda a: math.log(1 + abs(a)),
    "({})^2": lambda a: a * a,
    "-2 * ({})": lambda a: -2 * a,
    "({}) / 3": lambda a: a / 3,
}
_BINARY = {
    "({}) + ({})": operator.add,
    "({}) - ({})": operator.sub,
    "({}) * ({})": operator.mul,
    "({}) / (2 + abs({}))": lambda a, b: a / (2 + abs(b)),
    "min({}, {})": min,
    "max({}, {})": max,
}
_COMPARISONS = {
    "{} < {}": lambda a, b: b - a,
    "{} <= {}": lambda a, b: b - a,
    "{} > {}": operator.sub,
    "{} >= {}": operator.sub,
    "{} == {}": lambda a, b: -abs(a - b),
    "{} != {}": lambda a, b: abs(a - b),
}
_CONNECTIVES = {
    "({}) and ({})": min,
    "({}) or ({})": max,
    "({}) -> ({})": lambda a, b: max(-a, b),
    "({}) iff ({})": lambda a, b: min(max(-a, b), max(a, -b)),
    "({}) xor ({})": lambda a, b: max(min(a, -b), min(-a, b)),
}


def _apply(rng, table, *terms):
    pattern, function = rng.choice(list(table.items()))
    values = list(map(function, *(term.values for term in terms)))
    return Term(pattern.format(*(term.text for term in terms)), values)


def _expression(rng, trace, depth):
    samples, name, kind = len(trace["x"]), rng.choice("xy"), rng.random()
    if depth and kind < 0.6:
        operands = [_expression(rng, trace, depth - 1) for _ in range(1 + (kind < 0.3))]
        return _apply(rng, _BINARY if kind < 0.3 else _UNARY, *operands)
    constant = round(rng.uniform(-1, 1), 2)
    return rng.choice(
        [
            *[Term(name, trace[name])] * 4,
            Term(str(constant), [constant] * samples),
            Term("p", trace["p"] * samples),
            Term(f"initial({name})", trace[name][:1] * samples),
        ]
    )


def _interval(rng):
    begin = rng.choice([0, 0, 1, 3])
    end = begin + rng.choice([0, 1, 2, 5, 6, 11, 17, INF, INF, INF])
    return begin, end, "" if (begin, end) == (0, INF) else f"[{begin}, {end}]"


def _times(length, begin, end, past):
    """For each time at which the window fits, the samples in it."""
    if past:
        return [[k for k in range(length) if begin <= t - k <= end] for t in range(length)]
    fits = length - (begin if end == INF else end)
    return [[k for k in range(length) if begin <= k - t <= end] for t in range(fits)]


def _window(rng, operand):
    op = rng.choice(["always", "always", "eventually", "historically", "once"])
    begin, end, bounds = _interval(rng)
    pick, empty = (min, INF) if op in ("always", "historically") else (max, -INF)
    values = operand.values
    defined = next((t for t, value in enumerate(values) if math.isfinite(value)), 0)
    first = defined if end == INF else 0
    windows = _times(len(values), begin, end, op in ("historically", "once"))
    result = [pick([values[k] for k in window if k >= first], default=empty) for window in windows]
    return Term(f"{op}{bounds} ({operand.text})", result)


def _until(rng, left, right):
    op = rng.choice(["until", "since", "unless"])
    begin, end, bounds = _interval(rng)
    length = min(len(left.values), len(right.values))
    result = []
    for t, window in enumerate(_times(length, begin, end, op == "since")):
        held = [left.values[k + 1 : t + 1] if op == "since" else left.values[t:k] for k in window]
        options = [min([right.values[k], *h]) for k, h in zip(window, held, strict=True)]
        if op == "unless":
            options.append(min(left.values[t : window[-1] + 1]))
        result.append(max(options, default=-INF))
    return Term(f"({left.text}) {op}{bounds} ({right.text})", result)


def _step(rng, operand):
    now = operand.values
    op, values = rng.choice(
        [
            ("not", [-value for value in now]),
            ("not", [-value for value in now]),
            ("next", now[1:]),
            ("prev", [INF, *now][: len(now)]),
            ("s_prev", [-INF, *now][: len(now)]),
            ("rise", [min(-a, b) for a, b in zip([-INF, *now], now, strict=False)]),
            ("fall", [min(a, -b) for a, b in zip([INF, *now], now, strict=False)]),
        ]
    )
    return Term(f"{op} ({operand.text})", values)


def random_formula(rng, trace, depth):
    """`trace` holds the signals "x" and "y", and the parameter "p" as a list of one."""
    if not depth:
        return _apply(rng, _COMPARISONS, _expression(rng, trace, 2), _expression(rng, trace, 1))
    first, kind = random_formula(rng, trace, depth - 1), rng.random()
    if kind < 0.55:
        return _window(rng, first) if kind < 0.4 else _step(rng, first)
    pair = [first, random_formula(rng, trace, rng.randrange(depth))]
    rng.shuffle(pair)
    return _until(rng, *pair) if kind < 0.7 else _apply(rng, _CONNECTIVES, *pair)
