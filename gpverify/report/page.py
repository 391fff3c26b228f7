"""The report: one HTML file that opens offline and can be mailed."""

from importlib.resources import files
from itertools import islice
from pathlib import Path
from typing import Any

from gpverify.data.figures import ClosestCall, Counterexample, Trace
from gpverify.report import commands, findings, page_data, palette, parameter_text, wording
from gpverify.report.cuts.views import TILED
from gpverify.report.panels import Panel, input_panels, requirement_panels
from gpverify.report.protocol import EXAMPLES, ResultView, by_importance, swept, trace_at, worst
from gpverify.text import chance_interval, counted, interval, percent, shorten

_SCRIPTS = (
    "common.js",
    "scales.js",
    "overlays.js",
    "map.js",
    "controls.js",
    "overview.js",
    "charts.js",
    "main.js",
)
_CURVES = 3
_PANELS = 8
_PANELS_EACH = 3
_FORMULA_CHARACTERS = 60_000  # over all requirements


def write_report(result: ResultView, path: str | Path) -> None:
    """Write the page to `path`."""
    Path(path).write_bytes(render(result).encode("utf-8", errors="replace"))


def render(result: ResultView) -> str:
    """The page's HTML."""
    from jinja2 import Environment, PackageLoader, StrictUndefined
    from markupsafe import Markup
    from plotly.offline import get_plotlyjs

    environment = Environment(
        loader=PackageLoader("gpverify.report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(
        percent=percent,
        interval=interval,
        chance_interval=chance_interval,
        counted=counted,
        shorten=shorten,
    )
    assets = files("gpverify.report") / "assets"
    examples = list(enumerate((example for _, example in worst(result, EXAMPLES)), 1))
    panels = _panels(result, examples)
    drawn = sorted({curve.trace for panel in panels for curve in panel.curves})
    drawn = (drawn or [rank for rank, _ in examples])[: len(palette.LINES)]
    inputs = {rank: example.point for rank, example in examples if rank in drawn}
    panels += input_panels(inputs, result.grid)[:_PANELS_EACH] if inputs else []
    formulas, call = result.provenance.formulas, result.closest_call
    close = _closest_panels(result, call) if call else []
    longest = _FORMULA_CHARACTERS // max(1, len(formulas))
    data = page_data.map_data(result) | {
        "history": page_data.history_data(result),
        "panels": [page_data.panel_data(panel) for panel in panels + close],
        "drawn": drawn,
        "colours": palette.CLASSES
        | {"ink": palette.INK, "limit": palette.LIMIT, "unknown": palette.UNKNOWN}
        | {"leftOut": palette.LEFT_OUT, "box": palette.BOX, "density": palette.DENSITY}
        | {"robustness": palette.ROBUSTNESS, "diverges": palette.DIVERGENCE},
        "lines": palette.LINES,
        "marks": [mark._asdict() for mark in palette.MARKS],
    }
    return environment.get_template("page.html.jinja").render(
        result=result,
        summary=result.summary,
        provenance=result.provenance,
        wording=wording,
        parameter_text=parameter_text,
        findings=findings,
        swept=swept(result),
        close=close,
        close_replay=call and commands.replay(call.point, result.provenance, result.grid),
        tiled=TILED,
        data=data,
        panels=panels,
        examples=[_example(result, rank, example) for rank, example in examples],
        diverged=[rank for rank, example in examples if example.requirement is None],
        formulas={name: shorten(text, longest) for name, text in formulas.items()},
        colours=page_data.requirement_colours(result),
        ranked=[result.grid.names[index] for index in by_importance(result)],
        repeat=commands.repeat(result),
        # The only text that is not escaped: our own files and plotly's.
        style=Markup((assets / "page.css").read_text("utf-8")),
        script=Markup("\n".join((assets / name).read_text("utf-8") for name in _SCRIPTS)),
        plotly=Markup(get_plotlyjs()),
    )


def _example(result: ResultView, rank: int, example: Counterexample) -> dict[str, Any]:
    return {
        "rank": rank,
        "breaks": wording.breaks(example),
        "where": parameter_text.located(example.point, result.grid),
        "replay": commands.replay(example.point, result.provenance, result.grid),
    }


def _closest_panels(result: ResultView, call: ClosestCall) -> list[Panel]:
    """The closest call's trace under its least robust requirement, and its input signals."""
    trace, formula = trace_at(result, call.point), result.provenance.formulas.get(call.requirement)
    panels = []
    if trace is not None and formula is not None:
        panels = requirement_panels(call.requirement, formula, {0: trace}, result.grid)
    return panels[:_PANELS_EACH] + input_panels({0: call.point}, result.grid)[:_PANELS_EACH]


def _panels(result: ResultView, examples: list[tuple[int, Counterexample]]) -> list[Panel]:
    """The listed counterexamples' traces, each under the requirements that it breaks."""
    formulas = result.provenance.formulas
    groups: dict[str | None, dict[int, Trace]] = {}
    breaches = [(example.requirement, rank, example) for rank, example in examples]
    breaches += [(name, rank, one) for rank, one in examples for name in one.also_broken]
    for broken, rank, example in breaches:
        trace = trace_at(result, example.point)
        if trace is not None and len(groups.get(broken, ())) < _CURVES:
            groups.setdefault(broken, {})[rank] = trace
    panels = []
    for broken, traces in islice(groups.items(), _PANELS):
        # A divergence breaks every requirement, and the first shows it as well as any.
        name = next(iter(formulas), None) if broken is None else broken
        if name in formulas:
            panels += requirement_panels(name, formulas[name], traces, result.grid)[:_PANELS_EACH]
    return panels[:_PANELS]
