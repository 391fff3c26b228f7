"""The summary that ends a run, for the terminal."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gpverify.analysis.changes import Change
from gpverify.caveat import Caveat
from gpverify.data.samples import OVERALL
from gpverify.report import findings, parameter_text, wording
from gpverify.report.protocol import ResultView, by_importance, swept, worst
from gpverify.text import chance_interval, counted, interval, percent, rare, shorten

if TYPE_CHECKING:
    from rich.console import Console

Rows = dict[str, list[str]]

_REQUIREMENTS = 8
_PARAMETERS = 5
_MARGINS = 3
_COUNTEREXAMPLES = 3
_COORDINATES = 8
_SIMULATION = ("path", "solver", "precision")
_GLUE = "\N{NO-BREAK SPACE}"  # no line ends here; it is printed as a plain space
_GLUED = 40  # characters at most that are kept on one line
_LEAST_WIDTH = 20


def summary_text(result: ResultView) -> str:
    """The summary as plain text."""
    return "\n".join(
        [_printable(_title(result)), table_text(_rows(result)), wording.disclaimer(result)]
    )


def table_text(rows: Rows) -> str:
    """`rows` as plain text, each after its label."""
    return "\n".join(f"{label}{line}" for _, label, line in _lines(rows, None))


def print_summary(result: ResultView, console: "Console") -> None:
    """Print the summary, wrapped to the console's width."""
    from rich.text import Text

    print_table(_title(result), _rows(result), console)
    console.print(Text(wording.disclaimer(result), style="dim"))


def print_table(title: str, rows: Rows, console: "Console") -> None:
    """Print `rows` under `title`, wrapped to the console's width."""
    from rich.text import Text

    # Text objects, since rich reads markup and emoji codes in plain strings.
    console.print(Text(_printable(title), style="bold"))
    styles = {next(iter(rows)): "bold", "Warnings": "yellow"}
    for key, label, line in _lines(rows, console.width):
        console.print(Text.assemble((label, "cyan"), (line, styles.get(key, ""))), soft_wrap=True)


def _lines(rows: Rows, width: int | None) -> Iterator[tuple[str, str, str]]:
    """For each line: its row's key, what stands before it, and its text."""
    indent = max(map(len, rows)) + 4
    for key, entries in rows.items():
        lines = [entry.replace(" %", f"{_GLUE}%") for entry in entries]
        if width is not None:
            wrapper = textwrap.TextWrapper(
                max(_LEAST_WIDTH, width - indent), break_on_hyphens=False
            )
            lines = [part for line in lines for part in wrapper.wrap(line)]
        for position, line in enumerate(lines):
            yield key, f"  {'' if position else key}".ljust(indent), _printable(line)


def comparison_rows(
    before: ResultView, after: ResultView, gained: Change, lost: Change, caveats: Sequence[Caveat]
) -> Rows:
    """The summary of a comparison."""
    whole = "the probability" if after.grid.weighted else parameter_text.space(after.grid)
    rows = {"Overall": [f"from {wording.headline(before)} to {wording.headline(after)}"]}
    for label, change, verb in (("Gained", gained, "broke"), ("Lost", lost, "breaks")):
        rows[label] = [f"{rare(change.share)} of {whole}, {rare(change.beyond_doubt)} beyond doubt"]
        if change.example is not None:
            named = change.requirement not in (None, OVERALL)
            cause = f", where {change.requirement} {verb}" * named
            rows[label].append(f"such as at {_where(after, change.example)}{cause}")
    return rows | ({"Warnings": list(map(str, caveats))} if caveats else {})


def _title(result: ResultView) -> str:
    summary, problem = result.summary, result.provenance.problem
    if swept(result):
        return f"{problem}: simulated all {counted(summary.grid_points, 'grid point')}"
    return (
        f"{problem}: {counted(summary.simulations, 'simulation')} "
        f"{parameter_text.extent(result.grid, summary.grid_points)} "
        f"(method {summary.method}, seed {summary.seed})"
    )


def _rows(result: ResultView) -> Rows:
    summary, provenance, errors = result.summary, result.provenance, result.counts.errors
    rows = _shares(result)
    rows["Certificate"] = [findings.certified(result.certificate)] if result.certificate else []
    rows["Audit"] = wording.audited(result.audit) if result.audit else []
    rows["Safe ranges"] = list(_safe_ranges(result))
    rows["Margins"] = list(_margins(result))
    rows["Requirements"] = list(_requirements(result))
    rows["Importance"] = list(_importance(result))
    rows["Failed runs" if summary.level else "Counterexamples"] = list(_counterexamples(result))
    if call := result.closest_call:
        rows["Closest call"] = [f"{findings.closest(call)} at {_where(result, call.point)}"]
    how = [str(value) for key in _SIMULATION if (value := provenance.settings.get(key))]
    rows["Simulation"] = [", ".join(how)] if "path" in provenance.settings else []
    rows["rtamt"] = [wording.agreed(provenance.agreement)] if provenance.agreement else []
    rows["To be surer"] = [hint] if (hint := findings.cost_hint(result)) else []
    rows["Warnings"] = list(map(str, result.caveats))
    rows["Errors"] = [
        line
        for count, message in wording.error_messages(result, 1)
        for line in f"Commonest error ({count:,} of {errors:,}): {message}".split("\n")[:3]
    ]
    return {label: entries for label, entries in rows.items() if entries}


