"""Simulates models that take one point at a time: Python functions and FMUs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpverify.errors import InputError
from gpverify.execution import Execution, Notify
from gpverify.problem import Problem
from gpverify.samples import OVERALL, Column, Samples, Status
from gpverify.simulation.base import Answer, Item, Simulator
from gpverify.simulation.blackbox.output_validation import CheckedOutput, OutputValidator
from gpverify.simulation.blackbox.outputs import Failure, Outcome, Recording
from gpverify.simulation.blackbox.trace_cache import Point, TraceCache
from gpverify.simulation.blackbox.trace_checks import Formulas, ScorableTrace, stack
from gpverify.simulation.parallel.executor import Executor
from gpverify.simulation.parallel.subprocess_executor import where
from gpverify.summary import Agreement, Trace

_CHECKED = 4  # traces offered to rtamt
_HELD = 32  # first outcomes that may wait for two traces to show the full length


class FunctionSimulator(Simulator):
    """Scores what `runner` gets from the model. Traces are scored here, wherever they ran."""

    def __init__(
        self, problem: Problem, execution: Execution, notify: Notify, runner: Executor
    ) -> None:
        self._problem, self._execution, self._runner = problem, execution, runner
        self._formulas = Formulas(problem)
        self._validator = OutputValidator(problem, self._formulas, notify, self._simulate)
        self._kept = TraceCache(execution.memory // 8)

    def run(self, points: Tensor) -> Iterator[Samples]:
        rows = points.detach().cpu().numpy()
        positions: list[int] = []
        outcomes: list[Outcome] = []
        left = len(rows)
        for finished, returned in self._runner.run(rows):
            positions += finished
            outcomes += returned
            left -= len(finished)
            if left and len(outcomes) < _HELD and self._validator.needs_more(outcomes):
                continue
            index = torch.from_numpy(np.asarray(positions)).to(points.device)
            yield self._samples(points[index], outcomes)
            positions, outcomes = [], []

    def _simulate(self, point: Sequence[float]) -> Outcome:
        [(_, [outcome])] = self._runner.run(np.array([point]))
        return outcome

    def _samples(self, points: Tensor, outcomes: list[Outcome]) -> Samples:
        if self._validator.takes_numbers and set(map(type, outcomes)) == {float}:
            return Samples.scored(points, points.new_tensor(outcomes)[:, None], [Column(OVERALL)])
        rulings = self._validator.rule(outcomes, points.tolist())
        groups: dict[object, list[int]] = {}
        for row, ruling in enumerate(rulings):
            groups.setdefault(_kind(ruling), []).append(row)
        parts = [self._group(points[rows], [rulings[r] for r in rows]) for rows in groups.values()]
        samples = parts[0] if len(parts) == 1 else Samples.concat(parts)
        if self._problem.requirements:
            order = (row for rows in groups.values() for row in rows)
            found = zip(order, samples.points.tolist(), samples.robustness.tolist(), strict=True)
            for row, point, robustness in found:
                if isinstance(recording := outcomes[row], Recording):
                    self._kept.add(point, recording, robustness)
        return samples

    def _group(self, points: Tensor, rulings: list[Any]) -> Samples:
        """Samples from rulings that are all of one kind."""
        first = rulings[0]
        if isinstance(first, Failure):
            return Samples.unscored(points, Status.ERROR, first.message)
        if isinstance(first, ScorableTrace):
            with torch.no_grad():
                scores = first.specification.score(
                    stack(rulings, points.device),
                    self._by_name(points),
                    monitor=self._execution.monitor,
                )
            return Samples.scored(points, scores, first.specification.columns)
        if isinstance(first, dict):
            names = self._validator.requirements
            scores = points.new_tensor([[ruling[name] for name in names] for ruling in rulings])
            return Samples.scored(points, scores, [Column(name) for name in names])
        return Samples.unscored(points, Status.DIVERGED)

    def _by_name(self, points: Tensor) -> dict[str, Tensor]:
        return dict(zip(self._problem.grid.names, points.unbind(1), strict=True))

    def traces(self, points: Tensor) -> list[Trace]:
        if not self._problem.requirements:
            return []
        wanted, held = [tuple(row) for row in points.tolist()], self._kept.all()
        missing = [point for point in dict.fromkeys(wanted) if point not in held]
        for positions, outcomes in self._runner.run(np.array(missing)) if missing else ():
            for position, outcome in zip(positions, outcomes, strict=True):
                if isinstance(outcome, Recording):
                    held[missing[position]] = outcome
        return [self._trace(point, held[point]) for point in wanted if point in held]

    def kept_traces(self, points: Tensor) -> list[Trace]:
        wanted, held = [tuple(row) for row in points.tolist()], self._kept.all()
        return [self._trace(point, held[point]) for point in wanted if point in held]

    def _trace(self, point: Point, recording: Recording) -> Trace:
        """The samples that the monitor saw, or else those that the model returned."""
        named = dict(zip(self._problem.grid.names, point, strict=True))
        try:
            step, even = self._formulas.even(recording, recording.signals)
        except InputError:
            signals = {name: values.tolist() for name, values in recording.signals.items()}
            return Trace(named, recording.time.tolist(), signals)
        samples = max(map(len, even.values()), default=0)
        time = [float(f"{index * step:.12g}") for index in range(samples)]
        return Trace(named, time, {name: values.tolist() for name, values in even.items()})

    def check(self, samples: Samples) -> Agreement | None:
        if not self._problem.requirements:
            return None
        chosen: list[tuple[Point, ScorableTrace]] = []
        for point, recording in self._kept.all().items():
            [ruling] = self._validator.rule([recording])
            if isinstance(ruling, ScorableTrace) and all(
                x.isfinite().all() for x in ruling.signals.values()
            ):
                if not chosen or ruling.specification is chosen[0][1].specification:
                    chosen.append((point, ruling))
                if len(chosen) == _CHECKED:
                    break
        if not chosen:
            return Agreement(skipped="no finite trace was simulated since the run was last opened")
        points = samples.points.new_tensor([point for point, _ in chosen])
        signals = stack([trace for _, trace in chosen], points.device)
        return chosen[0][1].specification.cross_check(signals, self._by_name(points))

    def settings(self) -> dict[str, Any]:
        execution, is_function = self._execution, callable(self._problem.model)
        path = ("Python function" if is_function else "FMU", where(execution))
        settings = {
            "model": "function" if is_function else "fmu",
            "path": ", ".join(filter(None, path)),
            "monitor": execution.monitor if self._problem.requirements else None,
            "timeout": execution.timeout,
        }
        return {key: value for key, value in settings.items() if value is not None}

    def spread(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        return self._runner.spread(work, items)

    def close(self) -> None:
        self._runner.close()


def _kind(ruling: CheckedOutput) -> object:
    """Equal for rulings that can become samples together."""
    if isinstance(ruling, ScorableTrace):
        return id(ruling.specification)
    return ruling if isinstance(ruling, Failure) else type(ruling)
