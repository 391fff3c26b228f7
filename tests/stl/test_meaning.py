"""Worked values, among them each case in which rtamt alone goes wrong."""

import math

import pytest

from tests.stl.helpers import noise, robustness, specify

RAMP = [index / 100 for index in range(301)]


@pytest.mark.parametrize(
    ("formula", "signals", "expected"),
    [
        ("x - y + z > 0", {"x": 1, "y": 2, "z": 3}, 2),
        ("x / 2 * 4 > 0", {"x": 2}, 4),
        ("x - 1 > 0", {"x": 3}, 2),
        ("-x < 1", {"x": 3}, 4),
        ("x/2 > 0", {"x": 3}, 1.5),
        ("always(~(x > 0))", {"x": [1, 2]}, -2),
        ("x > −1", {"x": 0}, 1),
        ("x^2 < 4", {"x": 3}, -5),
        ("0 < x < 2", {"x": -2}, -2),
        ("(x > 0) iff (y > 0)", {"x": 1, "y": 3}, 1),
        ("(x > 0) xor (y > 0)", {"x": 1, "y": 3}, -1),
        ("always(x > 0)", {"x": [1, math.nan, -5]}, math.nan),
        ("always(eventually[1, 2](x > 0))", {"x": [1, 1, 1, 1]}, 1),
        ("always[0, 2](x < 1)", {"x": RAMP, "step": 0.01}, -1),
        (
            "s + ms + F + X + input + θ > 0",
            dict.fromkeys(["s", "ms", "F", "X", "input", "θ"], 1),
            6,
        ),
        ("F[0, 1] (F - 1 > 0) and G X > U", {"F": [0, 3], "X": [5, 5], "U": [1, 1]}, 2),
        ("F -x > 0", {"x": [1, -2]}, 2),
        ("x > S U S > next", {"x": [4, 4], "S": [1, 3], "next": [2, 2]}, 1),
        # Arithmetic
        ("-x^2 > 0", {"x": 3}, -9),
        ("2^x^2 > 0", {"x": 3}, 512),
        ("x**-1 + x² + pow(x, 3) > 0", {"x": 2}, 12.5),
        ("x<-1", {"x": 2}, -3),
        ("x > 0x10 + 0b11 + 1_000 + .5 + 1. + 1e-1", {"x": 0}, -1020.6),
        ("max(x, 2, y) - min(x, y) > cos(pi)", {"x": 1, "y": 5}, 5),
        ("always (x - initial(x) < 1)", {"x": [5, 7, 4]}, -1),
        ("x == 1", {"x": 3}, -2),
        ("x != 1", {"x": 3}, 2),
        # Names
        ("x[1] - x[ 0 ] + body.v > 0", {"x[0]": 1, "x[1]": 5, "body.v": 2}, 6),
        ('"der(x)" + `speed (m/s)` > 0', {"der(x)": 1, "speed (m/s)": 2}, 3),
        ("\u00b5 + pi > 0", {"\u03bc": 1, "pi": 1}, 2),
        ("out = x > 1 /* gain */ and // both\n x > 0;", {"x": 3}, 2),
        # Windows
        ("eventually[0.1, 0.3] (x > 0)", {"x": [9, 1, 2, 3, 9], "step": 0.1}, 3),
        ("always[0.5, 2.5] (x > 0)", {"x": [0, 2, 3, 0]}, 2),
        ("F[10ms : 0.05s] (x > 0)", {"x": RAMP, "step": 0.01}, 0.05),
        ("G[20, 50ms] (x > 0)", {"x": RAMP, "step": 0.01}, 0.02),
        ("always[2, inf] (x > 0)", {"x": [0, 0, 3, 2]}, 2),
        ("x > 0 until y > 0", {"x": [5, 4, -9], "y": [-1, -1, 7]}, 4),
        ("true until y > 0", {"y": [-1, 7, 2]}, 7),
        ("always (x > 0 and next y > 0)", {"x": [3, 2, -9], "y": [-9, 4, 4]}, 2),
        ("rise(x > 0) and fall(x > 5)", {"x": [2, 9]}, 2),
        ("always (once[1, 2] x > 0)", {"x": [1, 1, 1, 1]}, 1),
        ("always (x > 0 -> once[0, 2] y > 0)", {"x": [3, -1, -1], "y": [-2, 5, 5]}, -2),
        ("always[0, 20] historically[9, 9] x > 0", {"x": list(range(3, 24))}, 3),
        # Values that are not finite count wherever they are read, and only there.
        ("eventually (x > 0)", {"x": [1, -math.inf]}, math.nan),
        ("always[1, 1] (x > 0)", {"x": [math.nan, 1]}, math.nan),
        ("always[0, 1] (x > 0)", {"x": [1, 2, math.nan]}, 1),
        ("always (x > 0)", {"x": [1e308, 1.5e308]}, 1e308),
        ("always (x > 0 or sqrt(y) > 0)", {"x": [1, 1], "y": [1, -1]}, math.nan),
        ("always (1 / x > 0)", {"x": [1, 0]}, math.nan),
        ("always (exp(x) > 0)", {"x": [1, 1000]}, math.nan),
        ("G[0, 0] 1 / x > 0 and G[2, 2] 1 / x > 0", {"x": [1, 0, 2]}, 0.5),
        ("always[1, 2] (log(x) + sqrt(x) > 0)", {"x": [-1, 1, 2]}, 1),
    ],
)
def test_worked_value(formula, signals, expected, monitor):
    assert robustness(formula, monitor=monitor, **signals) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("plain", "spellings"),
    [
        ("not x > 0", ["!x > 0", "~x > 0", "¬(x > 0)"]),
        ("x > 0 and y > 0", ["x>0&y>0", "x>0 && y>0", "x ≥ 0 ∧ y ⩾ 0"]),
        ("x < 0 or y < 0", ["x<0|y<0", "x<0 || y<0", "x ≤ 0 ∨ y <= 0"]),
        ("x > 0 implies y > 0", ["x>0->y>0", "x>0 => y>0", "x>0 → y>0", "x>0 ⇒ y>0"]),
        ("x > 0 iff y > 0", ["x>0<->y>0", "x>0 ↔ y>0", "¬(x>0 ⊕ y>0)"]),
        ("x != y", ["x !== y", "x ≠ y", "x ~= y"]),
        ("2 * x / 3 - y > 0", ["2×x÷3 − y > 0", "2·x/3\u00a0– y > 0"]),
        ("always[1, 5] eventually x > 0", ["G[1:5] F x>0", "□[1,5]◇(x>0)", "G[1,5]◊[0,∞] x>0"]),
    ],
)
def test_spellings(plain, spellings):
    signals = noise(41, 8)
    for spelling in spellings:
        assert specify(spelling).score(signals, {}).equal(specify(plain).score(signals, {}))


