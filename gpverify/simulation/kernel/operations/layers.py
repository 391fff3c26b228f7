"""Layers of neural networks in eval mode, as torch's manual defines them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear


def softplus(x: Tensor, beta: float = 1.0, threshold: float = 20.0) -> Tensor:
    """A smooth ReLU."""
    return x.where(x * beta > threshold, (x * beta).clamp(max=threshold).exp().log1p() / beta)


def gelu(x: Tensor, approximate: str = "none") -> Tensor:
    """`x` times the normal distribution's function of `x`."""
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).tanh())
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).erf())


def softmax(x: Tensor, dim: int | None, dtype: Any = None, _stacklevel: int = 0) -> Tensor:
    """Shares that sum to 1 along `dim`."""
    if dim is None:
        raise NotImplementedError
    weights = (x - x.amax(dim, True)).exp()
    return weights / weights.sum(dim, True)


def log_softmax(x: Tensor, dim: int | None, dtype: Any = None, _stacklevel: int = 0) -> Tensor:
    """The logarithm of `softmax`."""
    if dim is None:
        raise NotImplementedError
    shifted = x - x.amax(dim, True)
    return shifted - shifted.exp().sum(dim, True).log()


def dropout(x: Tensor, p: float = 0.5, training: bool = True) -> Tensor:
    """Nothing, in eval mode."""
    if training and p:
        raise NotImplementedError
    return x


def by_channel(values: Tensor, x: Tensor) -> Tensor:
    """`values` `(channels,)`, shaped to meet `x` `(batch, channels, ...)`."""
    return values.reshape(-1, *[1] * (x.ndim - 2))


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def batch_norm(
    x: Tensor,
    mean: Tensor,
    variance: Tensor,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    """By the running statistics."""
    if training:
        raise NotImplementedError
    scale = _affine((variance + eps).rsqrt(), weight, None)
    return x * by_channel(scale, x) + by_channel(_affine(-mean, scale, bias), x)


def rms_norm(
    x: Tensor, shape: Sequence[int], weight: Tensor | None = None, eps: float | None = None
) -> Tensor:
    """Over the last axes, which have `shape`."""
    power = x.square().mean(tuple(range(-len(shape), 0)), True)
    return _affine(
        x * (power + (torch.finfo(x.dtype).eps if eps is None else eps)).rsqrt(), weight, None
    )


def layer_norm(
    x: Tensor,
    shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor:
    """Over the last axes, which have `shape`."""
    centred = x - x.mean(tuple(range(-len(shape), 0)), True)
    return _affine(rms_norm(centred, shape, None, eps), weight, bias)


def gates(
    x: Tensor, h: Tensor, w_x: Tensor, w_h: Tensor, b_x: Any = None, b_h: Any = None
) -> tuple[Tensor, Tensor]:
    """What a recurrent cell's gates get from its input, and from its hidden state."""
    return linear(x, w_x, b_x), linear(h, w_h, b_h)


def gru_cell(x: Tensor, h: Tensor, *weights: Any) -> Tensor:
    """The next hidden state."""
    (r_x, z_x, n_x), (r_h, z_h, n_h) = (part.chunk(3, -1) for part in gates(x, h, *weights))
    new = (n_x + (r_x + r_h).sigmoid() * n_h).tanh()
    return (h - new) * (z_x + z_h).sigmoid() + new


def lstm_cell(x: Tensor, state: Sequence[Tensor], *weights: Any) -> tuple[Tensor, Tensor]:
    """The next hidden state and cell state."""
    admit, forget, new, emit = torch.add(*gates(x, state[0], *weights)).chunk(4, -1)
    cell = forget.sigmoid() * state[1] + admit.sigmoid() * new.tanh()
    return emit.sigmoid() * cell.tanh(), cell


def gru(x: Tensor, h: Tensor, *settings: Any) -> tuple[Tensor, ...]:
    """`nn.GRU`: the outputs, and the last hidden states."""
    return _recurrent(lambda x, state, *w: (gru_cell(x, state[0], *w),), x, [h], *settings)


def lstm(x: Tensor, state: Sequence[Tensor], *settings: Any) -> tuple[Tensor, ...]:
    """`nn.LSTM`: the outputs, and the last hidden states and cell states."""
    return _recurrent(lstm_cell, x, state, *settings)


def _recurrent(
    cell: Callable[..., Sequence[Tensor]],
    x: Tensor,
    states: Sequence[Tensor],
    weights: Sequence[Tensor],
    biased: bool,
    depth: int,
    dropping: float,
    training: bool,
    bidirectional: bool,
    batch_first: bool,
) -> tuple[Tensor, ...]:
    count = 4 if biased else 2
    if bidirectional or (training and dropping) or len(weights) != count * depth:
        raise NotImplementedError
    sequence, last = list(x.unbind(int(batch_first))), []
    for layer in range(depth):
        state: Sequence[Tensor] = [part[layer] for part in states]
        for index, item in enumerate(sequence):
            state = cell(item, state, *weights[layer * count : (layer + 1) * count])
            sequence[index] = state[0]
        last.append(state)
    return torch.stack(sequence, int(batch_first)), *map(torch.stack, zip(*last, strict=True))
