"""Bad formulas, and the limits on size."""

import random
import sys

import pytest
import torch

from gpverify import constants
from gpverify.errors import InputError
from gpverify.stl import Specification, check_syntax
from gpverify.stl.clauses import MOST_CLAUSES
from gpverify.stl.syntax.tokens import OPERATORS
from tests.stl.helpers import noise, robustness, specify, tensors


def test_an_error_names_the_place_and_the_fix():
    formulas = {"settles": "always[5, 10] (abs(angel) <= 0.05)"}
    with pytest.raises(InputError) as caught:
        Specification(formulas, signals=["angle"], step=1, samples=11, source="pendulum.toml")
    assert str(caught.value) == (
        'pendulum.toml, requirement "settles": unknown signal "angel" (did you mean "angle"?)\n'
        "    always[5, 10] (abs(angel) <= 0.05)\n"
        "                       ^^^^^"
    )


@pytest.mark.parametrize(
    ("formula", "message", "marked"),
    [
        ("always(x > 0) always(y > 0)", 'syntax error: unexpected "always"', "always"),
        ("always[5, 9](x > 0)", "the formula needs 9 s, the trace has 3 s", "always[5, 9](x > 0)"),
        ("G F[0, 4] x > 0", "the formula needs 4 s", "G F[0, 4] x > 0"),
        ("(x > 0) until[2, 1] (y > 0)", "empty interval", "[2, 1]"),
        ("G[0.2, 0.8] x > 0", "holds no sample", "[0.2, 0.8]"),
        ("once[1, 2] x > 0", "holds no sample", "once[1, 2] x > 0"),
        ("G[0, 2] s_prev x > 0", "holds no sample", "G[0, 2] s_prev x > 0"),
        ("x > 0 or true", "plain true or false", "x > 0 or true"),
        ("G[-1, 2] x > 0", "cannot be negative", "-1"),
        ("G[0, y] x > 0", "must be numbers", "y"),
        ("G[0, 2 sec] x > 0", 'unknown unit "sec"', "2 sec"),
        ("G[0; 2] x > 0", "[start, end]", ";"),
        ("G[0, 1e999] x > 0", "too large", "1e999"),
        ("x > 1 / 0", "no finite value", "1 / 0"),
        ("x / 0 > sqrt(4)", "no finite value", "x / 0"),
        ("x > sqrt(-1)", "no finite value", "sqrt(-1)"),
        ("x > 9^9^9^9", "no finite value", "9^9^9"),
        ("x > 1,5", "decimals with a point", ","),
        ("|x| < 1", "abs(x)", "|"),
        ("x = 1", '"=="', "="),
        ("x > 0 # y", 'unexpected character "#"', "#"),
        ("always (x + 1)", "a number where a condition belongs", "x + 1"),
        ("abs(x > 1) > 0", "a condition where a number belongs", "x > 1"),
        ("x > 0 -> y > 0 -> x > y", "ambiguous", "x > 0 -> y > 0 -> x > y"),
        ("alwys[0, 1] x > 0", 'did you mean "always"', "alwys"),
        ("Always(x > 0)", 'did you mean "always"', "Always"),
        ("x > 0 AND y > 0", 'did you mean "and"', "AND"),
        ("(sqr(x)) > 0", 'did you mean "sqrt"', "sqr"),
        ("pow(x) > 0", "takes two arguments, not 1", "pow(x)"),
        ("min(x) > 0", "two or more", "min(x)"),
        ("always (x > 0", 'missing ")"', ""),
        ("x > 0)", 'closes no "("', ")"),
        ("x > and y > 0", "a signal, a number", "and"),
        ("F > 0", 'unknown signal "F"', "F"),
        ("v > 0", "from v[0] to v[1]", "v"),
        ("x > 0 and\n\tw > 0 and\ny > 0", 'unknown signal "w"', "w"),
        ("x > 0 and " * 99 + "w > 0" + " and x > 0" * 99, 'unknown signal "w"', "w"),
    ],
    ids=lambda value: value[:30],
)
def test_refusal(formula, message, marked):
    with pytest.raises(InputError) as caught:
        specify(formula, ["x", "y", "v[0]", "v[1]"], samples=4)
    first, line, carets = str(caught.value).splitlines()
    assert message in first
    assert line[carets.index("^") : len(carets)] == marked
    assert len(line) < 200


