"""One simulation of an extracted FMU through FMPy, in the model's own process."""

import contextlib
import io
import math
import os
import pickle
import signal
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpverify.caveat import Caveat, Code
from gpverify.errors import InputError
from gpverify.simulation.blackbox.fmu_variables import Conversion, Scalar
from gpverify.simulation.blackbox.outputs import (
    Array,
    Failure,
    Outcome,
    Recording,
    as_float64,
    with_inputs,
)
from gpverify.simulation.parallel.job_bundle import WorkerSlot
from gpverify.space.arguments import Arguments, InputSignal

CAN_FORK = sys.platform == "linux"  # macOS has fork too, but its system libraries do not survive it

_ENDED_ITSELF = Caveat(
    Code.TRACE_ENDED_EARLY,
    "The FMU ended a simulation itself, before the formulas' horizon. Its last values are taken "
    "to hold from then on.",
)


class Link(NamedTuple):
    """The scalar behind a name in the problem, and the conversion to the problem's unit."""

    scalar: Scalar
    conversion: Conversion | None = None

    def to_fmu(self, value: Any) -> Any:
        """Raises `ValueError` for a value that the variable's type cannot hold."""
        if self.conversion is not None and not isinstance(value, str):
            value = self.conversion.own(value)
        return self.scalar.typed(value)

    def from_fmu(self, rows: Any) -> Array:
        """The signal `(n,)` in FMPy's table of `rows`."""
        column = np.asarray(rows[self.scalar.variable]).reshape(len(rows), -1)
        values = as_float64(column[:, self.scalar.element or 0])
        with np.errstate(all="ignore"):
            return values if self.conversion is None else self.conversion.shown(values)


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """What to run.

    Attributes:
        settings: The parameters and input signals that the FMU gets, by name.
        recorded: The signals to record, by name.
        step: Seconds between samples, and a co-simulation's communication step.
        span: Seconds to simulate.
        once_per_process: The FMU declares that a process can hold only one instance, ever.
    """

    arguments: Arguments
    settings: dict[str, Link]
    recorded: dict[str, Link]
    step: float
    span: float
    once_per_process: bool

    @property
    def times(self) -> Array:
        """The seconds from the start at which a full simulation is sampled, events apart."""
        return np.arange(int(self.span / self.step + 1e-6) + 1, dtype=np.float64) * self.step


def import_fmpy() -> Any:
    """The `fmpy` package, which is an extra."""
    try:
        import fmpy
    except ImportError:
        raise InputError('an FMU needs FMPy: pip install "gpverify[fmu]"') from None
    return fmpy


