"""Chunks, precision, devices, and the checks that follow a run."""

import pytest
import torch

from gpverify import SimulatorError
from gpverify.numerics import plain_torch
from gpverify.simulation.ode.integrator import Integrator
from gpverify.simulation.ode.loop import collect
from gpverify.simulation.ode.model_copy import cast_copy
from gpverify.simulation.ode.rk4 import integrate, plain_step
from gpverify.stl.reference import unavailable
from tests.simulation.systems import (
    CPU,
    column,
    problem,
    run,
    scalar,
    simulator,
    spaced,
    steered,
    system,
)

WAVY = problem(scalar(lambda t, y, a: torch.atan2(a, y).sin() - y.abs() ** 1.3))


def test_a_points_result_does_not_depend_on_its_batch_or_chunk():
    points = spaced(100)
    whole = run(simulator(WAVY), points)
    pieces = list(simulator(WAVY, memory=40_000).run(points))
    assert len(pieces) > 2
    assert torch.equal(torch.cat([piece.points for piece in pieces]), points)
    assert torch.equal(torch.cat([piece.scores for piece in pieces]), whole.scores)
    for row in (0, 57, 99):
        assert torch.equal(run(simulator(WAVY), points[row, None]).scores[0], whole.scores[row])


def test_no_points_give_no_samples():
    assert list(simulator(WAVY).run(spaced(0))) == []
    assert simulator(WAVY).traces(spaced(0)) == []


def hungry(most):
    """A model that asks for more memory than any machine has, past `most` rows."""
    return problem(scalar(lambda t, y, a: torch.empty(2**58 if len(y) > most else 1).numel() - y))


def test_chunks_shrink_after_running_out_of_memory():
    pieces = list(simulator(hungry(64)).run(spaced(300)))
    assert sum(map(len, pieces)) == 300
    assert max(map(len, pieces)) <= 64


def test_too_little_memory_for_one_point_is_an_error():
    with pytest.raises(SimulatorError, match="too little free memory"):
        run(simulator(hungry(20)), spaced(5))


def test_float32_simulates_in_float32_and_scores_in_float64():
    seen = set()
    model = scalar(lambda t, y, a: seen.update({t.dtype, y.dtype, a.dtype}) or y.sin())
    single = run(simulator(problem(model), precision="float32"), spaced(5))
    assert seen == {torch.float32}
    double = run(simulator(problem(model)), spaced(5))
    torch.testing.assert_close(single.scores, double.scores, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("start", "warned"), [(1e8, True), (1.0, False)])
def test_a_verdict_that_rests_on_float32_gets_a_warning(start, warned):
    model = scalar(lambda t, y, a: a, start=lambda a: start)
    subject = problem(model, "always (y - initial(y) <= 0.5)")
    ours = simulator(subject, notes := [], precision="float32")
    ours.check(run(ours, column(0.2, 1.0)))
    assert ["goes from 0.5 to -0.5" in note for note in notes] == [True] * warned


@pytest.mark.parametrize("solver", ["rk4", "dopri5"])
def test_no_tensor_is_made_on_the_default_device(solver):
    subject = problem(steered().model, step=0.05, solver=solver)
    expected = run(simulator(subject), spaced(3))
    with torch.device("meta"):
        ours = simulator(subject, fused=None)
        samples = run(ours, spaced(3))
        ours.check(samples)
        assert len(ours.traces(spaced(3))) == 3
    assert torch.equal(samples.scores, expected.scores)


def test_the_gpus_step_equals_torchdiffeq_and_reads_no_value_back():
    with plain_torch(CPU):
        integrator = Integrator(steered(), torch.float64, CPU)
        adapter, clock = integrator.adapter, integrator.clock
        step, p = plain_step(adapter), integrator.named(spaced(5))
        (ours,), _ = collect(integrate(adapter, p, clock, step), clock.samples, [("y", None)])
        theirs, _ = integrator.simulate(spaced(5), clock, ["y"])
        torch.testing.assert_close(ours, theirs["y"], atol=1e-14, rtol=0)

        # Meta tensors hold no values, so anything that would wait for a GPU raises.
        adapter.device = torch.device("meta")
        adapter.system = cast_copy(adapter.system, adapter.dtype, adapter.device)
        p = integrator.named(integrator.probe(4))
        assert len(list(integrate(adapter, p, clock, step))) == clock.samples


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("fused", [False, True])
def test_cuda_matches_the_cpu(fused):
    gpu = torch.device("cuda", 0)
    samples = run(simulator(steered(), device=gpu, fused=fused), spaced(70).to(gpu))
    assert samples.scores.device == gpu
    torch.testing.assert_close(samples.scores.cpu(), run(simulator(steered()), spaced(70)).scores)


def warnings_of(subject, *values):
    notes = []
    ours = simulator(subject, notes)
    ours.check(run(ours, column(*values)))
    return notes


@pytest.mark.parametrize("rate", [300, 1_000, 50_000])
@pytest.mark.parametrize("duration", [1, 3])
def test_a_stiff_model_gets_a_warning_that_the_step_is_too_long(rate, duration):
    stiff = problem(scalar(lambda t, y, a: -rate * y), duration=duration, step=0.01)
    (note,) = warnings_of(stiff, 0.5, 1.0)
    assert "the step (0.01) is too long" in note


def test_later_checks_do_not_repeat_the_warning():
    notes = []
    ours = simulator(problem(scalar(lambda t, y, a: -300 * y), duration=1, step=0.01), notes)
    for value in (0.5, 1.0):
        ours.check(run(ours, column(value)))
    assert len(notes) == 1


def test_stiffness_in_a_state_that_no_formula_reads_is_found():
    model = system(lambda p: {"y": 0, "z": p["a"]}, lambda t, x, p: {"y": 0, "z": -1e3 * x["z"]})
    (note,) = warnings_of(problem(model, duration=3, step=0.01), 1.0)
    assert "too long" in note


def test_an_inaccurate_step_near_the_boundary_gets_a_warning():
    model = system(
        lambda p: {"y": p["a"], "v": 0.0}, lambda t, x, p: {"y": x["v"], "v": -225 * x["y"]}
    )
    ringing = problem(model, "always[2, 3] (abs(y) <= 0.5)", duration=3)
    (note,) = warnings_of(ringing, 0.2, 0.6, 1.0)
    assert "too long" in note


@pytest.mark.parametrize("rate", [lambda t, y, a: y * y, lambda t, y, a: 20 * (a - 0.3) * y])
def test_a_true_blow_up_gets_no_warning(rate):
    assert warnings_of(problem(scalar(rate), duration=2, step=0.01), 0.1, 0.6, 1.0, 2.0) == []


@pytest.mark.skipif(bool(unavailable()), reason="needs rtamt")
def test_rtamt_agrees_and_can_do_all_the_scoring():
    ours = simulator(steered())
    samples = run(ours, spaced(20))
    agreement = ours.check(samples)
    assert agreement.traces >= 1
    assert agreement.difference < 1e-12
    by_rtamt = run(simulator(steered(), monitor="rtamt"), spaced(20))
    torch.testing.assert_close(by_rtamt.scores, samples.scores)


def test_a_formula_may_read_only_parameters():
    ours = simulator(problem(scalar(lambda t, y, a: -y), "a >= 1"))
    samples = run(ours, column(0.5, 2.0))
    assert samples.robustness.tolist() == [-0.5, 1.0]
    assert ours.check(samples).difference == 0
