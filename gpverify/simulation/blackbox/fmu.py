"""Matches a problem with an FMU's description, and packs the FMU for its processes."""

import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpverify.errors import InputError, suggest
from gpverify.execution import Notify
from gpverify.problem import Problem
from gpverify.simulation.blackbox.fmu_runtime import (
    Experiment,
    FmuModel,
    Setting,
    import_fmpy,
    is_real,
)
from gpverify.simulation.blackbox.trace_checks import mentions
from gpverify.simulation.parallel.job_bundle import JobBundle, pack
from gpverify.stl import Specification

# FMPy's solver for model exchange does not free all that it allocates, and nor do many FMUs.
_LIFETIME = 1000
_EXTRA_OUTPUTS = 16  # recorded for plots, beside the signals that formulas read


def pack_fmu(
    problem: Problem, path: Path, notify: Notify, *, runs_here: bool
) -> tuple[Problem, JobBundle]:
    """`problem` with its duration and step settled, and the job that simulates the FMU for it."""
    description = _describe(path, runs_here)
    if not problem.requirements:
        raise InputError(f"{problem.name}: an FMU needs requirements: add a formula on its outputs")
    variables = {
        name: (variable, element)
        for variable in description.modelVariables
        if variable.type not in ("String", "Binary", "Clock") and variable.name != "time"
        for name, element in _elements(variable)
    }
    settings = tuple(_setting(problem, name, variables) for name in problem.grid.names)
    duration, step = _timing(problem, description)
    problem = replace(problem, duration=duration, step=step)
    specification = Specification(
        problem.requirements,
        signals=[
            name
            for name, (variable, _) in variables.items()
            if name not in problem.parameters or variable.causality not in ("parameter", "input")
        ],
        parameters=problem.grid.names,
        step=step,
        samples=int(duration / step + 1e-6) + 1,
        source=problem.name,
    )
    outputs = [name for name, (variable, _) in variables.items() if variable.causality == "output"]
    shown = [*specification.signals, *outputs[:_EXTRA_OUTPUTS]]
    experiment = Experiment(
        settings=settings,
        recorded=tuple(dict.fromkeys(variables[name][0].name for name in shown)),
        step=step,
        steps=max(1, specification.samples - 1),
    )
    job = partial(FmuModel, experiment)
    return problem, pack(job, archive=path.read_bytes(), lifetime=_LIFETIME)


def _describe(path: Path, runs_here: bool) -> Any:
    fmpy = import_fmpy()
    if not path.is_file():
        raise InputError(f"there is no FMU at {path}: give the path of the .fmu file")
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not an FMU, which is a zip file: export it again")
    try:
        description = fmpy.read_model_description(str(path), validate=False)
        platforms = fmpy.supported_platforms(str(path))
    except Exception as error:
        raise InputError(f"{path} cannot be read as an FMU ({error}): export it again") from None
    if description.fmiVersion.startswith("1"):
        raise InputError(f"{path} is FMI {description.fmiVersion}: export it as FMI 2 or 3")
    if description.coSimulation is None and description.modelExchange is None:
        raise InputError(f"{path} must be exported for co-simulation or for model exchange")
    if runs_here and fmpy.platform not in platforms:
        raise InputError(
            f"{path} has no binary for {fmpy.platform} (it has: {', '.join(platforms) or 'none'}): "
            "export it for this platform, or build one from its sources with `fmpy compile`"
        )
    return description


def _elements(variable: Any) -> list[tuple[str, int | None]]:
    """The names of a scalar or of a vector's components. Matrices have none."""
    if not variable.shape:
        return [(variable.name, None)]
    count = variable.shape[0] if len(variable.shape) == 1 else 0
    return [(f"{variable.name}[{index}]", index) for index in range(count)]


def _setting(
    problem: Problem, name: str, variables: dict[str, tuple[Any, int | None]]
) -> Setting | None:
    subject = f'{problem.name}, parameter "{name}"'
    if name not in variables or not _settable(variables[name][0]):
        if name not in variables and mentions(problem, name):
            return None
        fault = "computes that variable itself" if name in variables else "has no such variable"
        known = [other for other, (variable, _) in variables.items() if _settable(variable)]
        raise InputError(f"{subject}: the FMU {fault}{suggest(name, known)}")
    variable, element = variables[name]
    axis = problem.grid.parameters[name]
    values = np.linspace(axis.low, axis.high, axis.points or 2)
    if not is_real(variable) and not np.allclose(values, values.round(), rtol=0, atol=1e-9):
        raise InputError(
            f"{subject}: the FMU's variable is of type {variable.type}, so choose low, high and "
            "points that give whole numbers"
        )
    return Setting(variable.name, element)


def _settable(variable: Any) -> bool:
    if variable.causality in ("parameter", "input"):
        return True
    fixed = variable.variability == "constant" or variable.causality == "structuralParameter"
    return not fixed and variable.initial == "exact"


def _timing(problem: Problem, description: Any) -> tuple[float, float]:
    """Duration and step in seconds: the problem's, or else those of the default experiment."""
    default = description.defaultExperiment
    duration, step = problem.duration, problem.step
    if duration is None and getattr(default, "stopTime", None):
        duration = float(default.stopTime) - float(default.startTime or 0)
    if step is None and getattr(default, "stepSize", None):
        step = float(default.stepSize)
    if duration is None or step is None:
        key = "duration" if duration is None else "step"
        raise InputError(f"{problem.name}: the FMU has no default {key}: give it in the problem")
    return duration, step
