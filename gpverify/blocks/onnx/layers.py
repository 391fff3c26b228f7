"""Layers of networks. Axis 0 of each tensor is the points, which ONNX does not see.

They are written with views, sums and matrix products, all of which the kernel takes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from gpverify.blocks.onnx.shapes import Ints, aligned, dim, flatten, shared


def matmul(a: Tensor, b: Tensor) -> Tensor:
    if b.shape[0] == 1 and b.ndim <= 3:
        return a @ b[0]
    if b.ndim == 2:
        return matmul(a, b[..., None])[..., 0]
    if a.ndim == 2:
        return matmul(a[:, None], b)[..., 0, :]
    return torch.matmul(*aligned(a, b))


def gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    *,
    opset: int,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
    broadcast: int = 0,
) -> Tensor:
    if opset < 7 and a.ndim > 3:  # MATLAB passed an image, unflattened
        a = flatten(a)
    product = matmul(a.mT if transA else a, b.mT if transB else b)
    product = product if alpha == 1 else alpha * product
    return product if c is None else torch.add(*aligned(product, c), alpha=beta)


def einsum(*operands: Tensor, equation: str) -> Tensor:
    terms, arrow, result = equation.replace(" ", "").partition("->")
    if not arrow:
        once = sorted(c for c in terms if c.isalpha() and terms.count(c) == 1)
        result = "..." * ("..." in terms) + "".join(once)
    points = next(letter for letter in "ZYXWVUTSRQPONMLK" if letter not in equation)
    each = ",".join(points + term for term in terms.split(","))
    return torch.einsum(f"{each}->{points}{result}", *operands)


def along_axis(function: Callable[[Tensor, int], Tensor]) -> Callable[..., Tensor]:
    """A softmax or its like. Before opset 13, it spanned `axis` and all later axes."""

    def operator(x: Tensor, *, opset: int, axis: int | None = None) -> Tensor:
        if opset >= 13:
            return function(x, dim(x, -1 if axis is None else axis))
        return function(flatten(x, axis=1 if axis is None else axis), -1).reshape(x.shape)

    return operator


def _by_channel(values: Tensor, x: Tensor) -> Tensor:
    return values.reshape(values.shape[0], 1, -1, *[1] * (x.ndim - 3))


def prelu(x: Tensor, slope: Tensor, *, opset: int) -> Tensor:
    slope = _by_channel(slope, x) if opset < 7 and slope.ndim == 2 else aligned(slope, x)[0]
    return torch.where(x > 0, x, slope * x)


def batch_norm(
    x: Tensor,
    *statistics: Tensor,
    epsilon: float = 1e-5,
    training_mode: int = 0,
    momentum: float = 0.9,
    spatial: int = 1,
    is_test: int = 1,
) -> Tensor:
    if training_mode:
        raise NotImplementedError("training mode (export the network in eval mode)")
    scale, bias, mean, variance = (_by_channel(values, x) for values in statistics)
    return (x - mean) * (scale / (variance + epsilon).sqrt()) + bias


def dropout(x: Tensor, *, ratio: float = 0.5, training_mode: bool = False, **_: Any) -> Tensor:
    if training_mode:
        raise NotImplementedError("training mode (export the network in eval mode)")
    return x


def rms_norm(
    x: Tensor, scale: Tensor, *, axis: int = -1, epsilon: float = 1e-5, stash_type: int = 1
) -> Tensor:
    power = x.square().mean(tuple(range(dim(x, axis), x.ndim)), True)
    return torch.mul(*aligned(x / (power + epsilon).sqrt(), scale))


def layer_norm(
    x: Tensor, scale: Tensor, bias: Tensor | None = None, *, axis: int = -1, **options: Any
) -> Tensor:
    centred = x - x.mean(tuple(range(dim(x, axis), x.ndim)), True)
    scaled = rms_norm(centred, scale, axis=axis, **options)
    return scaled if bias is None else torch.add(*aligned(scaled, bias))


def instance_norm(x: Tensor, scale: Tensor, bias: Tensor, *, epsilon: float = 1e-5) -> Tensor:
    return layer_norm(x, _by_channel(scale, x), _by_channel(bias, x), axis=2, epsilon=epsilon)


def _windows(
    x: Tensor,
    filling: float,
    kernel_shape: Ints,
    strides: Ints = (),
    dilations: Ints = (),
    pads: Ints = (),
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
) -> Tensor:
    """`(points, N, channels, *places, window)` from `x` `(points, N, channels, *sizes)`."""
    if ceil_mode:
        raise NotImplementedError("ceil_mode")
    rank = len(kernel_shape)
    for axis, size in enumerate(kernel_shape):
        stride, gap = (values[axis] if values else 1 for values in (strides, dilations))
        span, length = (size - 1) * gap + 1, x.shape[3 + axis]
        widths = list(pads[axis::rank])
        if auto_pad.startswith("SAME"):
            total = max(0, (math.ceil(length / stride) - 1) * stride + span - length)
            widths = sorted([total // 2, total - total // 2], reverse=auto_pad == "SAME_LOWER")
        if any(widths):
            x = functional.pad(x, [0, 0] * (rank - 1) + widths, value=filling)
        x = x.unfold(3 + axis, span, stride)[..., ::gap]
    return x.flatten(-rank)


def conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    group: int = 1,
    kernel_shape: Ints = (),
    **options: Any,
) -> Tensor:
    windows = _windows(x, 0.0, weight.shape[3:], **options).movedim(2, -2).flatten(-2)
    groups = zip(windows.chunk(group, -1), shared(weight).flatten(1).chunk(group), strict=True)
    result = torch.cat([part @ matrix.mT for part, matrix in groups], -1).movedim(-1, 2)
    return result if bias is None else result + _by_channel(bias, result)


def max_pool(x: Tensor, *, storage_order: int = 0, **options: Any) -> Tensor:
    return _windows(x, -math.inf, **options).amax(-1)


def average_pool(x: Tensor, *, count_include_pad: int = 0, **options: Any) -> Tensor:
    counts = _windows(x.new_ones(1, *x.shape[1:]), count_include_pad, **options).sum(-1)
    return _windows(x, 0.0, **options).sum(-1) / counts


def _rnn_cell(x: Tensor, state: Sequence[Tensor], r: Tensor, bias: Tensor) -> list[Tensor]:
    return [(x + state[0] @ r.mT + bias).tanh()]


def _gru_cell(
    x: Tensor, state: Sequence[Tensor], r: Tensor, bias: Tensor, linear_before_reset: int = 0
) -> list[Tensor]:
    (h,), cut = state, 2 * r.shape[1]
    keep, reset = (x[..., :cut] + h @ r[:cut].mT + bias[:cut]).sigmoid().chunk(2, -1)
    if linear_before_reset:
        recalled = reset * (h @ r[cut:].mT + bias[cut:])
    else:
        recalled = (reset * h) @ r[cut:].mT + bias[cut:]
    return [(1 - keep) * (x[..., cut:] + recalled).tanh() + keep * h]


def _lstm_cell(x: Tensor, state: Sequence[Tensor], r: Tensor, bias: Tensor) -> list[Tensor]:
    admit, emit, forget, new = (x + state[0] @ r.mT + bias).chunk(4, -1)
    cell = forget.sigmoid() * state[1] + admit.sigmoid() * new.tanh()
    return [emit.sigmoid() * cell.tanh(), cell]


def _recurrent(
    cell: Callable[..., list[Tensor]], states: int, usual: list[str]
) -> Callable[..., tuple[Tensor, ...]]:
    """A layer that runs `cell`, which has that many `states` and the `usual` activations."""

    def operator(
        x: Tensor,
        w: Tensor,
        r: Tensor,
        bias: Tensor | None = None,
        *initial: Tensor | None,
        sequence_lens: Ints = (),
        hidden_size: int = 0,
        direction: str = "forward",
        activations: Sequence[str] = usual,
        layout: int = 0,
        input_forget: int = 0,
        **options: Any,
    ) -> tuple[Tensor, ...]:
        unusual = {
            f'the direction "{direction}"': direction != "forward",
            f"the activations {activations}": [a.title() for a in activations] != usual,
            "layout = 1": layout,
            "input_forget": input_forget,
            "peepholes": any(part is not None for part in initial[states:]),
            "padded sequences": any(length != x.shape[1] for length in sequence_lens),
        }
        if any(unusual.values()):
            raise NotImplementedError(max(unusual, key=lambda name: bool(unusual[name])))
        w, r = shared(w)[0], shared(r)[0]
        b_w, b_r = (w.new_zeros(2 * w.shape[0]) if bias is None else shared(bias)[0]).chunk(2)
        zero = x.new_zeros(1, x.shape[2], r.shape[1])
        state = [zero if s is None else s[:, 0] for s in (*initial, None, None)[:states]]
        history = []
        for item in (x @ w.mT + b_w).unbind(1):
            state = cell(item, state, r, b_r, **options)
            history.append(state[0])
        return torch.stack(history, 1)[:, :, None], *(part[:, None] for part in state)

    return operator


rnn = _recurrent(_rnn_cell, 1, ["Tanh"])
gru = _recurrent(_gru_cell, 1, ["Sigmoid", "Tanh"])
lstm = _recurrent(_lstm_cell, 2, ["Sigmoid", "Tanh", "Tanh"])
