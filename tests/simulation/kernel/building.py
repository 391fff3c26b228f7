"""Kernels without the check that precedes their use, and one model with every operation."""

import math

import torch
from torch import nn
from torch.nn import functional as F  # noqa: F401  (for `eval`)

from gpverify import Problem, System
from gpverify.numerics import plain_torch
from gpverify.simulation.kernel.cpu import CpuExecutable
from gpverify.simulation.kernel.job import Kernel
from gpverify.simulation.kernel.program import generate
from gpverify.simulation.ode.integrator import Integrator
from tests.simulation.systems import CPU

TARGETS = ["simd", "thread"]
SPECIAL = [0.0, 1.0, -1.0, 0.5, -2.5, 3.0, math.inf, -math.inf, math.nan]


def integrator_of(problem, dtype=torch.float64, device=CPU):
    with plain_torch(CPU):
        return Integrator(problem, dtype, device)


def program_of(integrator):
    with plain_torch(CPU):
        return generate(integrator)


def kernel_of(integrator, target="simd"):
    program = program_of(integrator)
    return Kernel(integrator, program, CpuExecutable(program, target))


def simulate(integrator, points, loop=None):
    """Every signal by name, and which points stayed finite."""
    with plain_torch(CPU):
        names = list(integrator.adapter.signals)
        return integrator.simulate(points, integrator.horizon, names, loop)


class Functions(System):
    """Its outputs are `functions` of the parameters a and b."""

    def __init__(self, functions):
        self.functions = functions

    def initial(self, p):
        return {"y": 0.0}

    def derivative(self, t, x, p):
        return {"y": 0.0}

    def outputs(self, t, x, p):
        return {name: f(self, p["a"], p["b"]) for name, f in self.functions.items()}


def of_functions(model, dtype=torch.float64):
    box = {"a": (0.1, 0.9), "b": (0.1, 0.9)}
    return integrator_of(Problem(model, box, {"r": "y <= 1"}, duration=1, step=1), dtype)


def vector(a, b):
    return torch.stack([a, b, a * b - 1], -1)


def matrix(a, b):
    """Well conditioned, and in need of pivoting."""
    a, b = a.nan_to_num(0, 0, 0).tanh(), b.nan_to_num(0, 0, 0).tanh()
    return torch.stack([0 * a, 4 + b, a, 5 + a, b, a * b, b, -a, 6 + b], -1).unflatten(1, (3, 3))


def positive(a, b):
    return matrix(a, b) @ matrix(a, b).mT


def index(a, size=3):
    return (3 * a).long().clamp(0, size - 1)


def rows(a):
    return torch.arange(len(a))


def written(a, b):
    out = torch.empty(len(a), 4, dtype=a.dtype)
    out[:, ::2], out[:, 1::2] = 0, b[:, None]
    view = out[:, 1:]
    view[:, 0] = a
    out[:, 2] += b
    view.mul_(2)
    out[:, 3].copy_(a).clamp_(min=0)
    out[a > 1] = 7.0
    out[b < 0, 1:3] = 8.0
    out[rows(a), index(b)] = -a
    out[:, :1].fill_(2).add_(b[:, None], alpha=3)
    return torch.cat([out, out.clone().zero_()], 1)


def each(form, names):
    return [form.format(name) for name in names.split()]


