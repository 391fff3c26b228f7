from dataclasses import replace

import pytest

import gpverify
from gpverify.cli.output import assured_share
from gpverify.summary import Audit


def audit(errors, false_satisfied):
    return Audit(1000, 0, 200, 500, 200, 0.95, errors, false_satisfied)


def test_an_audit_that_contradicts_the_map_lowers_what_the_gate_counts_on():
    problem = gpverify.Problem(lambda point: point["x"], {"x": (-1, 1, 200)}, budget=14)
    result = gpverify.verify(problem, device="cpu")
    low = result.satisfied_interval[0]
    assert low > 0.45
    assert assured_share(replace(result, audit=audit((0, 0.3), (0, 0.5))))[0] == low
    assured, how = assured_share(replace(result, audit=audit((0.17, 0.23), (0.3, 0.5))))
    assert assured == pytest.approx(result.satisfied_fraction / 2)
    assert "audit" in how
