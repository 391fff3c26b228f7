"""Traces set against the bounds and windows of their requirements, ready to draw."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from gpverify.constants import MAX_TRACE_SAMPLES
from gpverify.data.figures import Trace
from gpverify.errors import InputError, positive
from gpverify.numerics import Floats
from gpverify.space.arguments import InputSignal
from gpverify.space.grid import Grid
from gpverify.stl import Bound, Specification

_POINTS = 800  # per curve: about a plot's width in pixels
_REACH = 25  # a diverging curve is shown to this many times its bounds or its first value
_RUNAWAY = 1e6  # a finite curve this many times beyond that counts as diverging
_UNEVEN_REFINEMENT = 1000  # steps to a mean gap: places a window's ends to well within a pixel


class Curve(NamedTuple):
    """One trace's values `(n,)` at `time` `(n,)`, NaN where they are not finite."""

    trace: int
    time: Floats
    values: Floats


@dataclass(frozen=True)
class Panel:
    """One expression of one requirement.

    Attributes:
        span: The values to show, where a diverging curve would flatten everything else.
        held: Each value of a curve lasts until the next, rather than being joined to it.
    """

    requirement: str
    label: str
    bounds: tuple[Bound, ...]
    curves: tuple[Curve, ...]
    span: tuple[float, float] | None
    held: bool = False


def requirement_panels(
    name: str, formula: str, traces: Mapping[int, Trace], grid: Grid | None = None
) -> list[Panel]:
    """A panel per expression that `formula` bounds, with a curve per trace. Broken ones first.

    A model that diverges may stop before the formula's horizon. Such traces show their signals.
    """
    bounds: dict[str, dict[Bound, None]] = {}
    curves: dict[str, dict[int, tuple[Floats, Floats]]] = {}
    unscored = {}
    for number, trace in traces.items():
        try:
            quantities = _quantities(
                name, formula, trace if grid is None else _complete(trace, grid)
            )
        except InputError:
            unscored[number] = trace
            continue
        time = np.array(trace.time) - trace.time[0]
        for bound, values in quantities.items():
            bounds.setdefault(bound.label, {})[bound] = None
            curves.setdefault(bound.label, {})[number] = (time[: len(values)], values)
    broken = {
        label: any(_broken(bound, *curve) for bound in limits for curve in curves[label].values())
        for label, limits in bounds.items()
    }
    return [
        _panel(name, label, tuple(bounds[label]), curves[label])
        for label in sorted(bounds, key=lambda label: not broken[label])
    ] + signal_panels(unscored, name)


def signal_panels(traces: Mapping[int, Trace], requirement: str = "") -> list[Panel]:
    """A panel per signal, without bounds."""
    curves: dict[str, dict[int, tuple[Floats, Floats]]] = {}
    for number, trace in traces.items():
        for name, values in trace.signals.items():
            curves.setdefault(name, {})[number] = (np.array(trace.time), np.array(values, float))
    return [_panel(requirement, name, (), lines) for name, lines in curves.items()]


def input_panels(points: Mapping[int, Mapping[str, Any]], grid: Grid) -> list[Panel]:
    """A panel per input signal, with its course at each of `points`."""
    panels = []
    for name, knots in grid.signals.items():
        time, curves = np.array([*knots.times, knots.duration]), []
        for number, point in points.items():
            heights = [point[knot] for knot in (*knots.names, knots.names[-1])]
            curves.append(Curve(number, time, np.array(heights, float)))
        unit = grid.parameters[knots.names[0]].unit
        label = f"{name} ({unit})" if unit else name
        panels.append(Panel("", label, (), tuple(curves), None, knots.hold))
    return panels


