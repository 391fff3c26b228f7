"""A problem's `System`, checked and ready to turn points into signals."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.errors import InputError
from gpverify.problem import Problem
from gpverify.simulation.ode.adapter import Tensors
from gpverify.simulation.ode.loop import Loop, Sources, collect
from gpverify.simulation.ode.rk4 import LANES, march, padded, plain_kernels
from gpverify.simulation.ode.solvers import BLOCK, check_solver, solve
from gpverify.simulation.ode.time_grid import Clock
from gpverify.simulation.ode.validation import dry_run
from gpverify.stl import Specification


class Integrator:
    """Simulates and scores batches. Make and use it inside `twin.isolated`.

    Attributes:
        clock: The whole duration.
        horizon: As much of it as the formulas read.
    """

    def __init__(self, problem: Problem, dtype: torch.dtype, device: torch.device) -> None:
        if problem.duration is None or problem.step is None:
            raise InputError("a System needs a duration and a step, in seconds: give both")
        if not problem.requirements:
            raise InputError("a System needs requirements: give at least one formula")
        check_solver(problem.solver)
        self.grid, self.solver = problem.grid, problem.solver
        self.hooks = dry_run(problem.model, problem.grid, dtype, device)
        period = self.hooks.system.period if self.hooks.shapes["update"] else None
        self.clock = Clock.spanning(problem.duration, problem.step, period)
        self.specification = Specification(
            problem.requirements,
            signals=list(self.hooks.signals),
            parameters=problem.grid.names,
            step=problem.step,
            samples=self.clock.samples,
            source=problem.files[0].name if problem.files else "",
        )
        self.horizon = replace(self.clock, samples=self.specification.samples)

    def row_bytes(self, clock: Clock, signals: int) -> int:
        """A generous estimate of the memory that one point takes to simulate and score."""
        states = sum(map(math.prod, self.hooks.shapes["initial"].values()))
        continuous = sum(map(math.prod, self.hooks.shapes["derivative"].values()))
        working = 16 * states + 2 * BLOCK * continuous
        # Scoring takes a strip of the batch at a time, and so adds little to the signals.
        return 8 * (working + clock.samples * signals * 5 // 4)

    def named(self, points: Tensor) -> Tensors:
        """The columns `(n,)` of `points` `(n, d)`, by the parameters' names."""
        return dict(zip(self.grid.names, points.T.contiguous().unbind(), strict=True))

    def simulate(
        self, points: Tensor, clock: Clock, names: Sequence[str], loop: Loop | None = None
    ) -> tuple[Tensors, Tensor]:
        """The signals `names`, each `(samples, n)`, and `(n,)` whether every state stayed finite.

        Args:
            points: `(n, d)` with at least one row.
            loop: A compiled time loop, to use in place of torchdiffeq.
        """
        hooks, count = self.hooks, len(points)
        p = self.named(padded(points, LANES).to(hooks.device, hooks.dtype))
        known = hooks.signals
        traces, finite = (loop or self._eager)(p, clock, [known[name] for name in names])
        signals = {name: trace[:, :count] for name, trace in zip(names, traces, strict=True)}
        return signals, finite[:count]

    def score(
        self, points: Tensor, signals: Tensors, finite: Tensor, monitor: str = "torch"
    ) -> Tensor:
        """The scores `(n, columns)` of what `simulate` returned; NaN in diverged rows."""
        parameters = self.named(points.to(self.hooks.device, self.hooks.dtype))
        scores = self.specification.score(signals, parameters, monitor=monitor)
        return scores.where(finite[:, None], torch.nan)

    def _eager(self, p: Tensors, clock: Clock, sources: Sources) -> tuple[list[Tensor], Tensor]:
        if self.solver == "rk4" and self.hooks.device.type != "cpu":
            # torchdiffeq compares times on the device, and so waits for it at every step.
            moments = march(self.hooks, p, clock, plain_kernels(self.hooks, self.grid.names))
        else:
            moments = solve(self.hooks, p, clock, self.solver)
        return collect(moments, clock.samples, sources)
