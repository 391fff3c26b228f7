"""The region of satisfaction as a matplotlib figure, for notebooks and papers."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpverify.errors import InputError, finite, one_of
from gpverify.report import palette, wording
from gpverify.report.protocol import Floats, ResultView, by_importance, outcomes
from gpverify.report.slices import Block, anchors, nearest_cell

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NEAR = 0.1
"""A simulation is near a cut if within this share of each held parameter's range."""


def region_figure(
    result: ResultView,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, float] | None = None,
) -> "Figure":
    """The map along two parameters, with its boundary and the simulations.

    Args:
        x, y: The parameters on the axes. By default, the most important.
        at: Values of the other parameters, each moved to the nearest grid value. By default
            the centre, or a counterexample if the boundary does not cross the central cut.
    """
    from gpverify.report.canvas import PLAIN, Picture

    grid, summary = result.grid, result.summary
    held = _checked(result, at or {})
    shown = _axes(result, x, y, held)
    cell = anchors(result, shown)[0].cell
    for index, value in held.items():
        cell[index] = nearest_cell(grid, [value] * grid.dimension)[index]
    side = 2001 if len(shown) == 1 else 151 if result.map is None else 1001
    block = Block.through(grid, cell, shown, side)
    ticks, probability = block.ticks(grid), block.probability(result)
    probability = np.where(block.unknown(result), np.nan, probability)

    figure = Picture(figsize=(7.2, 6.0 if len(shown) == 2 else 4.2), layout="constrained")
    axes = figure.add_subplot()
    if len(shown) == 1:
        _draw_line(axes, ticks[0], probability)
    else:
        image = probability.reshape([block.shape[index] for index in sorted(shown)])
        rows = image.T if shown[0] < shown[1] else image
        _draw_plane(axes, ticks[shown[0]], ticks[shown[1]], rows)
        axes.set_ylabel(grid.names[shown[1]], **PLAIN)
    axes.set_xlabel(grid.names[shown[0]], **PLAIN)
    others = {name: float(ticks[i][0]) for i, name in enumerate(grid.names) if i not in shown}
    _draw_legend(
        figure, _draw_samples(axes, result, shown, others), bool(np.isnan(probability).any())
    )

    title = (
        f"{wording.shorten(result.provenance.problem, 40)}: {wording.satisfied(result)} satisfied"
    )
    notes = [
        f"95 % interval {wording.interval(summary.satisfied_interval)}, expected error "
        f"{wording.expected_error(summary)}, "
        f"{wording.counted(summary.simulations, 'simulation')}"
    ]
    if others:
        order = [grid.names[index] for index in by_importance(result)]
        where = wording.located({name: others[name] for name in order if name in others}, grid)
        cut = f"Cut at {', '.join(entry.replace(' = ', '=') for entry in where)}."
        notes += textwrap.wrap(cut, 90, max_lines=2, placeholder=" ...")
        notes.append("Faint marks are simulations far from this cut.")
    if any(block.shape[index] < grid.shape[index] for index in shown):
        sizes = " × ".join(f"{block.shape[index]:,}" for index in shown)
        notes.append(f"Drawn at {sizes} points, coarser than the grid.")
    figure.suptitle(title, fontweight="bold", **PLAIN)
    axes.set_title("\n".join(notes), fontsize=9, color="#4a5565", **PLAIN)
    return figure


def write_picture(result: ResultView, path: str | Path) -> None:
    """Save the default `region_figure`."""
    from gpverify.report.canvas import save

    save(region_figure(result), path)


def _checked(result: ResultView, at: Mapping[str, float]) -> dict[int, float]:
    held = {}
    for name, given in at.items():
        parameter = result.grid.parameters[one_of(name, "parameter", result.grid.names)]
        value = finite(given, f'"{name}" in at')
        if not parameter.low <= value <= parameter.high:
            raise InputError(
                f'"{name}" is {value:g} in at: keep it from {parameter.low:g} to {parameter.high:g}'
            )
        held[result.grid.names.index(name)] = value
    return held


