"""Matches a problem with an FMU's description, and packs the FMU for its processes."""

import math
import re
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from gpverify.caveat import Caveat, Code
from gpverify.errors import InputError, suggest
from gpverify.execution import Notify
from gpverify.problem import Problem
from gpverify.simulation.blackbox.fmu_runtime import (
    CAN_FORK,
    Experiment,
    FmuModel,
    Link,
    import_fmpy,
)
from gpverify.simulation.blackbox.fmu_variables import Scalar, scalars_of
from gpverify.simulation.blackbox.trace_checks import mentions
from gpverify.simulation.parallel.job_bundle import JobBundle, pack
from gpverify.space.axis import Axis, Listed
from gpverify.stl import Specification

# FMPy's solver for model exchange does not free all that it allocates, and nor do many FMUs.
_LIFETIME = 1000
_EXTRA_OUTPUTS = 16  # recorded for plots, beside the signals that formulas read
_TRIED = 1000  # values of a grid that are tried against a variable's type


def pack_fmu(
    problem: Problem, path: Path, notify: Notify, *, runs_here: bool
) -> tuple[Problem, JobBundle]:
    """`problem` with its duration and step settled, and the job that simulates the FMU for it."""
    description = _describe(path, runs_here)
    if not problem.requirements:
        raise InputError(f"{problem.name}: an FMU needs requirements: add a formula on its outputs")
    scalars, grid = scalars_of(description, path), problem.grid
    settings = _settings(problem, scalars, notify)
    duration, step = _timing(problem, description)
    problem = replace(problem, duration=duration, step=step)
    # What the problem holds constant is a parameter to the formulas, and its signals are its own.
    readable = {
        name: scalar
        for name, scalar in scalars.items()
        if scalar.is_number
        and (name not in problem.parameters or scalar.causality not in ("parameter", "input"))
    }
    samples = int(duration / step + 1e-6) + 1
    specification = Specification(
        problem.requirements,
        signals=[*readable, *grid.signals],
        parameters=grid.scalars,
        step=step,
        samples=samples,
        source=problem.name,
    )
    read = [name for name in specification.signals if name in readable]
    outputs = [
        name
        for name, scalar in readable.items()
        if scalar.causality == "output" and not scalar.is_unit_alias
    ]
    recorded = {name: Link(readable[name]) for name in outputs[:_EXTRA_OUTPUTS]}
    for name in read:  # a state whose start value is a parameter keeps that parameter's unit
        recorded[name] = settings.get(name) or _link(name, readable[name], None, notify)
    interface = description.coSimulation or description.modelExchange
    own_step = float(getattr(interface, "fixedInternalStepSize", None) or step)
    if not math.isclose(step / own_step, round(step / own_step), rel_tol=1e-6):
        notify(
            Caveat(
                Code.FMU_STEP,
                f"The FMU advances in steps of {own_step:g} s, so with a step of {step:g} s some "
                f"samples show an earlier time's values. Make step a multiple of {own_step:g}.",
            )
        )
    experiment = Experiment(
        arguments=grid.arguments,
        settings=settings,
        recorded={name: recorded[name] for name in [*read, *recorded]},
        step=step,
        span=duration if specification.open_ended else max(1, specification.samples - 1) * step,
        once_per_process=bool(interface.canBeInstantiatedOnlyOncePerProcess),
    )
    lifetime = 1 if experiment.once_per_process and not CAN_FORK else _LIFETIME
    job = partial(FmuModel, experiment)
    return problem, pack(job, archive=path.read_bytes(), lifetime=lifetime)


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


