"""Functions that return traces."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from gpverify import InputError, Problem, SimulatorError
from gpverify.data.samples import Samples, Status
from gpverify.stl import Specification
from tests.notifying import texts_into
from tests.simulation.blackbox.running import in_order, opened, points, simulate

BOX = {"a": (0, 2)}
TIME = np.linspace(0, 2, 21)


def ramp(p):
    return {"time": TIME, "x": p["a"] * TIME}


def blows_up(stamps=None, extra=lambda solution: {}):
    """x' = x^2 from x = a, which reaches infinity at 1 / a."""

    def model(p):
        solution = solve_ivp(lambda t, x: x**2, (0, 2), [p["a"]], t_eval=stamps, rtol=1e-8)
        return {"time": solution.t, "x": solution.y[0], **extra(solution)}

    return model


@pytest.mark.parametrize("monitor", ["torch", "rtamt"])
@pytest.mark.parametrize(
    "convert", [np.asarray, list, torch.tensor, lambda x: list(torch.tensor(x))]
)
def test_scores(convert, monitor):
    if monitor == "rtamt":
        pytest.importorskip("rtamt")
    problem = Problem(
        lambda p: {name: convert(values) for name, values in ramp(p).items()} | {"note": "fine"},
        BOX,
        {"low": "always[0, 1] (x < 1)", "rises": "eventually (x > a)"},
    )
    scores = simulate(problem, [0.5, 2], monitor=monitor).by_requirement()
    assert scores["low"].tolist() == pytest.approx([0.5, -1])
    assert scores["rises"].tolist() == pytest.approx([0.5, 2])


@pytest.mark.parametrize("step", [0.5, None])
def test_uneven_stamps_need_no_step(step):
    def model(p):
        return {"time": [0, 0.3, 2], "x": [0, 0.3 * p["a"], 2 * p["a"]]}

    formulas = {"r": "always[0, 1] (x < 1)"}
    samples = simulate(Problem(model, BOX, formulas, step=step), [0.75])
    assert samples.robustness.item() == pytest.approx(0.25)


@pytest.mark.parametrize("axis", [0, 1])
def test_vector_signals_either_way_round(axis):
    def model(p):
        return {"time": TIME, "y": np.stack([TIME, p["a"] * TIME], axis)}

    problem = Problem(model, BOX, {"r": "eventually (y[1] - y[0] > 0)"})
    assert simulate(problem, [1.5]).robustness.item() == pytest.approx(1)


def test_a_buffer_that_the_function_reuses():
    buffer = np.zeros_like(TIME)
    problem = Problem(
        lambda p: {"time": TIME, "x": np.multiply(TIME, p["a"], out=buffer)},
        BOX,
        {"r": "eventually (x > 0)"},
    )
    rows = np.linspace(0, 2, 300)
    assert simulate(problem, rows).robustness.tolist() == pytest.approx(2 * rows)


def test_only_signals_that_are_read_can_diverge():
    def model(p):
        return {"time": [0, 1], "x": [1, np.nan if p["a"] else 1], "ratio": [np.nan, 0]}

    samples = simulate(Problem(model, BOX, {"r": "always (x > 0)"}), [0, 1])
    assert samples.status.tolist() == [Status.OK, Status.DIVERGED]


@pytest.mark.parametrize("rows", [[0.1, 1.3, 1.9], [1.3, 1.9, 0.1], [1.3]])
@pytest.mark.parametrize("formula", ["always (x > 0)", "always[0, 2] (x > 0)"])
@pytest.mark.parametrize("duration", [None, 2])
@pytest.mark.parametrize("stamps", [None, TIME], ids=["solver's stamps", "even stamps"])
def test_a_trace_cut_short_by_a_blow_up_has_diverged(stamps, duration, formula, rows):
    warnings = []
    problem = Problem(blows_up(stamps), BOX, {"r": formula}, duration=duration, step=0.1)
    samples = simulate(problem, rows, texts_into(warnings))
    assert samples.status.tolist() == [Status.DIVERGED if a > 0.5 else Status.OK for a in rows]
    assert len(warnings) == 1
    assert "count as diverged" in warnings[0]


def test_a_box_in_which_everything_blows_up():
    problem = Problem(blows_up(TIME), {"a": (1, 2)}, {"r": "always (x > 0)"}, duration=2)
    assert simulate(problem, [1.2, 1.7]).status.tolist() == [Status.DIVERGED] * 2


def test_the_solver_may_say_how_it_ended():
    model = blows_up(TIME, lambda solution: {"success": solution.success})
    samples = simulate(Problem(model, {"a": (1, 2)}, {"r": "always (x > 0)"}), [1.3])
    assert samples.status.tolist() == [Status.DIVERGED]

    def lands(p):
        time = TIME[p["a"] >= TIME - 1e-9]
        return {"time": time, "x": time, "success": True}

    samples = simulate(Problem(lands, BOX, {"r": "eventually (x > 0)"}, duration=2), [2, 1])
    assert samples.robustness.tolist() == pytest.approx([2, 1])


def gives_up(p):
    """Calm to the last sample, which is at a seconds or else at 2."""
    time = TIME[p["a"] >= TIME]
    return {"time": time, "x": 1 + time}


@pytest.mark.parametrize("rows", [[1, 3, 4], [3, 1, 4], [1], [1.5]])
def test_a_calm_trace_that_ends_early_is_never_satisfied(rows):
    for high in (3, 8):  # the first box's centre is itself cut short
        problem = Problem(gives_up, {"a": (0, high), "b": (0, 1)}, {"r": "always (x > 0)"})
        samples = simulate(problem, [[a, 0.5] for a in rows])
        assert samples.status.tolist() == [Status.DIVERGED if a < 2 else Status.OK for a in rows]