def _axes(result: ResultView, x: str | None, y: str | None, held: Mapping[int, float]) -> list[int]:
    names = result.grid.names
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


def _draw_classes(axes: "Axes", x: Floats, y: Floats, probability: Floats) -> None:
    from matplotlib.colors import ListedColormap

    classes = (probability > 1 - palette.SURE).astype(int) + (probability >= palette.SURE)
    classes[np.isnan(probability)] = len(palette.CLASSES)  # unknown
    colours = ListedColormap([*palette.CLASSES.values(), palette.UNKNOWN])
    axes.pcolormesh(x, y, classes, cmap=colours, vmin=0, vmax=3, shading="nearest", rasterized=True)
    axes.set_xlim(x[0], x[-1])


def _draw_plane(axes: "Axes", x: Floats, y: Floats, probability: Floats) -> None:
    _draw_classes(axes, x, y, probability)
    probability = np.nan_to_num(probability)
    if probability.min() <= 0.5 < probability.max():
        axes.contour(x, y, probability, levels=[0.5], colors=palette.INK, linewidths=1)
    axes.set_ylim(y[0], y[-1])


def _draw_line(axes: "Axes", x: Floats, probability: Floats) -> None:
    _draw_classes(axes, x, np.array([0.0, 1.0]), np.stack([probability] * 2))
    axes.plot(x, probability, color=palette.INK, linewidth=1)
    axes.set(ylim=(-0.14, 1.14), ylabel="probability of satisfaction")


def _draw_samples(
    axes: "Axes", result: ResultView, shown: Sequence[int], others: Mapping[str, float]
) -> list["Artist"]:
    points, codes = result.samples.points.cpu().numpy(), outcomes(result.samples)
    near = np.ones(len(points), dtype=bool)
    for index, (name, parameter) in enumerate(result.grid.parameters.items()):
        if name in others:
            near &= abs(points[:, index] - others[name]) <= NEAR * (parameter.high - parameter.low)
    across = points[:, shown[0]]
    up = points[:, shown[1]] if len(shown) == 2 else np.array([1.07, -0.07, -0.07, 0.5])[codes]
    size = float(np.clip(6000 / len(points), 4, 20))
    handles: list[Artist] = []
    for code, mark in enumerate(palette.MARKS):
        rows = codes == code
        if not rows.any():
            continue
        style = {"c": mark.colour, "marker": mark.matplotlib, "clip_on": False, "zorder": 3}
        area, far, close = size * (1.5 if code else 1), rows & ~near, rows & near
        axes.scatter(across[far], up[far], 0.6 * area, alpha=0.4, linewidths=0, **style)  # type: ignore[arg-type]
        label = f"{mark.label} ({rows.sum():,})"
        style |= {"edgecolors": "white", "linewidths": 0.3, "label": label}
        handles.append(axes.scatter(across[close], up[close], area, **style))  # type: ignore[arg-type]
    for collection in axes.collections:
        collection.set_in_layout(False)
    return handles


def _draw_legend(figure: "Figure", marks: list["Artist"], unknown: bool) -> None:
    from matplotlib.patches import Patch

    unsure = f"under {100 * palette.SURE:g} % sure"
    labels = {"satisfied": "satisfied", "uncertain": unsure, "failed": "failed"}
    labels |= {"unknown": "unknown"} if unknown else {}
    colours = palette.CLASSES | {"unknown": palette.UNKNOWN}
    areas = [
        Patch(facecolor=colours[name], edgecolor="#8a93a0", linewidth=0.5, label=label)
        for name, label in labels.items()
    ]
    # Legends fill by column: this puts the map's classes in one row and the simulations below.
    blank = Patch(visible=False, label=" ")
    columns = max(len(areas), len(marks))
    rows = [[*row, *[blank] * (columns - len(row))] for row in (areas, marks)]
    handles = [handle for column in zip(*rows, strict=True) for handle in column]
    figure.legend(
        handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
