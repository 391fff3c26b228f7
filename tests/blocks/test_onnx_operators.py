"""Every operator against onnxruntime, on a batch, and in the kernel."""

import pytest
import torch
from torch import nn

from gpverify import System, load_onnx
from gpverify.blocks.onnx.operators import OPERATORS
from tests.blocks.graphs import points, runtime, write
from tests.simulation.systems import problem, simulator, spaced

UNARY = """Abs Neg Sign Floor Ceil Round Reciprocal Exp Erf Sin Cos Tan Atan Sinh Cosh Tanh Asinh
    Sigmoid Relu LeakyRelu ThresholdedRelu Elu Celu Selu Gelu Softplus Softsign Mish HardSigmoid
    HardSwish Softmax LogSoftmax LpNormalization Identity Dropout"""
BOUNDED = "Sqrt Log Asin Acos Atanh"
BINARY = "Add Sub Mul Div Max Min Sum Mean PRelu Mod<fmod=1>"
COMPARISONS = "Less LessOrEqual Greater GreaterOrEqual Equal"
REDUCTIONS = "Sum Mean Max Min Prod LogSumExp SumSquare L1 L2"


def side_by_side(calls, before=""):
    names = [f"v{index}" for index in range(len(calls))]
    lines = " ".join(f"{name} = {call}" for name, call in zip(names, calls, strict=True))
    return f"{before} {lines} y = Concat<axis=-1>({', '.join(names)})"


def case(body, shape=(1, 4), opset=17, **weights):
    return body, shape, opset, weights


