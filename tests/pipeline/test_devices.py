"""A whole verification stays on its device. With `meta` as the default, a stray tensor fails."""

import pytest
import torch

from gpverify import robustness, verify
from gpverify.constants import METHODS
from tests.pipeline.host import SIZES, Leak, exact, leak

NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
DEVICES = ["cpu", pytest.param("cuda", marks=NEEDS_GPU)]
FAR_FROM_THE_BOUNDARY = [[0.55, 1.42], [1.42, 0.18]]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_stays_on_the_device_of_the_weights(method, device):
    problem = leak(Leak().to(device))
    points = torch.tensor(FAR_FROM_THE_BOUNDARY, device=device)
    with torch.device("meta"):
        result = verify(problem, method=method, **SIZES)
        prediction = result.predict(points)
        figure = result.plot()
        worst = result.counterexamples[0]
    samples = result.samples
    tensors = [samples.points, samples.robustness, result.map, *prediction]
    assert {tensor.device for tensor in tensors} == {points.device}
    assert prediction.satisfied.tolist() == [True, False]
    assert worst.robustness == pytest.approx(float(exact(samples.points).min()), abs=1e-4)
    assert {figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()} == {"start", "rate"}


@pytest.mark.parametrize("device", DEVICES)
def test_a_round_of_training_stays_on_the_device(device):
    model = Leak().to(device)
    with torch.device("meta"):
        first = verify(leak(model), **SIZES)
        robustness(leak(model), first.samples.points).sum().backward()
        model.set_gain(2.0)
        second = verify(leak(model), previous=first, **SIZES)
    assert float(model.policy[0].weight.grad) > 0
    assert second.map.device.type == device
    assert second.satisfied_fraction > first.satisfied_fraction + 0.1


@NEEDS_GPU
def test_the_gpus_generator_is_left_alone():
    problem = leak(Leak().cuda())
    before = torch.cuda.get_rng_state()
    with torch.autocast("cuda"):
        samples = verify(problem, **SIZES).samples
    assert torch.equal(torch.cuda.get_rng_state(), before)
    torch.testing.assert_close(samples.robustness, exact(samples.points), atol=1e-4, rtol=0)
