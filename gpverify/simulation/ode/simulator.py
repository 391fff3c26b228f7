"""The simulator of a `System`."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from gpverify.caveat import Caveat, Code
from gpverify.data.figures import Trace
from gpverify.data.samples import Samples
from gpverify.errors import InputError, SimulatorError
from gpverify.execution import Execution, Notify
from gpverify.numerics import plain_torch
from gpverify.problem import Problem
from gpverify.simulation.base import Simulator
from gpverify.simulation.kernel.job import Fault
from gpverify.simulation.kernel.paths import (
    KERNEL_SECONDS,
    Compiled,
    compiled_path,
    eager_costs,
    explain,
)
from gpverify.simulation.kernel.tracer import Unsupported
from gpverify.simulation.ode.adapter import Tensors, out_of_memory
from gpverify.simulation.ode.convergence import precision_warning, step_warning, suspects
from gpverify.simulation.ode.integrator import Integrator
from gpverify.simulation.ode.rk4 import LANES
from gpverify.simulation.ode.solvers import ADAPTIVE
from gpverify.simulation.ode.time_grid import Clock
from gpverify.stl.agreement import Agreement

Piece = TypeVar("Piece")

_EAGER_ROWS = 8192  # on a CPU, more only fall out of the cache
_TRACED_COMPONENTS = 16  # longer vectors appear in traces only where formulas read them


class OdeSimulator(Simulator):
    """Simulates the problem's `System` in batches, with its weights as they are now.

    Making one checks the model and the formulas, and compiles nothing.
    """

    def __init__(
        self, problem: Problem, execution: Execution, device: torch.device, notify: Notify
    ) -> None:
        self._execution, self._device, self._notify = execution, device, notify
        with plain_torch(device):
            self._integrator = Integrator(problem, getattr(torch, execution.precision), device)
        self._memory = int(execution.memory)
        # What the largest work announced would take eagerly, and what the work so far has taken.
        self._seconds, self._spent = math.inf if execution.fused else 0.0, 0.0
        self._settled = execution.fused is False
        self._loop: Compiled | None = None
        continuous = self._integrator.adapter.shapes["derivative"]
        self._check_step = bool(continuous) and self._integrator.solver not in ADAPTIVE
        self._problem, self._check_precision = problem, execution.precision == "float32"
        for warning in self._integrator.warnings:
            notify(warning)

    def expect(self, points: int, batches: int) -> None:
        self._seconds = max(self._seconds, self._eager_seconds(points, batches))

    def run(self, points: Tensor) -> Iterator[Samples]:
        integrator = self._integrator
        clock, specification = integrator.horizon, integrator.specification

        def score(chunk: Tensor) -> Samples:
            signals, finite = self._simulate(chunk, clock, specification.signals)
            scores = integrator.score(chunk, signals, finite, self._execution.monitor)
            return Samples.scored(chunk, scores, specification.columns)

        return self._chunks(points, integrator.row_bytes(clock, len(specification.signals)), score)

    def traces(self, points: Tensor) -> list[Trace]:
        integrator, names = self._integrator, self._traced()
        clock = integrator.clock
        time = clock.times(0, clock.last, self._device).tolist()

        def record(chunk: Tensor) -> list[Trace]:
            signals, _ = self._simulate(chunk, clock, names)
            rows = {name: signal.T.tolist() for name, signal in signals.items()}
            return [
                Trace(
                    integrator.grid.values(point),
                    list(time),
                    {name: rows[name][index] for name in names},
                )
                for index, point in enumerate(chunk.tolist())
            ]

        pieces = self._chunks(points, integrator.row_bytes(clock, len(names)), record)
        return [trace for piece in pieces for trace in piece]

    def check(self, samples: Samples) -> Agreement | None:
        integrator, names = self._integrator, self._traced()
        clock, read = integrator.horizon, integrator.specification.signals

        def rerun(points: Tensor, clock: Clock) -> tuple[Tensor, Tensor | None]:
            signals, finite = self._simulate(points, clock, names)
            stacked = torch.stack(list(signals.values()))
            if clock.samples < integrator.horizon.samples:
                return stacked, None
            scores = integrator.score(points, signals, finite).double().amin(1)
            return stacked, scores.masked_fill(~scores.isfinite(), -torch.inf)

        with plain_torch(self._device):
            samples = samples.to(self._device)
            chosen = suspects(samples)
            if not len(chosen):
                return Agreement(skipped="there is no simulation to check")
            self._prepare(len(chosen))
            signals, _ = rerun(chosen.points, clock)
            if self._check_step and (
                warning := step_warning(samples, chosen, signals, clock, rerun)
            ):
                self._check_step = False  # a later check would say the same of another point
                self._notify(Caveat(Code.STEP_TOO_LONG, warning))
            if self._check_precision and (
                warning := precision_warning(chosen, self._in_float64(chosen.points))
            ):
                self._check_precision = False
                self._notify(Caveat(Code.LOW_PRECISION, warning))
            if not chosen.ok.any():
                return Agreement(skipped="every simulation diverged")
            finite = dict(zip(read, signals[..., chosen.ok].double(), strict=False))
            parameters = integrator.named(chosen.points[chosen.ok])
            return integrator.specification.cross_check(finite, parameters)

    def settings(self) -> dict[str, Any]:
        clock = self._integrator.clock
        return {
            "model": "ode",
            "path": self._loop.path if self._loop else "fused" if self._to_build() else "eager",
            "solver": self._integrator.solver,
            "step": clock.step,
            "precision": self._execution.precision,
            "monitor": self._execution.monitor,
        }

    def _in_float64(self, points: Tensor) -> Tensor:
        """The robustness `(n,)` of a few points, from a CPU. Its warnings have all been given."""
        fused = None if self._loop and self._loop.path == "fused" else False
        execution, cpu = (
            replace(self._execution, precision="float64", fused=fused),
            torch.device("cpu"),
        )
        exact = OdeSimulator(self._problem, execution, cpu, lambda _: None)
        return Samples.concat(list(exact.run(points.to(cpu)))).robustness.to(points.device)

    def _traced(self) -> list[str]:
        """The signals that formulas read, then the others."""
        known = self._integrator.adapter.signals
        long = {name for name, row in known.values() if row == _TRACED_COMPONENTS}
        others = [signal for signal, (name, _) in known.items() if name not in long]
        return list(dict.fromkeys([*self._integrator.specification.signals, *others])) or [*known]

    @cached_property
    def _eager_costs(self) -> tuple[float, float]:
        with plain_torch(self._device):
            return eager_costs(self._integrator)

    def _eager_seconds(self, points: int, batches: int) -> float:
        """An estimate, as long as there is a path to choose by it."""
        if self._settled or self._execution.fused:
            return 0.0
        per_batch, per_point = self._eager_costs
        return batches * per_batch + points * per_point

    def _to_build(self) -> bool:
        return not self._settled and self._seconds > KERNEL_SECONDS

    def _prepare(self, points: int) -> None:
        """Compile, once the work announced or the work so far and these `points` repay that."""
        self._spent += self._eager_seconds(points, 1)
        self._seconds = max(self._seconds, self._spent)
        # Memory outside the states is worth its line however short the run.
        if self._to_build() or (self._integrator.adapter.memory and not self._settled):
            self._loop = compiled_path(self._integrator, self._seconds, self._notify)
            self._settled = True

    def _simulate(
        self, points: Tensor, clock: Clock, names: Sequence[str]
    ) -> tuple[Tensors, Tensor]:
        integrator, loop = self._integrator, self._loop
        try:
            return integrator.simulate(points, clock, names, loop)
        except Fault as fault:
            integrator.simulate(fault.points[:LANES], clock, names)  # raises at the user's line
            failure = explain(fault)
        except (Exception, Unsupported) as error:
            if (
                loop is None
                or out_of_memory(error)
                or (loop.path == "fused" and isinstance(error, SimulatorError | InputError))
            ):
                raise
            failure = explain(error)
        # If the model is at fault, this raises again and shows the user's line.
        result = integrator.simulate(points, clock, names)
        self._loop = None
        self._notify(
            Caveat(
                Code.SLOW_PATH,
                f"simulating eagerly, which is slower: the compiled code stopped: {failure}",
            )
        )
        return result

    def _chunks(
        self, points: Tensor, row_bytes: int, work: Callable[[Tensor], Piece]
    ) -> Iterator[Piece]:
        """`work` on each run of points that fits in memory."""
        done = 0
        while done < len(points):
            # The caller's modes are back in force at each yield.
            with plain_torch(self._device):
                if not done:
                    self._prepare(len(points))
                chunk = points[done : done + self._rows(row_bytes, len(points) - done)].detach()
                try:
                    piece = work(chunk)
                except (MemoryError, RuntimeError) as error:
                    if not out_of_memory(error):
                        raise
                    if len(chunk) == 1:
                        raise SimulatorError(
                            f"{self._device} has too little free memory for one simulation: "
                            "lengthen step, shorten duration, or use another device"
                        ) from error
                    self._memory = len(chunk) // 2 * row_bytes
                    continue
            done += len(chunk)
            yield piece

    def _rows(self, row_bytes: int, left: int) -> int:
        """The size of the next chunk."""
        most = max(1, self._memory // row_bytes)
        if self._loop is not None:
            most = min(most, self._loop.chunk(row_bytes) or most)
        elif self._device.type == "cpu":
            most = min(most, _EAGER_ROWS)
        if most < LANES:
            return most
        # Even chunks, so that the last is not a few rows at the full cost of stepping.
        chunks = -(-left // (most - most % LANES))
        return -(-left // (chunks * LANES)) * LANES
