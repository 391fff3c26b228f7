"""A problem's `System`, checked and ready to turn points into signals."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.caveat import Caveat, Code
from gpverify.errors import InputError
from gpverify.problem import Problem
from gpverify.simulation.ode.adapter import Tensors
from gpverify.simulation.ode.inspection.listed_texts import mixed_lists
from gpverify.simulation.ode.inspection.memory import left_training
from gpverify.simulation.ode.inspection.validation import dry_run, probe
from gpverify.simulation.ode.loop import Loop, Sources, collect
from gpverify.simulation.ode.rk4 import LANES, integrate, padded, plain_step
from gpverify.simulation.ode.solvers import BLOCK, check_solver, solve
from gpverify.simulation.ode.time_grid import Clock
from gpverify.stl import Specification


class Integrator:
    """Simulates and scores batches. Make and use it inside `plain_torch`.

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
        self.adapter = dry_run(problem.model, problem.grid, problem.step, dtype, device)
        period = self.adapter.system.period if self.adapter.shapes["update"] else None
        if self.adapter.discrete and period is None:
            period = problem.step
        self.clock = Clock.spanning(problem.duration, problem.step, period)
        self.specification = Specification(
            problem.requirements,
            signals=list(self.adapter.signals),
            parameters=problem.grid.scalars,
            step=problem.step,
            samples=self.clock.samples,
            source=problem.files[0].name if problem.files else "",
        )
        self.horizon = replace(self.clock, samples=self.specification.samples)

    @property
    def warnings(self) -> list[Caveat]:
        """What the user should know of the model and the formulas before anything is simulated."""
        adapter, caveats = self.adapter, [*self.specification.warnings, *mixed_lists(self.grid)]
        if not adapter.discrete and not adapter.shapes["derivative"]:
            caveats.append(
                Caveat(
                    Code.EMPTY_DERIVATIVE,
                    f"{adapter.title('derivative')} returns nothing, so update runs at time 0 and "
                    "the initial state is never a sample: for a discrete-time system, delete "
                    "derivative",
                )
            )
        return [*caveats, warning] if (warning := left_training(adapter)) else caveats

    def row_bytes(self, clock: Clock, signals: int) -> int:
        """A generous estimate of the memory that one point takes to simulate and score."""
        states = sum(map(math.prod, self.adapter.shapes["initial"].values()))
        continuous = sum(map(math.prod, self.adapter.shapes["derivative"].values()))
        working = 16 * states + 2 * BLOCK * continuous
        for delay in self.adapter.inputs.delays.values():
            ticks = min(delay.longest / clock.step, clock.samples) * clock.split + 2
            working += 2 * int(ticks) * math.prod(self.adapter.shapes["initial"][delay.source])
        working += 8 * BLOCK * sum(math.prod(n.shape) for n in self.adapter.inputs.noises.values())
        # Scoring takes a strip of the batch at a time, and so adds little to the signals.
        return 8 * (working + clock.samples * signals * 5 // 4)

    def probe(self, count: int) -> Tensor:
        """`(count, d)` points to try the model on."""
        return probe(self.grid, count, self.adapter.dtype, self.adapter.device)

    def named(self, points: Tensor) -> Tensors:
        """The parameters `(n,)` of `points` `(n, d)`, by name."""
        return self.grid.named(points)

    def simulate(
        self, points: Tensor, clock: Clock, names: Sequence[str], loop: Loop | None = None
    ) -> tuple[Tensors, Tensor]:
        """The signals `names`, each `(samples, n)`, and `(n,)` whether every state stayed finite.

        Args:
            points: `(n, d)` with at least one row.
            loop: A compiled time loop, to use in place of torchdiffeq.
        """
        adapter, count = self.adapter, len(points)
        points = points.to(adapter.device, adapter.dtype)
        known = adapter.signals
        traces, finite = (loop or self._eager)(points, clock, [known[name] for name in names])
        signals = {name: trace[:, :count] for name, trace in zip(names, traces, strict=True)}
        return signals, finite[:count]

    def score(
        self, points: Tensor, signals: Tensors, finite: Tensor, monitor: str = "torch"
    ) -> Tensor:
        """The scores `(n, columns)` of what `simulate` returned; NaN in diverged rows."""
        parameters = self.named(points.to(self.adapter.device, self.adapter.dtype))
        scores = self.specification.score(signals, parameters, monitor=monitor)
        return scores.where(finite[:, None], torch.nan)

    def _eager(self, points: Tensor, clock: Clock, sources: Sources) -> tuple[list[Tensor], Tensor]:
        adapter, p = self.adapter.for_batch(), self.named(padded(points, LANES))
        if self.solver == "rk4" and adapter.device.type != "cpu":
            # torchdiffeq compares times on the device, and so waits for it at every step.
            stream = integrate(adapter, p, clock, plain_step(adapter))
        else:
            stream = solve(adapter, p, clock, self.solver)
        return collect(stream, clock.samples, sources)
