"""Simulated traces against their requirements, as a picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from gpverify.data.figures import Trace
from gpverify.errors import InputError
from gpverify.report import palette
from gpverify.report.panels import Panel, demand, input_panels, requirement_panels, signal_panels
from gpverify.space.grid import Grid
from gpverify.text import shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TRACES = 50
_PANELS = 12


def trace_figure(
    traces: Sequence[Trace], formulas: Mapping[str, str], grid: Grid | None = None
) -> "Figure":
    """A plot per expression that the formulas bound, or per signal if there are none."""
    from matplotlib.lines import Line2D

    from gpverify.report.canvas import PLAIN, Picture

    drawn = dict(enumerate(traces[:_TRACES]))
    panels = [p for name in formulas for p in requirement_panels(name, formulas[name], drawn, grid)]
    panels = panels or signal_panels(drawn)
    if not panels:
        raise InputError("there is no trace to plot: the model returned no signals")
    if grid is not None:
        panels += input_panels({number: trace.point for number, trace in drawn.items()}, grid)
    rows = min(len(panels), _PANELS)
    figure = Picture(figsize=(8, 1.1 + 2.3 * rows), layout="constrained")
    column = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
    for axes, panel in zip(column, panels, strict=False):
        _draw(axes, panel)
        axes.set_ylabel(shorten(panel.label, 32), **PLAIN)
        if panel.requirement:
            title = shorten(f"{panel.requirement}: {formulas[panel.requirement]}", 95)
            axes.set_title(" ".join(title.split()), loc="left", fontsize=10, **PLAIN)
    column[-1].set_xlabel("time (s)")
    if len(traces) > len(drawn) or len(panels) > rows:
        figure.suptitle(
            f"The first {len(drawn)} of {len(traces):,} traces and {rows} of {len(panels):,} plots",
            fontsize=10,
        )
    if len(drawn) <= len(palette.LINES):
        handles = [Line2D([], [], color=colour) for colour in palette.LINES[: len(drawn)]]
        legend = figure.legend(
            handles, ["."] * len(drawn), loc="outside lower center", frameon=False, fontsize=9
        )
        # Set afterwards, since a legend drops labels that start with an underscore.
        for text, trace in zip(legend.get_texts(), traces, strict=True):
            where = ", ".join(
                f"{name} = {value:{'.6g' if isinstance(value, float) else ''}}"
                for name, value in trace.point.items()
            )
            text.set(text=shorten(where, 100), **PLAIN)
    return figure


def write_trace_picture(
    traces: Sequence[Trace], formulas: Mapping[str, str], path: str | Path, grid: Grid | None = None
) -> None:
    """Save `trace_figure`."""
    from gpverify.report.canvas import save

    save(trace_figure(traces, formulas, grid), path)


def _draw(axes: "Axes", panel: Panel) -> None:
    for curve in panel.curves:
        colour = palette.LINES[curve.trace % len(palette.LINES)]
        axes.plot(
            curve.time,
            curve.values,
            color=colour,
            linewidth=1.2,
            drawstyle="steps-post" if panel.held else "default",
        )
    axes.margins(x=0, y=0.15)
    limits = []
    for bound in panel.bounds:
        if bound.level is not None:
            style = "-" if bound.every else "--"
            ends = [bound.start, bound.end]
            limit = {"marker": "|", "color": palette.LIMIT, "label": demand(bound)}
            limits += axes.plot(ends, [bound.level] * 2, style, **limit)  # type: ignore[arg-type]
    if limits:
        axes.legend(handles=limits[:4], fontsize=8, loc="best")
    low, high = panel.span or axes.get_ylim()
    for bound in panel.bounds:
        if bound.level is None:
            axes.axvspan(bound.start, bound.end, color="#8a93a0", alpha=0.12, linewidth=0)
            continue
        wrong = (bound.level, low if bound.above else high)
        shade = {"color": palette.CLASSES["failed"], "alpha": 0.22 if bound.every else 0.1}
        axes.fill_between([bound.start, bound.end], *wrong, linewidth=0, **shade)  # type: ignore[arg-type]
    axes.set_ylim(low, high)
    axes.grid(color="#e6e9ee", linewidth=0.6)
    axes.set_axisbelow(True)