# rtamt reads the same text here, so this checks its spellings, precedence and windows.
@pytest.mark.parametrize(
    "formula",
    [
        "G[2:9] (x > 0) | F[3:7] (y > 0) & !(x < y)",
        "always[0,9] x >= y or y >= 1 -> x <= 0",
        "(x > 0) U[2,9] (y > 0)",
        "(x > 0) U (y > 1)",
        "(x > 0) W[1,4] (y > 0)",
        "(x > 0) unless[0,4] (y > 0) until[1,2] (x > y) and (y > x)",
        "F[5,9] ((x > 0) S[1,4] (y > 0) U[0,2] (x > y))",
        "G[0,9] ((x > 0) since (y > 0))",
        "F[0,9] H[0,3] (x > 0) and G[4,9] O[1,3] (y > 0)",
        "F[3,9] historically (x > y) or G[3,9] once (y > 0)",
        "X (x > 0) and sX (y > 0) or next s_next (x > y)",
        "G[0,5] (Y (x > 0) or sY (y > 0))",
        "G[0,5] (prev (x > 0) or s_prev (y > 0))",
        "F[0,9] rise(x > 0) and F[0,9] fall(y > 0)",
        "G[0,3000ms] (pow(abs(x), 2) + sqrt(exp(y)) !== 1)",
    ],
)
def test_rtamt_on_the_same_text(formula, rtamt):
    signals = noise(41, 6)
    peer = rtamt.StlDiscreteTimeOfflineSpecification()
    for name in ("x", "y", "out"):
        peer.declare_var(name, "float")
    peer.spec = f"out = {formula}"
    peer.parse()
    for row, ours in enumerate(specify(formula).score(signals, {}).amin(1).tolist()):
        trace = {name: values[:, row].tolist() for name, values in signals.items()}
        assert ours == pytest.approx(peer.evaluate({"time": list(range(41)), **trace})[0][1])
