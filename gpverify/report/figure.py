"""The region of satisfaction as a matplotlib figure, for notebooks and papers."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpverify.errors import InputError, one_of
from gpverify.maps.base import SURE
from gpverify.numerics import Floats
from gpverify.report import palette, parameter_text, plane, wording
from gpverify.report.cuts import fields
from gpverify.report.cuts.scales import Scale, scales_of
from gpverify.report.cuts.slices import Block, anchors, nearest_cell, points_at
from gpverify.report.protocol import (
    ResultView,
    by_importance,
    coordinates_of,
    drawn_samples,
    outcomes,
    swept,
)
from gpverify.text import shorten

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NEAR = 0.1
"""A simulation is near a cut if within this share of each held parameter's range."""

_SIDE = 513  # halves evenly, and has steps of about a pixel
_STORED_ENOUGH = 300  # points along a continuous axis at which no blocks show
_ROBUSTNESS = 61**2  # predictions of it


def region_figure(
    result: ResultView,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, Any] | None = None,
    show: str = "verdict",
) -> "Figure":
    """The map along two parameters, with its boundary and the simulations.

    Args:
        x, y: The parameters on the axes. By default, the most important.
        at: Values of the other parameters, each moved to the nearest that it takes. By default
            the centre, or a counterexample if the boundary does not cross the central cut.
        show: "verdict" or "robustness".
    """
    from gpverify.report.canvas import PLAIN, Picture

    one_of(show, "value of show", ("verdict", "robustness"))
    scales = scales_of(result)
    shown, block = cut(result, x, y, at)
    probability = fields.sharp_probability(result, block)
    unknown = block.unknown(result) & ~np.isnan(probability)

    figure = Picture(figsize=(7.2, 6.2 if len(shown) == 2 else 4.4), layout="constrained")
    sheet = plane.Plane(figure.add_subplot(), scales, block, shown)
    if show == "robustness":
        (values,) = fields.robustness(result, [block], [probability], _ROBUSTNESS)
        areas = _draw_robustness(sheet, np.where(unknown, np.nan, values))
    else:
        areas = _draw_verdict(sheet, probability, unknown, swept(result))
    if len(shown) == 2:
        sheet.contour(probability, 0.5)
    marks = _draw_samples(sheet, result)
    lines = sheet.draw_box(result.safe_ranges.box) + sheet.draw_density() + sheet.draw_nominal()
    if not result.counterexample_count and (call := result.closest_call):
        place = coordinates_of(result.grid, call.point)
        lines += sheet.draw_point(place, "D", f"closest call ({call.robustness:.3g})")
    plane.legend(figure, areas, marks, lines)
    problem = shorten(result.provenance.problem, 40)
    figure.suptitle(f"{problem}: {wording.headline(result)}", fontweight="bold", **PLAIN)
    notes = [wording.byline(result), *cut_notes(result, scales, block, shown)]
    if len(scales) > len(shown) and marks:
        notes.append("Faint marks are simulations far from this cut.")
    sheet.axes.set_title("\n".join(notes), fontsize=9, color="#4a5565", **PLAIN)
    return figure


def write_picture(result: ResultView, path: str | Path) -> None:
    """Save the default `region_figure`: of robustness, where the verdict is the same all over."""
    from gpverify.report.canvas import save

    alike = result.summary.satisfied_fraction == 1
    save(region_figure(result, show="robustness" if alike else "verdict"), path)


def cut(
    result: ResultView, x: str | None, y: str | None, at: Mapping[str, Any] | None
) -> tuple[list[int], Block]:
    """The parameters on the axes, and the cut that `region_figure`'s arguments ask for."""
    grid, scales = result.grid, scales_of(result)
    held = _checked(result, at or {})
    shown = chosen_axes(result, x, y, at)
    cell = anchors(result, shown)[0].cell
    for index, value in held.items():
        cell[index] = nearest_cell(grid, [value] * grid.dimension)[index]
    stored = result.map is not None and all(
        not scale.axis.continuous or (index in shown and scale.stored >= _STORED_ENOUGH)
        for index, scale in enumerate(scales)
    )
    side = 2001 if len(shown) == 1 else 1001 if stored else _SIDE
    return shown, Block.through(scales, cell, shown, side, stored=stored)


def cut_notes(
    result: ResultView, scales: Sequence[Scale], block: Block, shown: Sequence[int]
) -> list[str]:
    """Lines that say where the cut lies, and what it leaves out."""
    grid, notes = result.grid, []
    point = grid.values(points_at(result, block.at(np.zeros(1, np.int64)))[0].tolist())
    if others := [grid.names[index] for index in by_importance(result) if index not in shown]:
        where = parameter_text.located({name: point[name] for name in others}, grid)
        text = f"Cut at {', '.join(entry.replace(' = ', '=') for entry in where)}."
        notes += textwrap.wrap(text, 90, max_lines=2, placeholder=" ...")
    if any(not scales[i].axis.continuous and block.shape[i] < scales[i].stored for i in shown):
        sizes = " × ".join(f"{block.shape[index]:,}" for index in shown)
        notes.append(f"Drawn at {sizes} points, coarser than the grid.")
    if any(scales[index].cropped for index in shown):
        notes.append("The far tails of the distributions are out of view.")
    return notes


