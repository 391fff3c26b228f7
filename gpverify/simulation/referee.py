"""Tells a point that went wrong from a problem that is set up wrongly.

An unusable return, or a trace that ends early, may be either. While no usable one has been
seen, a few fixed points are simulated to find out. They are not recorded as samples.
"""

import math
from collections.abc import Callable, Iterator, Sequence

from gpverify.errors import InputError
from gpverify.execution import Notify
from gpverify.problem import Problem
from gpverify.samples import OVERALL
from gpverify.simulation.recordings import Formulas, Ready, Short
from gpverify.simulation.returns import Failure, Misuse, Outcome, Recording

Ruling = dict[str, float] | Ready | Failure | float
"""Robustness by requirement, a trace to score, an error, or NaN for a divergence."""


class Referee:
    """Rules on a model's outcomes.

    Attributes:
        requirements: The names in the first robustness that the model returned.
    """

    def __init__(
        self,
        problem: Problem,
        formulas: Formulas,
        notify: Notify,
        simulate: Callable[[Sequence[float]], Outcome],
    ) -> None:
        self._problem, self._formulas = problem, formulas
        self._notify, self._simulate = notify, simulate
        self.requirements: tuple[str, ...] = ()
        self._sound = False  # the model has shown that it fits the problem
        self._longest = 0.0  # seconds, among open-ended traces
        self._shortest_scored = math.inf
        self._said: set[str] = set()

    @property
    def takes_numbers(self) -> bool:
        """Whether a bare number needs no ruling."""
        return self.requirements == (OVERALL,)

    def rule(self, outcomes: Sequence[Outcome]) -> list[Ruling]:
        """A ruling for each outcome. Raises `InputError` if no point could be scored."""
        first_traces = not self._longest
        read = [self._read(outcome) for outcome in outcomes]
        if not self._sound:
            self._investigate([item for item in read if isinstance(item, Misuse | Short)])
        if first_traces and self._longest:
            last = (o for o in outcomes if isinstance(o, Recording) and o.span == self._longest)
            if all(recording.runs_away for recording in last):
                self._find_length()
        return [self._ruling(item) for item in read]

    def _read(self, outcome: Outcome) -> Ruling | Short | Misuse:
        if isinstance(outcome, Failure | Misuse):
            return outcome
        if isinstance(outcome, Recording):
            return self._trace(outcome)
        if isinstance(outcome, dict):
            return self._scores(outcome)
        return self._scores({OVERALL: outcome}) if math.isfinite(outcome) else math.nan

    def _trace(self, recording: Recording) -> Ruling | Short | Misuse:
        if not self._problem.requirements:
            return Misuse(
                "the function returned a trace, and the problem has no requirements to score "
                "it by: add formulas, or return a robustness"
            )
        trace = self._formulas.prepare(recording)
        if isinstance(trace, Ready):
            self._sound = True
            if trace.open_ended:
                self._longest = max(self._longest, trace.span)
        return trace

    def _scores(self, scores: dict[str, float]) -> dict[str, float] | Misuse:
        if self._problem.requirements:
            return Misuse(
                "the function returned a robustness, so the problem's formulas would be ignored: "
                'return a trace (a dict of sequences with "time"), or remove the requirements'
            )
        if not self.requirements:
            if (fault := self._misnamed(scores)) is not None:
                return Misuse(fault)
            self.requirements, self._sound = tuple(scores), True
        if scores.keys() != set(self.requirements):
            return Misuse(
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

    def _investigate(self, doubts: list[Misuse | Short]) -> None:
        if not doubts:
            return
        for point in self._probes():
            found = self._read(self._simulate(point))
            if self._sound:
                return
            if isinstance(found, Misuse | Short):
                doubts.append(found)
            if misuse := next((doubt for doubt in doubts if isinstance(doubt, Misuse)), None):
                source = self._problem.name
                prefix = "" if misuse.message.startswith(source) else f"{source}: "
                raise InputError(prefix + misuse.message)
        shorts = [doubt for doubt in doubts if isinstance(doubt, Short)]
        longest = max(shorts, key=lambda short: short.span)
        # Solvers that give up do so at different times; a set end time is the same everywhere.
        if not longest.expected or all(math.isclose(s.span, longest.span) for s in shorts):
            raise InputError(longest.message)
        self._sound = True

    def _find_length(self) -> None:
        """Simulate until a second trace is as long as the longest."""
        for point in self._probes():
            longest = self._longest
            found = self._read(self._simulate(point))
            if isinstance(found, Ready) and math.isclose(found.span, longest):
                return

    def _probes(self) -> Iterator[list[float]]:
        """The box's centre, the ends of two of its diagonals, and a point between."""
        ranges = list(self._problem.grid.parameters.values())
        seen = set()
        for shares in ((0.5, 0.5), (0, 0), (1, 1), (0, 1), (1, 0), (0.25, 0.75)):
            point = [
                axis.low * (1 - shares[i % 2]) + axis.high * shares[i % 2]
                for i, axis in enumerate(ranges)
            ]
            if tuple(point) not in seen:
                seen.add(tuple(point))
                yield point

    def _ruling(self, item: Ruling | Short | Misuse) -> Ruling:
        if isinstance(item, Misuse):
            return Failure(item.message)
        if isinstance(item, Short):
            return self._cut_short(item.span)
        if isinstance(item, Ready) and item.open_ended:
            full = self._longest - 1.001 * item.step
            if item.span < full:
                return self._cut_short(item.span)
            self._shortest_scored = min(self._shortest_scored, item.span)
            if self._shortest_scored < full:
                self._warn(
                    "length",
                    f"A trace of {self._shortest_scored:g} s was scored as complete before one of "
                    f"{item.span:g} s was seen, so its verdict may be wrong: give the problem a "
                    "duration and start again.",
                )
        return item

    def _cut_short(self, span: float) -> float:
        self._warn(
            "short",
            f"A trace ended after {span:g} s, before the formulas were decided. Such points count "
            "as diverged, and so as failed. If the end is intended, hold the last values until "
            'the full time, or return "success": True with the trace.',
        )
        return math.nan

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            self._notify(message)
