"""A problem's `System`, checked and ready to turn points into signals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.errors import InputError
from gpverify.problem import Problem
from gpverify.simulation.clock import Clock
from gpverify.simulation.dry_run import dry_run
from gpverify.simulation.eager import BLOCK, Moment, check_solver, solve
from gpverify.simulation.hooks import Tensors, taint
from gpverify.simulation.stepping import LANES, Kernels, march, plain_kernels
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
        self,
        points: Tensor,
        clock: Clock,
        names: Sequence[str],
        kernels: Kernels | None = None,
        lanes: int = LANES,
    ) -> tuple[Tensors, Tensor]:
        """The signals `names`, each `(samples, n)`, and `(n,)` whether every state stayed finite.

        Args:
            points: `(n, d)` with at least one row.
            kernels: A compiled step, to use in place of torchdiffeq.
            lanes: The batch is padded to a multiple of this.
        """
        hooks, count = self.hooks, len(points)
        padded = torch.cat([points, points[-1:].expand(-count % lanes, -1)])
        p = self.named(padded.to(hooks.device, hooks.dtype))
        known = hooks.signals
        sources = [known[name] for name in names]
        # Writing into one tensor saves memory, but makes the backward pass quadratic in time.
        recording = torch.is_grad_enabled()
        shape = (0 if recording else clock.samples, len(padded))
        traces = [torch.empty(shape, dtype=hooks.dtype, device=hooks.device) for _ in names]
        kept: list[list[Tensor]] = [[] for _ in names]
        for sample, moment in enumerate(self._moments(p, clock, kernels)):
            x, outputs, tainted = moment
            for (name, row), trace, values in zip(sources, traces, kept, strict=True):
                value = x[name] if name in x else outputs[name]
                if recording:
                    values.append(value if row is None else value[row])
                else:
                    trace[sample] = value if row is None else value[row]
        if recording:
            traces = [torch.stack(values) for values in kept]
        signals = {name: trace[:, :count] for name, trace in zip(names, traces, strict=True)}
        # A continuous state never comes back from inf or NaN, so the last one tells.
        return signals, taint(x, tainted)[:count] == 0

    def score(
        self, points: Tensor, signals: Tensors, finite: Tensor, monitor: str = "torch"
    ) -> Tensor:
        """The scores `(n, columns)` of what `simulate` returned; NaN in diverged rows."""
        parameters = self.named(points.to(self.hooks.device, self.hooks.dtype))
        scores = self.specification.score(signals, parameters, monitor=monitor)
        return scores.where(finite[:, None], torch.nan)

    def _moments(self, p: Tensors, clock: Clock, kernels: Kernels | None) -> Iterator[Moment]:
        if kernels is None and self.solver == "rk4" and self.hooks.device.type != "cpu":
            # torchdiffeq compares times on the device, and so waits for it at every step.
            kernels = plain_kernels(self.hooks, self.grid.names)
        if kernels is None:
            return solve(self.hooks, p, clock, self.solver)
        return march(self.hooks, p, clock, kernels)
