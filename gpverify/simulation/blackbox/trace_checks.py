"""Recorded traces made ready for the monitor: evenly sampled, and known to be long enough."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from gpverify import constants
from gpverify.errors import InputError
from gpverify.problem import Problem
from gpverify.simulation.blackbox.outputs import InvalidOutput, Recording
from gpverify.stl import Specification, resample


@dataclass(frozen=True, eq=False)
class ScorableTrace:
    """A trace that can be scored.

    Attributes:
        signals: Those that the formulas read, each `(specification.samples,)`, on the CPU.
        step: Seconds between their samples.
        open_ended: The formulas read to the trace's end, and nothing says where that should be.
    """

    specification: Specification
    signals: dict[str, Tensor]
    step: float
    recording: Recording
    open_ended: bool

    @property
    def span(self) -> float:
        """Seconds from the recording's first sample to its last."""
        return self.recording.span


@dataclass(frozen=True)
class TruncatedTrace:
    """A trace that ends, after `span` seconds, before the formulas are decided.

    Attributes:
        message: The error to give if every trace turns out to be like it.
        expected: The problem's duration is long enough, so the formulas are not to blame.
    """

    span: float
    message: str
    expected: bool = False


class Formulas:
    """A problem's requirements, applied to traces whose signals, step and length may vary."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._specification = lru_cache(maxsize=64)(self._parse)

    def _parse(self, signals: tuple[str, ...], step: float, samples: int) -> Specification:
        problem = self._problem
        return Specification(
            problem.requirements,
            signals=signals,
            parameters=problem.grid.names,
            step=step,
            samples=samples,
            source=problem.name,
        )

    def prepare(
        self, recording: Recording
    ) -> ScorableTrace | TruncatedTrace | InvalidOutput | float:
        """What can be made of a trace. NaN stands for one that diverged."""
        if recording.success is False or not np.isfinite(recording.time).all():
            return np.nan
        if recording.span == 0:
            return TruncatedTrace(
                0.0, f"{self._problem.name}: the trace holds no more than one instant"
            )
        try:
            return self._prepare(recording)
        except InputError as error:
            return InvalidOutput(self._dropped(recording) or str(error))

    def _prepare(self, recording: Recording) -> ScorableTrace | TruncatedTrace | float:
        names, span, duration = tuple(recording.signals), recording.span, self._problem.duration
        step, _ = self.even(recording, ())
        # Parsed for the longest trace first: what fails then is not a matter of length.
        longest = self._specification(names, step, constants.MAX_TRACE_SAMPLES)
        read = longest.signals or names[:1]
        _, signals = self.even(recording, read)
        samples = len(signals[read[0]]) if read else int(span / step + 1e-6) + 1
        short = None
        try:
            fitted = longest
            if samples < longest.samples:
                fitted = self._specification(names, step, samples)
        except InputError as error:
            short = TruncatedTrace(span, str(error), self._fits(names, step, duration))
        unbounded = fitted is not longest and recording.success is None
        # One step of grace, for stamps that stop just before the end as numpy's arange does.
        if unbounded and duration is not None and span < duration - 1.001 * step:
            message = (
                f"{self._problem.name}: the traces end after {span:g} s, but duration is "
                f"{duration:g} s: simulate for that long, or lower duration"
            )
            short = TruncatedTrace(span, message, expected=True)
        if short is not None:
            return short if all(x.isfinite().all() for x in signals.values()) else np.nan
        signals = {name: signals[name][: fitted.samples] for name in fitted.signals}
        return ScorableTrace(fitted, signals, step, recording, unbounded and duration is None)

    def _fits(self, names: tuple[str, ...], step: float, duration: float | None) -> bool:
        try:
            self._specification(names, step, int((duration or 0) / step + 1e-6) + 1)
        except InputError:
            return False
        return True

    def _dropped(self, recording: Recording) -> str | None:
        """Why an entry that the formulas name is not among the signals."""
        for name, reason in recording.dropped.items():
            if mentions(self._problem, name):
                return f'the trace\'s "{name}" {reason}: return a value for each time stamp'
        return None

    def even(self, recording: Recording, names: Iterable[str]) -> tuple[float, dict[str, Tensor]]:
        """The step in seconds, and the named signals at that step, on the CPU."""
        signals = {name: torch.from_numpy(recording.signals[name]) for name in names}
        return resample(torch.from_numpy(recording.time), signals, self._problem.step)


def stack(traces: Sequence[ScorableTrace], device: torch.device) -> dict[str, Tensor]:
    """The signals `(time, batch)` of traces that share a specification."""
    return {
        name: torch.stack([trace.signals[name] for trace in traces], 1).to(device)
        for name in traces[0].signals
    }


def mentions(problem: Problem, name: str) -> bool:
    """Whether any of the problem's formulas spells `name`."""
    spelled = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
    return any(map(spelled.search, problem.requirements.values()))
