"""One simulation of an extracted FMU through FMPy, in the model's own process."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpverify.errors import InputError
from gpverify.simulation.blackbox.outputs import Failure, Outcome, Recording, read_return
from gpverify.simulation.parallel.job_bundle import WorkerSlot


class Setting(NamedTuple):
    """The variable that a parameter sets, and the element if the variable is an array."""

    variable: str
    element: int | None


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """What to run.

    Attributes:
        settings: For each parameter; `None` where only the formulas use it.
        recorded: Names of the variables to record.
        step: Seconds between samples, and a co-simulation's communication step.
        steps: How many to take.
    """

    settings: tuple[Setting | None, ...]
    recorded: tuple[str, ...]
    step: float
    steps: int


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
        self._log: list[str] = []
        self._recorder: Any = None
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

    def __call__(self, row: Sequence[float]) -> Outcome:
        experiment, instance, self._recorder = self._experiment, None, None
        start = float(getattr(self._description.defaultExperiment, "startTime", None) or 0)
        try:
            values = self._start_values(row)
            instance = self._instantiate()
            result = self._fmpy.simulate_fmu(
                self._folder,
                model_description=self._description,
                fmu_instance=instance,
                start_values=values,
                output=experiment.recorded,
                start_time=start,
                stop_time=start + experiment.steps * experiment.step,
                output_interval=experiment.step,
                record_events=False,
                step_finished=self._step_finished(start),
            )
        except Exception as error:
            return math.nan if self._blew_up(error) else Failure(self._explained(error))
        finally:
            if instance is not None:
                with contextlib.suppress(Exception):
                    instance.freeInstance()
        return read_return(result)

    def _start_values(self, row: Sequence[float]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for setting, value in zip(self._experiment.settings, row, strict=True):
            if setting is None:
                continue
            variable = self._variables[setting.variable]
            if not is_real(variable):
                if abs(value - round(value)) > 1e-9:  # FMPy would cut the fraction off
                    raise ValueError(f'"{variable.name}" takes whole numbers, not {value:g}')
                value = round(value)
            if setting.element is None:
                values[variable.name] = value
            else:
                given = [float(word) for word in (variable.start or "0").split()]
                elements = np.resize(given, variable.shape).tolist()
                values.setdefault(variable.name, elements)[setting.element] = value
        return values

    def _step_finished(self, start: float) -> Any:
        reached = start

        def finished(time: float, recorder: Any) -> bool:
            nonlocal reached
            # FMPy would repeat a discarded step for ever.
            if time == reached and self._description.coSimulation is not None:
                raise RuntimeError(f"the FMU discarded its step at {time:g} s: shorten step.")
            reached, self._recorder = time, recorder
            return True

        return finished

    def _blew_up(self, error: Exception) -> bool:
        """Whether the samples up to `error` show a divergence, rather than some other fault."""
        so_far = None if self._recorder is None else read_return(self._recorder.result())
        if not isinstance(so_far, Recording):
            return False
        finite = all(np.isfinite(signal).all() for signal in so_far.signals.values())
        return not finite or ("CVode" in str(error) and so_far.runs_away)


def is_real(variable: Any) -> bool:
    """Whether an FMU's variable holds floating-point numbers."""
    return variable.type in ("Real", "Float32", "Float64")
