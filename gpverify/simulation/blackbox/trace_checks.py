"""Recorded traces made ready for the monitor: with their formulas, and known to be long enough."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpverify import constants
from gpverify.errors import InputError
from gpverify.problem import Problem
from gpverify.simulation.blackbox.outputs import Array, InvalidOutput, Recording
from gpverify.stl import Specification
from gpverify.stl.binding import TooShortError
from gpverify.stl.recorded import EndedEarly, specify
from gpverify.stl.stamps import elapsed, even_step


@dataclass(frozen=True, eq=False)
class ScorableTrace:
    """A trace that can be scored.

    Attributes:
        signals: Those that the formulas read, each `(specification.samples,)`, on the CPU.
        step: Seconds between their samples; the mean if they are uneven and no step is set.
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
        self._uneven = lru_cache(maxsize=16)(self._parse_uneven)

    def _parse(self, signals: tuple[str, ...], step: float, samples: int) -> Specification:
        return Specification(
            self._problem.requirements, step=step, samples=samples, **self._names(signals)
        )

    def _parse_uneven(self, signals: tuple[str, ...], stamps: bytes) -> Specification:
        problem, time = self._problem, np.frombuffer(stamps).copy()
        return specify(problem.requirements, time, problem.step, **self._names(signals))

    def _names(self, signals: tuple[str, ...]) -> dict[str, Any]:
        problem = self._problem
        return {"signals": signals, "parameters": problem.grid.scalars, "source": problem.name}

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
        time = elapsed(torch.from_numpy(recording.time))
        even = even_step(time, self._problem.step)
        step = even or self._problem.step or span / (len(time) - 1)
        try:
            if even is None:
                fitted = self._uneven(names, time.numpy().tobytes())
            else:
                # For the longest trace first: bounded formulas then suit traces of any length.
                fitted = self._specification(names, step, constants.MAX_TRACE_SAMPLES)
                if len(time) < fitted.samples:
                    fitted = self._specification(names, step, len(time))
        except TooShortError as error:
            expected = self._fits(names, time.numpy(), even, duration)
            return self._truncated(recording, TruncatedTrace(span, str(error), expected))
        unbounded = fitted.open_ended and recording.success is None
        # One step of grace, for stamps that stop just before the end as numpy's arange does.
        if unbounded and duration is not None and span < duration - 1.001 * step:
            message = (
                f"{self._problem.name}: the traces end after {span:g} s, but duration is "
                f"{duration:g} s: simulate for that long, or lower duration"
            )
            return self._truncated(recording, TruncatedTrace(span, message, expected=True))
        signals = _read(recording, fitted)
        return ScorableTrace(fitted, signals, step, recording, unbounded and duration is None)

    def _truncated(self, recording: Recording, trace: TruncatedTrace) -> TruncatedTrace | float:
        """`trace`, or NaN if a signal that the formulas name is not finite."""
        read = (x for name, x in recording.signals.items() if mentions(self._problem, name))
        return trace if all(np.isfinite(x).all() for x in read) else np.nan

    def _fits(
        self, names: tuple[str, ...], time: Array, step: float | None, duration: float | None
    ) -> bool:
        """Whether the formulas would be decided had the trace gone on for `duration`."""
        if duration is None or duration <= time[-1]:
            return False
        try:
            if step is None:
                self._uneven(names, np.r_[time, np.linspace(time[-1], duration)[1:]].tobytes())
            else:
                self._specification(names, step, int(duration / step + 1e-6) + 1)
        except TooShortError:
            return False
        return True

    def decided(self, recording: Recording, point: Sequence[float]) -> ScorableTrace | None:
        """A trace that ended early, if its verdict is certain however it would have gone on."""
        problem, time = self._problem, recording.time
        if recording.success is False or not len(time):
            return None
        named = self._names(tuple(recording.signals))
        try:
            early = EndedEarly(problem.requirements, time, problem.step, problem.duration, **named)
        except InputError:  # `prepare` reports what is wrong with the trace or the formulas
            return None
        signals = _read(recording, early)
        values = torch.tensor(point, dtype=torch.float64, device="cpu")[None]
        batch = {name: signal[:, None] for name, signal in signals.items()}
        if not early.decided(batch, problem.grid.named(values)):
            return None
        step = problem.step or recording.span / max(len(time) - 1, 1)
        return ScorableTrace(early, signals, step, recording, open_ended=False)

    def shown(self, recording: Recording) -> tuple[list[float], dict[str, list[float]]]:
        """Every row, for plots and files: seconds since the first, and the signals."""
        time = [float(f"{seconds:.12g}") for seconds in recording.time - recording.time[:1]]
        return time, {name: values.tolist() for name, values in recording.signals.items()}

    def _dropped(self, recording: Recording) -> str | None:
        """Why an entry that the formulas name is not among the signals."""
        for name, reason in recording.dropped.items():
            if mentions(self._problem, name):
                return f'the trace\'s "{name}" {reason}: return a value for each time stamp'
        return None


def _read(recording: Recording, specification: Specification) -> dict[str, Tensor]:
    return {
        name: torch.from_numpy(recording.signals[name][: specification.samples])
        for name in specification.signals
    }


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
