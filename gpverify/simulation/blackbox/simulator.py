"""Simulates models that take one point at a time: Python functions and FMUs."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify.data.figures import Trace
from gpverify.data.samples import OVERALL, Samples, Status
from gpverify.errors import SimulatorError
from gpverify.execution import Execution, Notify
from gpverify.problem import Problem
from gpverify.simulation.base import Answer, Item, Simulator
from gpverify.simulation.blackbox.output_validation import CheckedOutput, OutputValidator
from gpverify.simulation.blackbox.outputs import Failure, Outcome, Recording
from gpverify.simulation.blackbox.trace_cache import Point, TraceCache
from gpverify.simulation.blackbox.trace_checks import Formulas, ScorableTrace, stack
from gpverify.simulation.parallel.executor import Executor
from gpverify.stl.agreement import Agreement
from gpverify.stl.clauses import Column

_CHECKED = 4  # traces offered to rtamt
_HELD = 32  # first outcomes that may wait for two traces to show the full length


class FunctionSimulator(Simulator):
    """Scores what `executor` gets from the model. Traces are scored here, wherever they ran."""

    def __init__(
        self, problem: Problem, execution: Execution, notify: Notify, executor: Executor
    ) -> None:
        self._problem, self._execution, self._executor = problem, execution, executor
        self._formulas = Formulas(problem)
        self._validator = OutputValidator(problem, self._formulas, notify, self._simulate)
        self._notify, self._check_interpolation = notify, True
        self._kept = TraceCache(execution.memory // 8)
        self._control: list[float] | None = None  # a point at which the model worked

    def run(self, points: Tensor) -> Iterator[Samples]:
        left = points
        while len(left):
            left = yield from self._run_until_doubt(left)

    def _run_until_doubt(self, points: Tensor) -> Generator[Samples, None, Tensor]:
        """Simulate until an outcome can only be judged by simulating other points.

        The executor then finishes what it has begun, the doubt is settled, and the points that
        were not begun are returned.
        """
        rows = points.detach().cpu().numpy()
        begun = np.zeros(len(rows), dtype=bool)
        positions: list[int] = []
        outcomes: list[Outcome] = []
        suspects: dict[int, Failure] = {}  # failures that may be the machine's
        in_doubt = False

        def at(chosen: Sequence[int] | NDArray[np.intp]) -> Tensor:
            return points[torch.from_numpy(np.asarray(chosen, dtype=np.int64)).to(points.device)]

        def stop() -> bool:
            return in_doubt or bool(suspects)

        for span, returned in self._executor.run(rows, stop):
            begun[span.start : span.stop] = True
            for position, outcome in zip(span, returned, strict=True):
                if isinstance(outcome, Failure) and outcome.cause != "model":
                    suspects[position] = outcome
                else:
                    positions.append(position)
                    outcomes.append(outcome)
            if outcomes and not isinstance(outcomes[-1], Failure):
                self._control = rows[positions[-1]].tolist()
            held = rows[positions].tolist()
            if len(outcomes) < _HELD and self._validator.needs_more(outcomes, held):
                continue
            in_doubt = self._validator.needs_probes(outcomes, held)
            if outcomes and not in_doubt:
                yield self._samples(at(positions), outcomes)
                positions, outcomes = [], []
        if outcomes:
            yield self._samples(at(positions), outcomes)
        for position, failure in suspects.items():
            outcome = self._unless_machine_failed(rows[position].tolist(), failure)
            yield self._samples(at([position]), [outcome])
        return at(np.flatnonzero(~begun))

    def _call(self, point: Sequence[float]) -> Outcome:
        [(_, outcomes)] = self._executor.run(np.array([point]))
        outcome: Outcome = outcomes[0]
        return outcome

    def _simulate(self, point: list[float]) -> Outcome:
        outcome = self._call(point)
        if isinstance(outcome, Failure) and outcome.cause != "model":
            return self._unless_machine_failed(point, outcome)
        return outcome

    def _unless_machine_failed(self, point: list[float], failure: Failure) -> Outcome:
        """The outcome at `point`, or `SimulatorError` if another point fails in the same way.

        To stop at every such failure would let one point that exhausts memory block a run for good.
        """
        if failure.cause != "machine":
            others = [self._control or point, *self._validator.probes()]
            control = self._call(next((other for other in others if other != point), point))
            if not isinstance(control, Failure) or control.cause == "model":
                # A killed process has had its tries.
                again = failure if failure.cause == "process" else self._call(point)
                if not isinstance(again, Failure) or again.cause != "machine":
                    return again
                failure = again
        raise SimulatorError(
            "the machine failed, rather than the model, so that was not counted. Once the "
            f"cause is mended, the same command goes on.\n{failure.message}"
        )

    def _samples(self, points: Tensor, outcomes: list[Outcome]) -> Samples:
        if self._validator.takes_numbers and set(map(type, outcomes)) == {float}:
            return Samples.scored(points, points.new_tensor(outcomes)[:, None], [Column(OVERALL)])
        outputs = self._validator.check(outcomes, points.tolist())
        groups: dict[object, list[int]] = {}
        for row, output in enumerate(outputs):
            groups.setdefault(_kind(output), []).append(row)
        parts = [self._group(points[rows], [outputs[r] for r in rows]) for rows in groups.values()]
        samples = parts[0] if len(parts) == 1 else Samples.concat(parts)
        if self._problem.requirements:
            order = (row for rows in groups.values() for row in rows)
            scored = zip(order, samples.points.tolist(), samples.robustness.tolist(), strict=True)
            for row, point, robustness in scored:
                if isinstance(recording := outcomes[row], Recording):
                    self._kept.add(point, recording, robustness)
        return samples

    def _group(self, points: Tensor, outputs: list[Any]) -> Samples:
        """Samples from checked outputs that are all of one kind."""
        first = outputs[0]
        if isinstance(first, Failure):
            return Samples.unscored(points, Status.ERROR, first.message)
        if isinstance(first, ScorableTrace):
            given = stack(outputs, points.device), self._problem.grid.named(points)
            with torch.no_grad():
                scores = first.specification.score(*given, monitor=self._execution.monitor)
                if self._check_interpolation and (
                    warning := first.specification.interpolation_warning(*given)
                ):
                    self._check_interpolation = False
                    self._notify(warning)
            return Samples.scored(points, scores, first.specification.columns)
        if isinstance(first, dict):
            names = self._validator.requirements
            scores = points.new_tensor([[output[name] for name in names] for output in outputs])
            return Samples.scored(points, scores, [Column(name) for name in names])
        return Samples.unscored(points, Status.DIVERGED)

    def traces(self, points: Tensor) -> list[Trace]:
        if not self._problem.requirements:
            return []
        wanted, held = [tuple(row) for row in points.tolist()], self._kept.all()
        missing = [point for point in dict.fromkeys(wanted) if point not in held]
        for positions, outcomes in self._executor.run(np.array(missing)) if missing else ():
            for position, outcome in zip(positions, outcomes, strict=True):
                if isinstance(outcome, Recording):
                    held[missing[position]] = outcome
        return [self._trace(point, held[point]) for point in wanted if point in held]

    def kept_traces(self, points: Tensor) -> list[Trace]:
        wanted, held = [tuple(row) for row in points.tolist()], self._kept.all()
        return [self._trace(point, held[point]) for point in wanted if point in held]

    def _trace(self, point: Point, recording: Recording) -> Trace:
        return Trace(self._problem.grid.values(point), *self._formulas.shown(recording))

    def check(self, samples: Samples) -> Agreement | None:
        if not self._problem.requirements:
            return None
        chosen: list[tuple[Point, ScorableTrace]] = []
        for point, recording in self._kept.all().items():
            output = self._formulas.prepare(recording)
            if isinstance(output, ScorableTrace) and all(
                x.isfinite().all() for x in output.signals.values()
            ):
                if not chosen or output.specification is chosen[0][1].specification:
                    chosen.append((point, output))
                if len(chosen) == _CHECKED:
                    break
        if not chosen:
            return Agreement(skipped="no finite trace was simulated since the run was last opened")
        points = samples.points.new_tensor([point for point, _ in chosen])
        signals = stack([trace for _, trace in chosen], points.device)
        return chosen[0][1].specification.cross_check(signals, self._problem.grid.named(points))

    def settings(self) -> dict[str, Any]:
        execution, is_function = self._execution, callable(self._problem.model)
        path = ("Python function" if is_function else "FMU", self._executor.place)
        settings = {
            "model": "function" if is_function else "fmu",
            "path": ", ".join(filter(None, path)),
            "monitor": execution.monitor if self._problem.requirements else None,
            "timeout": execution.timeout,
        }
        return {key: value for key, value in settings.items() if value is not None}

    def parallel_map(
        self, work: Callable[[Item], Answer], items: Iterable[Item]
    ) -> Iterator[Answer]:
        return self._executor.parallel_map(work, items)

    def close(self) -> None:
        self._executor.close()


def _kind(output: CheckedOutput) -> object:
    """Equal for checked outputs that can become samples together."""
    if isinstance(output, ScorableTrace):
        return id(output.specification)
    return output if isinstance(output, Failure) else type(output)
