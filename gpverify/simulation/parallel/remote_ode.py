"""Simulates a `System` on a cluster, in chunks."""

import contextlib
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpverify.execution import Execution, Notify, resolve_device
from gpverify.problem import Problem
from gpverify.samples import Samples, Status
from gpverify.simulation.base import Answer, Item, Simulator
from gpverify.simulation.blackbox.outputs import Array, Failure
from gpverify.simulation.ode.simulator import OdeSimulator
from gpverify.simulation.parallel.dask_cluster import Cluster
from gpverify.simulation.parallel.job_bundle import WorkerSlot, pack
from gpverify.simulation.parallel.process_pool import Task
from gpverify.simulation.parallel.subprocess_executor import WORKERS_DIED, where
from gpverify.simulation.parallel.worker_main import decode_reply
from gpverify.summary import Agreement, Trace

# Points in a chunk. A step costs about the same for one point as for the smallest chunk.
_SMALLEST, _LARGEST = 256, 16_384


class RemoteOdeSimulator(Simulator):
    """Workers simulate. This process validates the model, and makes the checks and traces."""

    def __init__(
        self, problem: Problem, execution: Execution, device: torch.device, notify: Notify
    ) -> None:
        alone = replace(execution, workers=None, cluster=None)
        self._execution, self._notify = execution, notify
        self._said: set[str] = set()
        self._expected: tuple[int, int] | None = None
        self._settings: dict[str, Any] = {}
        with contextlib.ExitStack() as stack:
            self._here = stack.enter_context(OdeSimulator(problem, alone, device, self._say))
            self._bundle = pack(partial(_Worker, problem, alone, device), files=problem.files)
            self._cluster = Cluster(execution, notify)
            stack.callback(self._cluster.close)
            self._stack = stack.pop_all()

    def _say(self, warning: str) -> None:
        if warning not in self._said:
            self._said.add(warning)
            self._notify(warning)

    def expect(self, points: int, batches: int) -> None:
        sharing = max(1, min(self._cluster.threads, points // (max(1, batches) * _SMALLEST)))
        self._expected = (points // sharing, batches)

    def run(self, points: Tensor) -> Iterator[Samples]:
        rows = points.detach().cpu().numpy()
        size = min(max(-(-len(rows) // max(1, self._cluster.threads)), _SMALLEST), _LARGEST)
        waiting = deque(range(len(rows))[i : i + size] for i in range(0, len(rows), size))

        def next_order() -> tuple[range, Task] | None:
            if not waiting:
                return None
            span = waiting.popleft()
            item = (rows[span.start : span.stop], self._expected)
            return span, Task(self._bundle.key, pickle.dumps([item]), 1)

        for span, replies in self._cluster.serve(self._bundle, next_order):
            answer = WORKERS_DIED if replies is None else decode_reply(replies)[0]
            if not isinstance(answer, Failure):
                samples, warnings, self._settings = answer
                for warning in warnings:
                    self._say(warning)
                yield samples.to(points.device)
            elif len(span) > 1:  # halve the chunk until the point that is to blame is alone
                waiting.extendleft([span[len(span) // 2 :], span[: len(span) // 2]])
            else:
                yield Samples.unscored(points[span.start : span.stop], Status.ERROR, answer.message)

    def traces(self, points: Tensor) -> list[Trace]:
        return self._here.traces(points)

    def check(self, samples: Samples) -> Agreement | None:
        return self._here.check(samples)

    def settings(self) -> dict[str, Any]:
        settings = self._settings or self._here.settings()
        return {**settings, "path": f"{settings.get('path', 'ODE')}, {where(self._execution)}"}

    def spread(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        return self._cluster.spread(work, items)

    def close(self) -> None:
        self._stack.close()


class _Worker:
    """One process's simulator. The processes of a worker take its GPUs in turn."""

    def __init__(
        self, problem: Problem, execution: Execution, device: torch.device, place: WorkerSlot
    ) -> None:
        if device.type == "cuda":
            index = ((device.index or 0) + place.slot) % max(1, torch.cuda.device_count())
            device = resolve_device(f"cuda:{index}")
        self._device = device
        self._warnings: list[str] = []
        self._expected: tuple[int, int] | None = None
        self._simulator = OdeSimulator(problem, execution, device, self._warnings.append)

    def __call__(
        self, item: tuple[Array, tuple[int, int] | None]
    ) -> tuple[Samples, list[str], dict[str, Any]]:
        rows, expected = item
        if expected is not None and expected != self._expected:
            self._expected = expected
            self._simulator.expect(*expected)
        parts = list(self._simulator.run(torch.tensor(rows, device=self._device)))
        samples = Samples.concat(parts).to(torch.device("cpu"))
        return samples, self._warnings, self._simulator.settings()