@pytest.mark.parametrize("formula", ["from this import s\nx > 0", "__import__('this') > 0", " "])
def test_a_formula_is_never_executed(formula):
    with pytest.raises(InputError, match=r"syntax error|unknown function|empty"):
        specify(formula)
    assert "this" not in sys.modules


def test_any_jumble_of_tokens_is_scored_or_refused():
    rng, accepted = random.Random(0), 0
    words = [*OPERATORS, *["x", "1", "(", ")", "x > 0", "[0,1]", "abs", "rise", "true", "'"] * 9]
    for _ in range(600):
        formula = ["G", "(", "x", ">", "0", "U", "[", "0", ",", "1", "]", "x", "<", "1", ")"]
        start = rng.randrange(len(formula))
        formula[start : start + rng.randrange(3)] = rng.choices(words, k=rng.randrange(3))
        try:
            value = robustness(" ".join(formula), x=[1, 2, 3])
        except InputError:
            continue
        accepted += isinstance(value, float)
        check_syntax({"r": " ".join(formula)})
    assert 20 < accepted < 300


def test_syntax_is_checked_before_the_signals_are_known():
    assert check_syntax({"a": "G (F - 1 > v[0] * pi)", "b": "rise > F"}) == ("F", "v[0]", "rise")
    for bad in ("always (x >", "always[2, 1] x > 0", "foo(x) > 0", "x + 1"):
        with pytest.raises(InputError, match=r'^p\.toml, requirement "a"'):
            check_syntax({"a": bad}, "p.toml")


def test_signals_that_do_not_fit_are_named():
    specification = specify("always[0, 3] x > 0")
    with pytest.raises(InputError, match="at least 4 samples"):
        specification.score(tensors(x=[1, 2]), {})
    with pytest.raises(InputError, match='unknown signal "x"'):
        specification.score(tensors(y=[1, 2, 3, 4]), {})
    with pytest.raises(InputError, match='did you mean "rtamt"'):
        specification.score(tensors(x=[1, 2, 3, 4]), {}, monitor="rtmat")


def test_limits_on_size():
    longest = "x > 0".ljust(constants.MAX_FORMULA_CHARACTERS)
    assert robustness(longest, x=2) == 2
    with pytest.raises(InputError, match="20,001 characters"):
        specify(longest + " ")
    with pytest.raises(InputError, match="past the limit"):
        specify("x > 0", samples=constants.MAX_TRACE_SAMPLES + 2)
    with pytest.raises(InputError, match="at most 1,000"):
        check_syntax({str(index): "x > 0" for index in range(constants.MAX_REQUIREMENTS + 1)})


@pytest.mark.parametrize(
    "nest",
    [
        lambda n: "(" * n + "x > 0" + ")" * n,
        lambda n: "not " * n + "x > 0",
        lambda n: "G F " * (n // 2) + "G " * (n % 2) + "x > 0",
        lambda n: "abs(" * n + "x" + ")" * n + " > 0",
        lambda n: "-" * n + "x > 0",
        lambda n: "x" + "^1" * n + " > 0",
        lambda n: "x > 0" + " U x > 0" * n,
        lambda n: "x > 0 iff (" * n + "x > 0" + ")" * n,
    ],
)
def test_limit_on_nesting(nest, monitor):
    assert robustness(nest(constants.MAX_FORMULA_DEPTH), monitor=monitor, x=[2, 2]) == 2
    for depth in (constants.MAX_FORMULA_DEPTH + 1, 1500):
        with pytest.raises(InputError, match="nested more than 100"):
            specify(nest(depth))


@pytest.mark.parametrize(
    ("joint", "join"),
    [
        ("and", torch.minimum),
        ("or", torch.maximum),
        ("xor", lambda a, b: torch.minimum(a, -b).maximum(torch.minimum(-a, b))),
    ],
)
def test_long_flat_chains(joint, join):
    signals = noise(1, 5)
    x = signals["x"][0]
    specification = specify(f" {joint} ".join(f"abs(x - {i}) < 9" for i in range(500)))
    expected = 9 - x.abs()
    for index in range(1, 500):
        expected = join(expected, 9 - (x - index).abs())
    assert len(specification.columns) <= MOST_CLAUSES
    assert specification.score(signals, {}).amin(1).equal(expected)


def test_long_sums(monitor):
    assert robustness("abs(x)" + "+x" * 2000 + " < 0", monitor=monitor, x=1) == -2001
