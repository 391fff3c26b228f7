"""The numbers that the page's scripts draw, as JSON values of bounded size."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpverify.constants import HOLDING_TIE
from gpverify.report import palette, views, wording
from gpverify.report.figure import NEAR
from gpverify.report.panels import Panel, demand
from gpverify.report.protocol import Floats, ResultView, by_importance, outcomes
from gpverify.report.slices import Block, anchors, leading_axes

_COORDINATES = 160_000  # of simulations, over all parameters
_MARKS = 4_000  # more would hide the map and slow its sliders
_HISTORY = 2_000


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
    steps = np.floor(np.abs(probability - 0.5) * 200 + 1e-9)
    return np.array(np.where(probability > 0.5, 100 + steps.clip(min=1), 100 - steps), np.uint8)


def map_data(result: ResultView) -> dict[str, Any]:
    """The map's views, the overview and the simulations."""
    grid, arrays = result.grid, _Arrays()
    axes = leading_axes(result)
    points = anchors(result, axes)
    planned = views.plan(result, points)
    probabilities = [view.block.probability(result) for view in planned]
    described = [
        {
            "ticks": [values.tolist() for values in view.block.ticks(grid)],
            "axes": view.axes,
            "anchor": view.anchor,
            "levels": arrays.add(levels(probability)),
        }
        for view, probability in zip(planned, probabilities, strict=True)
    ]
    if result.summary.unknown_fraction:
        for entry, (block, _, _) in zip(described, planned, strict=True):
            entry["unknown"] = arrays.add(block.unknown(result))
    causes, codes = _causes(result)
    exact = True
    if causes:
        answers, exact = views.binding(result, planned, probabilities)
        for view, probability, answer in zip(described, probabilities, answers, strict=True):
            cause = np.zeros(len(probability), np.uint8)
            cause[probability <= 0.5] = codes[answer]
            view["causes"] = arrays.add(cause)
    images = views.overview(result, planned, probabilities) if grid.dimension > 2 else {}
    peak = max((float(image.max()) for image in images.values()), default=0.0)
    return {
        "parameters": [
            {"name": name, "low": p.low, "high": p.high, "points": p.points}
            | {"figures": wording.figures(p)}
            for name, p in grid.parameters.items()
        ],
        "ranked": by_importance(result),
        "axes": axes,
        "anchors": [
            {"label": label, "point": np.concatenate(Block((*cell[:, None],)).ticks(grid)).tolist()}
            for label, cell in points
        ],
        "views": described,
        "causes": causes,
        "causesExact": exact,
        "peak": wording.percent(peak, 2) if peak else None,
        # Rounded up, so that a rare failure is never drawn as none.
        "overview": [
            {"pair": pair, "shape": image.shape}
            | {"shares": arrays.add(np.ceil(255 * (image / (peak or 1))))}
            for pair, image in images.items()
        ],
        "samples": _samples(result, arrays),
        "sure": round(200 * palette.SURE),
        "near": NEAR,
        "arrays": arrays.text(),
    }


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
    samples, codes = result.samples, outcomes(result.samples)
    most = min(_MARKS, _COORDINATES // result.grid.dimension)
    # Where not all fit, each outcome gets its turn, so the rare ones are all kept.
    turn = np.zeros(len(codes), np.int64)
    for code in np.unique(codes):
        turn[codes == code] = np.random.default_rng(0).permutation((codes == code).sum())
    rows = np.sort(np.argsort(turn, kind="stable")[:most])
    robustness = samples.robustness.cpu().numpy()[rows]
    robustness[robustness == HOLDING_TIE] = 0
    return {
        "total": len(samples),
        "counts": np.bincount(codes, minlength=len(palette.MARKS)).tolist(),
        "unit": arrays.add(result.grid.unit(samples.points).cpu().numpy()[rows], "<f4"),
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
        "label": wording.shorten(panel.label, 40),
        "span": panel.span,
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
