"""Traces set against the bounds and windows of their requirements, ready to draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from gpverify.report.findings import Floats
from gpverify.stl import Bound, Specification
from gpverify.summary import Trace

_POINTS = 800  # per curve: about a plot's width in pixels
_RUNAWAY = 20  # a curve this many times beyond its bounds and early values is cut off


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
    """

    requirement: str
    label: str
    bounds: tuple[Bound, ...]
    curves: tuple[Curve, ...]
    span: tuple[float, float] | None


def requirement_panels(name: str, formula: str, traces: Mapping[int, Trace]) -> list[Panel]:
    """A panel per expression that `formula` bounds, with a curve per trace. Broken ones first."""
    bounds: dict[str, dict[Bound, None]] = {}
    curves: dict[str, dict[int, tuple[Floats, Floats]]] = {}
    for number, trace in traces.items():
        time = np.array(trace.time, dtype=np.float64)
        specification = Specification(
            {name: formula},
            signals=list(trace.signals),
            parameters=list(trace.point),
            step=float(time[-1] - time[0]) / (len(time) - 1) if len(time) > 1 else 1.0,
            samples=len(time),
        )
        signals = {key: _tensor(trace.signals[key])[:, None] for key in specification.signals}
        parameters = {key: _tensor([value]) for key, value in trace.point.items()}
        values = specification.bound_values(name, signals, parameters)
        for bound, series in zip(specification.bounds(name), values, strict=True):
            bounds.setdefault(bound.label, {})[bound] = None
            along = series[:, 0].numpy()
            curves.setdefault(bound.label, {})[number] = (time[: len(along)] - time[0], along)
    broken = {
        label: any(_broken(bound, *curve) for bound in found for curve in curves[label].values())
        for label, found in bounds.items()
    }
    return [
        _panel(name, label, tuple(bounds[label]), curves[label])
        for label in sorted(bounds, key=lambda label: not broken[label])
    ]


def signal_panels(traces: Mapping[int, Trace]) -> list[Panel]:
    """A panel per signal, for traces without formulas."""
    curves: dict[str, dict[int, tuple[Floats, Floats]]] = {}
    for number, trace in traces.items():
        for name, values in trace.signals.items():
            curves.setdefault(name, {})[number] = (np.array(trace.time), np.array(values, float))
    return [_panel("", name, (), found) for name, found in curves.items()]


def demand(bound: Bound) -> str:
    """What a bound asks for, in a few words."""
    side = "above" if bound.above else "below"
    return f"{'must stay' if bound.every else 'wanted'} {side} {bound.level:.6g}"


def _tensor(values: Sequence[float]) -> torch.Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float64))


def _broken(bound: Bound, time: Floats, values: Floats) -> bool:
    if bound.level is None:
        return False
    inside = values[(time >= bound.start) & (time <= bound.end)]
    met = inside > bound.level if bound.above else inside < bound.level
    return not (met.all() if bound.every else met.any())


def _panel(
    name: str, label: str, bounds: tuple[Bound, ...], series: Mapping[int, tuple[Floats, Floats]]
) -> Panel:
    curves = tuple(Curve(number, *_thinned(*curve)) for number, curve in series.items())
    levels = [bound.level for bound in bounds if bound.level is not None]
    shown, cut = list(levels), False
    for curve in curves:
        finite = curve.values[~np.isnan(curve.values)]
        if not len(finite):
            continue
        ends = np.array([finite.min(), finite.max()])
        reach = _RUNAWAY * np.abs([*levels, *finite[: 1 + len(finite) // 20]]).max()
        if reach and (len(finite) < len(curve.values) or abs(ends).max() > 1e3 * reach):
            ends, cut = ends.clip(-reach, reach), True
        shown += ends.tolist()
    margin = 0.05 * (max(shown) - min(shown)) if cut else 0.0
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
