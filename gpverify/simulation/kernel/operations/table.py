"""The torch operations that the kernel takes, by name. Adding one is adding a line.

A name serves the function, the method, the operator and the in-place form. Views need no entry.
`COMPOSED` defines an operation by other torch operations, and `DIRECT` by the graph's primitives.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch.nn import functional

from gpverify.simulation.kernel.operations import elementwise, indexing, layers, linalg, reductions
from gpverify.simulation.kernel.primitives import TRANSCENDENTAL
from gpverify.simulation.kernel.tracer import Rule, composed

_PRIMITIVE = (
    *("abs", "sqrt", "floor", "ceil", "trunc", "neg", "copysign"),
    *("lt", "le", "gt", "ge", "eq", "ne"),
    *(name for name in TRANSCENDENTAL if name not in ("pow", "fmod")),
)
_REARRANGING = (
    *("stack", "cat", "concat", "concatenate", "hstack", "vstack", "dstack", "column_stack"),
    *("reshape", "flatten", "ravel", "repeat", "tile", "repeat_interleave", "roll", "flip"),
    *("fliplr", "flipud", "rot90", "diag", "diag_embed", "tril", "triu"),
)
_CONVERTING = (
    *("to", "type", "type_as", "as_tensor", "asarray", "clone", "contiguous", "cpu", "cuda"),
    *("double", "float", "long", "int", "short", "bool"),
)

DIRECT: dict[str, Rule] = {
    **{name: elementwise.primitive(name) for name in _PRIMITIVE},
    **{name: elementwise.logical(name) for name in ("and", "or", "xor", "not")},
    **{f"logical_{name}": elementwise.primitive(name) for name in ("and", "or", "xor", "not")},
    **dict.fromkeys(_REARRANGING, indexing.rearrange),
    **dict.fromkeys(_CONVERTING, lambda c, x, *_, **__: c.tracer.cast(x, c.out.dtype)),
    **dict.fromkeys(("copy", "fill"), lambda c, _, x, *__: c.tracer.cast(x, c.out.dtype)),
    "zero": lambda c, x: c.ids(0),
    "add": elementwise.arithmetic("add"),
    "sub": elementwise.arithmetic("sub"),
    "mul": elementwise.arithmetic("mul"),
    "rsub": lambda c, a, b: DIRECT["sub"](c, b, a),
    "div": elementwise.divide,
    "floor_divide": lambda c, a, b: elementwise.divide(c, a, b, rounding_mode="floor"),
    "rfloordiv": lambda c, a, b: elementwise.divide(c, b, a, rounding_mode="floor"),
    "reciprocal": lambda c, x: c.apply("div", 1, x),
    "fmod": elementwise.fmod,
    "remainder": elementwise.remainder,
    "rmod": lambda c, a, b: elementwise.remainder(c, b, a),
    "pow": elementwise.power,
    "rpow": lambda c, a, b: elementwise.power(c, b, a),
    "round": elementwise.rounded,
    "maximum": elementwise.primitive("max"),
    "minimum": elementwise.primitive("min"),
    "clamp": elementwise.clamp,
    "where": lambda c, condition, input, other: c.apply("where", condition, input, other),
    "where_method": lambda c, x, condition, other: c.apply("where", condition, x, other),
    "masked_fill": lambda c, x, mask, value: c.apply("where", mask, value, x),
    "sum": reductions.folding("add"),
    "prod": reductions.folding("mul"),
    "amax": reductions.folding("max"),
    "amin": reductions.folding("min"),
    "all": reductions.folding("and"),
    "any": reductions.folding("or"),
    "cumsum": reductions.scanning("add"),
    "cumprod": reductions.scanning("mul"),
    "getitem": indexing.get,
    "setitem": indexing.put,
    "gather": indexing.gather,
    "scatter": indexing.scatter,
    "one_hot": indexing.one_hot,
    "pad": indexing.pad,
    "matmul": linalg.matmul,
    "linalg_solve": linalg.solve,
    "linalg_inv": linalg.inverse,
    "linalg_solve_ex": lambda c, a, b: (linalg.solve(c, a, b), 0),
    "linalg_inv_ex": lambda c, a: (linalg.inverse(c, a), 0),
    "linalg_cholesky": linalg.cholesky,
}

COMPOSED: dict[str, Callable[..., Any]] = {
    # Elementwise mathematics.
    "rdiv": lambda a, b: a.reciprocal() * b,
    "square": lambda x: x * x,
    "rsqrt": lambda x: x.sqrt().reciprocal(),
    "tan": lambda x: x.sin() / x.cos(),
    "atan": lambda x: torch.atan2(x, x.new_ones(())),
    "sinc": lambda x: torch.where(x == 0, 1.0, (math.pi * x).sin() / (math.pi * x)),
    "exp2": lambda x: 2.0**x,
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "logit": lambda x: (x / (1 - x)).log(),
    "logaddexp": lambda a, b: torch.stack(torch.broadcast_tensors(a, b)).logsumexp(0),
    "ndtr": lambda x: 0.5 * (1 + (x * math.sqrt(0.5)).erf()),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "frac": lambda x: x - x.trunc(),
    "sign": lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    "signbit": lambda x: torch.ones_like(x).copysign(x) < 0,
    "heaviside": lambda x, values: torch.where(x == 0, values, (x > 0).to(x.dtype)),
    "lerp": lambda a, end, weight: a + weight * (end - a),
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    "clamp_min": lambda x, min: x.clamp(min=min),
    "clamp_max": lambda x, max: x.clamp(max=max),
    "fmax": lambda a, b: torch.where((a > b) | b.isnan(), a, b),
    "fmin": lambda a, b: torch.where((a < b) | b.isnan(), a, b),
    "isnan": lambda x: x != x,
    "isinf": lambda x: x.abs() == math.inf,
    "isfinite": lambda x: x.abs() < math.inf,
    "isclose": elementwise.isclose,
    "nan_to_num": elementwise.nan_to_num,
    # Activations and layers.
    "relu": lambda x: x.clamp(min=0),
    "relu6": lambda x: x.clamp(0, 6),
    "hardtanh": lambda x, min_val=-1.0, max_val=1.0: x.clamp(min_val, max_val),
    "leaky_relu": lambda x, negative_slope=0.01: x.where(x > 0, x * negative_slope),
    "prelu": lambda x, weight: x.where(x > 0, x * layers.by_channel(weight, x)),
    "threshold": lambda x, threshold, value: x.masked_fill(x <= threshold, value),
    "sigmoid": lambda x: (1 + (-x).exp()).reciprocal(),
    "log_sigmoid": lambda x: x.clamp(max=0) - (-x.abs()).exp().log1p(),
    "silu": lambda x: x / (1 + (-x).exp()),
    "mish": lambda x: x * functional.softplus(x).tanh(),
    "elu": lambda x, alpha=1.0: x.where(x > 0, alpha * x.expm1()),
    "celu": lambda x, alpha=1.0: x.where(x > 0, alpha * (x / alpha).expm1()),
    "selu": lambda x: 1.0507009873554805 * functional.elu(x, 1.6732632423543772),
    "softsign": lambda x: x / (1 + x.abs()),
    "tanhshrink": lambda x: x - x.tanh(),
    "softshrink": lambda x, lambd=0.5: x - x.clamp(-lambd, lambd),
    "hardshrink": lambda x, lambd=0.5: x.masked_fill(x.abs() <= lambd, 0),
    "hardsigmoid": lambda x: (x + 3).clamp(0, 6) / 6,
    "hardswish": lambda x: x * (x + 3).clamp(0, 6) / 6,
    "glu": lambda x, dim=-1: x.chunk(2, dim)[0] * x.chunk(2, dim)[1].sigmoid(),
    "softplus": layers.softplus,
    "gelu": layers.gelu,
    "softmax": layers.softmax,
    "log_softmax": layers.log_softmax,
    "linear": lambda x, weight, bias=None: (
        x @ weight.t() if bias is None else x @ weight.t() + bias
    ),
    "dropout": layers.dropout,
    "normalize": lambda x, p=2.0, dim=1, eps=1e-12: x / x.norm(p, dim, True).clamp(min=eps),
    "batch_norm": layers.batch_norm,
    "layer_norm": layers.layer_norm,
    "rms_norm": layers.rms_norm,
    "gru_cell": layers.gru_cell,
    "lstm_cell": layers.lstm_cell,
    "rnn_tanh_cell": lambda *args: torch.add(*layers.gates(*args)).tanh(),
    "rnn_relu_cell": lambda *args: torch.add(*layers.gates(*args)).relu(),
    "gru": layers.gru,
    "lstm": layers.lstm,
    # Reductions.
    "mean": reductions.mean,
    "var": reductions.variance,
    "std": lambda *args, **options: reductions.variance(*args, **options).sqrt(),
    "max": lambda *args, **options: reductions.extreme(True, *args, **options),
    "min": lambda *args, **options: reductions.extreme(False, *args, **options),
    "argmax": lambda x, dim, keepdim=False: x.max(dim, keepdim)[1],
    "argmin": lambda x, dim, keepdim=False: x.min(dim, keepdim)[1],
    "count_nonzero": lambda x, dim: (x != 0).sum(dim),
    "logsumexp": reductions.logsumexp,
    "norm": lambda x, p="fro", *args, **options: reductions.norm(x, p, *args, **options),
    "linalg_vector_norm": reductions.norm,
    "linalg_norm": reductions.vector_or_frobenius_norm,
    "diff": reductions.difference,
    "median": reductions.median,
    "sort": reductions.sort,
    "argsort": lambda *args, **options: reductions.sort(*args, **options)[1],
    # Tables.
    "index_select": indexing.index_select,
    "take": lambda x, index: x.flatten()[index],
    "take_along_dim": indexing.take_along_dim,
    "embedding": indexing.embedding,
    "searchsorted": indexing.searchsorted,
    "bucketize": lambda x, boundaries, **options: torch.searchsorted(boundaries, x, **options),
    # Linear algebra.
    "addmm": lambda x, a, b, beta=1, alpha=1: alpha * (a @ b) + (beta * x if beta else 0),
    "outer": lambda a, b: a[:, None] * b,
    "linalg_vecdot": lambda a, b, dim=-1: (a * b).sum(dim),
    "cdist": lambda a, b, p=2.0, **_: (a[..., None, :] - b[..., None, :, :]).norm(p, -1),
    "einsum": linalg.einsum,
    "linalg_cross": linalg.cross,
    "cross": lambda a, b, dim=None: linalg.cross(a, b, a.shape.index(3) if dim is None else dim),
    "linalg_det": linalg.determinant,
    "linalg_solve_triangular": linalg.solve_triangular,
    "cholesky_solve": linalg.cholesky_solve,
}

ALIASES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{f"bitwise_{name}": name for name in ("and", "or", "xor", "not")},
    **{"invert": "not", "rand": "and", "ror": "or", "rxor": "xor"},
    **{"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge", "not_equal": "ne"},
    **{"subtract": "sub", "multiply": "mul", "divide": "div", "true_divide": "div"},
    **{"floordiv": "floor_divide", "negative": "neg", "absolute": "abs", "fix": "trunc"},
    **{"clip": "clamp", "sgn": "sign", "expit": "sigmoid", "float_power": "pow"},
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "linalg_matmul"), "matmul"),
    **{"baddbmm": "addmm", "addmv": "addmm", "inverse": "linalg_inv", "det": "linalg_det"},
}

RULES = DIRECT | {name: composed(function) for name, function in COMPOSED.items()}
RULES |= {alias: RULES[name] for alias, name in ALIASES.items()}
