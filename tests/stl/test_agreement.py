"""The check against rtamt."""

import logging
import sys

import pytest
import torch

from gpverify.errors import InputError, SimulatorError
from gpverify.stl import Specification, agreement, monitor, reference, requirement
from gpverify.stl.agreement import Agreement
from tests.stl.helpers import noise, specify

SLOW = "always (x > 0 until[0, 10] y > 1)"


def test_diverged_traces_are_passed_over(rtamt):
    signals = noise(41, 3)
    signals["x"][5, 0] = torch.inf
    assert specify("G x > 0").cross_check(signals, {}, seconds=600) == Agreement(2, 0.0)
    signals["x"][5] = torch.nan
    assert specify("G x > 0").cross_check(signals, {}).skipped == "no trace was finite"


def test_another_version_of_antlr_prints_nothing(rtamt, monkeypatch, capsys):
    from antlr4.Recognizer import Recognizer

    check = Recognizer.checkVersion
    monkeypatch.setattr(Recognizer, "checkVersion", lambda self, _: check(self, "4.1.0"))
    assert specify("G x > 0").cross_check(noise(41, 1), {}, seconds=600) == Agreement(1, 0.0)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("scale", [1e-7, 1, 1e7])
def test_a_slightly_wrong_monitor_is_an_error(rtamt, monkeypatch, scale):
    monkeypatch.setitem(monitor.POINTWISE, "+", lambda a, b: (a + b) * (1 + 1e-7))
    signals = {name: scale * values for name, values in noise(41, 1).items()}
    with pytest.raises(SimulatorError, match=r'requirement "r".* but rtamt gives'):
        specify("G x + y > 0").cross_check(signals, {}, seconds=600)


def test_a_lost_clause_is_an_error(rtamt, monkeypatch):
    clauses = requirement.clauses
    monkeypatch.setattr(requirement, "clauses", lambda formula: clauses(formula)[:1])
    with pytest.raises(SimulatorError):
        specify("G abs(x) < 1").cross_check(noise(41, 9), {}, seconds=600)


@pytest.fixture
def stopped_clock(monkeypatch):
    """Leaves the predicted cost alone to keep the budget, however busy the machine is."""
    for module in (agreement, reference):
        monkeypatch.setattr(module, "monotonic", lambda: 0.0)


def test_a_slow_until_is_checked_on_a_thinned_trace(rtamt, stopped_clock):
    formulas = {"slow": SLOW, "quick": "x > -9 until[0, 40] y > 3"}
    specification = Specification(formulas, signals="xy", step=0.01, samples=4001)
    found = specification.cross_check(noise(4001, 50), {}, seconds=1.5)
    assert 1 <= found.traces < 50
    assert found.skipped == 'to keep rtamt within 1.5 s, "slow" was checked on 1 sample in 16'


def test_what_cannot_be_afforded_is_named(rtamt, stopped_clock):
    formulas = {"long": " and ".join(f"G[0, {i}] x > {i}" for i in range(40)), "short": "x > 0"}
    specification = Specification(formulas, signals="xy", step=1, samples=41)
    assert (
        '"long" was not checked'
        in specification.cross_check(noise(41, 1), {}, seconds=0.05).skipped
    )
    assert specification.cross_check(noise(41, 1), {}, seconds=1e-6).traces == 0


def test_the_deadline_stops_a_check_that_was_predicted_to_fit(rtamt, monkeypatch):
    monkeypatch.setattr(reference, "monotonic", lambda: float("inf"))
    found = specify("G x > 0").cross_check(noise(41, 1), {})
    assert found == Agreement(skipped="one trace would take rtamt more than 2 s")


def test_rtamt_prints_and_logs_nothing(rtamt, monkeypatch, capsys):
    monkeypatch.setattr(logging.root, "handlers", [])  # where `logging.warning` would add one
    assert specify(SLOW).cross_check(noise(41, 1), {}, seconds=600).traces == 1
    assert logging.root.handlers == []
    assert tuple(capsys.readouterr()) == ("", "")


def test_without_rtamt(monkeypatch):
    monkeypatch.setitem(sys.modules, "rtamt", None)
    specification, signals = specify(SLOW), noise(41, 1)
    assert specification.score(signals, {}).isfinite().all()
    assert "rtamt is not installed" in specification.cross_check(signals, {}).skipped
    with pytest.raises(InputError, match="use the torch monitor"):
        specification.score(signals, {}, monitor="rtamt")