class FmuModel:
    """Simulates a fresh instance for each point, so that none depends on the one before."""

    def __init__(self, experiment: Experiment, slot: WorkerSlot) -> None:
        self._fmpy, self._experiment, self._folder = import_fmpy(), experiment, str(slot.folder)
        self._description = self._fmpy.read_model_description(self._folder, validate=False)
        self._variables = {variable.name: variable for variable in self._description.modelVariables}
        self._outputs = list({link.scalar.variable for link in experiment.recorded.values()})
        self._start = float(getattr(self._description.defaultExperiment, "startTime", None) or 0)
        self._log: list[str] = []
        self._recorder: Any = None
        self._reached = self._start  # the time of the last step after which the FMU went on
        if not experiment.once_per_process:
            self._try_to_start()
        elif CAN_FORK:
            _in_a_copy(self._try_to_start)

    def __call__(self, row: Sequence[float]) -> Outcome:
        if self._experiment.once_per_process and CAN_FORK:
            outcome: Outcome = _in_a_copy(lambda: self._simulate(row))
            return outcome
        return self._simulate(row)

    def _try_to_start(self) -> None:
        try:
            self._instantiate().freeInstance()
        except Exception as error:
            raise InputError(
                f"the FMU cannot be started ({self._explained(error)}): check that the libraries "
                "and any licence that it needs are on this machine"
            ) from None

    def _instantiate(self) -> Any:
        self._log.clear()
        return self._fmpy.instantiate_fmu(self._folder, self._description, logger=self._note)

    def _note(self, *arguments: Any) -> None:
        """The FMU's logger. Both FMI versions end its arguments with the message."""
        self._log[:] = [*self._log[-2:], (arguments[-1] or b"").decode(errors="replace").strip()]

    def _explained(self, error: Exception) -> str:
        return f"{error} The FMU's log ends: {' | '.join(self._log)}" if self._log else str(error)

    def _simulate(self, row: Sequence[float]) -> Outcome:
        experiment, instance = self._experiment, None
        self._recorder, self._reached = None, self._start
        given = experiment.arguments(row)
        signals = {name: given[name] for name in experiment.settings if callable(given[name])}
        try:
            constants = {name: given[name] for name in experiment.settings if name not in signals}
            start_values, table = self._by_variable(constants), self._input_table(signals)
            instance = self._instantiate()
            # FMPy prints a warning for each input that has no signal.
            with contextlib.redirect_stdout(io.StringIO()):
                if self._description.coSimulation is None and not all(
                    s.hold for s in signals.values()
                ):
                    self._follow_time(instance, table)
                rows = self._fmpy.simulate_fmu(
                    self._folder,
                    model_description=self._description,
                    fmu_instance=instance,
                    start_values=start_values,
                    input=table,
                    output=self._outputs,
                    start_time=self._start,
                    stop_time=self._start + experiment.span,
                    output_interval=experiment.step,
                    record_events=True,
                    step_finished=self._step_finished,
                )
            recording = self._recording(rows)
            if self._reached - self._start < experiment.times[-1] - 1e-6 * experiment.step:
                recording = self._held(self._recording(self._with_last_row(rows, instance)))
        except Exception as error:
            if self._blew_up(error):
                return math.nan
            return replace(Failure.of(error), message=self._explained(error))
        finally:
            if instance is not None:
                with contextlib.suppress(Exception):  # the outcome stands
                    instance.freeInstance()
        return with_inputs(recording, given)

    def _by_variable(self, given: dict[str, Any]) -> dict[str, Any]:
        """The FMU's values for `given`. An array's other elements keep their start values."""
        values: dict[str, Any] = {}
        for name, value in given.items():
            link = self._experiment.settings[name]
            scalar = link.scalar
            if scalar.element is None:
                values[scalar.variable] = link.to_fmu(value)
                continue
            if scalar.variable not in values:
                words = (self._variables[scalar.variable].start or "0").split()
                starts = [float({"true": 1, "false": 0}.get(word, word)) for word in words]
                values[scalar.variable] = np.resize(starts, math.prod(scalar.shape)).tolist()
            values[scalar.variable][scalar.element] = link.to_fmu(value)
        return values

    def _input_table(self, signals: dict[str, InputSignal]) -> Any:
        """FMPy's table of inputs, in which two rows with one time make a step."""
        if not signals:
            return None
        links = self._experiment.settings
        knots = {time for s in signals.values() for time in s.times}
        jumps = {time for s in signals.values() if s.hold for time in s.times[1:]}
        if any(
            not s.hold and links[n].scalar.variability != "continuous" for n, s in signals.items()
        ):
            knots |= set(self._experiment.times.tolist())  # FMPy holds such an input between rows
        times = sorted({*knots, max(knots) + self._experiment.span})
        rows = []
        for earlier, time in zip([0.0, *times], times, strict=False):
            for held_at in [earlier, time] if time in jumps else [time]:
                now = {name: s(held_at if s.hold else time) for name, s in signals.items()}
                rows.append({"time": self._start + time} | self._by_variable(now))
        columns = [(name, np.float64, np.shape(value)) for name, value in rows[0].items()]
        return np.array([tuple(row.values()) for row in rows], dtype=columns)

    def _follow_time(self, instance: Any, table: Any) -> None:
        """Set the inputs at each time that the solver tries, and not only between its steps."""
        inputs = self._fmpy.simulation.Input(instance, self._description, table)
        set_time = instance.setTime

        def set_time_and_inputs(time: float) -> None:
            set_time(time)
            inputs.apply(time, discrete=False)

        instance.setTime = set_time_and_inputs

    def _step_finished(self, time: float, recorder: Any) -> bool:
        # FMPy would repeat a discarded step for ever.
        if time == self._reached and self._description.coSimulation is not None:
            raise RuntimeError(f"the FMU discarded its step at {time:g} s: shorten step.")
        self._reached, self._recorder = time, recorder
        return True

    def _recording(self, rows: Any) -> Recording:
        signals = {name: link.from_fmu(rows) for name, link in self._experiment.recorded.items()}
        return Recording(np.array(rows["time"], dtype=np.float64) - self._start, signals)

    def _with_last_row(self, rows: Any, instance: Any) -> Any:
        """`rows` and the values with which the FMU ended, which FMPy omits in model exchange."""
        if self._description.coSimulation is not None:
            return rows
        time = float(rows["time"][-1])
        if time <= self._reached:  # it ended after a step, and not at an event that has a row
            times = self._start + self._experiment.times
            time = float(times[times > time + 1e-6 * self._experiment.step][0])
        recorder = self._fmpy.simulation.Recorder(instance, self._description, self._outputs)
        recorder.sample(time)
        return np.concatenate([rows, recorder.result()])

    def _held(self, recording: Recording) -> Recording:
        """`recording`, with its last values held to the end."""
        times = self._experiment.times
        later = times[times > recording.time[-1] + 1e-6 * self._experiment.step]
        signals = {n: np.pad(x, (0, len(later)), "edge") for n, x in recording.signals.items()}
        warnings = (_ENDED_ITSELF,) if len(later) else ()
        return Recording(np.r_[recording.time, later], signals, warnings=warnings)

    def _blew_up(self, error: Exception) -> bool:
        """Whether the samples up to `error` show a divergence, rather than some other fault."""
        if self._recorder is None:
            return False
        so_far = self._recording(self._recorder.result())
        finite = all(np.isfinite(x).all() for x in so_far.signals.values())
        return not finite or ("CVode" in str(error) and so_far.runs_away)


def _in_a_copy(work: Callable[[], Any]) -> Any:
    """What `work` returns or raises in a fork, which starts far more quickly than Python does.

    If the fork crashes, this process ends in the same way, so that its pool sees the crash.
    """
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            try:
                answer = work()
            except Exception as error:
                answer = error
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(answer, pipe)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        sent = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status < 0:
        signal.raise_signal(-status)
    if status or not sent:
        os._exit(status)
    if isinstance(answer := pickle.loads(sent), Exception):
        raise answer
    return answer