ELEMENTWISE = [
    *each(
        "torch.{}(a)",
        """abs sqrt floor ceil trunc neg exp expm1 log log1p sin cos tan asin acos atan sinh cosh
        tanh asinh acosh atanh erf erfc reciprocal round square rsqrt sinc exp2 log2 log10
        logit deg2rad rad2deg frac sign isnan isinf isfinite nan_to_num signbit sigmoid
        special.ndtr logical_not""",
    ),
    *each(
        "torch.{}(a, b)",
        """copysign lt le gt ge eq ne atan2 hypot fmod remainder pow maximum minimum max min fmax
        fmin logaddexp heaviside isclose logical_and logical_or logical_xor floor_divide
        clamp_min clamp_max""",
    ),
    *each(
        "F.{}(a)",
        """relu relu6 hardtanh leaky_relu logsigmoid silu mish elu celu selu softsign tanhshrink
        softshrink hardshrink hardsigmoid hardswish softplus""",
    ),
    *(
        "a + b",
        "2 - a",
        "a - b",
        "a * b",
        "a / b",
        "2 / a",
        "2 // a",
        "2 % a",
        "a // 0.1",
        "2 ** a",
    ),
    *("a ** 3", "a ** -2", "a.abs() ** 1.3", "a ** 0", "a.round(decimals=1)", "a.clamp(-1, 2)"),
    *("a.clamp(-b, b)", "a.div(b, rounding_mode='trunc')", "torch.where(a > b, a, 2.0)"),
    *("a.where(a < b, b)", "a.masked_fill(b > 0, 3)", "(a > 0) & ~(b > 0) | (a < b) ^ (a > 1)"),
    *(
        "0.1 * (a > 0)",
        "a.float() * 0.3",
        "a.bool()",
        "torch.full_like(a, 0).copy_(b)",
        "(a > 0) + (b > 0)",
        "index(a) // 2 - 3 % (index(b) + 1)",
    ),
    *(
        "torch.addcmul(a, a, b, value=2)",
        "torch.addcdiv(a, a, b)",
        "torch.lerp(a.tanh(), b.tanh(), 0.3)",
    ),
    *("F.threshold(a, 0.5, 2.0)", "F.gelu(a.tanh() * 7)", "F.gelu(a.tanh(), approximate='tanh')"),
]

SHAPED = [
    *each(
        "vector(a, b).{}(1)",
        """sum prod amax amin mean all any cumsum cumprod argmax argmin count_nonzero logsumexp
        softmax log_softmax var std flip""",
    ),
    *("vector(a, b).max(1).values", "vector(a, b).min(-1, keepdim=True)[1]", "vector(a, b).diff()"),
    *(
        "vector(a, b).norm(dim=1)",
        "vector(a, b).norm(1, 1)",
        "torch.linalg.norm(matrix(a, b), dim=(1, 2))",
    ),
    *("torch.linalg.vector_norm(vector(a, b), torch.inf, 1)", "F.normalize(vector(a, b))"),
    *("vector(a, b).sort().values", "vector(a, b).argsort(dim=1, descending=True, stable=True)"),
    *("vector(a, b).roll(1, 1)", "vector(a, b).repeat(1, 2)", "vector(a, b).diag_embed()"),
    *(
        "matrix(a, b).tril()",
        "matrix(a, b).mT.flatten(1)",
        "F.pad(vector(a, b), (1, 2), value=4.0)",
    ),
    *("vector(a, b)[:, [2, 0]]", "vector(a, b)[rows(a), index(a)]", "written(a, b)"),
    *("matrix(a, b)[rows(a), :, index(b) - 3]", "vector(a, b).gather(1, index(b)[:, None])"),
    *("vector(a, b).scatter(1, index(b)[:, None], 9.0)", "F.one_hot(index(a), 3)"),
    *("vector(a, b).take_along_dim(index(b)[:, None], 1)", "s.table[index(a), index(b)]"),
    *("s.table[..., index(a)].T", "s.table.index_select(0, index(a))", "s.table.take(index(a))"),
    *("F.embedding(index(a), s.table)", "torch.bucketize(a, s.knots[::8].contiguous())"),
    *("torch.searchsorted(s.knots, a)", "torch.searchsorted(s.knots, b, right=True)"),
    *("vector(a, b) @ s.table", "(s.table @ vector(a, b).T).T", "vector(a, b) @ s.table[0]"),
    *("torch.bmm(matrix(a, b), matrix(b, a))", "torch.addmm(s.table[0], vector(a, b), s.table)"),
    *("torch.einsum('bij,bj->bi', matrix(a, b), vector(a, b))", "torch.outer(a, s.table[0])"),
    *(
        "torch.einsum('ij,...j->...i', s.table, vector(a, b))",
        "torch.linalg.vecdot(vector(a, b), vector(b, a))",
    ),
    *(
        "torch.linalg.cross(vector(a, b), vector(b, a))",
        "torch.cross(vector(a, b), vector(b, a), dim=1)",
    ),
    *("torch.linalg.solve(matrix(a, b), matrix(b, a)[:, 0])", "torch.linalg.inv(matrix(a, b))"),
    *(
        "torch.linalg.det(matrix(a, b))",
        "torch.linalg.solve_triangular(positive(a, b), matrix(a, b), upper=False)",
    ),
    "torch.cholesky_solve(matrix(b, a), torch.linalg.cholesky(positive(a, b)))",
    *("vector(a, b).median(1).values", "torch.cdist(matrix(a, b), s.table)", "torch.sin(input=a)"),
    *("torch.linalg.solve_ex(s.table, matrix(a, b))[0]", "torch.linalg.inv_ex(positive(a, b))[0]"),
    "F.dropout(vector(a, b), 0.5, False, True)",
]

