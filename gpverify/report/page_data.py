"""The numbers that the page's scripts draw, as JSON values of bounded size."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpverify.constants import HOLDING_TIE
from gpverify.maps.base import SURE
from gpverify.numerics import Floats
from gpverify.report import palette, parameter_text
from gpverify.report.cuts import fields, views
from gpverify.report.cuts.scales import Scale, scales_of
from gpverify.report.cuts.slices import Block, anchors, leading_axes
from gpverify.report.figure import NEAR
from gpverify.report.panels import Panel, demand
from gpverify.report.protocol import ResultView, by_importance, drawn_samples, outcomes, swept
from gpverify.text import percent, shorten

_COORDINATES = 160_000  # of simulations, over all parameters
_MARKS = 4_000  # more would hide the map and slow its sliders
_HISTORY = 2_000
_ROBUSTNESS = 16_000  # predictions of it, over all views
_LEFT_OUT = 255  # in any array of bytes: there is no value
_DIVERGES = 254
_ZERO = 126  # the byte of a robustness of 0


class _Arrays:
    """Arrays packed into one compressed text, from which the page unpacks each by its place."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def add(self, values: NDArray[Any], dtype: str = "u1") -> dict[str, Any]:
        self._bytes += bytes(-len(self._bytes) % 4)  # typed arrays must be aligned
        place = {"start": len(self._bytes), "length": values.size, "float": dtype == "<f4"}
        self._bytes += values.astype(dtype).tobytes()
        return place

    def text(self) -> str:
        return base64.b64encode(zlib.compress(self._bytes)).decode()


def levels(probability: Floats) -> NDArray[np.uint8]:
    """Probabilities in half percents, rounded so that none changes its label or its class."""
    steps = np.floor((np.abs(probability - 0.5) + 0.95 - SURE) * 200 + 1e-9)
    codes = np.where(probability > 0.5, 100 + steps.clip(min=1), 100 - steps)
    return np.array(np.nan_to_num(codes, nan=_LEFT_OUT), np.uint8)


def map_data(result: ResultView) -> dict[str, Any]:
    """The map's views, the overview and the simulations."""
    grid, scales, arrays = result.grid, scales_of(result), _Arrays()
    axes = leading_axes(result)
    points = anchors(result, axes)
    planned = views.plan(result, points)
    probabilities = views.probabilities(result, planned)
    described = [
        {
            "ticks": [_numbers(values, 12) for values in view.block.ticks(scales)],
            "axes": view.axes,
            "anchor": view.anchor,
            "sharp": view.sharp,
            "levels": arrays.add(levels(probability)),
        }
        for view, probability in zip(planned, probabilities, strict=True)
    ]
    if result.summary.unknown_fraction:
        for entry, one in zip(described, planned, strict=True):
            entry["unknown"] = arrays.add(one.block.unknown(result))
    span, bytes_each = _robustness(result, planned, probabilities)
    for entry, encoded in zip(described, bytes_each, strict=True):
        entry["robustness"] = arrays.add(encoded)
    causes, codes = _causes(result)
    exact, box = True, result.safe_ranges.box
    if causes:
        answers, exact = views.binding(result, planned, probabilities)
        for view, probability, answer in zip(described, probabilities, answers, strict=True):
            cause = np.zeros(len(probability), np.uint8)
            cause[probability <= 0.5] = codes[answer]
            view["causes"] = arrays.add(cause)
    images = views.overview(result, planned, probabilities) if grid.dimension > 2 else {}
    peak = max((float(np.nan_to_num(image).max()) for image in images.values()), default=0.0)
    return {
        "parameters": [_parameter(scale, grid.weighted) for scale in scales],
        "swept": swept(result),
        "box": box and [scale.spans(box[scale.axis.name]) for scale in scales],
        "rings": palette.DENSITY_SHARES,
        "robustness": {"span": span, "zero": _ZERO, "diverges": _DIVERGES},
        "leftOut": _LEFT_OUT,
        "constrained": grid.constraints is not None,
        "ranked": by_importance(result),
        "axes": axes,
        "anchors": [
            {"label": label}
            | {"point": _numbers(np.concatenate(Block((*cell[:, None],)).ticks(scales)), 12)}
            for label, cell in points
        ],
        "views": described,
        "causes": causes,
        "causesExact": exact,
        "peak": percent(peak, 2) if peak else None,
        # Rounded up, so that a rare failure is never drawn as none.
        "overview": [
            {"pair": pair, "shape": image.shape}
            | {
                "shares": arrays.add(
                    np.nan_to_num(np.ceil(254 * image / (peak or 1)), nan=_LEFT_OUT)
                )
            }
            for pair, image in images.items()
        ],
        "samples": _samples(result, arrays),
        "sure": round(200 * SURE),
        "near": NEAR,
        "arrays": arrays.text(),
    }


