import math
import re

import pytest
import torch

import gpverify
from gpverify import Execution, InputError, Problem, SimulatorError, verify
from gpverify.report.page import render
from gpverify.workflows.outage import SEVERAL
from gpverify.workflows.progress import Display
from tests.workflows.disc import BOX, SIZES, Counting, disc


class Decay(gpverify.System):
    def __init__(self, gain=1.0):
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def initial(self, p):
        return {"y": 1.0}

    def derivative(self, t, x, p):
        return {"y": -self.gain * p["rate"] * x["y"]}


def decay(model, rates=(0.1, 2.0)):
    formulas = {"settles": "always[0.9, 1] (abs(y) < 0.5)"}
    return Problem(model, {"rate": (*rates, 101)}, formulas, duration=1, step=0.1)


def test_it_finds_the_disc_and_neither_writes_nor_prints(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    model = Counting()
    result = verify(model.problem, budget=30, initial=10, batch=10)
    grid = [{"x": i / 10, "y": j / 15} for i in range(-10, 11) for j in range(-15, 16)]
    truth = sum(disc(point) > 0 for point in grid) / len(grid)
    assert result.satisfied_fraction == pytest.approx(truth, abs=0.02)
    assert (len(set(model.calls)), len(model.calls), result.simulations) == (28, 30, 30)
    assert result.provenance.settings["budget"] == 30
    assert list(tmp_path.iterdir()) == []
    assert capfd.readouterr() == ("", "")


def test_traces_of_the_worst_counterexamples_cost_no_simulation():
    model = Counting(lambda point: {"time": [0, 1, 2], "z": [1, disc(point), 1]})
    result = verify(Problem(model, BOX, {"up": "always (z > 0)"}), **SIZES)
    assert len(model.calls) == 12
    worst, (*failed, closest) = result.counterexamples, result.traces
    assert len(failed) == 5
    assert all(trace.point in [example.point for example in worst] for trace in failed)
    assert closest.signals["z"][1] == pytest.approx(result.closest_call.robustness)
    assert result.traces[0].signals["z"][1] == pytest.approx(worst[0].robustness)
    assert result.provenance.agreement is not None


def test_a_step_that_is_too_long_is_said_before_the_budget_is_spent():
    class Spy(Display):
        done, warned_at = 0, None

        def progress(self, stage, done=0, total=0, note=""):
            self.done = done if stage == "Simulating" else self.done

        def notify(self, warning):
            super().notify(warning)
            if warning.code == "step-too-long" and self.warned_at is None:
                self.warned_at = self.done

    spy = Spy(shown=False)
    result = verify(decay(Decay(), (20, 40)), **SIZES, progress=spy)
    assert spy.warned_at == SIZES["initial"]
    assert any("step" in warning for warning in result.warnings)


def test_errors_cost_one_point_each_once_the_model_has_worked():
    def patchy(point):
        return {"inside": disc(point), "low": 1 / (point["x"] < 0.3)}

    result = verify(Problem(patchy, BOX), **SIZES)
    assert result.summary.errors == int((result.samples.points[:, 0] >= 0.3).sum()) > 0


def test_a_model_that_always_fails_stops_early_and_shows_its_line():
    model = Counting(lambda point: math.sqrt(-1))
    with pytest.raises(SimulatorError, match=r"(?s)ValueError.*math.sqrt\(-1\)"):
        verify(model.problem, budget=100)
    assert len(model.calls) == SEVERAL
    with pytest.raises(SimulatorError, match="first 3 simulations all failed"):
        verify(model.problem, budget=3)


@pytest.mark.usefixtures("quick_pictures")
def test_changed_live_weights_are_never_mixed_in(tmp_path):
    model, options = Decay(), {**SIZES, "out": tmp_path, "execution": Execution(fused=False)}
    first = verify(decay(model), **options)
    assert verify(decay(Decay()), **options).summary == first.summary
    with torch.no_grad():
        model.gain += 1e-6
    with pytest.raises(InputError, match="weights"):
        verify(decay(model), **options)


@pytest.mark.usefixtures("quick_pictures")
def test_a_run_is_stored_and_extended_from_inside_a_training_loop(tmp_path):
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        verify(Counting().problem, out=tmp_path, **SIZES)
        assert verify(Counting().problem, out=tmp_path, budget=14).simulations == 14
    assert torch.equal(torch.get_rng_state(), state)


def test_only_a_problem_is_taken():
    with pytest.raises(InputError, match=re.escape("not a function")):
        verify(disc)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_auto_follows_live_weights(device):
    assert verify(decay(Decay().to(device)), **SIZES).samples.points.device.type == device


def test_a_requirement_that_is_never_the_worst_is_still_named_and_drawn():
    def model(point):
        return {"time": [0, 1], "big": [1, -2 - point["x"]], "small": [1, point["x"] / 100]}

    formulas = {"coarse": "always (big > 0)", "fine": "always (small > 0)"}
    result = verify(Problem(model, BOX, formulas), **SIZES)
    for one in result.counterexamples:
        x = one.point["x"]
        assert (one.requirement, one.also_broken) == ("coarse", {"fine": x / 100} if x <= 0 else {})
    least = min(one.point["x"] for one in result.counterexamples)
    assert f"and fine ({least / 100:.3g})" in str(result)
    assert "<h3>fine <code" in render(result)
