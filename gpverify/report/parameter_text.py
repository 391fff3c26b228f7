"""Parameters, their values and their space, as plain text."""

import math
from collections.abc import Mapping

from gpverify.space.axis import Axis
from gpverify.space.grid import Grid
from gpverify.text import counted


def space(grid: Grid) -> str:
    """What shares are of."""
    whole = "range" if grid.continuous else "grid"
    return f"the allowed {whole}" if grid.constraints else f"the {whole}"


def extent(grid: Grid, grid_points: int) -> str:
    """What was mapped, for a title."""
    if grid.continuous:
        return f"over {counted(grid.dimension, 'parameter')}"
    return f"on a grid of {counted(grid_points, 'point')}"


def figures(axis: Axis) -> int:
    """Significant figures that tell neighbouring grid values apart, or thousandths of a range."""
    steps = 1000 if axis.continuous else axis.points - 1
    size = max(abs(axis.low), abs(axis.high))
    step = size * math.log(axis.high / axis.low) if axis.log else axis.high - axis.low
    whole = len(str(int(size))) if size < 1e9 else 0  # so that 32535 is not written 3.254e+04
    spare = 1 if axis.continuous else 2
    return min(17, max(4, whole, math.ceil(math.log10(size * steps / step)) + spare))


def number(axis: Axis, value: object) -> str:
    """A value of a parameter."""
    rounded = isinstance(value, float) and axis.ordered
    return f"{value:.{figures(axis)}g}" if rounded else str(value)


def quantity(axis: Axis, value: object) -> str:
    """A value of a parameter, with its unit."""
    return f"{number(axis, value)} {axis.unit}" if axis.unit else number(axis, value)


def span(axis: Axis) -> str:
    """A parameter's range."""
    if not axis.ordered:
        return counted(axis.points, "value")
    return f"{axis.low:.12g} to {axis.high:.12g} {axis.unit or ''}".rstrip()


def kind(axis: Axis, grid: Grid) -> str:
    """Which values a parameter takes, and how likely they are."""
    words = [axis.description]
    if axis.ordered and not (axis.continuous or axis.whole):
        words.append(counted(axis.points, "grid point"))
    for knots in grid.signals.values():
        if axis.name in knots.names:
            time = knots.times[knots.names.index(axis.name)]
            words.append(f"{'held from' if knots.hold else 'at'} {time:.4g} s")
    if axis.nominal is not None:
        words.append(f"nominal {quantity(axis, axis.value(axis.nominal))}")
    return "; ".join(words)


def located(point: Mapping[str, object], grid: Grid) -> list[str]:
    """A "name = value" for each parameter of `point`. A whole signal's knots make one list."""
    signals = {
        name: knots.names for name, knots in grid.signals.items() if {*knots.names} <= {*point}
    }
    owners = {knot: name for name, knots in signals.items() for knot in knots}
    texts = {}
    for name, value in point.items():
        if name in owners:
            heights = ", ".join(f"{point[knot]:.3g}" for knot in signals[owners[name]])
            texts[owners[name]] = f"[{heights}] {grid.parameters[name].unit or ''}".rstrip()
        else:
            known = grid.parameters.get(name)
            texts[name] = quantity(known, value) if known else str(value)
    return [f"{name} = {text}" for name, text in texts.items()]