def _settings(problem: Problem, scalars: dict[str, Scalar], notify: Notify) -> dict[str, Link]:
    """What each parameter sets. Those that only formulas or constraints use are left out."""
    grid, settings = problem.grid, dict[str, Link]()
    for name in problem.parameters:
        scalar = scalars.get(name) or scalars.get(re.sub(r"\]\[|,\s+", ",", name))
        constrains = any(
            name in re.findall(r"[\w.]+", c) for c in (problem.constraints or {}).values()
        )
        if scalar is None and (mentions(problem, name) or constrains):
            continue
        try:
            if scalar is None or not scalar.settable:
                known = [other for other, scalar in scalars.items() if scalar.settable]
                raise ValueError(f"the FMU {_why_not(name, scalars)}{suggest(name, known)}")
            same = (scalar.variable, scalar.element)
            for other, link in settings.items():
                if (link.scalar.variable, link.scalar.element) == same:
                    raise ValueError(f'"{other}" sets the same variable of the FMU: keep one')
            if name in grid.signals:
                _check_input(scalar, grid.signals[name].hold)
            knots = grid.signals[name].names if name in grid.signals else (name,)
            axis = grid.parameters.get(knots[0])
            link = settings[name] = _link(name, scalar, axis.unit if axis else None, notify)
            values = [grid.fixed[name]] if axis is None else _telling_values(axis)
            _check_range(name, scalar, [link.to_fmu(value) for value in values], notify)
        except ValueError as error:
            raise InputError(f'{problem.name}, parameter "{name}": {error}') from None
    driven = [settings[name].scalar for name in grid.signals if name in settings]
    held = {link.scalar.variable for name, link in settings.items() if name not in grid.signals}
    if len({scalar.shape for scalar in driven}) > 1 or held & {s.variable for s in driven}:
        raise InputError(
            f"{problem.name}: FMPy cannot drive arrays of several shapes, or some elements of an "
            "array while others are constant parameters: give signals to inputs of one shape"
        )
    return settings


def _why_not(name: str, scalars: dict[str, Scalar]) -> str:
    if name in scalars and scalars[name].causality == "structuralParameter":
        return "sizes its arrays by that variable, which gpverify cannot set"
    if name in scalars:
        return "computes that variable itself"
    if any(scalar.variable == name for scalar in scalars.values()):
        return "has an array of that name, whose elements are set one by one"
    return "has no such variable"


def _check_input(scalar: Scalar, hold: bool) -> None:
    if scalar.causality != "input" and scalar.variability != "tunable":
        raise ValueError("the FMU reads that variable only at the start: leave out knots")
    if scalar.shape and scalar.variability != "continuous":
        raise ValueError("FMPy cannot change a discrete array as the FMU runs: leave out knots")
    if not scalar.is_real and not hold:
        raise ValueError(f"the FMU's variable is of type {scalar.type}: give hold = true")


def _link(name: str, scalar: Scalar, unit: str | None, notify: Notify) -> Link:
    """Values are in the variable's own unit, unless the problem or an alias names another."""
    if unit is None and scalar.is_unit_alias:
        unit = scalar.display_unit
    if unit != scalar.unit and unit in scalar.display_units:
        return Link(scalar, scalar.display_units[unit])
    other = unit or scalar.display_unit
    if scalar.unit and other and _plain(other) != _plain(scalar.unit):
        notify(
            Caveat(
                Code.FMU_UNIT,
                f'The FMU has "{name}" in {scalar.unit}, and so does this run: not in {other}.',
            )
        )
    return Link(scalar)


def _plain(unit: str) -> str:
    """So that "m/s^2" and "N m" are Modelica's "m/s2" and "N.m"."""
    return re.sub(r"[\s.*^·]", "", unit).replace("²", "2").replace("³", "3")


def _telling_values(axis: Axis) -> list[Any]:
    """Values of `axis` that a type can hold only if it can hold them all."""
    if isinstance(axis, Listed):
        return list(axis.values)
    cells = torch.arange(min(axis.points, _TRIED), device="cpu")
    between = [axis.low + (axis.high - axis.low) / math.pi] if axis.drawn_anywhere else []
    return [axis.low, axis.high, *axis.at(cells).tolist(), *([] if axis.whole else between)]


def _check_range(name: str, scalar: Scalar, values: list[Any], notify: Notify) -> None:
    if not scalar.is_number:
        return
    unit = f" {scalar.unit}" if scalar.unit else ""
    for value, limit, key in ((min(values), scalar.low, "min"), (max(values), scalar.high, "max")):
        if not scalar.low <= value <= scalar.high and (value < limit) == (key == "min"):
            notify(
                Caveat(
                    Code.FMU_RANGE,
                    f'The parameter "{name}" reaches {value:g}{unit}, beyond the {key} of '
                    f"{limit:g} that the FMU declares. The model may not be valid there.",
                )
            )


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
