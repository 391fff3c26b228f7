"""From declared parameters to the axes of a grid."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpverify import constants
from gpverify.errors import InputError
from gpverify.space.arguments import knot_names
from gpverify.space.axis import Axis, Listed, listed_coordinates
from gpverify.space.distributions import Distribution, default_range, frozen
from gpverify.space.parameter import Parameter, check_ends

SEEDS = 2**24  # every seed is then exact in float32
_GRID_POINTS = 1e6  # of a map whose resolution is left to gpverify: a picture's worth
# A default range that ends this many medians out would crowd all the probability into its first
# few cells, so it is laid out in logarithms.
_LONG_TAIL = 100


def axes_of(parameters: Mapping[str, Parameter]) -> list[Axis]:
    """An axis for each parameter and for each knot of a signal, with the seed last."""
    count = sum(p.knots or 1 for p in parameters.values() if not p.random)
    if count > constants.MAX_PARAMETERS:
        raise InputError(
            f"there are {count:,} uncertain parameters, with each knot of a signal as one: "
            f"use at most {constants.MAX_PARAMETERS:,}"
        )
    axes: list[Axis] = []
    for name, parameter in sorted(parameters.items(), key=lambda item: item[1].random):
        try:
            axis = _axis(name, parameter)
        except InputError as error:
            raise InputError(f'parameter "{name}": {error}') from None
        names = knot_names(name, parameter.knots) if parameter.knots else [name]
        axes += [replace(axis, name=knot, unit=parameter.unit) for knot in names]
    counted = [axis.points for axis in axes[:count] if axis.whole or not axis.ordered]
    share = (_GRID_POINTS / min(math.prod(counted), _GRID_POINTS)) ** (
        1 / max(1, count - len(counted))
    )
    usual = min(1001, max(21, round(share) | 1))
    return [replace(axis, points=usual) if axis.continuous else axis for axis in axes]


def _axis(name: str, parameter: Parameter) -> Axis:
    if parameter.random:
        return Axis(name, 0, SEEDS - 1, SEEDS, whole=True, description="random seed")
    if parameter.values is not None:
        return _listed(name, parameter, tuple(parameter.values))
    law = frozen(parameter)
    low, high = parameter.low, parameter.high
    log = parameter.log
    if low is None or high is None:
        usual = default_range(law)
        log = log or (low is None and _has_long_tail(law, usual[1] if high is None else high))
        low = (float(law.ppf(1e-12)) if log else usual[0]) if low is None else low
        high = usual[1] if high is None else high
        check_ends(low, high)
        if log and low <= 0:
            raise InputError("a log range lies above 0, and this distribution does not: give low")
    nominal = None if parameter.nominal is None else float(parameter.nominal)
    if nominal is not None and not low <= nominal <= high:
        raise InputError(f"nominal ({nominal:g}) must lie in the range, {low:g} to {high:g}")
    if parameter.integer or hasattr(law, "pmf"):
        return replace(_integers(name, math.ceil(low), math.floor(high), law), nominal=nominal)
    return Axis(
        name,
        low,
        high,
        parameter.points or 2,
        continuous=parameter.points is None,
        log=log,
        distribution=law and Distribution(law, low, high),
        normal=parameter.normal,
        description=_described(parameter),
        nominal=nominal,
    )


def _has_long_tail(law: Any, high: float) -> bool:
    return bool(law.ppf(1e-12) > 0 and high > _LONG_TAIL * law.ppf(0.5))


def _integers(name: str, low: int, high: int, law: Any) -> Axis:
    if not 2 <= (points := high - low + 1) <= constants.MAX_AXIS_POINTS:
        raise InputError(
            f"there are {points:,} integers from {low:,} to {high:,}: use from 2 to "
            f"{constants.MAX_AXIS_POINTS:,}, or for a seed write random = true"
        )
    axis = Axis(name, low, high, points, whole=True, description="integer")
    if law is None:
        return axis
    chances = law.pmf(np.arange(low, high + 1))
    if not chances.sum() > 0:
        raise InputError(f"the distribution never lies from {low:,} to {high:,}: move the range")
    return replace(axis, probabilities=tuple(chances.tolist()), description=_scipy_name(law))


def _listed(name: str, parameter: Parameter, values: tuple[Any, ...]) -> Listed:
    coordinates, weights = listed_coordinates(values), parameter.weights
    shown = [str(value) for value in values]
    if weights is not None:
        shown = [
            f"{v} ({100 * w / sum(weights):.3g} %)" for v, w in zip(shown, weights, strict=True)
        ]
    return Listed(
        name,
        min(coordinates),
        max(coordinates),
        len(values),
        values=values,
        probabilities=None if weights is None else tuple(weights),
        description=f"one of {', '.join(shown)}",
        nominal=None if parameter.nominal is None else coordinates[values.index(parameter.nominal)],
    )


def _described(parameter: Parameter) -> str:
    if parameter.normal:
        return "normal, mean {:.12g}, sd {:.12g}".format(*parameter.normal)
    if parameter.distribution is None:
        return "uniform in its logarithm" if parameter.log else "uniform"
    if not isinstance(parameter.distribution, str):
        return _scipy_name(parameter.distribution)
    given = parameter.given
    moments = [f"{key} {given[key]:.12g}" for key in ("mean", "sd", "mode") if key in given]
    return ", ".join([parameter.distribution, *moments])


def _scipy_name(law: Any) -> str:
    name = getattr(getattr(law, "dist", law), "name", None) or "custom"
    return f"{name}, median {float(law.ppf(0.5)):.6g}"
