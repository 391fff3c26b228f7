"""The compiled step. Each new graph costs seconds, so the tests share a few."""

import gc
import logging
import os
import platform
import re
import signal
import subprocess
import sys
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch._dynamo.utils import counters
from torch.multiprocessing.reductions import StorageWeakRef

from gpverify import SimulatorError, System
from gpverify.simulation.kernel import compiling, tape
from gpverify.simulation.kernel.native import NativeLoop
from gpverify.simulation.kernel.step_by_step import StepByStep
from gpverify.simulation.ode.model_copy import isolated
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
    """Grows by one whenever a graph goes to the compiler."""
    seen, real = [], compiling.compile_fx_inner
    monkeypatch.setattr(
        compiling, "compile_fx_inner", lambda *a, **k: seen.append(1) or real(*a, **k)
    )
    return seen


def assert_equals_eager(subject, points, loop=NativeLoop, **options):
    fused = simulator(subject, fused=True, **options)
    found, expected = run(fused, points), run(simulator(subject, **options), points)
    assert fused.settings()["path"] == "fused"
    assert isinstance(fused._fused, loop)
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


def test_where_inductor_cannot_be_called_directly_torch_compile_serves(monkeypatch, capfd):
    monkeypatch.setitem(sys.modules, "gpverify.simulation.kernel.compiling", None)
    assert_equals_eager(steered(), spaced(5), StepByStep)
    assert capfd.readouterr() == ("", "")


def test_where_the_native_loop_cannot_be_built_python_calls_the_step(monkeypatch, capfd):
    monkeypatch.setattr(tape, "player", lambda: compiling.build_library("this is no C++"))
    assert_equals_eager(steered(), spaced(600), StepByStep)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, y, a: -torch.stack([y, a], -1).sort().values[:, 0],
        lambda t, y, a: -torch.linalg.inv((1 + y * y)[:, None, None])[:, 0, 0],
    ],
    ids=["seen in the wrapper", "seen in the graph"],
)
def test_a_step_with_other_work_than_loops_and_products_is_called_from_python(rate):
    assert_equals_eager(problem(scalar(rate)), spaced(40), StepByStep)


def test_an_integer_division_by_zero_shows_the_users_line():
    subject = problem(scalar(lambda t, y, a: 7 // (4 - a.long())))
    assert_equals_eager(subject, spaced(40), StepByStep)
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


def test_a_trace_longer_than_one_timetable_and_its_halved_step_follow_the_solution():
    ours = simulator(problem(halving(), "always (z >= 0)", duration=900), fused=True)
    (trace,) = ours.traces(column(1.5))
    np.testing.assert_allclose(trace.signals["z"], np.square(trace.time), rtol=1e-11)
    with isolated(CPU):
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
def test_a_signal_is_handled_before_the_first_timetable_is_done():
    def interrupt(number, frame):
        while frame and frame.f_code.co_name != "_march":
            frame = frame.f_back
        if frame and "job" in frame.f_locals and (stop := frame.f_locals["job"].stop):
            raise KeyboardInterrupt(stop)

    ours = simulator(problem(halving(), "always (wave <= 1)", duration=400), fused=True)
    run(ours, spaced(1))
    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(ours, spaced(20_000))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert caught.value.args[0] < 4001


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


def test_a_recorded_product_lets_go_of_its_weights():
    ours = simulator(steered(), fused=True)
    run(ours, spaced(3))
    weights = [StorageWeakRef(w.untyped_storage()) for w in ours._fused._update.constants]
    del ours
    gc.collect()
    assert weights
    assert all(weight.expired() for weight in weights)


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


def test_a_new_process_would_find_the_code_in_the_cache_on_disk(monkeypatch):
    run(simulator(steered(), fused=True), spaced(1))
    monkeypatch.setattr(compiling, "_programs", OrderedDict())
    hits = counters["inductor"]["fxgraph_cache_hit"]
    assert_equals_eager(steered(Steered(seed=2)), spaced(3))
    assert counters["inductor"]["fxgraph_cache_hit"] == hits + 2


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


def test_float32_with_divergence_and_a_fixed_batch_size():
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
        lambda t, x, p: {},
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


class Scribbler(System):
    def __init__(self):
        super().__init__()
        self.register_buffer("gains", torch.zeros(2))

    def initial(self, p):
        return {"y": p["a"]}

    def derivative(self, t, x, p):
        self.gains[1] = t
        return {"y": -self.gains.sum() * x["y"]}


@pytest.mark.parametrize(
    ("subject", "reason"),
    [
        (problem(scalar(lambda t, y, a: y if t < 0.5 else -y)), "torch.where.*test_fused.py, line"),
        (problem(scalar(lambda t, y, a: np.sin(y.numpy()))), "NumPy"),
        (problem(Scribbler()), "writes into a tensor that it keeps"),
        (replace(steered(), solver="dopri5"), 'only the solver "rk4"'),
    ],
    ids=["branch", "numpy", "buffer", "solver"],
)
def test_what_cannot_be_compiled_runs_eagerly_with_one_line(subject, reason, capfd):
    notes = []
    ours = simulator(subject, notes, fused=True)
    for _ in range(2):
        assert torch.equal(run(ours, spaced(3)).scores, run(simulator(subject), spaced(3)).scores)
    (note,) = notes
    assert re.fullmatch(f"simulating eagerly.*{reason}.*", note)
    assert ours.settings()["path"] == "eager"
    assert capfd.readouterr() == ("", "")


def test_without_a_compiler_it_runs_eagerly_with_one_line(tmp_path):
    code = (
        "from tests.simulation.systems import *; notes = []; "
        "ours = simulator(problem(scalar(lambda t, y, a: -y)), notes, fused=True); "
        "print(run(ours, column(1.0)).robustness.item(), *notes)"
    )
    environment = os.environ | {"CXX": "no-such-compiler", "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    environment["PYTHONPATH"] = str(Path(__file__).parents[3])
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stderr == b""
    assert done.stdout.startswith(b"9.0 simulating eagerly, which is slower: no C++ compiler")
    assert done.stdout.count(b"\n") == 1


def test_the_path_is_chosen_by_the_work_to_come():
    def path(points, batches, fused=None):
        ours = simulator(steered(), fused=fused)
        ours.expect(points, batches)
        return ours.settings()["path"]

    assert path(100, 10) == path(10**9, 10**5, fused=False) == "eager"
    assert path(10**4, 10**4) == path(10**9, 1) == path(1, 1, fused=True) == "fused"