def _parameter(scale: Scale, weighted: bool) -> dict[str, Any]:
    axis = scale.axis
    ends = np.array([0, axis.points - 1])
    positions, weights = scale.density() if weighted else (ends[:0], ends[:0])
    return {
        "name": axis.name,
        "title": axis.title,
        "unit": axis.unit,
        "ends": scale.positions(ends).tolist(),
        "shown": scale.positions(np.array([scale.first, scale.last]) * scale.ratio).tolist(),
        "limits": scale.limits,
        "points": scale.stored,
        "continuous": axis.continuous,
        "log": axis.log,
        "whole": axis.whole,
        "labels": scale.labels,
        "cropped": scale.cropped,
        "figures": parameter_text.figures(axis),
        "nominal": None if axis.nominal is None else scale.place(np.array([axis.nominal]))[0],
        "distributed": axis.distribution is not None,
        "density": [_numbers(positions, 8), _numbers(weights, 4)],
    }


def _robustness(
    result: ResultView, planned: Sequence[views.View], probabilities: Sequence[Floats]
) -> tuple[tuple[float, float], list[Floats]]:
    """The least and the greatest robustness, and per view a byte for each of its points.

    The bytes follow the square root of the distance from 0, so they are finest at the boundary.
    """
    budget = _ROBUSTNESS * (10 if swept(result) else 1)  # a sweep only looks them up
    per_view = fields.robustness(result, [view.block for view in planned], probabilities, budget)
    low, high = fields.span(
        np.concatenate([values[:: 1 + len(values) // 10_000] for values in per_view])
    )
    coded = []
    for values in per_view:
        scaled = (values / np.where(values > 0, high or 1, -low or 1)).clip(-1, 1)
        steps = _ZERO + np.round(_ZERO * np.sign(scaled) * np.sqrt(np.abs(scaled)))
        coded.append(np.where(np.isneginf(values), _DIVERGES, np.nan_to_num(steps, nan=_LEFT_OUT)))
    return (low, high), coded


def requirement_colours(result: ResultView) -> dict[str, str]:
    """Colours for the requirements that are most often the worst failure."""
    requirements = result.summary.requirements
    ranked = sorted(requirements, key=lambda name: -requirements[name].binding_fraction)
    return dict(zip(ranked, palette.REQUIREMENTS, strict=False))


def _causes(result: ResultView) -> tuple[list[dict[str, str]], NDArray[np.uint8]]:
    """The ways to fail, if there are several, and the number from 1 of each binding's way."""
    names, colours = list(result.summary.requirements), requirement_colours(result)
    causes = [{"name": name, "colour": colour} for name, colour in colours.items()]
    numbers = {name: number for number, name in enumerate(colours, 1)}
    if len(names) > len(colours):
        causes.append({"name": "another requirement", "colour": palette.OTHER_REQUIREMENTS})
    codes = [numbers.get(name, len(causes)) for name in names]
    if result.summary.diverged:
        causes.append({"name": "diverges", "colour": palette.DIVERGENCE})
    several = len(causes) > 1 and result.summary.satisfied_fraction < 1
    return causes if several else [], np.array([*codes, len(causes)], np.uint8)


def _samples(result: ResultView, arrays: _Arrays) -> dict[str, Any]:
    samples = drawn_samples(result)
    codes = outcomes(samples)
    most = min(_MARKS, _COORDINATES // result.grid.dimension)
    # Where not all fit, each outcome gets its turn, so the rare ones are all kept.
    turn = np.zeros(len(codes), np.int64)
    for code in np.unique(codes):
        turn[codes == code] = np.random.default_rng(0).permutation((codes == code).sum())
    rows = np.sort(np.argsort(turn, kind="stable")[:most])
    points = samples.points[:, : result.grid.dimension]  # without a seed
    robustness = samples.robustness.cpu().numpy()[rows]
    robustness[robustness == HOLDING_TIE] = 0
    return {
        "total": len(samples),
        "counts": np.bincount(codes, minlength=len(palette.MARKS)).tolist(),
        "unit": arrays.add(result.grid.unit(points).cpu().numpy()[rows], "<f4"),
        "outcomes": arrays.add(codes[rows]),
        "robustness": _numbers(robustness, 4),
    }


def history_data(result: ResultView) -> dict[str, Any]:
    """Expected error against simulations."""
    history = result.summary.history
    kept = history[:: -(1 + len(history) // _HISTORY)][::-1]
    return {
        "simulations": [count for count, _ in kept],
        "errors": _numbers(np.array([100 * error for _, error in kept]), 3),
        "target": result.provenance.settings.get("target_error"),
    }


def panel_data(panel: Panel) -> dict[str, Any]:
    """One plot of traces."""
    return {
        "label": shorten(panel.label, 40),
        "span": panel.span,
        "held": panel.held,
        "bounds": [
            {"start": bound.start, "end": bound.end, "level": bound.level, "above": bound.above}
            | {"every": bound.every, "text": "" if bound.level is None else demand(bound)}
            for bound in panel.bounds[:20]
        ],
        "curves": [
            {"rank": rank, "time": _numbers(time, 8), "values": _numbers(values, 7)}
            for rank, time, values in panel.curves
        ],
    }


def _numbers(values: Floats, figures: int) -> list[float | None]:
    """Rounded values, with null for those that JSON cannot hold."""
    rounded = (float(f"{value:.{figures}g}") for value in values)
    return [value if np.isfinite(value) else None for value in rounded]
