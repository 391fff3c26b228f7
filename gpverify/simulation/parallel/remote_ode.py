"""Simulates a `System` on a cluster, in chunks."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpverify.caveat import Caveat
from gpverify.data.figures import Trace
from gpverify.data.samples import Samples, Status
from gpverify.execution import Execution, Notify, is_auto, resolve_device, weights_device
from gpverify.numerics import CPU
from gpverify.problem import Problem
from gpverify.simulation.auto_device import system_simulator
from gpverify.simulation.base import Answer, Item, Simulator
from gpverify.simulation.blackbox.outputs import Array, Failure
from gpverify.simulation.file_watch import FileWatch
from gpverify.simulation.ode.model_copy import cast_copy
from gpverify.simulation.ode.system import System
from gpverify.simulation.parallel.executor import Executor
from gpverify.simulation.parallel.job_bundle import WorkerSlot, pack
from gpverify.stl.agreement import Agreement

# Points in a chunk. A step costs about the same for one point as for the smallest chunk.
_SMALLEST, _LARGEST = 256, 16_384


class RemoteOdeSimulator(Simulator):
    """Workers simulate. This process validates the model, and makes the checks and traces."""

    def __init__(
        self,
        problem: Problem,
        execution: Execution,
        device: str | torch.device,
        notify: Notify,
        files: FileWatch,
    ) -> None:
        alone = replace(execution, workers=None, cluster=None)
        self._notify = notify
        self._expected: tuple[int, int] | None = None
        self._settings: dict[str, Any] = {}
        with contextlib.ExitStack() as stack:
            self._here = stack.enter_context(system_simulator(problem, alone, device, self._notify))
            if is_auto(device):
                problem = _for_any_machine(problem, getattr(torch, execution.precision))
            else:
                device = resolve_device(device)
            bundle = pack(partial(_Worker, problem, alone, device), files=problem.files)
            self._executor = Executor(bundle, execution, notify, files)
            stack.callback(self._executor.close)
            self._stack = stack.pop_all()

    def expect(self, points: int, batches: int) -> None:
        sharing = max(1, min(self._executor.workers, points // (max(1, batches) * _SMALLEST)))
        self._expected = (points // sharing, batches)

    def run(self, points: Tensor) -> Iterator[Samples]:
        rows = points.detach().cpu().numpy()
        size = min(max(-(-len(rows) // max(1, self._executor.workers)), _SMALLEST), _LARGEST)
        chunks = self._executor.run_chunks(
            len(rows), size, lambda span: (rows[span.start : span.stop], self._expected)
        )
        for span, [answer] in chunks:
            if isinstance(answer, Failure):
                yield Samples.unscored(points[span.start : span.stop], Status.ERROR, answer.message)
            else:
                samples, warnings, self._settings = answer
                for warning in warnings:
                    self._notify(warning)
                yield samples.to(points.device)

    def traces(self, points: Tensor) -> list[Trace]:
        return self._here.traces(points)

    def check(self, samples: Samples) -> Agreement | None:
        return self._here.check(samples)

    def settings(self) -> dict[str, Any]:
        settings = self._settings or self._here.settings()
        return {**settings, "path": f"{settings.get('path', 'ODE')}, {self._executor.place}"}

    def parallel_map(
        self, work: Callable[[Item], Answer], items: Iterable[Item]
    ) -> Iterator[Answer]:
        return self._executor.parallel_map(work, items)

    def close(self) -> None:
        self._stack.close()


def _for_any_machine(problem: Problem, dtype: torch.dtype) -> Problem:
    """`problem` with its weights on the CPU, since a worker may have no GPU."""
    if not isinstance(problem.model, System) or weights_device(problem.model).type == "cpu":
        return problem
    with torch.no_grad():
        return replace(problem, model=cast_copy(problem.model, dtype, CPU))


class _Worker:
    """One process's simulator. The processes of a worker take its GPUs in turn.

    Under "auto" it looks at its own machine, whatever the one that sent the work may have.
    """

    def __init__(
        self, problem: Problem, execution: Execution, device: str | torch.device, slot: WorkerSlot
    ) -> None:
        if isinstance(device, torch.device) and device.type == "cuda":
            index = ((device.index or 0) + slot.number) % max(1, torch.cuda.device_count())
            device = resolve_device(f"cuda:{index}")
        self._device = resolve_device(device)
        self._warnings: list[Caveat] = []
        self._expected: tuple[int, int] | None = None
        self._simulator = system_simulator(
            problem, execution, device, self._warnings.append, slot.number
        )

    def __call__(
        self, item: tuple[Array, tuple[int, int] | None]
    ) -> tuple[Samples, list[Caveat], dict[str, Any]]:
        rows, expected = item
        if expected is not None and expected != self._expected:
            self._expected = expected
            self._simulator.expect(*expected)
        parts = list(self._simulator.run(torch.tensor(rows, device=self._device)))
        samples = Samples.concat(parts).to(CPU)
        return samples, self._warnings, self._simulator.settings()
