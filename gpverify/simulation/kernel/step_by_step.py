"""The compiled step, called from Python at every tick: on a GPU, or where it cannot be recorded."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpverify.simulation.ode.adapter import Hooks, Tensors, batch_of
from gpverify.simulation.ode.loop import Sources, collect, one_thread
from gpverify.simulation.ode.rk4 import LANES, Kernels, march, padded
from gpverify.simulation.ode.time_grid import Clock

_ROWS_PER_THREAD = 63 * LANES  # fits in cache; a power of two would crowd a few cache sets
_PARALLEL_ROWS = 512


@dataclass(frozen=True)
class StepByStep:
    """Marches the whole batch a step at a time.

    Attributes:
        rows: The only batch size that the kernels take, where the model has fixed one.
    """

    hooks: Hooks
    kernels: Kernels
    rows: int | None

    def __call__(self, p: Tensors, clock: Clock, sources: Sources) -> tuple[list[Tensor], Tensor]:
        """See `Loop`."""
        p = {name: padded(values, self.rows or LANES) for name, values in p.items()}
        with one_thread(batch_of(p) < _PARALLEL_ROWS):
            return collect(march(self.hooks, p, clock, self.kernels), clock.samples, sources)

    def chunk(self, row_bytes: int) -> int | None:
        """The most points to simulate at once, if memory is not the only limit."""
        if self.rows is None and self.hooks.device.type == "cpu":
            return _ROWS_PER_THREAD * torch.get_num_threads()
        return self.rows