def _shares(result: ResultView) -> Rows:
    summary, space, rows = result.summary, parameter_text.space(result.grid), Rows()
    if result.by_chance:
        how = f"(95 % interval {chance_interval(result.failure_interval)})"
        if result.estimate:
            how += f", from {counted(result.estimate.simulations, 'fresh simulation')}"
        if swept(result):
            how = f"summed over the grid's points{wording.between_points(summary.failure_interval)}"
        run = " for one run" * (summary.level is not None)
        rows["Failure probability"] = [f"{wording.failure_probability(result)}{run} {how}"]
    ends = f" (95 % interval {interval(summary.satisfied_interval)})"
    ends = wording.between_points(summary.satisfied_interval) if swept(result) else ends
    level = f", where {wording.level(summary)}" * (summary.level is not None)
    rows["Satisfied"] = [f"{wording.satisfied(result)} of {space}{ends}{level}"]
    if summary.unknown_fraction:
        rows["Unknown"] = [f"{percent(summary.unknown_fraction)} of {space}, {wording.UNKNOWN}"]
    if not swept(result):
        error = f"{wording.expected_error(summary)} of {space}"
        if result.grid.weighted:
            error += f", {percent(summary.weighted_error, 2)} by probability"
        if result.blind_spot:
            error += f"; blind spot {wording.blind_spot(result)}"
        rows["Expected error"] = [error + ("; stopped early at the target" * summary.stopped_early)]
    return rows


def _safe_ranges(result: ResultView) -> Iterator[str]:
    if box := result.safe_ranges.box:
        axes = [result.grid.axes[index] for index in by_importance(result)]
        cut = [axis for axis in axes if not findings.is_whole(axis, box[axis.name])]
        # Those that matter most are named, and then given in the problem's order.
        named = [axis for axis in result.grid.axes if axis in cut[:_COORDINATES]]
        spans = [_glued(f"{a.name} = {findings.safe_span(a, box[a.name])}") for a in named]
        if len(cut) > len(named):
            spans.append(f"and limits on {len(cut) - len(named)} more (see the report)")
        elif len(cut) < len(axes):
            spans.append("the others anywhere" if cut else "every parameter anywhere in its range")
        yield ", ".join(spans)
    yield findings.box_standing(result)


def _margins(result: ResultView) -> Iterator[str]:
    axes, margins = result.grid.parameters, result.safe_ranges.margins
    room = {name: findings.tightness(axes[name], margin) for name, margin in margins.items()}
    tight = sorted((name for name in room if room[name] < math.inf), key=room.__getitem__)
    for name in tight[:_MARGINS]:
        nominal = _glued(f"{name} = {parameter_text.quantity(axes[name], margins[name].nominal)}")
        yield f"{nominal}: {findings.margin_text(axes[name], margins[name])}"
    if len(tight) > _MARGINS:
        yield f"and {len(tight) - _MARGINS} wider ones (see the report)"
    elif margins and not tight:
        names = shorten(", ".join(margins), 60)
        alone = " in turn" * (len(margins) > 1)
        yield f"{names} can{alone} take any value while the others are held"


def _requirements(result: ResultView) -> Iterator[str]:
    if not wording.named_requirements(result.summary):
        return
    ranked = sorted(result.summary.requirements.items(), key=lambda r: r[1].satisfied_fraction)
    for name, requirement in ranked[:_REQUIREMENTS]:
        line = f"{name}: met on {wording.met(requirement, result.summary)}"
        if len(ranked) > 1 and requirement.binding_fraction:
            line += f", the worst failure on {percent(requirement.binding_fraction)}"
        yield line
    if len(ranked) > _REQUIREMENTS:
        yield f"and {len(ranked) - _REQUIREMENTS:,} more, each met at least as widely"


def _importance(result: ResultView) -> Iterator[str]:
    importance = result.summary.importance
    if result.grid.dimension > 1 and any(importance.values()):
        names = [result.grid.names[index] for index in by_importance(result)[:_PARAMETERS]]
        yield ", ".join(f"{name} {percent(importance[name], 2)}" for name in names)


def _counterexamples(result: ResultView) -> Iterator[str]:
    count, diverged = result.counterexample_count, result.counts.diverged
    if not count:
        yield "none found"
        return
    yield f"{count:,} found" + (f", of which {diverged:,} diverged" if diverged else "")
    for _, example in worst(result, _COUNTEREXAMPLES):
        yield f"{wording.breaks(example)} at {_where(result, example.point)}"


def _where(result: ResultView, point: Mapping[str, Any]) -> str:
    where = parameter_text.located(point, result.grid)
    return ", ".join(map(_glued, where[:_COORDINATES])) + ", ..." * (len(where) > _COORDINATES)


def _glued(text: str) -> str:
    return text.replace(" ", _GLUE, -1 if len(text) <= _GLUED else 2)


def _printable(line: str) -> str:
    """A simulator's message may hold escape codes, which a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in line)