CASES = {
    "unary": case(side_by_side([f"{name}(x)" for name in UNARY.split()]), opset=20),
    "swish": case("y = Swish<alpha=1.5>(x)", opset=24),
    "bounded": case(
        side_by_side(
            [*(f"{name}(s)" for name in BOUNDED.split()), "Acosh(r)", "Pow(s, w)", "Pow(x, two)"],
            "s = Sigmoid(x) r = Reciprocal(s)",
        ),
        w=(4,),
        two=2,
    ),
    "binary": case(side_by_side([f"{name}(x, w)" for name in BINARY.split()]), (1, 2, 2), w=(2, 1)),
    "logic": case(
        " ".join(f"c{i} = {name}(x, w)" for i, name in enumerate(COMPARISONS.split()))
        + " n = IsNaN(x) a = Or(c0, n) b = And(a, c1) c = Xor(b, c4) d = Not(c2) e = And(d, c3)"
        " f = Where(c, x, w) g = Cast<to=1>(e) h = CastLike(c, x) y = Sum(f, g, h)",
        w=(4,),
    ),
    "reductions": case(
        side_by_side([f"Reduce{name}(x, axes)" for name in REDUCTIONS.split()]),
        (1, 2, 3),
        18,
        axes=[1],
    ),
    "old reductions": case(
        "a = ReduceSum<axes=[-1], keepdims=0>(x) b = ReduceMax(x) y = Add(a, b)", (1, 2, 3), 11
    ),
    "clip": case('a = Clip(x, low) y = Clip(a, "", high)', low=-0.5, high=0.7),
    "old clip and softmax": case("a = Clip<min=-0.5, max=0.7>(x) y = Softmax(a)", (1, 2, 3), 9),
    "actions from a table": case(
        "i = ArgMax<axis=1, keepdims=0>(x) j = ArgMin<axis=-1, select_last_index=1>(x)"
        " a = Gather(table, i) b = GatherElements<axis=1>(x, j) c = OneHot(i, depth, values)"
        " d = Gather<axis=1>(x, i) y = Concat<axis=1>(a, b, c, d)",
        table=(4, 2),
        depth=4,
        values=[-1.0, 2.0],
    ),
    "products": case(
        "a = Gemm<transB=1, alpha=0.5, beta=2.0>(x, w, c) t = Transpose(a) b = MatMul(t, a)"
        ' d = MatMul(m, b) e = Einsum<equation="ij,kj">(d, m) f = MatMul(e, v) g = MatMul(v, e)'
        " y = Add(g, f)",
        w=(3, 4),
        c=(3,),
        m=(2, 3),
        v=(2,),
    ),
    "a batch of 1 in the shapes": case(
        "a = Reshape(x, fixed) b = Transpose<perm=[1, 0, 2]>(a) c = Squeeze(b) d = MatMul(c, w)"
        " y = Flatten<axis=0>(d)",
        (1, 1, 4),
        fixed=[1, 2, -1],
        w=(2, 3),
    ),
    "computed shapes": case(
        "s = Shape(x) zero = Constant<value_int=0>() n = Gather(s, zero) m = Unsqueeze(n, first)"
        " k = Div(six, two) t = Concat<axis=0>(m, k, two) a = Reshape(x, t)"
        " o = ConstantOfShape<value=float[1] {2}>(t) size = Size(x) r = Range(n, size, step)"
        " f = Cast<to=1>(r) y = Sum(a, o, f)",
        ("batch", 6),
        first=[0],
        six=[7],
        two=[2],
        step=3,
    ),
    "pieces": case(
        "a, b = Split<axis=1>(x, sizes) c = Slice(b, start, end, axis, back) d = Tile(c, twice)"
        " e = Expand(a, wide) f = Pad(d, pads, fill) y = Concat<axis=1>(e, f)",
        (1, 6),
        sizes=[1, 5],
        start=[-1],
        end=[-99],
        axis=[1],
        back=[-2],
        twice=[1, 2],
        wide=[3],
        pads=[0, 1, 0, 2],
        fill=0.5,
    ),
    "old pieces": case(
        "a, b = Split<axis=1>(x) c = Slice<starts=[1], ends=[99], axes=[1]>(b)"
        " d = Concat<axis=1>(c, a) e = Unsqueeze<axes=[0, 3]>(d) y = Squeeze<axes=[1]>(e)",
        opset=9,
    ),
    "a branch on a shape": case(
        "s = Shape<start=-1>(x) c = Equal(s, one) y = If(c) <"
        "then_branch = a () => (float[] p) { p = Neg(x) },"
        "else_branch = b () => (float[] q) { q = Exp(x) }>",
        one=[1],
    ),
    "dense layers as convolutions": case(
        "a = Conv(x, w, b) r = Relu(a) c = Conv(r, v) y = Flatten(c)",
        (1, 1, 1, 4),
        8,
        w=(20, 1, 1, 4),
        b=(20,),
        v=(2, 20, 1, 1),
    ),
    "convolution": case(
        "a = Conv<group=2, strides=[2, 1], dilations=[1, 2], pads=[1, 0, 0, 1]>(x, w)"
        ' y = Conv<auto_pad="SAME_LOWER">(a, v)',
        (1, 2, 4, 3),
        w=(2, 1, 2, 2),
        v=(1, 2, 2, 2),
    ),
    "pools": case(
        side_by_side(
            [
                'MaxPool<kernel_shape=[2], auto_pad="SAME_UPPER">(x)',
                "AveragePool<kernel_shape=[3], strides=[2], pads=[1, 1]>(x)",
                "AveragePool<kernel_shape=[3], pads=[1, 0], count_include_pad=1>(x)",
                *("GlobalMaxPool(x)", "GlobalAveragePool(x)"),
            ]
        ),
        (1, 2, 4),
    ),
    "normalisation": case(
        side_by_side(
            [
                *("BatchNormalization(x, a, b, b, var)", "InstanceNormalization(x, a, b)"),
                *("LayerNormalization(x, w, w)", "RMSNormalization(x, w)"),
            ]
        ),
        (1, 2, 3),
        23,
        a=(2,),
        b=(2,),
        var=[0.5, 2.0],
        w=(3,),
    ),
    **{
        f"{name} {options}": case(
            f's, h = {name}<hidden_size=2{options}>(x, w, r, b, "", start) y = Add(s, h)',
            (2, 1, 3),
            w=(1, 2 * gates, 3),
            r=(1, 2 * gates, 2),
            b=(1, 4 * gates),
            start=(1, 1, 2),
        )
        for name, gates, options in [
            *(("RNN", 1, ""), ("LSTM", 4, "")),
            *(("GRU", 3, ""), ("GRU", 3, ", linear_before_reset=1")),
        ]
    },
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("operators")
    return {
        name: write(folder / f"{name}.onnx", body, shape, opset, **weights)
        for name, (body, shape, opset, weights) in CASES.items()
    }


def size_of(network):
    return torch.Size(network.inputs[0].shape).numel()


def test_every_operator_has_a_case():
    text = " ".join(body for body, *_ in CASES.values()).replace("<", "(")
    assert [name for name in OPERATORS if f" {name}(" not in text] == []


@pytest.mark.parametrize("name", CASES)
def test_a_batch_agrees_with_onnxruntime_in_either_precision_and_on_any_device(files, name):
    with torch.device("meta"):  # where a tensor that ignores its input's device fails
        network = load_onnx(files[name])
    x = points(5, size_of(network))
    (expected,) = runtime(files[name], x)
    for dtype in (torch.float32, torch.float64):
        torch.testing.assert_close(network(x.to(dtype)), expected.to(dtype), atol=2e-5, rtol=2e-5)
    torch.testing.assert_close(network(x[:1]), expected[:1], atol=2e-5, rtol=2e-5)
    assert network(x.to("meta")).shape == expected.shape


class Everything(System):
    def __init__(self, files):
        self.networks = nn.ModuleList(map(load_onnx, files.values()))
        self.mixing = points(2, 24)

    def initial(self, p):
        return {"y": p["a"]}

    def derivative(self, t, x, p):
        return {"y": -x["y"]}

    def outputs(self, t, x, p):
        seen = x["y"][:, None] * self.mixing[0] + self.mixing[1]
        return {f"n{i}": net(seen[:, : size_of(net)]) for i, net in enumerate(self.networks)}


def test_the_kernel_takes_every_operator(files):
    subject = problem(Everything(files), duration=0.2)
    kernel = simulator(subject, fused=True)  # a step down would warn, and so fail
    found, expected = kernel.traces(spaced(3)), simulator(subject).traces(spaced(3))
    for ours, eager in zip(found, expected, strict=True):
        torch.testing.assert_close(ours.signals, eager.signals, atol=1e-10, rtol=1e-10)
