"""Simulates each batch of a `System` on the device that is quicker for it."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from gpverify.caveat import Caveat, Code
from gpverify.data.figures import Trace
from gpverify.data.samples import Samples
from gpverify.errors import SimulatorError
from gpverify.execution import (
    Execution,
    Notify,
    batch_repays_gpu,
    is_auto,
    resolve_device,
    spare_gpu,
    weights_device,
)
from gpverify.numerics import CPU
from gpverify.problem import Problem
from gpverify.simulation.base import Simulator
from gpverify.simulation.kernel.paths import explain
from gpverify.simulation.ode.simulator import OdeSimulator
from gpverify.simulation.tracebacks import user_line
from gpverify.stl.agreement import Agreement


def system_simulator(
    problem: Problem,
    execution: Execution,
    device: str | torch.device,
    notify: Notify,
    turn: int = 0,
) -> Simulator:
    """A simulator in this process: on `device`, or for "auto" on the CPU and a GPU.

    Args:
        turn: See `spare_gpu`.
    """
    home, weights = resolve_device(device, problem.model), weights_device(problem.model)
    if is_auto(device):
        if weights.type not in ("cpu", "cuda"):
            notify(
                Caveat(
                    Code.SLOW_PATH,
                    f"a copy of the model is simulated on the CPU: its weights are on {weights}, "
                    "and gpverify computes only on CPUs and CUDA GPUs",
                )
            )
        if gpu := home if home.type == "cuda" else spare_gpu(turn):
            return AutoSimulator(problem, execution, gpu, notify)
    return OdeSimulator(problem, execution, home, notify)


class AutoSimulator(Simulator):
    """Sends large batches to `gpu`, and all of them if the model's weights are there already.

    Whatever goes wrong on the GPU, the CPU takes over for good, after one line that says why.
    Checks and traces are of a few points, and so are the CPU's unless the weights are on the GPU.
    """

    def __init__(
        self, problem: Problem, execution: Execution, gpu: torch.device, notify: Notify
    ) -> None:
        self._problem, self._execution, self._gpu, self._notify = problem, execution, gpu, notify
        self._unsaid: list[Caveat] = []  # a spare GPU's, which matter only once it is used
        self._simulators: dict[torch.device, OdeSimulator] = {}
        self._expected: tuple[int, int] | None = None
        self._asked = self._on_gpu = 0  # points so far
        self._kernel = True  # until the GPU has been tried
        self._refused = False
        self._resident = weights_device(problem.model) == gpu
        if self._resident:
            try:
                self._on(gpu)
            except Exception as error:
                self._on(CPU)  # if the model is at fault, this raises and shows the user's line
                self._refuse(_why(error))
        else:
            self._on(CPU)

    def expect(self, points: int, batches: int) -> None:
        self._expected = (points, batches)
        for simulator in self._simulators.values():
            simulator.expect(points, batches)

    def run(self, points: Tensor) -> Iterator[Samples]:
        done, failure = 0, None
        try:
            if self._for_gpu(points):
                for samples in self._on(self._gpu).run(points.to(self._gpu)):
                    piece = samples.to(points.device)  # which waits for the GPU, and its errors
                    done, self._on_gpu = done + len(piece), self._on_gpu + len(piece)
                    while self._unsaid:
                        self._notify(self._unsaid.pop(0))
                    yield piece
        except Exception as error:
            failure = _why(error)
        if done < len(points):
            for samples in self._on(CPU).run(points[done:].to(CPU)):
                if failure:  # only now is it known that the model itself is not at fault
                    self._refuse(failure)
                    failure = None
                yield samples.to(points.device)

    def traces(self, points: Tensor) -> list[Trace]:
        return self._on(self._home).traces(points.to(self._home))

    def check(self, samples: Samples) -> Agreement | None:
        return self._on(self._home).check(samples)

    def settings(self) -> dict[str, Any]:
        if not self._on_gpu or self._resident:
            return self._on(self._home).settings()
        place = f"{self._on_gpu:,} simulations on {self._gpu}"
        return self._on(self._home).settings() | {"large batches": place}

    @property
    def _home(self) -> torch.device:
        return self._gpu if self._resident else CPU

    def _on(self, device: torch.device) -> OdeSimulator:
        """The simulator for `device`. Making the GPU's starts CUDA, so it waits until needed."""
        if device not in self._simulators:
            notify = self._notify if device == self._home else self._unsaid.append
            simulator = OdeSimulator(self._problem, self._execution, device, notify)
            if device == self._home and self._expected:
                simulator.expect(*self._expected)
            self._simulators[device] = simulator
        return self._simulators[device]

    def _for_gpu(self, points: Tensor) -> bool:
        """Whether `points` go to the GPU, which is tried on one point before its first batch."""
        if self._resident:
            return True
        self._asked += len(points)
        count, total = len(points), max(self._asked, self._expected[0] if self._expected else 0)
        if self._refused or not batch_repays_gpu(count, total):
            return False
        if self._gpu not in self._simulators:
            self._kernel = self._runs_kernel(self._gpu, points)
            if not self._kernel and self._runs_kernel(CPU, points):
                there = f" (there it would be {self._unsaid[-1].text})" if self._unsaid else ""
                self._refuse(f"only the CPU has the model's kernel{there}")
                return False
        return batch_repays_gpu(count, total, kernel=self._kernel)

    def _runs_kernel(self, device: torch.device, points: Tensor) -> bool:
        simulator = self._on(device)
        simulator.expect(len(points), 1)
        list(simulator.run(points[:1].to(device)))
        return bool(simulator.settings()["path"] == "fused")

    def _refuse(self, reason: str) -> None:
        self._refused, self._resident = True, False
        self._simulators.pop(self._gpu, None)
        self._notify(
            Caveat(Code.SLOW_PATH, f"simulating on the CPU and not on {self._gpu}: {reason}")
        )


def _why(error: Exception) -> str:
    """The error and the user's line that raised it, in one line."""
    cause = error.__cause__ if isinstance(error, SimulatorError) else None
    place = ": ".join(map(str.strip, user_line(cause).strip().splitlines())) if cause else ""
    return f"{explain(error)} at {place}" if place else explain(error)
