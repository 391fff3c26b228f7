"""The ONNX operators that load, by name. Adding one is adding a line.

A function takes a node's tensors by position and its attributes by name. An input that it names
as keyword-only, such as `axes`, must be a constant and comes as numbers, just as the attribute of
an earlier opset does. It may also ask for `opset`, and for `results`, the number of outputs.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from gpverify.blocks.onnx import layers, shapes
from gpverify.blocks.onnx.shapes import Ints, aligned, dim

Operator = Callable[..., Tensor | tuple[Tensor, ...]]


def _elementwise(function: Callable[[Tensor, Tensor], Tensor]) -> Operator:
    def operator(*tensors: Tensor, broadcast: int = 0, axis: int | None = None) -> Tensor:
        if broadcast and axis is not None:  # before opset 7, where the second operand starts
            a, b = tensors
            tensors = a, b[(..., *[None] * (a.ndim - b.ndim + 1 - dim(a, axis)))]
        return functools.reduce(function, aligned(*tensors))

    return operator


def _reduction(function: Callable[[Tensor, list[int]], Tensor]) -> Operator:
    def operator(
        x: Tensor, *, axes: Ints = (), keepdims: int = 1, noop_with_empty_axes: int = 0
    ) -> Tensor:
        if not axes and (noop_with_empty_axes or x.ndim == 1):
            return function(x[..., None], [-1])
        dims = [dim(x, axis) for axis in axes or range(x.ndim - 1)]
        result = function(x, dims).to(x.dtype)
        return shapes.unsqueeze(result, axes=[d - 1 for d in dims]) if keepdims else result

    return operator


def _product(x: Tensor, dims: list[int]) -> Tensor:
    return x.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims)).prod(-1)


def _place_of(extreme: Callable[..., Tensor]) -> Operator:
    def operator(
        x: Tensor, *, axis: int = 0, keepdims: int = 1, select_last_index: int = 0
    ) -> Tensor:
        along = dim(x, axis)
        if select_last_index:
            return x.shape[along] - 1 - extreme(x.flip(along), along, bool(keepdims))
        return extreme(x, along, bool(keepdims))

    return operator


def _divide(a: Tensor, b: Tensor) -> Tensor:
    return a / b if a.is_floating_point() else a.div(b, rounding_mode="trunc")


def _clip(
    x: Tensor, min: Tensor | float | None = None, max: Tensor | float | None = None
) -> Tensor:
    for bound, limit in ((min, torch.clamp_min), (max, torch.clamp_max)):
        if bound is not None:
            x = limit(*aligned(x, bound)) if isinstance(bound, Tensor) else limit(x, bound)
    return x


def _softplus(x: Tensor) -> Tensor:
    # Beyond 40 it equals x in float64. torch's own threshold is 20, where it is 2e-9 off.
    return functional.softplus(x, threshold=40)


def _normalised(x: Tensor, *, axis: int = -1, p: int = 2) -> Tensor:
    return functional.normalize(x, p, dim(x, axis), torch.finfo(x.dtype).tiny)


_UNARY = (
    *("Abs", "Neg", "Sign", "Floor", "Ceil", "Round", "Reciprocal", "Sqrt", "Exp", "Log", "Erf"),
    *("Sin", "Cos", "Tan", "Asin", "Acos", "Atan", "Sinh", "Cosh", "Tanh"),
    *("Asinh", "Acosh", "Atanh", "Sigmoid", "Relu", "IsNaN"),
)
_BINARY: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    **{"Add": torch.add, "Sum": torch.add, "Sub": torch.sub, "Mul": torch.mul, "Div": _divide},
    **{"Max": torch.maximum, "Min": torch.minimum, "Pow": lambda a, b: a.pow(b).to(a.dtype)},
    **{"Less": torch.lt, "LessOrEqual": torch.le, "Greater": torch.gt, "GreaterOrEqual": torch.ge},
    **{"Equal": torch.eq, "And": torch.logical_and, "Or": torch.logical_or},
    "Xor": torch.logical_xor,
}
_REDUCTIONS: dict[str, Callable[[Tensor, list[int]], Tensor]] = {
    **{"Sum": torch.sum, "Mean": torch.mean, "Max": torch.amax, "Min": torch.amin},
    **{"Prod": _product, "LogSumExp": torch.logsumexp},
    "SumSquare": lambda x, dims: x.square().sum(dims),
    "L1": lambda x, dims: x.abs().sum(dims),
    "L2": lambda x, dims: torch.linalg.vector_norm(x, 2, dims),
}

OPERATORS: dict[str, Operator] = {
    **{name: getattr(torch, name.lower()) for name in _UNARY},
    **{name: _elementwise(function) for name, function in _BINARY.items()},
    **{f"Reduce{name}": _reduction(function) for name, function in _REDUCTIONS.items()},
    "Not": torch.logical_not,
    "Mean": lambda *tensors: functools.reduce(torch.add, aligned(*tensors)) / len(tensors),
    "Mod": lambda a, b, *, fmod=0: (torch.fmod if fmod else torch.remainder)(*aligned(a, b)),
    "Where": lambda condition, a, b: torch.where(*aligned(condition, a, b)),
    "Clip": _clip,
    "ArgMax": _place_of(torch.argmax),
    "ArgMin": _place_of(torch.argmin),
    "Cast": lambda x, *, to, saturate=1, round_mode="up": x.to(to),
    "CastLike": lambda x, like, *, saturate=1, round_mode="up": x.to(like.dtype),
    # Activations.
    "LeakyRelu": lambda x, *, alpha=0.01: functional.leaky_relu(x, alpha),
    "ThresholdedRelu": lambda x, *, alpha=1.0: functional.threshold(x, alpha, 0.0),
    "PRelu": layers.prelu,
    "Elu": lambda x, *, alpha=1.0: functional.elu(x, alpha),
    "Celu": lambda x, *, alpha=1.0: functional.celu(x, alpha),
    "Selu": lambda x, *, alpha=1.6732632423543772, gamma=1.0507009873554805: (
        gamma * functional.elu(x, alpha)
    ),
    "Gelu": lambda x, *, approximate="none": functional.gelu(x, approximate=approximate),
    "Softplus": _softplus,
    "Softsign": functional.softsign,
    "Mish": lambda x: x * _softplus(x).tanh(),
    "Swish": lambda x, *, alpha=1.0: x * (alpha * x).sigmoid(),
    "HardSigmoid": lambda x, *, alpha=0.2, beta=0.5: (alpha * x + beta).clamp(0, 1),
    "HardSwish": lambda x: functional.hardswish(x),
    "Softmax": layers.along_axis(torch.softmax),
    "LogSoftmax": layers.along_axis(torch.log_softmax),
    # Layers.
    "MatMul": layers.matmul,
    "Gemm": layers.gemm,
    "Einsum": layers.einsum,
    "Conv": layers.conv,
    "MaxPool": layers.max_pool,
    "AveragePool": layers.average_pool,
    "GlobalMaxPool": lambda x: x.amax(tuple(range(3, x.ndim)), True),
    "GlobalAveragePool": lambda x: x.mean(tuple(range(3, x.ndim)), True),
    "BatchNormalization": layers.batch_norm,
    "LayerNormalization": layers.layer_norm,
    "RMSNormalization": layers.rms_norm,
    "InstanceNormalization": layers.instance_norm,
    "LpNormalization": _normalised,
    "Dropout": layers.dropout,
    "RNN": layers.rnn,
    "GRU": layers.gru,
    "LSTM": layers.lstm,
    # Shapes.
    "Identity": lambda x: x,
    "Reshape": shapes.reshape,
    "Flatten": shapes.flatten,
    "Squeeze": shapes.squeeze,
    "Unsqueeze": shapes.unsqueeze,
    "Transpose": shapes.transpose,
    "Concat": shapes.concat,
    "Split": shapes.split,
    "Slice": shapes.slice_,
    "Expand": shapes.expand,
    "Tile": lambda x, *, repeats: x.repeat(1, *repeats),
    "Pad": shapes.pad,
    "Gather": shapes.gather,
    "GatherElements": shapes.gather_elements,
    "OneHot": shapes.one_hot,
    # These give constants, so they run once, on the CPU, as a file is loaded.
    "Shape": shapes.shape_of,
    "Size": lambda x: torch.tensor([math.prod(x.shape[1:])], device="cpu"),
    "Range": lambda a, b, c: torch.arange(
        a.item(), b.item(), c.item(), dtype=a.dtype, device="cpu"
    )[None],
    "ConstantOfShape": lambda *, input, value=None: (
        torch.zeros((), device="cpu") if value is None else value.reshape(())
    ).repeat(1, *input),
}
