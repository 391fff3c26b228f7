"""A robustness of exactly 0 is settled by the formula's Boolean meaning."""

import pytest
import torch

from gpverify.constants import HOLDING_TIE
from gpverify.errors import SimulatorError
from gpverify.stl import Specification
from tests.stl.helpers import robustness, specify, tensors

TRACE = {"gear": [2, 2, 2], "u": [1, 3, -3]}
CASES = {
    "always (gear == 2)": True,
    "always (gear != 2)": False,
    "not eventually (gear != 2)": True,
    "always (abs(u) <= 3)": True,
    "always (abs(u) < 3)": False,
    "always (u <= 3 and u < 3)": False,
    "always (u <= 3 or u < 3)": True,
    "not eventually (abs(u) > 3)": True,
    "not eventually (abs(u) >= 3)": False,
    "always (gear > 2 -> u > 9)": True,
    "always (gear >= 2 -> u > 9)": False,
    "(gear < 2) iff (gear > 2)": True,
    "(gear <= 2) iff (gear > 2)": False,
    "(gear <= 2) xor (gear > 2)": True,
    "(gear == 2) until[1, 2] (u >= 3)": True,
    "(gear == 2) until[1, 2] (u > 3)": False,
    "not ((gear != 2) until (u < 0))": True,
    "eventually rise(u >= 3)": True,
}


@pytest.mark.parametrize(("formula", "holds"), CASES.items())
def test_a_tie_follows_the_boolean_meaning(formula, holds, monitor):
    assert robustness(formula, monitor=monitor, **TRACE) == (HOLDING_TIE if holds else 0)


def test_rtamt_agrees_on_ties_and_would_notice_a_wrong_one(rtamt, monkeypatch):
    formulas = {f"r{index}": formula for index, formula in enumerate(CASES)}
    specification = Specification(formulas, signals=TRACE, step=1, samples=3)
    agreement = specification.cross_check(tensors(**TRACE), {}, seconds=600)
    assert (agreement.traces, agreement.skipped) == (1, None)
    monkeypatch.setattr(Specification, "_settle_ties", lambda self, scores, *rest: scores)
    with pytest.raises(SimulatorError, match="rtamt gives"):
        specification.cross_check(tensors(**TRACE), {}, seconds=600)


def test_each_column_settles_its_own_tie():
    specification = specify("x <= 1 and y < 1 and z < 0", samples=1)
    assert specification.score(tensors(x=1, y=1, z=1), {}).tolist() == [[HOLDING_TIE, 0, -1]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_saturation_holds_in_either_precision_and_keeps_its_gradient(dtype):
    u = torch.full((1, 20), 0.25, dtype=dtype)
    u[0, 7] = 0.3
    scores = specify("u <= 0.3", "u", samples=1).score({"u": u.requires_grad_()}, {})
    assert scores[7].item() == HOLDING_TIE
    assert scores[8].item() == pytest.approx(0.05)
    scores.sum().backward()
    assert u.grad.eq(-1).all()
