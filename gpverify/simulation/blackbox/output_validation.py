"""Tells a point that went wrong from a problem that is set up wrongly.

An unusable return, or a trace that ends early, may be either. While no usable one has been
seen, a few fixed points are simulated to find out. They are not recorded as samples.

Solvers that give up do so at different times, while a set end time is the same everywhere. So
without a duration, a trace is taken to be complete only once another is just as long.
A trace whose verdict is already certain, such as an episode that ends at its violation, needs none
of this.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import torch

from gpverify.caveat import Caveat, Code
from gpverify.data.samples import OVERALL
from gpverify.errors import InputError
from gpverify.execution import Notify
from gpverify.numerics import CPU, stream
from gpverify.problem import Problem
from gpverify.simulation.blackbox.outputs import Failure, InvalidOutput, Outcome, Recording
from gpverify.simulation.blackbox.trace_checks import Formulas, ScorableTrace, TruncatedTrace

CheckedOutput = dict[str, float] | ScorableTrace | Failure | float
"""Robustness by requirement, a trace to score, an error, or NaN for a divergence."""

Points = Sequence[list[float]]

_Read = CheckedOutput | TruncatedTrace | InvalidOutput
_SHARES = ((0.5, 0.5), (0, 0), (1, 1), (0, 1), (1, 0), (0.25, 0.75))
_ALIKE = 32  # decided traces of one length that show it to be the full one


class OutputValidator:
    """Decides what a model's outcomes count as.

    Args:
        simulate: Runs one of the fixed points. Only called where `needs_probes` holds.

    Attributes:
        requirements: The names in the first robustness that the model returned.
    """

    def __init__(
        self,
        problem: Problem,
        formulas: Formulas,
        notify: Notify,
        simulate: Callable[[list[float]], Outcome],
    ) -> None:
        self._problem, self._formulas = problem, formulas
        self._notify, self._simulate = notify, simulate
        self.requirements: tuple[str, ...] = ()
        self._sound = False  # the model has shown that it fits the problem
        self._full = 0.0  # seconds in a complete open-ended trace, once that is known
        self._decided: list[ScorableTrace] = []  # the longest open-ended ones, until then
        self._said: set[Code] = set()

    @property
    def takes_numbers(self) -> bool:
        """Whether a bare number needs no check."""
        return self.requirements == (OVERALL,)

    def needs_probes(self, outcomes: Sequence[Outcome], points: Points) -> bool:
        """Whether to `check` just `outcomes` would take simulations of the fixed points."""
        if self._sound and (self._full or not self._may_be_open_ended):
            return False
        read = self._settle(outcomes, points)
        return bool(not self._sound and _doubts(read)) or self._length_is_open(read)

    def needs_more(self, outcomes: Sequence[Outcome], points: Points) -> bool:
        """Whether further outcomes may save the simulations that `outcomes` alone would take."""
        if self._full or not self._may_be_open_ended:
            return False
        return self._length_is_open(self._settle(outcomes, points))

    @property
    def _may_be_open_ended(self) -> bool:
        return self._problem.duration is None and bool(self._problem.requirements)

    def _length_is_open(self, read: Iterable[_Read]) -> bool:
        traces = _open_ended(read)
        return not self._full and bool(traces) and not _end_is_set([*traces, *self._decided])

    def check(self, outcomes: Sequence[Outcome], points: Points) -> list[CheckedOutput]:
        """What the outcome at each of `points` counts as. A wrong set-up raises `InputError`."""
        read = self._settle(outcomes, points)
        if not self._sound:
            self._investigate(_doubts(read))
        if not self._full and (traces := _open_ended(read)):
            self._full = self._find_length([*traces, *self._decided], points)
        elif not self._full and len(self._decided) >= _ALIKE:
            self._full = self._decided[0].span
        return [self._checked(item, point) for item, point in zip(read, points, strict=True)]

    def _settle(self, outcomes: Sequence[Outcome], points: Points) -> list[_Read]:
        """Read `outcomes`, and take the doubt off the traces whose verdict is certain."""
        read = [self._read(outcome) for outcome in outcomes]
        for row, (item, outcome) in enumerate(zip(read, outcomes, strict=True)):
            if isinstance(item, TruncatedTrace) and isinstance(outcome, Recording):
                if item.expected or self._problem.duration is None:  # else the formula is too long
                    read[row] = self._if_decided(outcome, points[row]) or item
            elif isinstance(item, ScorableTrace) and item.open_ended and not self._full:
                if self._if_decided(item.recording, points[row]) is None:
                    continue
                read[row] = replace(item, open_ended=False)
                self._keep_if_longest(item)
        return read

    def _if_decided(self, recording: Recording, point: list[float]) -> ScorableTrace | None:
        return None if recording.blew_up else self._formulas.decided(recording, point)

    def _keep_if_longest(self, trace: ScorableTrace) -> None:
        if all(other.recording is not trace.recording for other in self._decided):
            traces = [*self._decided, trace]
            longest = max(other.span for other in traces)
            self._decided = [t for t in traces if math.isclose(t.span, longest)][:_ALIKE]

    def _read(self, outcome: Outcome) -> _Read:
        if isinstance(outcome, Failure | InvalidOutput):
            return outcome
        if isinstance(outcome, Recording):
            return self._trace(outcome)
        if isinstance(outcome, dict):
            return self._scores(outcome)
        return self._scores({OVERALL: outcome}) if math.isfinite(outcome) else math.nan

    def _trace(self, recording: Recording) -> _Read:
        if not self._problem.requirements:
            return InvalidOutput(
                "the function returned a trace, and the problem has no requirements to score "
                "it by: add formulas, or return a robustness"
            )
        trace = self._formulas.prepare(recording)
        if isinstance(trace, ScorableTrace):
            self._sound = True
        return trace

    def _scores(self, scores: dict[str, float]) -> dict[str, float] | InvalidOutput:
        if self._problem.requirements:
            return InvalidOutput(
                "the function returned a robustness, so the problem's formulas would be ignored: "
                'return a trace (a dict of sequences with "time"), or remove the requirements'
            )
        if not self.requirements:
            if (fault := self._misnamed(scores)) is not None:
                return InvalidOutput(fault)
            self.requirements, self._sound = tuple(scores), True
        if scores.keys() != set(self.requirements):
            return InvalidOutput(
                f"the function scored {list(scores)} here and {list(self.requirements)} "
                "elsewhere: return the same requirements at every point"
            )
        return scores

    def _misnamed(self, scores: dict[str, float]) -> str | None:
        """Why the keys cannot be columns of the results."""
        if list(scores) == [OVERALL]:
            return None
        try:
            Problem(None, self._problem.parameters, dict.fromkeys(scores, ""))
        except InputError as error:
            return f"the keys of the function's dict name the requirements, and {error}"
        return None

    def _investigate(self, doubts: list[InvalidOutput | TruncatedTrace]) -> None:
        if not doubts:
            return
        for point in self.probes():
            outcome = self._read(self._simulate(point))
            if self._sound:
                return
            if isinstance(outcome, InvalidOutput | TruncatedTrace):
                doubts.append(outcome)
            if invalid := next(
                (doubt for doubt in doubts if isinstance(doubt, InvalidOutput)), None
            ):
                source = self._problem.name
                prefix = "" if invalid.message.startswith(source) else f"{source}: "
                raise InputError(prefix + invalid.message)
        shorts = [doubt for doubt in doubts if isinstance(doubt, TruncatedTrace)]
        longest = max(shorts, key=lambda short: short.span)
        if not longest.expected or all(math.isclose(s.span, longest.span) for s in shorts):
            raise InputError(longest.message)
        self._sound = True

    def _find_length(self, traces: list[ScorableTrace], points: Points) -> float:
        """Seconds in a complete trace. Simulates elsewhere than at `points` until that shows."""
        probes = (point for point in self.probes() if point not in points)
        while not _end_is_set(traces) and (point := next(probes, None)) is not None:
            traces += _open_ended([self._read(self._simulate(point))])
        self._decided = []
        shortest, longest = min(t.span for t in traces), max(t.span for t in traces)
        if _end_is_set(traces) or (len(traces) > 1 and longest - shortest <= _grace(traces[0])):
            return longest
        raise self._unknown_length(shortest, longest)

    def _unknown_length(self, shortest: float, longest: float) -> InputError:
        spans = " to ".join(dict.fromkeys([f"{shortest:g}", f"{longest:g}"]))
        return InputError(
            f"{self._problem.name}: a formula reads to the end of the trace, and traces of "
            f"{spans} s do not show where that should be: give the problem a duration, or "
            'return "success" with each trace, and start again'
        )

    def probes(self) -> Iterator[list[float]]:
        """The box's centre, the ends of two of its diagonals, and a point between.

        Random points stand in for those that break the problem's constraints.
        """
        grid = self._problem.grid
        cells = [
            [round(shares[i % 2] * (count - 1)) for i, count in enumerate(grid.shape)]
            for shares in _SHARES
        ]
        points = grid.points(torch.tensor(cells, device=CPU))
        if not (feasible := grid.feasible(points)).all():
            others = grid.random_points(len(points), stream(0, "probes", 0, CPU))
            points = torch.where(feasible[:, None], points, others)
        return map(list, dict.fromkeys(map(tuple, points.tolist())))

    def _checked(self, item: _Read, point: list[float]) -> CheckedOutput:
        if isinstance(item, InvalidOutput):
            return Failure(item.message)
        if isinstance(item, TruncatedTrace):
            return self._cut_short(item.span)
        if not isinstance(item, ScorableTrace):
            return item
        if item.open_ended and item.span > self._full + _grace(item):
            raise self._unknown_length(self._full, item.span)  # those before were cut short
        is_short = item.open_ended and item.span < self._full - _grace(item)
        if is_short and not self._if_decided(item.recording, point):
            return self._cut_short(item.span)
        for warning in (*item.recording.warnings, *item.specification.warnings):
            self._notify(warning)
        if (start := item.recording.time[0]) > _grace(item) and not item.specification.open_ended:
            self._warn(
                Code.TRACE_STARTS_LATE,
                f"A trace starts at {start:g} s, and the formulas count time from there. If their "
                "windows count from 0, return the trace from 0.",
            )
        return item

    def _cut_short(self, span: float) -> float:
        self._warn(
            Code.TRACE_CUT_SHORT,
            f"A trace ended after {span:g} s, before the formulas were decided. Such points "
            "count as diverged, and so as failed. If the end is intended, hold the last values "
            'until the full time or, for unbounded formulas, return "success": True with it.',
        )
        return math.nan

    def _warn(self, code: Code, text: str) -> None:
        """Tell of the first such trace alone, since the text differs from one to the next."""
        if code not in self._said:
            self._said.add(code)
            self._notify(Caveat(code, text))


def _doubts(items: Iterable[object]) -> list[InvalidOutput | TruncatedTrace]:
    return [item for item in items if isinstance(item, InvalidOutput | TruncatedTrace)]


def _open_ended(items: Iterable[object]) -> list[ScorableTrace]:
    return [item for item in items if isinstance(item, ScorableTrace) and item.open_ended]


def _end_is_set(traces: Sequence[ScorableTrace]) -> bool:
    """Whether the longest of `traces` has an equal, and they are not just blowing up alike."""
    longest = max(trace.span for trace in traces)
    last = [trace.recording for trace in traces if math.isclose(trace.span, longest)]
    return len(last) > 1 and not all(recording.runs_away for recording in last)


def _grace(trace: ScorableTrace) -> float:
    """Seconds by which complete traces may differ."""
    return 1.001 * trace.step
