"""A step that `torch.compile` builds and Python calls, for a model that the kernel cannot take."""

import warnings
from collections.abc import Sequence
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from gpverify.simulation.ode.integrator import Integrator
from gpverify.simulation.ode.loop import Sources, collect
from gpverify.simulation.ode.rk4 import LANES, Step, integrate, padded, plain_step
from gpverify.simulation.ode.time_grid import Clock

_ROWS_PER_THREAD = 63 * LANES  # fits in cache; a power of two would crowd a few cache sets
# An index out of range must raise an error. In a loop that threads share, it ends the process.
_OPTIONS: dict[str, Any] = {"cpp.threads": 1}


class CompiledSteps:
    """A `Loop` for the solver "rk4". It compiles at its first call, and again for other sizes."""

    path = "torch.compile"

    def __init__(self, integrator: Integrator) -> None:
        self._integrator = integrator
        with warnings.catch_warnings(action="ignore"):  # of what torch's compiler itself imports
            parts = plain_step(integrator.adapter)
            compiled = (torch.compile(_apart(p), fullgraph=True, options=_OPTIONS) for p in parts)
            self._step = Step(*compiled)

    def __call__(
        self, points: Tensor, clock: Clock, sources: Sources
    ) -> tuple[Sequence[Tensor], Tensor]:
        """See `Loop`."""
        p = self._integrator.named(padded(points, LANES))
        samples = integrate(self._integrator.adapter, p, clock, self._step)
        with warnings.catch_warnings(action="ignore"):
            return collect(samples, clock.samples, sources)

    def chunk(self, row_bytes: int) -> int | None:
        """The most points to simulate at once, if memory is not the only limit."""
        on_cpu = self._integrator.adapter.device.type == "cpu"
        return _ROWS_PER_THREAD * torch.get_num_threads() if on_cpu else None


def _apart(function: Any) -> FunctionType:
    """`function` with code of its own: torch compiles one piece of code for a few models only."""
    return FunctionType(
        function.__code__.replace(), function.__globals__, closure=function.__closure__
    )
