"""What "auto" decides, and that work which it moves to another device comes back the same."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from gpverify import Execution, Problem, System, Verifier, verify
from gpverify.data.samples import Samples
from gpverify.errors import SimulatorError
from gpverify.execution import batch_repays_gpu, map_repays_gpu, resolve_device, spare_gpu
from gpverify.maps.on_grid import map_device
from gpverify.simulation import auto_device
from gpverify.simulation.auto_device import AutoSimulator, system_simulator
from gpverify.simulation.kernel import paths
from gpverify.simulation.kernel.tracer import Unsupported
from gpverify.simulation.parallel import remote_ode
from gpverify.workflows.audit import audit
from gpverify.workflows.sweep import sweep
from tests.devices.other_device import CPU, OTHER, other_device
from tests.notifying import texts_into

EAGER, LARGE = Execution(fused=False), 8192
STRAY = torch.tensor([1.0], dtype=torch.float64)


class Decay(System):
    def initial(self, p):
        return {"y": p["start"]}

    def derivative(self, t, x, p):
        return {"y": -self.rate(p) * x["y"]}

    def rate(self, p):
        return p["rate"]


class WithNumpy(Decay):
    def rate(self, p):
        return torch.from_numpy(np.abs(p["rate"].numpy()))


class WithStrayTensor(Decay):
    def rate(self, p):
        return p["rate"] * STRAY


class Broken(Decay):
    def rate(self, p):
        return p["rate"] / (len(p["rate"]) < 100 or 1 // 0)


def decay(model):
    box = {"start": (0.5, 1.5), "rate": (0.1, 1.5)}
    return Problem(model, box, {"low": "always[0.3, 0.3] (y < 1)"}, duration=0.3, step=0.1)


def simulated(simulator, count):
    """Simulates `count` points, and holds the answers to the closed form."""
    points = 0.5 + torch.rand(count, 2, generator=torch.Generator().manual_seed(0)).double()
    samples = Samples.concat(list(simulator.run(points)))
    assert torch.equal(samples.points, points)
    exact = 1 - points[:, 0] * torch.exp(-0.3 * points[:, 1])
    torch.testing.assert_close(samples.robustness, exact, atol=1e-5, rtol=0)
    return samples


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)


@pytest.mark.parametrize(
    ("batch", "total", "kernel", "expected"),
    [
        (5, 10_000, True, False),  # a search, however long
        (1000, 1000, True, False),  # an audit that is over before CUDA has started
        (1000, 20_000, True, True),  # the rounds of a certificate
        (1000, 20_000, False, False),
        (40_401, 40_401, True, True),  # a sweep
        (40_401, 40_401, False, True),
    ],
)
def test_which_batches_go_to_a_gpu(batch, total, kernel, expected):
    assert batch_repays_gpu(batch, total, kernel=kernel) is expected


def test_which_maps_go_to_a_gpu():
    assert not map_repays_gpu(40_401, 350, 3)
    assert map_repays_gpu(937_692, 500, 3)


def test_a_search_stays_on_the_cpu_beside_a_gpu(two_gpus):
    assert resolve_device("auto") == resolve_device("auto", nn.Linear(1, 1)) == CPU
    assert Verifier(decay(Decay())).device == CPU
    with system_simulator(decay(Decay()), EAGER, "auto", pytest.fail) as simulator:
        simulator.expect(350, 70)
        simulated(simulator, 5)
    assert not torch.cuda.is_initialized()


def test_processes_take_the_gpus_in_turn(two_gpus):
    assert [spare_gpu(turn).index for turn in range(3)] == [0, 1, 0]


def test_auto_follows_weights_on_a_gpu_and_no_others():
    class Weights(torch.Tensor):
        is_cpu = False

    model = nn.Module()
    for name, expected in (("cuda:1", "cuda:1"), ("mps", "cpu")):
        Weights.device = torch.device(name)
        model.register_buffer("gain", torch.ones(1).as_subclass(Weights))
        assert resolve_device("auto", model) == torch.device(expected)
        assert resolve_device("cpu", model) == CPU


def test_weights_on_a_device_of_another_kind_are_simulated_on_the_cpu():
    class Weighted(Decay):
        def rate(self, p):
            return p["rate"] * self.gain

    said, model = [], Weighted()
    with other_device():
        model.register_buffer("gain", torch.ones(1).to(OTHER))
        simulated(system_simulator(decay(model), EAGER, "auto", texts_into(said)), 5)
    (line,) = said
    assert "on the CPU: its weights are on meta" in line


@pytest.mark.parametrize("model", [Decay, WithStrayTensor])
@pytest.mark.parametrize("device", ["auto", "cpu"])
def test_large_batches_alone_move_and_only_under_auto(model, device, spare):
    with other_device() as operations:
        simulator = system_simulator(decay(model()), EAGER, device, pytest.fail)
        simulated(simulator, 5)
        assert operations.count == 0
        samples = simulated(simulator, LARGE)
        moved = operations.count
        simulator.check(samples)
        simulated(simulator, 5)
    assert operations.count == moved
    assert bool(moved) == ("large batches" in simulator.settings()) == (device == "auto")


def test_a_model_that_needs_the_cpu_stays_there_after_one_line():
    said = []
    with other_device():
        simulator = AutoSimulator(decay(WithNumpy()), EAGER, OTHER, texts_into(said))
        simulated(simulator, LARGE)
        simulated(simulator, LARGE)
    (line,) = said
    assert line.startswith("simulating on the CPU and not on meta: ")
    assert "numpy" in line
    assert "WithNumpy.derivative" in line
    assert ".py, line" in line
    assert "\n" not in line


def test_a_gpu_that_fails_half_way_loses_no_point():
    small = Execution(fused=False, memory=2**21)
    with other_device() as operations:
        simulated(AutoSimulator(decay(Decay()), small, OTHER, pytest.fail), LARGE)
    said = []
    with other_device(room=operations.count - 50):
        simulator = AutoSimulator(decay(Decay()), small, OTHER, texts_into(said))
        simulated(simulator, LARGE)
    assert len(said) == 1
    assert "fallen off the bus" in said[0]
    assert 0 < int(simulator.settings()["large batches"].split()[0].replace(",", "")) < LARGE


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_gpu_that_cannot_start_is_done_without():
    said = []
    simulated(
        AutoSimulator(decay(Decay()), EAGER, torch.device("cuda", 0), texts_into(said)), LARGE
    )
    assert [line.partition(": ")[0] for line in said] == ["simulating on the CPU and not on cuda:0"]


def test_the_models_own_fault_is_not_blamed_on_the_gpu():
    with other_device(), pytest.raises(SimulatorError, match="ZeroDivisionError"):
        simulated(AutoSimulator(decay(Broken()), EAGER, OTHER, pytest.fail), LARGE)


def test_weights_on_the_gpu_keep_every_batch_there():
    model = Decay()
    with other_device() as operations:
        model.register_buffer("unused", torch.ones(1).to(OTHER))
        simulator = AutoSimulator(decay(model), EAGER, OTHER, pytest.fail)
        before = operations.count
        simulated(simulator, 5)
    assert operations.count > before


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_cpus_kernel_is_preferred_to_an_eager_gpu(monkeypatch):
    def unbuilt(program, device):
        raise Unsupported("NVRTC is missing")

    monkeypatch.setattr(paths, "CudaExecutable", unbuilt)
    said = []
    simulator = AutoSimulator(decay(Decay()), Execution(fused=True), OTHER, texts_into(said))
    simulated(simulator, 5)
    with other_device():
        simulated(simulator, LARGE)
    (line,) = said
    assert "only the CPU has the model's kernel" in line
    assert "large batches" not in simulator.settings()


@pytest.fixture
def spare(monkeypatch):
    monkeypatch.setattr(auto_device, "spare_gpu", lambda turn: OTHER)


def test_a_sweep_uses_the_gpu(spare, tmp_path):
    box = {"start": (0.5, 1.5, 128), "rate": (0.1, 1.5, 64)}
    problem = replace(decay(Decay()), parameters=box)
    expected = sweep(problem, tmp_path / "cpu", device="cpu", execution=EAGER)
    with other_device() as operations:
        assert sweep(problem, tmp_path / "auto", execution=EAGER).summary == expected.summary
    assert operations.count > 0


def test_an_audit_uses_the_gpu_and_its_search_does_not(spare, tmp_path):
    problem = decay(Decay())
    searched = verify(problem, budget=10, initial=10, execution=EAGER, out=tmp_path)
    assert "large batches" not in searched.provenance.settings
    with other_device() as operations:
        found = audit(tmp_path, 2 * LARGE, problem=problem, execution=EAGER)
    assert operations.count > 0
    assert found.samples == 2 * LARGE


def test_a_worker_chooses_its_own_device(spare):
    worker = remote_ode._Worker(decay(Decay()), EAGER, "auto", SimpleNamespace(number=0))
    with other_device():
        samples, warnings, settings = worker((np.ones((LARGE, 2)), (LARGE, 1)))
    assert (samples.points.device, warnings) == (CPU, [])
    assert settings["large batches"] == "8,192 simulations on meta"


def searched(device, method):
    problem = Problem(None, {"a": (-1, 1, 40), "b": (-1, 1, 30)})
    verifier = Verifier(problem, method=method, device=device, budget=40, initial=40)
    points = verifier.ask()
    verifier.tell(points, (0.5 - points.square().sum(1)).minimum(0.4 - points[:, 0]))
    return verifier


@pytest.mark.parametrize("method", ["lookahead", "paper"])
def test_a_large_map_moves_and_comes_back_the_same(method, monkeypatch):
    monkeypatch.setattr(map_device, "spare_gpu", lambda: OTHER)
    monkeypatch.setattr(map_device, "map_repays_gpu", lambda *sizes: True)
    expected, verifier = searched("cpu", method).result(), searched("auto", method)
    mapper = map_device.BlockMapper(expected.surrogate, auto=True)
    with other_device() as operations:
        piece, warning = mapper((range(40), range(30)))
    assert warning is None
    assert operations.count > 0
    torch.testing.assert_close(piece.view(40, 30), expected.map)

    # Left to itself `meta` has no numbers, and so stands for a GPU that fails.
    found = verifier.result()
    assert torch.equal(found.map, expected.map)
    (line,) = set(found.warnings) - set(expected.warnings)
    assert line.startswith("The map was computed on the CPU and not on meta: ")