def _complete(trace: Trace, grid: Grid) -> Trace:
    """`trace` with all that a formula may read: fixed numbers, listed values and input signals."""
    point = {name: value for name, value in grid.fixed.items() if not isinstance(value, str)}
    for name, value in trace.point.items():
        text = isinstance(value, str)
        point[name] = grid.parameters[name].coordinate(value) if text else value
    inputs = {
        name: InputSignal(knots.times, tuple(point[knot] for knot in knots.names), knots.hold)
        for name, knots in grid.signals.items()
    }
    time = np.array(trace.time)
    signals = {name: signal(time).tolist() for name, signal in inputs.items()} | trace.signals
    return Trace(point, trace.time, signals)


def demand(bound: Bound) -> str:
    """What a bound asks for, in a few words."""
    side = "above" if bound.above else "below"
    return f"{'must stay' if bound.every else 'wanted'} {side} {bound.level:.6g}"


def _quantities(name: str, formula: str, trace: Trace) -> dict[Bound, Floats]:
    """Each of the formula's bounds, with the values `(time,)` that it limits."""
    samples = len(trace.time)
    step = (trace.time[-1] - trace.time[0]) / (samples - 1) if samples > 1 else math.nan
    # On the mean gap of an uneven trace, a short window might hold no sample.
    if samples > 1 and not np.allclose(np.diff(trace.time), step, rtol=1e-6, atol=0):
        finer = max(1, min(_UNEVEN_REFINEMENT, MAX_TRACE_SAMPLES // samples))
        step, samples = step / finer, (samples - 1) * finer + 1
    specification = Specification(
        {name: formula},
        signals=list(trace.signals),
        parameters=list(trace.point),
        step=positive(step, "the trace's step"),
        samples=samples,
    )
    signals = {key: _tensor(trace.signals[key])[:, None] for key in specification.signals}
    parameters = {key: _tensor([value]) for key, value in trace.point.items()}
    values = [
        series[:, 0].numpy() for series in specification.bound_values(name, signals, parameters)
    ]
    return dict(zip(specification.bounds(name), values, strict=True))


def _tensor(values: Sequence[float]) -> torch.Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float64))


def _broken(bound: Bound, time: Floats, values: Floats) -> bool:
    if bound.level is None:
        return False
    inside = values[(time >= bound.start) & (time <= bound.end)]
    met = inside > bound.level if bound.above else inside < bound.level
    met |= bound.inclusive & (inside == bound.level)
    return not (met.all() if bound.every else met.any())


def _panel(
    name: str, label: str, bounds: tuple[Bound, ...], series: Mapping[int, tuple[Floats, Floats]]
) -> Panel:
    curves = tuple(Curve(number, *_thinned(*curve)) for number, curve in series.items())
    levels = [bound.level for bound in bounds if bound.level is not None]
    tame: list[float] = []
    cut: list[float] = []
    for curve in curves:
        finite = curve.values[~np.isnan(curve.values)]
        if not len(finite):
            continue
        ends = np.array([finite.min(), finite.max()])
        reach = _REACH * (np.abs([*levels, finite[0]]).max() or np.median(np.abs(finite)))
        if reach and (len(finite) < len(curve.values) or abs(ends).max() > _RUNAWAY * reach):
            cut += ends.clip(-reach, reach).tolist()
        else:
            tame += ends.tolist()
    shown = levels + (tame or cut)
    margin = 0.15 * (max(shown) - min(shown)) if cut else 0.0
    span = (min(shown) - margin, max(shown) + margin) if margin else None
    return Panel(name, label, bounds, curves, span)


def _thinned(time: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each stretch's least and greatest sample, so that a one-sample spike still shows."""
    values = np.where(np.abs(values) < 1e150, values, np.nan)  # larger ones overflow in drawing
    if len(values) <= _POINTS:
        return time, values
    kept = {0, len(values) - 1}
    for rows in np.array_split(np.arange(len(values)), _POINTS // 2):
        stretch = values[rows]
        ends = [0] if np.isnan(stretch).all() else [np.nanargmin(stretch), np.nanargmax(stretch)]
        kept.update(rows[ends].tolist())
    return time[sorted(kept)], values[sorted(kept)]
