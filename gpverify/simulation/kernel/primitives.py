"""The operations on single numbers, and their C++. The headers define each for each target."""

from typing import NamedTuple


class Primitive(NamedTuple):
    """`operands` has a letter for each operand, as `result` has: v for a number, m for a mask."""

    text: str
    operands: str = "v"
    result: str = "v"


TRANSCENDENTAL = (
    *("exp", "expm1", "log", "log1p", "sin", "cos", "asin", "acos", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "erf", "erfc", "pow", "atan2", "hypot", "fmod"),
)
_UNARY = ("abs", "sqrt", "floor", "ceil", "trunc", "round", *TRANSCENDENTAL[:-4])
_BINARY = ("copysign", "max", "min", *TRANSCENDENTAL[-4:])
_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}

PRIMITIVES = {
    **{name: Primitive(name.capitalize() + "({})") for name in _UNARY},
    **{name: Primitive(name.capitalize() + "({}, {})", "vv") for name in _BINARY},
    **{name: Primitive(f"{{}} {sign} {{}}", "vv") for name, sign in _ARITHMETIC.items()},
    **{name: Primitive(f"{{}} {sign} {{}}", "vv", "m") for name, sign in _COMPARISONS.items()},
    **{name: Primitive(f"{{}} {sign} {{}}", "mm", "m") for name, sign in _LOGIC.items()},
    "neg": Primitive("-{}"),
    "not": Primitive("!{}", "m", "m"),
    "where": Primitive("Select({}, {}, {})", "mvv"),
    # Quicker than max and min, for a second operand that is known not to be NaN.
    "at_least": Primitive("AtLeast({}, {})", "vv"),
    "at_most": Primitive("AtMost({}, {})", "vv"),
    "mask": Primitive("{} != V(0)", "v", "m"),
    "number": Primitive("Select({}, V(1), V(0))", "m"),
    "float32": Primitive("ToFloat32({})"),
}
