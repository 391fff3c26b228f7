"""The models in JAX: `jit` round a `scan` over time, on a batch of points, in float64 on the CPU.

The batch is each state's last axis, and the scan carries only the worst value so far, never a
trace. The equations are those of `loops`, traced with JAX's functions in place of Python's.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import FunctionType, SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.speed.peers import loops

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")

_MATH = {name: getattr(jnp, name) for name in ("sqrt", "sin", "cos", "asin", "atan2")}
_names = vars(loops) | {"math": SimpleNamespace(**_MATH), "min": jnp.minimum, "max": jnp.maximum}
_names |= {
    name: FunctionType(function.py_func.__code__, _names)
    for name, function in vars(loops).items()
    if hasattr(function, "py_func") and not function.py_func.__closure__
}
_same = SimpleNamespace(**_names)


def _step(rates, y, held, dt):
    """The 3/8 rule, for `rates(y, held, out)`."""

    def slope(z):
        rates(z, held, out := [None] * len(z))
        return out

    k1 = slope(y)
    k2 = slope([v + dt * a / 3 for v, a in zip(y, k1, strict=True)])
    k3 = slope([v + dt * (b - a / 3) for v, a, b in zip(y, k1, k2, strict=True)])
    k4 = slope([v + dt * (a - b + c) for v, a, b, c in zip(y, k1, k2, k3, strict=True)])
    stages = zip(y, k1, k2, k3, k4, strict=True)
    return [v + (a + 3 * (b + c) + d) * dt / 8 for v, a, b, c, d in stages]


@jax.jit
def autopilot(points):
    """The robustness `(n,)` of the example `autopilot` at `points` `(n, 4)`."""
    zero, iyy = jnp.zeros(len(points)), points[:, 3]
    attitude = points[:, :3].T / loops.K
    start = (44.54, 2.714, 5.836, 0, 0, 0, *attitude, 2202, *loops.TRIM, 0, 0, 0)

    def rates(y, held, out):
        _same._aircraft_rates(y[0], held, rows := [None] * len(start))
        out[0] = jnp.stack(rows)

    def period(carry, _):
        y, memory, worst = carry[0], list(carry[1]), carry[2]
        (y,) = _step(rates, [y], (*_same._control(y, memory), iyy), 0.025)
        return (y, jnp.stack(memory), jnp.maximum(worst, abs(y[9] - 2202))), None

    # Stacked, which XLA runs faster than sixteen arrays.
    first = (*(jnp.stack([zero + v for v in x]) for x in (start, (0, 0, 7.4654, 7.4654))), zero)
    return 35 - loops.FEET * jax.lax.scan(period, first, length=2000)[0][2]


@jax.jit
def mrac(points):
    """The robustness `(n,)` of the example `mrac` at `points` `(n, 2)`."""
    zero, slots, thetas = jnp.zeros(len(points)), jnp.arange(20)[:, None], tuple(points.T)

    def period(carry, command):
        y, (old1, old2, stored, s11, s12, s22), worst = carry
        x1, x2 = y[:2]
        a, b, c = s11 + x1 * x1, s12 + x1 * x2, s22 + x2 * x2
        swapped = _same._least(a - old1 * old1, b - old1 * old2, c - old2 * old2)
        best, room = swapped.max(0), stored < 20
        taken = (x1 * x1 + x2 * x2 > 1e-6) & (room | (best > _same._least(s11, s12, s22)))
        slot = jnp.where(room, stored, jnp.where(swapped >= best, slots, 20).min(0))
        chosen = slots == jnp.where(taken, slot, -1)
        new1, new2 = jnp.where(chosen, x1, old1), jnp.where(chosen, x2, old2)
        sums = (new1 * new1).sum(0), (new1 * new2).sum(0), (new2 * new2).sum(0)
        for _ in range(2):
            y = _step(_same.mrac_rates, y, (*thetas, command, *sums), 0.05)
            worst = jnp.maximum(worst, abs(y[2] - y[0]))
        return (y, (new1, new2, stored + (taken & room), *sums), worst), None

    stack = jnp.zeros((20, len(points)))
    first = [zero] * 6, (stack, stack, zero.astype(int), zero, zero, zero), zero
    commands = np.array([loops.mrac_command.py_func(tenths) for tenths in range(400)])
    return 1 - jax.lax.scan(period, first, commands)[0][2]


@jax.jit
def network(layers, points):
    """The robustness `(n,)` of `models.Swing` at `points` `(n, 2)`, given weights and biases."""

    def rates(y, torque, out):
        out[:] = y[1], torque - jnp.sin(y[0]) - y[1]

    def period(carry, _):
        y, worst = carry
        hidden = jnp.stack(y, -1)
        for weight, bias in layers[:-1]:
            hidden = jnp.tanh(hidden @ weight.T + bias)
        y = _step(rates, y, hidden @ layers[-1][0][0] + layers[-1][1][0], 0.05)
        return (y, jnp.maximum(worst, abs(y[0]))), None

    return 2 - jax.lax.scan(period, (list(points.T), abs(points[:, 0])), length=100)[0][1]


def in_chunks(scan: Callable, points: np.ndarray, rows: int, threads: int) -> np.ndarray:
    """`scan` of `rows` points at a time, on several threads: XLA alone leaves cores idle."""
    chunks: Sequence[np.ndarray] = np.split(points, range(rows, len(points), rows))
    if len(chunks) == 1:
        return np.asarray(scan(points))
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(lambda chunk: np.asarray(scan(chunk)), chunks)))