LAYERS = [
    *(
        "s.deep(vector(a, b).tanh())",
        "s.gru(vector(a, b).tanh())",
        "s.lstm(vector(a, b).tanh())[1]",
    ),
    *(
        "s.rnn(vector(a, b).tanh())",
        "s.relu_rnn(vector(a, b).tanh())",
        "s.wide(vector(a, b)).amax(1)",
    ),
    *(
        "s.grus(matrix(a, b))[0]",
        "s.lstms(matrix(a, b))[1][1][-1]",
        "(s.wide.weight @ matrix(a, b)).sum(1)",
    ),
    "torch.cat([s.wide(vector(a, b))[:, 1:], a[:, None]], 1).relu()[rows(a), index(b)]",
]


def with_operations(texts, dtype=torch.float64):
    """An integrator whose output `f3` is the value of `texts[3]`."""
    model = Functions({f"f{i}": eval(f"lambda s, a, b: {text}") for i, text in enumerate(texts)})
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model.table, model.knots = torch.randn(3, 3), torch.linspace(-3, 3, 25)
        norm = nn.BatchNorm1d(32)
        norm(torch.randn(8, 32))
        model.deep = nn.Sequential(
            *(nn.Linear(3, 32), norm, nn.PReLU(32), nn.Linear(32, 54, bias=False)),
            *(nn.LayerNorm(54), nn.GLU(), nn.RMSNorm(27), nn.Softmax(1), nn.Linear(27, 2)),
        )
        model.wide, model.gru, model.lstm = nn.Linear(3, 30), nn.GRUCell(3, 24), nn.LSTMCell(3, 2)
        model.rnn, model.relu_rnn = nn.RNNCell(3, 2), nn.RNNCell(3, 2, nonlinearity="relu")
        model.grus, model.lstms = nn.GRU(3, 1, 2, batch_first=True), nn.LSTM(3, 1, batch_first=True)
    return of_functions(model, dtype)


def pairs():
    """Every pair of special numbers, and some ordinary ones."""
    special = torch.tensor(SPECIAL, dtype=torch.float64)
    ordinary = torch.randn(47, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return torch.cat([torch.cartesian_prod(special, special), 2 * ordinary])


def assert_like_torch(integrator, loop, texts, points=None, rtol=1e-12, atol=1e-13):
    points = pairs() if points is None else points
    (found, _), (expected, _) = simulate(integrator, points, loop), simulate(integrator, points)
    wrong = []
    for name in list(expected)[1:]:
        close = torch.isclose(found[name], expected[name], rtol, atol, equal_nan=True)[0]
        if not close.all():
            row = int(close.long().argmin())
            text = texts[int(name[1:].partition("[")[0])]
            values = points[row].tolist(), float(found[name][0, row]), float(expected[name][0, row])
            wrong.append("{} at {} is {}, not {}".format(text, *values))
    assert not wrong, "\n".join(wrong)
