"""A `System` that holds a live module, called from a training loop."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn

from gpverify import InputError, System, robustness
from tests.simulation.systems import (
    Steered,
    column,
    problem,
    run,
    scalar,
    simulator,
    spaced,
    steered,
)


def test_the_callers_module_is_used_in_eval_mode_and_left_as_it_was():
    model = Steered()
    model.policy[0].eval()
    model.policy[4].weight.grad = torch.ones(1, 8)
    before, random = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    modes = [module.training for module in model.modules()]

    found = run(simulator(steered(model)), spaced(4)).robustness
    assert torch.equal(robustness(steered(model), spaced(4)), found)

    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert [module.training for module in model.modules()] == modes
    assert torch.equal(model.policy[4].weight.grad, torch.ones(1, 8))
    assert torch.equal(torch.get_rng_state(), random)
    prepared = copy.deepcopy(model).double().eval()
    assert torch.equal(run(simulator(steered(prepared)), spaced(4)).robustness, found)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_callers_modes_change_nothing_and_are_in_force_between_chunks(mode, precision):
    def modes():
        grad, inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        return grad, inference, torch.is_autocast_enabled("cpu")

    expected = run(simulator(steered(), precision=precision), spaced(4)).robustness
    with mode():
        outer = modes()
        for samples in simulator(steered(), precision=precision).run(spaced(4)):
            assert modes() == outer
            assert torch.equal(samples.robustness, expected)
        direct = robustness(steered(), spaced(4), precision=precision)
    assert direct.requires_grad == outer[0]
    assert torch.equal(direct.double(), expected)


class Wrapped(System):
    def __init__(self, act):
        self.act = act

    def initial(self, p):
        return {"y": p["a"]}

    def derivative(self, t, x, p):
        return {"y": self.act(x["y"][:, None])[:, 0]}


def script(layer):
    with warnings.catch_warnings(action="ignore"):  # it is deprecated, but still in use
        return torch.jit.script(layer)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda layer: layer,
        lambda layer: layer.forward,
        lambda layer: lambda y: layer(y),
        lambda layer: lambda y: layer(y.float()),
        nn.utils.parametrizations.weight_norm,
        script,
    ],
    ids=["attribute", "method", "closure", "cast", "parametrised", "scripted"],
)
def test_float32_weights_work_however_they_are_held(wrap):
    layer = nn.Linear(1, 1, bias=False)
    nn.init.constant_(layer.weight, -1.0)
    subject = problem(Wrapped(wrap(layer)), "always[1, 1] (y >= 0)")
    found = run(simulator(subject), column(1.0)).robustness
    assert float(found) == pytest.approx(1 / math.e, abs=1e-6)
    robustness(subject, column(1.0)).sum().backward()
    weight = next(layer.parameters())
    assert weight.dtype == torch.float32
    assert abs(float(weight.grad)) == pytest.approx(1 / math.e, abs=1e-4)


def test_gradients_match_finite_differences():
    model = Steered().double()
    weight, points = model.policy[0].weight, spaced(3).requires_grad_()
    robustness(steered(model), points).sum().backward()

    def slope(tensor, index):
        values = []
        with torch.no_grad():
            for change in (1e-6, -2e-6, 1e-6):
                tensor[index] += change
                values.append(float(robustness(steered(model), points).sum()))
        return (values[0] - values[1]) / 2e-6

    assert float(weight.grad[3, 0]) == pytest.approx(slope(weight, (3, 0)), rel=1e-5)
    assert float(points.grad[1, 0]) == pytest.approx(slope(points, (1, 0)), rel=1e-5)


@pytest.mark.parametrize("solver", ["rk4", "dopri5"])
def test_a_diverged_point_adds_nothing_to_the_gradient(solver):
    gain = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    model = scalar(lambda t, y, a: gain * y * y)
    subject = problem(model, "always[1, 1] (y >= 0)", step=0.05, solver=solver)
    values = robustness(subject, column(2.0, 0.5))
    assert values.tolist() == pytest.approx([-math.inf, 1.0], abs=1e-5)
    values.clamp(min=-1).sum().backward()
    assert float(gain.grad) == pytest.approx(1.0, abs=1e-4)  # of 0.5 / (1 - 0.5 gain)
    assert robustness(subject, column(2.0)).tolist() == [-math.inf]


def test_points_may_be_a_list_or_given_by_name():
    expected = robustness(steered(), column(0.5, 1.0))
    assert torch.equal(robustness(steered(), [[0.5], [1.0]]), expected)
    assert torch.equal(robustness(steered(), {"a": [0.5, 1.0]}), expected)
    assert robustness(steered(), column()).shape == (0,)


@pytest.mark.parametrize(
    ("points", "message"),
    [([[1.0, 2.0]], r"shape \(n, 1\)"), ({"b": [1.0]}, '"b"'), ([[math.nan]], "finite")],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(InputError, match=message):
        robustness(steered(), points)


def test_only_a_system_is_differentiable():
    with pytest.raises(InputError, match=r"must be a gpverify\.System"):
        robustness(problem(lambda point: 1.0), column(1.0))
