"""Formulas as Breach, S-TaLiRo and MoonLight spell them."""

import pytest
import torch

from gpverify.errors import InputError
from gpverify.stl import check_syntax
from tests.stl.helpers import noise, robustness, specify


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("alw_[0, 2] (x[t] < 1)", "always[0, 2] (x < 1)"),
        ("phi := alw (x[t]>0 => ev_[0,2*3-1] (abs(y[t])<1))", "G (x > 0 -> F[0, 5] abs(y) < 1)"),
        ("(x[t] > 0) until_[1 inf] (y[t] > 1)", "(x > 0) until[1, inf] (y > 1)"),
        ("ev (hist_[0,2] x[t] > 0 and once_[0,1] y[t].^2 > 1)", "F (H[0,2] x>0 and O[0,1] y^2>1)"),
        (r"[]_[0,9]((x > 0 /\ y > 0) -> <>_(0,3] (x < 0 \/ !(y < 1)))",
         "G[0, 9] (x > 0 and y > 0 -> F[1, 3] (x < 0 or not y < 1))"),
        ("[](<>_[1,4) x > 0)", "G F[1, 3] x > 0"),
        ("<>_(2,inf) x > 0", "F[3, inf] x > 0"),
        ("x > 0 U_[0,5] y > 0", "x > 0 until[0, 5] y > 0"),
        ("x > 0 R_[0,5] y > 0", "not ((x <= 0) until[0, 5] (y <= 0))"),
        ("formula f = globally [0, 15] ((x > 0) & ! (y > 0));", "G[0, 15] (x > 0 and y <= 0)"),
        ("signal x, y\nparam T=2, top=-.5  # s, m\nlow := x[t] < top\nrise := y[t] > 0\n"
         "phi := alw_[0, 2*T] (rise => not low)", "G[0, 4] (y > 0 -> x >= -0.5)"),
        (r"p1 := x <= 1 p2 := y <= 0 \/ x > 0 phi := []_[0,9]p1 /\ <>_[0,3]p2",
         "G[0, 9] x <= 1 and F[0, 3] (y <= 0 or x > 0)"),
        ("formula f = !{globally [0 4] g}; formula g = x > 0;", "not G[0, 4] x > 0"),
        ("eventually [1 3] (x > 0)", "F[1, 3] x > 0"),
    ],
)  # fmt: skip
def test_the_same_meaning(theirs, ours):
    signals = noise(41, 20)
    scores = [specify(formula).score(signals, {}).amin(1) for formula in (theirs, ours)]
    assert torch.equal(*scores)
    assert set(check_syntax({"r": theirs})) <= {"x", "y"}


def test_elements_of_a_matrix_need_no_quotes():
    signals = {"A[0,1]": [1, 1], "A[1,1]": [3, 4]}
    assert robustness("G[0,1] (A[0, 1] < A[1,1] and abs(A[1,1]) > 0)", **signals) == 2


def test_a_signal_at_a_later_time(monitor):
    assert robustness("alw (x[t+2] - x[t] < 9)", monitor=monitor, x=[0, 1, 3, 7, 8]) == 3


@pytest.mark.parametrize("name", ["ev", "alw", "hist", "globally", "release", "R", "F_", "t"])
def test_the_new_words_are_still_names(name):
    formula = f"always ({name} - 1 > 0 and 9 > {name} and abs({name}) > 0 and {name}[t] > 0)"
    assert robustness(formula, **{name: [3, 4]}) == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("alw (x[t] > 0 or y[t] > 0 => z[t] > 0)", "Breach applies this before"),
        ("alw_[0, t_end] (x[t] > 0)", "ends must be numbers"),
        ("alw (x[t] > x[t-1])", r"write x\[t \+ d\] - x\[t\]"),
        ("a := alw x[t] > 0\nb := ev y[t] > 0", "exactly one definition"),
        ("a := b b := c c := b", "circular"),
        ("param x = 2 a := alw y[t] > x", "already has a meaning"),
        ("a := alw b b :=", "syntax error"),
        ("alw (x[t] > x[0])", r"initial\(x\)"),
    ],
)
def test_what_cannot_be_pasted(formula, message):
    with pytest.raises(InputError, match=message):
        specify(formula)