def _checked(result: ResultView, at: Mapping[str, Any]) -> dict[int, float]:
    held = {}
    for name, given in at.items():
        axis = result.grid.parameters[one_of(name, "parameter", result.grid.names)]
        value = axis.coordinate(given.item() if hasattr(given, "item") else given)
        if not axis.low <= value <= axis.high:
            raise InputError(
                f'"{name}" is {value:g} in at: keep it from {axis.low:g} to {axis.high:g}'
            )
        held[result.grid.names.index(name)] = value
    return held


def chosen_axes(
    result: ResultView, x: str | None, y: str | None, at: Mapping[str, Any] | None
) -> list[int]:
    """The parameters on the axes: those named, and else the most important that are not held."""
    names, held = result.grid.names, _checked(result, at or {})
    given = [None if n is None else names.index(one_of(n, "parameter", names)) for n in (x, y)]
    if len(names) == 1 and y is not None:
        raise InputError("there is only one parameter: leave out y")
    if x is not None and x == y:
        raise InputError(f'x and y are both "{x}": name two different parameters')
    given = given[: len(names)]
    free = [index for index in by_importance(result) if index not in given and index not in held]
    if len(free) < given.count(None) or any(index in held for index in given):
        raise InputError("at holds a parameter that is needed as an axis: leave it out of at")
    chosen = iter(sorted(free[: given.count(None)]))
    return [next(chosen) if index is None else index for index in given]


def _draw_verdict(
    sheet: plane.Plane, probability: Floats, unknown: Any, exact: bool
) -> list["Artist"]:
    classes = (probability > 1 - SURE).astype(int) + (probability >= SURE)
    classes[unknown], classes[np.isnan(probability)] = 3, 4
    names = ("failed", f"under {100 * SURE:g} % sure", "satisfied", "unknown", "left out")
    colours = (*palette.CLASSES.values(), palette.UNKNOWN, palette.LEFT_OUT)
    sheet.paint(classes, colours)
    if len(sheet.shown) == 1:
        sheet.axes.plot(sheet.ticks[0], probability, color=palette.INK, linewidth=1)
        sheet.axes.set(ylim=(-0.14, 1.14), ylabel="probability of satisfaction")
    listed = [2, *([] if exact else [1]), 0, *(code for code in (3, 4) if (classes == code).any())]
    return [plane.patch(colours[code], names[code]) for code in listed]


def _draw_robustness(sheet: plane.Plane, values: Floats) -> list["Artist"]:
    from matplotlib.colors import LinearSegmentedColormap, TwoSlopeNorm

    axes, (low, high) = sheet.axes, fields.span(values)
    if len(sheet.shown) == 1:
        axes.plot(sheet.ticks[0], values, color=palette.INK, linewidth=1)
        axes.axhline(0, color=palette.LIMIT, linewidth=1)
        margin = 0.14 * (high - low or 1)
        axes.set(ylim=(low - margin, high + margin), ylabel="robustness")
        return []
    ramp = LinearSegmentedColormap.from_list("robustness", palette.ROBUSTNESS)
    colours = ramp.with_extremes(bad=palette.LEFT_OUT)
    norm = TwoSlopeNorm(0, low or -high or -1, high or -low or 1)
    mesh = sheet.mesh(values.clip(min=low), cmap=colours, norm=norm)
    bar = axes.figure.colorbar(mesh, ax=axes, label="robustness")
    bar.ax.set_yscale("linear")
    bar.ax.set_ylim(low, high if high > low else 1)
    return [plane.patch(palette.LEFT_OUT, "no value")] if np.isnan(values).any() else []


def _draw_samples(sheet: plane.Plane, result: ResultView) -> list["Artist"]:
    grid, samples = result.grid, drawn_samples(result)
    codes, points = outcomes(samples), samples.points[:, : grid.dimension].cpu()  # without a seed
    units, near = grid.unit(points).numpy(), np.ones(len(points), dtype=bool)
    places, visible = [], near.copy()
    for index, (scale, cells) in enumerate(zip(sheet.scales, sheet.block.cells, strict=True)):
        if index not in sheet.shown:
            reach = NEAR if scale.axis.ordered else 1e-9
            near &= abs(units[:, index] - cells[0] / (scale.axis.points - 1)) <= reach
    for index in sheet.shown:
        scale = sheet.scales[index]
        places.append(scale.place(points[:, index].numpy()))
        visible &= (places[-1] >= scale.limits[0]) & (places[-1] <= scale.limits[1])
    if len(places) == 1:
        bottom, top = sheet.axes.get_ylim()
        places.append(bottom + (top - bottom) * np.array([0.945, 0.055, 0.055, 0.5])[codes])
    size = float(np.clip(6000 / max(1, len(points)), 4, 20))
    handles: list[Artist] = []
    for code, mark in enumerate(palette.MARKS):
        if not (count := int((codes == code).sum())):
            continue
        style: dict[str, Any] = {"c": mark.colour, "marker": mark.matplotlib, "clip_on": False}
        area, rows = size * (1.5 if code else 1), (codes == code) & visible
        far, close = ([along[rows & chosen] for along in places] for chosen in (~near, near))
        _scatter(sheet.axes, far, 0.6 * area, style | {"alpha": 0.4, "linewidths": 0})
        style |= {"edgecolors": "white", "linewidths": 0.3, "label": f"{mark.label} ({count:,})"}
        handles.append(_scatter(sheet.axes, close, area, style))
    return handles


def _scatter(
    axes: "Axes", places: Sequence[Floats], area: float, style: dict[str, Any]
) -> "Artist":
    return axes.scatter(places[0], places[1], area, zorder=3, in_layout=False, **style)
