"""The kernel as a simulator uses it: its results, threads and cache."""

import logging
import os
import platform
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import torch

from gpverify import SimulatorError
from gpverify.numerics import plain_torch
from gpverify.simulation.kernel import cpu
from tests.simulation.systems import (
    CPU,
    Steered,
    column,
    problem,
    run,
    scalar,
    simulator,
    spaced,
    steered,
    system,
)


@pytest.fixture
def compiles(monkeypatch):
    """Grows by one whenever a source goes to the compiler."""
    seen, real = [], cpu.compile_source

    def counting(command, source):
        seen.extend([1] if source else [])
        return real(command, source)

    monkeypatch.setattr(cpu, "compile_source", counting)
    return seen


def assert_equals_eager(subject, points, **options):
    fused = simulator(subject, fused=True, **options)
    found, expected = run(fused, points), run(simulator(subject, **options), points)
    assert fused.settings()["path"] == "fused"
    slack = 1e-5 if options.get("precision") == "float32" else 1e-13
    torch.testing.assert_close(found.scores, expected.scores, atol=slack, rtol=0, equal_nan=True)
    return found


def test_it_equals_torchdiffeq_and_disturbs_nothing(capfd):
    def state():
        random = torch.get_rng_state().tolist()
        return (
            random,
            torch.get_num_threads(),
            logging.root.manager.disable,
            sys.getrecursionlimit(),
        )

    subject, before = steered(), state()
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        assert_equals_eager(subject, spaced(40))
    assert state() == before
    assert capfd.readouterr() == ("", "")


def test_an_integer_division_by_zero_shows_the_users_line():
    subject = problem(scalar(lambda t, y, a: 7 // (4 - a.long())))
    assert_equals_eager(subject, spaced(40))
    with pytest.raises(SimulatorError, match=r"(?s)ZeroDivisionError.*7 // "):
        run(simulator(subject, fused=True), 3 * spaced(1000))


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def halving():
    """`y` halves at each step, and `z` is t² where `a` is over 1."""
    return system(
        lambda p: {"y": p["a"], "z": 0.0},
        lambda t, x, p: {"z": 2 * t * (p["a"] > 1)},
        update=lambda t, x, p: {"y": x["y"] / 2},
        outputs=lambda t, x, p: {"wave": (x["z"] * p["a"]).sin()},
        period=0.1,
    )


def test_a_points_result_is_the_same_to_the_bit_in_any_block_on_any_thread():
    ours = simulator(problem(halving(), "always[0.5, 1] (wave + y <= 1)"), fused=True)
    with threads(1):
        whole = run(ours, spaced(9000))
    for count, first in ((3, 0), (3, 8999), (2, 8000), (5, 8900)):
        with threads(count):
            assert torch.equal(run(ours, whole.points[first:]).scores, whole.scores[first:])


def test_callers_on_several_threads_may_share_a_simulator():
    ours = simulator(problem(halving(), "always (wave + y <= 1)", duration=200), fused=True)
    parts = spaced(8 * 64).split(64)
    expected = [run(ours, part).scores for part in parts]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda part: run(ours, part).scores, parts))
    assert torch.equal(torch.cat(found), torch.cat(expected))


def test_a_long_trace_and_its_halved_step_follow_the_solution():
    ours = simulator(problem(halving(), "always (z >= 0)", duration=900), fused=True)
    (trace,) = ours.traces(column(1.5))
    np.testing.assert_allclose(trace.signals["z"], np.square(trace.time), rtol=1e-11)
    with plain_torch(CPU):
        clock = replace(ours._integrator.clock, split=2)
        halved, _ = ours._simulate(column(1.5), clock, ["z", "y"])
    np.testing.assert_allclose(halved["z"][:, 0], np.square(trace.time), rtol=1e-11)
    assert halved["y"][:1000, 0].tolist() == [1.5 / 2 ** (k + 1) for k in range(1000)]


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="others do not flush")
def test_subnormals_are_flushed_in_the_loop_on_every_thread_and_nowhere_else():
    ours = simulator(problem(halving(), "always[103, 103] (y > 0)", duration=103), fused=True)
    with threads(3):
        assert run(ours, spaced(3000)).robustness.eq(0).all()  # a / 2**1031 is subnormal
        assert (torch.full((2**18,), 2.0**-1022, dtype=torch.float64) / 4).gt(0).all()


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_ctrl_c_abandons_a_long_job_and_leaves_no_thread():
    def interrupt(number, frame):
        raise KeyboardInterrupt

    ours = simulator(problem(halving(), "always (wave <= 1)"), fused=True)
    expected, running = run(ours, spaced(3)).scores, threading.active_count()
    hours = replace(ours._integrator.clock, split=10**4)
    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    try:
        with pytest.raises(KeyboardInterrupt), threads(2):
            ours._simulate(spaced(2 * 10**6), hours, ["wave"])
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    while threading.active_count() > running:
        time.sleep(0.01)
    assert torch.equal(run(ours, spaced(3)).scores, expected)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_waits_for_none_of_its_parents_threads():
    ours = simulator(problem(halving()), fused=True)
    with threads(2):
        expected = run(ours, spaced(300)).scores
        if not (child := os.fork()):
            try:
                signal.alarm(60)
                os._exit(not torch.equal(run(ours, spaced(300)).scores, expected))
            finally:
                os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_an_input_that_steps_just_after_time_0_is_on_for_the_whole_first_step(precision):
    # The offset hides the first stage's share from the check that confirms a compiled step.
    model = scalar(lambda t, y, a: (0.7 * t > 0) * a, start=lambda a: 300 + 0 * a)
    subject = problem(model, "always (y <= 300.99)", step=0.05)
    ours = simulator(subject, fused=True, precision=precision)
    assert run(ours, column(0.995)).robustness.item() == pytest.approx(-0.005, abs=5e-4)


