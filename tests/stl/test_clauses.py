"""How requirements split into columns."""

import pytest
import torch

from gpverify.stl import Specification
from gpverify.stl.clauses import MOST_CLAUSES, Column
from tests.stl.helpers import noise, specify


@pytest.mark.parametrize(
    ("formula", "clauses"),
    [
        ("abs(x) <= 1", ["x <= 1", "x >= -1"]),
        ("abs(x) <= y", ["x <= y", "-x <= y"]),
        ("2 * abs(x) <= 1", ["2 * x <= 1", "2 * x >= -1"]),
        ("0 < x < y < 2", ["x > 0", "x < y", "y < 2"]),
        ("max(x, y) <= 1", ["x <= 1", "y <= 1"]),
        ("min(x, y) >= 1", ["x >= 1", "y >= 1"]),
        ("x == y", ["x <= y", "x >= y"]),
        ("not (x > 0 or y > 0)", ["x < 0", "y < 0"]),
        ("not F[0, 5] (x > 0 or y > 0)", ["G[0, 5] x < 0", "G[0, 5] y < 0"]),
        ("G[3, 5] H[0, 2] (x > 0 and y > 0)", ["G[3, 5] H[0, 2] x > 0", "G[3, 5] H[0, 2] y > 0"]),
        ("z > 0 -> x > 0 and y > 0", ["z < 0 or x > 0", "z < 0 or y > 0"]),
        ("x > 0 iff y > 0", ["x < 0 or y > 0", "y < 0 or x > 0"]),
        ("(x > 0 and y > 0) U z > 1", ["x > 0 U z > 1", "y > 0 U z > 1"]),
        ("abs(x) <= 1 and x <= 1 and -1 <= x and not x > 1", ["x <= 1", "x >= -1"]),
    ],
)
def test_clauses(formula, clauses):
    signals = noise(41, 20, "xyz")
    expected = torch.cat([specify(clause).score(signals, {}) for clause in clauses], 1)
    assert expected.shape[1] == len(clauses)
    assert specify(formula).score(signals, {}).equal(expected)


@pytest.mark.parametrize(
    "formula",
    [
        "abs(x) >= 1",
        "F (x > 0 and y > 0)",
        "x > 0 U (y > 0 and z > 0)",
        "G[0, 14] x > 0",
        " or ".join(f"(x > {index} and y > {index})" for index in range(4)),
    ],
)
def test_what_stays_whole(formula):
    assert specify(formula).columns == (Column("r"),)


def test_windows_are_consecutive_and_of_near_equal_length():
    signals = noise(41, 20)
    edges = [3, 5, 8, 10, 13, 15, 18, 20, 23]
    expected = torch.stack([part.amin(0) for part in signals["x"].tensor_split(edges)[1:-1]], 1)
    assert specify("always[3, 22] x > 0").score(signals, {}).equal(expected)
    assert len(specify("not eventually[0, 15] x < 0").columns) == 8


@pytest.mark.parametrize("samples", [1, 3, 8, 41])
def test_columns_do_not_depend_on_the_length_of_the_trace(samples):
    formulas = {"band": "always abs(x) < 1", "reach": "eventually y > 0"}
    specification = Specification(formulas, signals="xy", step=1, samples=samples)
    band = [Column("band", clause, window) for clause in range(2) for window in range(8)]
    assert specification.columns == (*band, Column("reach"))
    signals = noise(samples, 5)
    assert specification.score(signals, {})[:, :16].amin(1).equal(1 - signals["x"].abs().amax(0))


def test_past_the_cap_the_last_clause_holds_the_rest():
    signals = noise(41, 5)
    specification = specify(f"always ({' and '.join(f'x > {index}' for index in range(100))})")
    scores = specification.score(signals, {})
    assert scores.shape == (5, MOST_CLAUSES * 8)
    assert scores[:, -8:].amin(1).equal(signals["x"].amin(0) - 99)
