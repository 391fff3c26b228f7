"""Whole files: as torch exports them, as they go wrong, and as a run folder watches them."""

import pickle
import runpy
import warnings

import onnx
import pytest
import torch
from torch import nn

from gpverify import InputError, Problem, load_onnx, load_problem, robustness, verify
from tests.blocks.graphs import points, runtime, write
from tests.docs.pages import ROOT, blocks
from tests.workflows.fixtures import quick_pictures  # noqa: F401


class ActorCritic(nn.Module):
    """A recurrent Gaussian policy, with the outputs of a reinforcement learner's."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Flatten(), nn.Linear(3, 8), nn.LayerNorm(8), nn.SiLU())
        self.memory, self.actor, self.critic = nn.GRU(8, 4), nn.Linear(4, 2), nn.Linear(4, 1)
        self.log_std = nn.Parameter(torch.zeros(2))

    def forward(self, seen, hidden):
        features, hidden = self.memory(self.body(seen.clamp(-1, 1))[None], hidden)
        mean = self.actor(features[0])
        spread = torch.ones_like(mean) * self.log_std.exp()
        action = mean.tanh().view(seen.shape[0], -1)
        return action, self.critic(features[0]) - spread.log().sum(1, True), hidden


def seeded(make):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return make().eval()


def export(module, example, path, **options):
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(module, example, path, verbose=False, **{"dynamo": False, **options})
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"opset_version": 9},
        {"opset_version": 17, "input_names": ["x", "h"], "dynamic_axes": {"x": [0], "h": [1]}},
        {"dynamo": True, "external_data": True},
    ],
    ids=["old", "free batch", "dynamo"],
)
def test_an_exported_policy_has_the_values_and_gradients_of_its_source(tmp_path, options):
    source, seen, hidden = seeded(ActorCritic), points(6, 3), points(6, 4)
    path = export(source, (seen[:1], hidden[None, :1]), tmp_path / "policy.onnx", **options)
    network = pickle.loads(pickle.dumps(load_onnx(path)))
    torch.testing.assert_close(list(network(seen, hidden)), runtime(path, seen, hidden))

    seen, hidden = seen.double().requires_grad_(), hidden.double()
    found, expected = network(seen, hidden)[0], source.double()(seen, hidden[None])[0]
    torch.testing.assert_close(found, expected)
    weight = next(w for w in network.parameters() if w.shape == (2, 4))
    ours = torch.autograd.grad(found.sum(), [seen, weight])
    theirs = torch.autograd.grad(expected.sum(), [seen, source.actor.weight])
    torch.testing.assert_close(ours, theirs, check_dtype=False)


def test_a_file_with_a_batch_of_three_built_in_takes_any_batch(tmp_path):
    source, x = seeded(lambda: nn.Linear(4, 2)), points(7, 4)
    network = load_onnx(export(source, (x[:3],), tmp_path / "three.onnx"))
    torch.testing.assert_close(network(x), source(x))


def test_opset_6_as_matlab_wrote_it(tmp_path):
    body = (
        "a = Sub<broadcast=1>(x, mean) b = Gemm<broadcast=1, transB=1>(a, w, c)"
        " y = Mul<broadcast=1, axis=0>(b, k)"
    )
    weights = {"mean": [[[[1.0, 2.0]]]], "w": [[1.0, 0], [3, 4]], "c": [0.5, 0], "k": [2.0]}
    network = load_onnx(write(tmp_path / "old.onnx", body, (1, 1, 1, 2), 6, **weights))
    assert network(torch.tensor([[1.0, 2], [2, 4]])).tolist() == [[1, 0], [3, 22]]


def test_all_unsupported_operators_are_named_at_once_unless_no_output_needs_them(tmp_path):
    body = "y = Tanh(x) n = RandomNormalLike(x) z = Hardmax(n)"
    path = write(tmp_path / "random.onnx", body, outputs="y z")
    with pytest.raises(InputError, match=r"random.onnx: .* Hardmax, RandomNormalLike: .*determin"):
        load_onnx(path)
    torch.testing.assert_close(load_onnx(path, outputs="y")(points(3, 4)), points(3, 4).tanh())
    with pytest.raises(InputError, match='unknown output "action"'):
        load_onnx(path, outputs="action")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('y = Pad<mode="reflect">(x, pads)', 'operator Pad .* the mode "reflect"'),
        ("s = Cast<to=7>(x) y = Reshape(x, s)", '"shape" that depends on the network'),
        ("y = Elu<beta=1.0>(x)", "operator Elu .*beta"),
        ("y = MatMul(x, x)", "MatMul .* fails"),
        ("y = com.mathworks.Tanh(x)", "operator com.mathworks.Tanh"),
    ],
)
def test_an_unsupported_form_is_refused_as_the_file_loads(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        load_onnx(write(tmp_path / "odd.onnx", body, pads=[0, 1, 0, 1]))


def test_a_missing_or_damaged_file_and_a_wrong_input_get_a_clear_message(tmp_path):
    path = write(tmp_path / "net.onnx", "y = MatMul(x, w)", w=(4, 30))
    with pytest.raises(InputError, match=r'"x" must have shape \(batch, 4\), not \(4, 3\)'):
        load_onnx(path)(points(4, 3))
    with pytest.raises(InputError, match=r"cannot read .*other.onnx"):
        load_onnx(tmp_path / "other.onnx")
    whole, model = path.read_bytes(), onnx.load(path)
    onnx.save(model, path, save_as_external_data=True, location="w.bin", size_threshold=0)
    for damage in (lambda file: file.write_bytes(b"1234"), lambda file: file.unlink()):
        damage(tmp_path / "w.bin")
        with pytest.raises(InputError, match="weights are in another file"):
            load_onnx(path)
    for content in (b"", whole[:200], b"version https://git-lfs"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a whole ONNX model"):
            load_onnx(path)


@pytest.mark.usefixtures("quick_pictures")
@pytest.mark.parametrize("from_file", [True, False])
def test_a_run_folder_notices_another_graph_and_other_weights(tmp_path, from_file):
    cart = next(block.text for block in blocks(ROOT / "docs/blocks.md") if block.file)
    (tmp_path / "cart.py").write_text(cart)
    (tmp_path / "cart.toml").write_text(
        '[model]\node = "cart.py:Cart"\nduration = 0.1\nstep = 0.1\n'
        '[parameters]\nstart = { low = 0, high = 1 }\n[requirements]\nmild = "u >= -0.5"'
    )

    def stated(activation, gain):
        body = f"a = MatMul(x, w) y = {activation}(a)"
        path = write(tmp_path / "policy.onnx", body, (1, 2), w=[[gain], [-1.0]])
        (tmp_path / "w.bin").unlink(missing_ok=True)
        model = onnx.load(path)
        onnx.save(model, path, save_as_external_data=True, location="w.bin", size_threshold=0)
        if from_file:
            return load_problem(tmp_path / "cart.toml")
        model = runpy.run_path(tmp_path / "cart.py")["Cart"]()
        return Problem(model, {"start": (0, 1)}, {"mild": "u >= -0.5"}, duration=0.1, step=0.1)

    assert robustness(stated("Identity", -2.0), [[0.5]]).item() == -0.5
    options = {"out": tmp_path / "run", "budget": 6, "initial": 6}
    for _ in range(2):
        assert verify(stated("Tanh", -1.0), **options).simulations == 6
    for change in (("Sin", -1.0), ("Tanh", -1.5)):
        with pytest.raises(InputError, match=r"policy|w\.bin"):
            verify(stated(*change), **options)