def test_a_tensor_that_the_model_reads_from_outside_may_move():
    gains = torch.full((2**22,), 2.0, dtype=torch.float64)  # so large that freeing it unmaps it
    ours = simulator(problem(scalar(lambda t, y, a: gains[100_000] + 0 * y)), fused=True)
    run(ours, column(1.0))
    gains.untyped_storage().resize_(2**26)
    assert run(ours, column(1.0)).robustness.item() == pytest.approx(7.0)


def test_its_traces_equal_torchdiffeqs():
    found, expected = (simulator(steered(), fused=f).traces(column(1.0))[0] for f in (True, False))
    assert set(found.signals) == {"x[0]", "x[1]", "u", "y"}
    for name, values in expected.signals.items():
        np.testing.assert_allclose(found.signals[name], values, atol=1e-13)


def test_one_compile_serves_every_batch_size_step_and_formula(compiles):
    fused = simulator(steered(), fused=True)
    whole = run(fused, spaced(2500))
    compiles.clear()
    for count in (1, 2, 33, 600):
        part = run(fused, whole.points[-count:])
        torch.testing.assert_close(part.scores, whole.scores[-count:], atol=1e-14, rtol=0)
    fused.check(whole)
    assert_equals_eager(problem(Steered(), "always (u <= 1)", step=0.02), spaced(3))
    assert compiles == []


def test_a_damaged_file_in_the_cache_is_built_again(tmp_path, monkeypatch, compiles):
    monkeypatch.setenv("GPVERIFY_CACHE", str(tmp_path))
    subject = problem(scalar(lambda t, y, a: -y))
    for _ in range(2):
        assert_equals_eager(subject, spaced(3))
    (library,) = (tmp_path / "kernels").iterdir()
    assert len(compiles) == 1
    half = library.read_bytes()[:5000]
    library.unlink()  # the loaded file must stay whole
    library.write_bytes(half)
    assert_equals_eager(subject, spaced(3))
    assert len(compiles) == 2


def test_a_cache_that_cannot_be_written_gets_a_line(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("GPVERIFY_CACHE", str(tmp_path / "file"))
    ours = simulator(problem(scalar(lambda t, y, a: -y)), notes := [], fused=True)
    assert run(ours, column(1.0)).robustness.item() == 9
    assert ours.settings()["path"] == "fused"
    (note,) = notes
    assert "set GPVERIFY_CACHE" in note


def test_new_weights_are_used_without_a_compile(compiles):
    model = Steered()
    seen = [assert_equals_eager(steered(model), spaced(3)).scores]
    compiles.clear()
    for change in (
        lambda: model.policy[0].weight.mul_(2),
        lambda: model.policy[1].running_mean.add_(1),
        lambda: setattr(model, "dynamics", 2 * model.dynamics),
        lambda: setattr(model, "offset", torch.tensor(0.5)),
        lambda: setattr(model, "policy", Steered(seed=1).policy),
    ):
        with torch.no_grad():
            change()
        seen.append(assert_equals_eager(steered(model), spaced(3)).scores)
        assert not torch.allclose(seen[-1], seen[-2])
    assert compiles == []

    model.gain = 3.0  # a plain number is part of the code
    assert not torch.allclose(assert_equals_eager(steered(model), spaced(3)).scores, seen[-1])


def test_float32_with_divergence_and_the_length_of_the_batch():
    model = scalar(lambda t, y, a: y * y + torch.zeros(len(y)))
    subject = problem(model, "always[0, 1] (y >= 0)", step=0.05)
    samples = assert_equals_eager(subject, spaced(1000), precision="float32")
    assert 0 < samples.ok.sum() < 1000


def test_a_vector_state_built_by_columns_keeps_its_points_apart():
    def update(t, x, p):
        on = (t > 0.45) * p["a"]  # later than the steps on which a compiled kernel is confirmed
        pair = torch.stack([on, -on], -1)
        return {"pair": pair, "size": pair.square().sum(1)}

    model = system(
        lambda p: {"y": 0.0, "pair": [0.0, 0.0], "size": 0.0},
        lambda t, x, p: {"y": x["pair"][:, 0] + x["size"]},
        update=update,
        period=0.1,
    )
    assert_equals_eager(problem(model, "always[1, 1] (y <= 1)"), spaced(8))


def test_a_system_with_only_sampled_states():
    model = system(
        lambda p: {"y": p["a"], "before": 0.0},
        None,
        update=lambda t, x, p: {"y": x["y"] + x["before"], "before": x["y"]},
        period=0.2,
    )
    assert_equals_eager(problem(model), spaced(3))


def test_an_index_out_of_range_shows_the_users_line():
    table = torch.tensor([1.0, 2.0, 3.0])
    subject = problem(scalar(lambda t, y, a: table[a.long()]))
    assert_equals_eager(subject, spaced(3))
    with pytest.raises(SimulatorError, match=r"(?s)IndexError.*table\[a.long\(\)\]"):
        run(simulator(subject, fused=True), 3 * spaced(1000))


def test_the_path_is_chosen_by_the_work_to_come():
    def path(points, batches, fused=None):
        ours = simulator(steered(), fused=fused)
        ours.expect(points, batches)
        return ours.settings()["path"]

    assert path(100, 3) == path(10**9, 10**5, fused=False) == "eager"
    assert path(10**4, 10**4) == path(10**9, 1) == path(1, 1, fused=True) == "fused"


def test_later_work_reopens_the_choice():
    ours = simulator(steered(), fused=None)
    ours.expect(5, 1)
    run(ours, spaced(5))
    assert ours.settings()["path"] == "eager"
    run(ours, spaced(100_000))
    assert ours._loop.path == "fused"