@pytest.mark.parametrize(
    ("model", "box", "rows"),
    [
        (gives_up, (0.2, 1.8), [0.5, 1.2]),
        (gives_up, (0, 4), [1, 1.01, 3]),
        (blows_up(TIME), (1.01, 2), [1.02, 1.03]),
    ],
)
def test_an_end_that_the_traces_do_not_show_is_asked_for(model, box, rows):
    with pytest.raises(InputError, match="give the problem a duration"):
        simulate(Problem(model, {"a": box}, {"r": "always (x > 0)"}), rows)


def test_complete_traces_may_all_grow_ever_faster():
    def model(p):
        return {"time": TIME, "x": np.exp(TIME**2) + p["a"]}

    assert simulate(Problem(model, BOX, {"r": "always (x > 0)"}), [0.3, 0.7]).ok.all()


def test_stamps_that_stop_one_step_early_are_complete():
    def model(p):
        return {"time": np.arange(0, 2, 0.1), "x": np.ones(20)}

    assert simulate(Problem(model, BOX, {"r": "always (x > 0)"}, duration=2), [1]).ok.all()


@pytest.mark.parametrize(
    ("model", "formula", "duration", "message"),
    [
        (ramp, "always (xx < 1)", None, 'did you mean "x"'),
        (ramp, "always (x <", None, "requirement"),
        (ramp, "always[0, 3] (x < 1)", None, "needs 3 s"),
        (ramp, "always[0, 3] (x < 1)", 2, "needs 3 s"),
        (ramp, "always[0, 3] (x < 1)", 5, "needs 3 s"),
        (blows_up(TIME), "always[0, 3] (x < 1)", None, "needs 3 s"),
        (ramp, "always (x < 1)", 5, "end after 2 s, but duration is 5"),
        (lambda p: {"time": TIME, "x": [1, 2]}, "always (x < 1)", None, r'"x" has shape \(2,\)'),
        (lambda p: {"time": TIME[::-1], "x": TIME}, "always (x < 1)", None, "time goes back"),
        (lambda p: {"time": [], "x": []}, "always (x < 1)", None, "one instant"),
    ],
)
def test_a_mismatch_is_refused_before_the_budget_is_spent(model, formula, duration, message):
    calls = []
    problem = Problem(lambda p: calls.append(p) or model(p), BOX, {"r": formula}, duration=duration)
    with pytest.raises(InputError, match=message):
        simulate(problem, np.linspace(0.1, 2, 50))
    assert len(calls) <= 7


def test_checks_and_counterexamples_repeat_no_simulation(monkeypatch):
    pytest.importorskip("rtamt")
    calls, offered = [], []
    cross_check = Specification.cross_check

    def watched(self, signals, parameters):
        offered.extend(parameters["a"].tolist())
        return cross_check(self, signals, parameters)

    monkeypatch.setattr(Specification, "cross_check", watched)
    problem = Problem(lambda p: calls.append(p) or ramp(p), BOX, {"r": "always (x < 1)"})
    rows = np.linspace(2, 0, 1500)
    with opened(problem) as simulator:
        agreement = simulator.check(in_order(simulator.run(points(rows)), rows))
        kept = simulator.kept_traces(points(rows))
        assert len(calls) == len(rows)
        assert 0 < len(kept) < len(rows)
        assert kept[0].point == {"a": 2.0}
        assert kept[0].time == pytest.approx(TIME)
        assert kept[0].signals["x"] == pytest.approx(2 * TIME)
        assert [trace.point["a"] for trace in simulator.traces(points(rows[:40]))] == [*rows[:40]]
    assert offered[0] == 2
    assert agreement.traces >= 1
    assert agreement.difference < 1e-12


def test_a_disagreement_is_an_error(monkeypatch):
    pytest.importorskip("rtamt")
    score = Specification.score
    monkeypatch.setattr(Specification, "score", lambda *args, **named: score(*args, **named) + 1)
    with opened(Problem(ramp, BOX, {"r": "always (x < 1)"})) as simulator:
        samples = Samples.concat(list(simulator.run(points([1]))))
        with pytest.raises(SimulatorError, match="rtamt"):
            simulator.check(samples)


def test_kept_traces_stay_within_the_memory_budget():
    rows = points(np.linspace(0, 2, 100))
    with opened(Problem(ramp, BOX, {"r": "always (x < 1)"}), memory=8 * 1100) as simulator:
        list(simulator.run(rows))
        assert len(simulator.kept_traces(rows)) == 3


def test_nothing_to_check_after_a_resume_or_without_formulas():
    problem = Problem(ramp, BOX, {"r": "always (x < 1)"})
    samples = simulate(problem, [1])
    with opened(problem) as simulator:
        assert simulator.check(samples).skipped
    with opened(Problem(lambda p: 1.0, BOX)) as simulator:
        assert simulator.check(samples) is None
        assert simulator.traces(samples.points) == []


def test_no_tensor_lands_on_the_default_device():
    problem = Problem(blows_up(), BOX, {"r": "always (x < 9)"}, step=0.1)
    with torch.device("meta"), opened(problem) as simulator:
        samples = in_order(simulator.run(points([0.1, 1.5])), [0.1, 1.5])
        simulator.check(samples)
        assert len(simulator.traces(samples.points)) == 2
    assert samples.status.tolist() == [Status.OK, Status.DIVERGED]
