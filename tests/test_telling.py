"""Errors and corrections through `Verifier.tell`."""

import math

import pytest
import torch

from gpverify import InputError, Problem, Verifier


@pytest.fixture
def verifier():
    return Verifier(Problem(None, {"x": (-1, 1, 41)}), budget=12, initial=6, batch=2, device="cpu")


def test_an_error_has_no_verdict_until_a_result_takes_its_place(verifier):
    points = verifier.ask()
    verifier.tell(points[0], errors="timed out")
    verifier.tell(points[1:], [None, *points[2:, 0].tolist()], errors=[True] + [False] * 4)
    assert verifier.samples.messages[:3] == ("timed out", "told as an error", "")
    assert (verifier.result().summary.errors, len(verifier.pending)) == (2, 0)
    verifier.ask()
    verifier.tell(points, points[:, 0])
    verifier.tell(points, errors=True)
    assert (verifier.result().summary.errors, verifier.result().simulations) == (0, 6)
    with pytest.raises(InputError, match="one for each of the 6 points"):
        verifier.tell(points, points[:, 0], errors=[0, 3])


def test_plus_infinity_draws_a_warning_and_a_correction_leaves_no_mark_on_the_map(verifier):
    points = verifier.ask()
    verifier.tell(points, [math.inf, *(-points[1:, 0]).tolist()])
    verifier.ask()
    assert any("+inf" in warning for warning in verifier.result().warnings)
    with pytest.raises(InputError, match="replace=True"):
        verifier.tell(points, points[:, 0])
    verifier.tell(points, points[:, 0], replace=True)
    result = verifier.result()
    assert torch.equal(result.samples.robustness, result.samples.points[:, 0])
    assert result.predict([-0.9, 0.9]).satisfied.tolist() == [False, True]
    assert not any("+inf" in warning for warning in result.warnings)
