"""The torch monitor as a batched, differentiable function."""

import pickle

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from gpverify.stl import Bound, Specification
from tests.stl.helpers import noise, specify

MIXED = "G (abs(x) < p -> F[1, 6] y > 0) and G[0, 9] (x > -1 U[1, 7] O[1, 4] y * y > initial(x))"


def test_only_the_signals_and_samples_that_formulas_read_are_needed():
    specification = specify("G[0, 1] F[0.5, 2] (y > p)", step=0.1, samples=999, parameters=["p"])
    assert (specification.signals, specification.samples) == (("y",), 31)
    signals, parameters = noise(50, 3, "y"), {"p": torch.zeros(3)}
    short = specification.score({"y": signals["y"][:31]}, parameters)
    assert specification.score(signals, parameters).equal(short)
    assert specify("G[0, 1] F (y > 0)", samples=999).samples == 999


def test_a_signal_wins_over_a_parameter_of_the_same_name():
    specification = specify("x > p", parameters=["x", "p"])
    parameters = {"x": torch.tensor([9.0]), "p": torch.tensor([1.0])}
    assert specification.score({"x": torch.tensor([[3]])}, parameters).item() == 2


def test_a_row_depends_on_neither_its_batch_nor_its_chunk():
    specification = specify(MIXED, samples=2000, parameters=["p"])
    signals, p = noise(2000, 600), torch.linspace(0, 1, 600)
    signals["x"][700, 300] = torch.nan
    scores = specification.score(signals, {"p": p})
    assert scores[300].isnan().all()
    assert scores.isnan().any(1).sum() == 1
    for row in (0, 299, 599):
        alone = {name: values[:, row : row + 1] for name, values in signals.items()}
        assert specification.score(alone, {"p": p[row : row + 1]})[0].equal(scores[row])
    empty = {name: values[:, :0] for name, values in signals.items()}
    assert specification.score(empty, {"p": p[:0]}).shape == (0, len(specification.columns))


def test_large_reductions():
    signals = noise(1003, 200)
    assert specify("F x > 0", samples=1003).score(signals, {})[:, 0].equal(signals["x"].amax(0))


def test_gradients_match_finite_differences():
    specification = specify(f"{MIXED} and F[0, 3] x * p > 0", samples=24, parameters=["p"])
    inputs = [*noise(24, 2).values(), torch.tensor([0.5, 0.9], dtype=torch.float64)]

    def score(x, y, p):
        return specification.score({"x": x, "y": y}, {"p": p})

    assert torch.autograd.gradcheck(score, [v.requires_grad_() for v in inputs], fast_mode=True)
    for gradient in torch.autograd.grad(score(*inputs).sum(), inputs):
        assert gradient.any()


class Work(TorchDispatchMode):
    """Counts tensor operations, and the values that they write."""

    calls = values = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.calls += 1
        self.values += result.numel() if torch.is_tensor(result) and not function.is_view else 0
        return result


@pytest.mark.parametrize("inner", ["F{} x > 0", "x > 0 U{} y > 0", "x > 0 S{} y > 0"])
@pytest.mark.parametrize("window", ["[0, 10]", "[0, 1000]", "[500, 9000]", ""])
def test_work_is_linear_in_the_trace_whatever_the_window(inner, window):
    samples = 20_000
    specification, signals = (
        specify(f"G ({inner.format(window)})", samples=samples),
        noise(samples, 1),
    )
    with Work() as work:
        specification.score(signals, {})
    assert work.values < 40 * samples
    assert work.calls < 1000


def test_everything_stays_on_the_signals_device(rtamt):
    signals, parameters = noise(41, 3), {"p": torch.ones(3)}
    expected = specify(MIXED, parameters=["p"]).score(signals, parameters)
    with torch.device("meta"):
        specification = specify(MIXED, parameters=["p"])
        assert specification.score(signals, parameters).equal(expected)
        assert specification.score(signals, parameters, monitor="rtamt").allclose(expected)
        assert specification.cross_check(signals, parameters, seconds=600).traces == 3
        assert specification.bound_values("r", signals, parameters)[0].device.type == "cpu"


def test_float32_stays_float32_under_autocast_and_inference_mode():
    specification, signals = specify("G F[0, 3] x * y > 0"), noise(41, 3)
    with torch.autocast("cpu", torch.float16), torch.inference_mode():
        scores = specification.score({name: 1e4 * v.float() for name, v in signals.items()}, {})
    assert torch.equal(scores, scores.float().double())
    assert scores.double().allclose(1e8 * specification.score(signals, {}))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_gives_the_same_scores():
    specification, signals, p = specify(MIXED, parameters=["p"]), noise(41, 64), torch.ones(64)
    scores = specification.score({name: v.cuda() for name, v in signals.items()}, {"p": p.cuda()})
    assert scores.is_cuda
    assert scores.cpu().allclose(specification.score(signals, {"p": p}))


def test_a_specification_can_be_sent_to_a_worker():
    specification, signals = specify("G (x" + " + y" * 1500 + " > 0)"), noise(41, 2)
    copy = pickle.loads(pickle.dumps(specification))
    assert copy.score(signals, {}).equal(specification.score(signals, {}))


def test_bounds_for_plots():
    formulas = {
        "band": "always[5, 10] (abs(x) <= 0.05)",
        "nested": "not F[1, 2] (1 < x) and G[0, 4] F[1, 2] (x > y + 1)",
    }
    specification = Specification(formulas, signals="xy", step=0.5, samples=41)
    assert specification.bounds("band") == (Bound("abs(x)", 5, 10, True, 0.05, False, True),)
    assert specification.bounds("nested") == (
        Bound("x", 1, 2, True, 1, False, True),
        Bound("x - (y + 1)", 1, 6, False, 0, True),
    )
    signals = noise(41, 2)
    first, second = specification.bound_values("nested", signals, {})
    assert first.equal(signals["x"])
    assert second.equal(signals["x"] - (signals["y"] + 1))
