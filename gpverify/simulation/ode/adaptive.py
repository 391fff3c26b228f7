"""torchdiffeq's adaptive solvers, made safe for a batch of unrelated points."""

from collections.abc import Callable

import torch
from torch import Tensor
from torchdiffeq import odeint

from gpverify.errors import SimulatorError

TOLERANCES = {torch.float64: (1e-7, 1e-9), torch.float32: (1e-4, 1e-6)}  # relative, absolute
SHORTEST = 1e-11  # share of a sample's interval: a row that needs shorter steps has escaped
MOST_STEPS = 20_000  # for one interval


def adaptive_step(
    rates: Callable[[Tensor, Tensor], Tensor], y: Tensor, span: Tensor, solver: str
) -> Tensor:
    """The states `(states, batch)` at `span[1]`, from `y` at `span[0]`; NaN in rows that diverge.

    Solving each interval apart means that no pulse as long as one is stepped over.
    """
    field = _Field(rates, y, span)
    rtol, atol = TOLERANCES[y.dtype]
    # Time counts from the interval's start, where floats are dense enough for short steps.
    length = span[1] - span[0]
    start = torch.zeros_like(length)
    while field.alive.any():
        options = {"norm": field.norm, "first_step": length - start, "step_t": length[None]}
        try:
            y = y.where(field.alive, 0.0)
            times = torch.stack([start, length])
            y = odeint(field, y, times, method=solver, rtol=rtol, atol=atol, options=options)[1]
            break
        except _Escaped as escaped:
            start, y = escaped.args
    return y.where(field.alive, torch.nan)


def gave_up() -> SimulatorError:
    """The error of a solver that has taken `MOST_STEPS`."""
    return SimulatorError(
        f"the adaptive solver took over {MOST_STEPS:,} steps within one sample, so the model is "
        'very stiff or chatters: use the solver "rk4", or shorten step'
    )


class _Escaped(Exception):
    """Some rows have diverged. Holds the time and the states from which the others go on."""


class _Field:
    """The rates of the rows that are still alive, and the watch that finds those that are not."""

    def __init__(self, rates: Callable[[Tensor, Tensor], Tensor], y: Tensor, span: Tensor) -> None:
        self.alive = y.isfinite().all(0)
        self._rates, self._start = rates, span[0]
        self._inside = span.to(y.dtype).nextafter(span.flip(0).to(y.dtype))
        self._shortest = SHORTEST * float(span[1] - span[0])
        self._errors = torch.zeros_like(y[0])
        self._steps = 0

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        t = (self._start + t.detach()).to(y.dtype).clamp(*self._inside)
        if self.alive.all():
            return self._rates(t, y)
        return self._rates(t, y).where(self.alive, 0.0)

    def norm(self, errors: Tensor) -> Tensor:
        """The largest error: a mean would let many easy rows hide a hard one."""
        self._errors = errors.detach().abs().nan_to_num(torch.inf).amax(0)
        return self._errors.max()

    def callback_step(self, t: Tensor, y: Tensor, dt: Tensor) -> None:
        """Called by torchdiffeq before each attempt at a step."""
        self._steps += 1
        escaped = ~y.isfinite().all(0)
        if dt < self._shortest:
            escaped |= self._errors > 1
        if escaped.any():
            self.alive = self.alive & ~escaped
            self._errors, self._steps = torch.zeros_like(self._errors), 0
            raise _Escaped(t, y)
        if self._steps > MOST_STEPS:
            raise gave_up()
