"""Elementwise operations whose options or corner cases take more than a line."""

import math
from typing import Any

import torch
from torch import Tensor

from gpverify.simulation.kernel.graph import Ids
from gpverify.simulation.kernel.tracer import Call, Rule

_MOST_FACTORS = 8  # higher whole powers would gather more round-off than `pow` has


def primitive(op: str) -> Rule:
    """The rule of an operation that is the primitive `op`."""

    def rule(call: Call, x: Any, other: Any = None) -> Ids:
        return call.apply(op, x) if other is None else call.apply(op, x, other)

    return rule


def logical(op: str) -> Rule:
    """The rule of a bitwise operator, which the kernel has for masks alone."""

    def rule(call: Call, *operands: Any) -> Ids:
        if call.out.dtype != torch.bool:
            raise NotImplementedError
        return call.apply(op, *operands)

    return rule


def arithmetic(op: str) -> Rule:
    """The rule of a sum, difference or product."""

    def rule(call: Call, a: Any, other: Any, *, alpha: float = 1) -> Ids:
        result = call.apply(op, a, other if alpha == 1 else call.apply("mul", other, alpha))
        return call.tracer.exact(result, call.out.dtype, a, other)

    return rule


def fmod(call: Call, a: Any, b: Any) -> Ids:
    """The remainder with the sign of `a`."""
    if not call.out.is_floating_point():
        call.graph.fault(call.apply("eq", b, 0))
    return call.apply("fmod", a, b)


def _wraps(call: Call, rest: Ids, b: Any) -> Ids:
    """Whether `rest` and `b` have opposite signs."""
    opposite = call.apply("xor", call.apply("lt", rest, 0), call.apply("lt", b, 0))
    return call.apply("and", call.apply("ne", rest, 0), opposite)


def remainder(call: Call, a: Any, b: Any) -> Ids:
    """The remainder with the sign of `b`."""
    rest = fmod(call, a, b)
    return call.apply("where", _wraps(call, rest, b), call.apply("add", rest, b), rest)


def divide(call: Call, a: Any, other: Any, *, rounding_mode: str | None = None) -> Ids:
    """The floor comes from the remainder, as in Python: 1 // 0.1 is 9."""
    quotient = call.apply("div", a, other)
    if rounding_mode is None:
        return quotient
    rest = fmod(call, a, other)
    if rounding_mode == "trunc":
        return call.apply("trunc", quotient)
    whole = call.apply("round", call.apply("div", call.apply("sub", a, rest), other))
    floor = call.apply("sub", whole, _wraps(call, rest, other))
    return call.apply("where", call.apply("eq", other, 0), quotient, floor)


def power(call: Call, base: Any, exponent: Any) -> Ids:
    """Roots and small whole powers need no logarithm."""
    if _is_number(exponent) and abs(exponent) in (0.5, *range(1, _MOST_FACTORS + 1)):
        result = call.apply("sqrt", base) if abs(exponent) == 0.5 else call.ids(base)
        for _ in range(1, int(abs(exponent))):
            result = call.apply("mul", result, base)
        result = result if exponent > 0 else call.apply("div", 1, result)
    else:
        result = call.apply("pow", base, exponent)
        if not call.out.is_floating_point():
            call.graph.fault(call.apply("lt", exponent, 0))
            result = call.apply("round", result)
    return call.tracer.exact(result, call.out.dtype, base)


def rounded(call: Call, x: Tensor, *, decimals: int = 0) -> Ids:
    """To the nearest, and a half to the even."""
    if not decimals:
        return call.apply("round", x)
    there, back = ("mul", "div") if decimals > 0 else ("div", "mul")
    scale = 10.0 ** abs(decimals)
    return call.apply(back, call.apply("round", call.apply(there, x, scale)), scale)


def clamp(call: Call, x: Tensor, min: Any = None, max: Any = None) -> Ids:
    """A NaN in the value or in a bound gives NaN."""
    ids = call.ids(x)
    for bound, quick, general in ((min, "at_least", "max"), (max, "at_most", "min")):
        if bound is not None:
            ids = call.apply(quick if _is_number(bound) else general, ids, bound)
    return ids


def isclose(
    a: Tensor, b: Tensor, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> Tensor:
    """As `torch.isclose`."""
    gap = (a - b).abs()
    close = (a == b) | (gap.isfinite() & (gap <= atol + rtol * b.abs()))
    return close | (a.isnan() & b.isnan()) if equal_nan else close


def nan_to_num(
    x: Tensor, nan: float | None = 0.0, posinf: float | None = None, neginf: float | None = None
) -> Tensor:
    """As `torch.nan_to_num`."""
    most = torch.finfo(x.dtype).max
    result = x.masked_fill(x == math.inf, most if posinf is None else posinf)
    result = result.masked_fill(x == -math.inf, -most if neginf is None else neginf)
    return result.masked_fill(x.isnan(), nan or 0.0)


def _is_number(item: Any) -> bool:
    return isinstance(item, int | float) and not math.isnan(item)
