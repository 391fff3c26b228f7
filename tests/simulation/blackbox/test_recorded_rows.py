"""Functions whose traces have events and modes, or end early."""

import numpy as np
import pytest

from gpverify import Problem
from gpverify.simulation.blackbox.outputs import Recording
from gpverify.simulation.blackbox.trace_checks import Formulas
from tests.notifying import texts_into
from tests.simulation.blackbox.running import simulate


@pytest.mark.parametrize("step", [1, None])
def test_the_row_before_an_event_counts(step):
    def fill(p):
        top = p["peak"]
        return {"time": [0, 1, 2, 2, 3], "level": [0, top / 2, top, 0, top / 2]}

    problem = Problem(fill, {"peak": (0.5, 1.5)}, {"r": "G (level < 1)"}, duration=3, step=step)
    peaks = np.arange(50, 151) / 100
    robustness = simulate(problem, peaks).robustness
    assert robustness.tolist() == pytest.approx(1 - peaks)
    assert (robustness > 0).sum() == 50


def test_a_requirement_on_modes():
    def shift(p):
        time = np.arange(61) / 10
        return {"time": time, "gear": 1.0 + (time >= 1) + (time >= 1 + p["dwell"])}

    keeps = "always[0, 3] ((gear != 2 and next (gear == 2)) -> next always[0, 1.5] (gear == 2))"
    problem = Problem(shift, {"dwell": (0.5, 4.5)}, {"keeps": keeps}, duration=6)
    dwells = np.arange(10, 91) / 20
    assert (simulate(problem, dwells).robustness > 0).tolist() == (dwells > 1.5).tolist()


@pytest.mark.parametrize("time", [[0, 1, 2], [0, 0.7, 2]])
@pytest.mark.parametrize("duration", [None, 10])
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("always (x < a)", -0.5),
        ("always[0, 10] (x < a)", -0.5),
        ("always (x > 0 -> always[0, 5] (x < a))", -0.5),
        ("eventually[0, 10] (x > a)", 0.5),
        ("always (x < 3 * a)", None),
        ("eventually (x > 3 * a)", None),
        ("always (x > a -> eventually[0, 3] (x < a))", None),
    ],
)
def test_a_trace_that_ends_early_is_scored_only_if_it_is_decided(formula, expected, duration, time):
    formulas = Formulas(Problem(dict, {"a": (0, 2)}, {"r": formula}, duration=duration))
    trace = formulas.decided(
        Recording(np.array(time, float), {"x": np.array([0.6, 0.8, 1.5])}), [1.0]
    )
    if expected is None:
        assert trace is None
    else:
        x = trace.signals["x"]
        scores = trace.specification.score({"x": x[:, None]}, {"a": x.new_ones(1)})
        assert scores.min().item() == pytest.approx(expected)


@pytest.mark.parametrize("duration", [2, 5])
@pytest.mark.parametrize(
    ("top", "limit", "warned"), [(90, 1, 1), (90, 99, 0), (5, 1, 0), (90.5, 1, 0)]
)
def test_a_verdict_that_rests_on_interpolating_whole_numbers_warns(top, limit, warned, duration):
    def shift(p):
        return {"time": [0, 0.2, 2], "mode": [0, 0, top]}

    formulas = {"r": f"always[0, 1] (mode < {limit})", "s": "eventually (mode > 2)"}
    problem, warnings = Problem(shift, {"a": (0, 1)}, formulas, duration=duration), []
    simulate(problem, [0.1, 0.2, 0.3], texts_into(warnings))
    assert sum("interpolating mode" in warning for warning in warnings) == warned


@pytest.mark.parametrize("duration", [2, 5])
def test_a_trace_that_ends_early_is_interpolated_as_a_whole_one_is(duration):
    def ramp(p):
        return {"time": [0, 0.2, 2], "x": [0, 0.1, 9.1]}

    formulas = {"r": "always[0, 1] (x < 1)", "s": "eventually (x > 2)"}
    problem = Problem(ramp, {"a": (0, 1)}, formulas, duration=duration)
    assert simulate(problem, [0.5]).robustness.item() == pytest.approx(1 - 4.1)


def test_a_masked_value_is_not_taken_for_the_number_under_its_mask():
    def trace(p):
        return {"time": [0, 1], "y": np.ma.sqrt([1, p["a"]])}

    def margin(p):
        return np.ma.masked_less([p["a"] + 2], 2)

    for problem in (
        Problem(trace, {"a": (-1, 1)}, {"r": "always (y < 2)"}, duration=1),
        Problem(margin, {"a": (-1, 1)}),
    ):
        assert (simulate(problem, [-1, 1]).robustness > 0).tolist() == [False, True]
