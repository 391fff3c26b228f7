"""The summary that ends a run, for the terminal."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from gpverify.report import wording
from gpverify.report.protocol import ResultView, by_importance, worst
from gpverify.report.wording import counted, interval, percent

if TYPE_CHECKING:
    from rich.console import Console

_REQUIREMENTS = 8
_PARAMETERS = 5
_COUNTEREXAMPLES = 3
_COORDINATES = 12
_SIMULATION = ("path", "solver", "precision")
_STYLES = {"Satisfied": "bold", "Failure probability": "bold", "Warnings": "yellow"}


def summary_text(result: ResultView) -> str:
    """The summary as plain text."""
    rows = _rows(result)
    width = max(map(len, rows))
    lines = [
        f"  {'' if position else label:{width}}  {line}"
        for label, entries in rows.items()
        for position, line in enumerate(entries)
    ]
    return "\n".join([_title(result), *lines, wording.CAVEAT])


def print_summary(result: ResultView, console: "Console") -> None:
    """Print the summary, wrapped to the console's width."""
    from rich.padding import Padding
    from rich.table import Table
    from rich.text import Text

    # Text objects, since rich reads markup and emoji codes in plain strings.
    table = Table.grid(padding=(0, 2))
    table.add_column(style="cyan", no_wrap=True)
    table.add_column(overflow="fold")
    for label, entries in _rows(result).items():
        table.add_row(Text(label), Text("\n".join(entries), style=_STYLES.get(label, "")))
    console.print(Text(_title(result), style="bold"))
    console.print(Padding(table, (0, 0, 0, 2), expand=False))
    console.print(Text(wording.CAVEAT, style="dim"))


def _title(result: ResultView) -> str:
    summary = result.summary
    return (
        f"{result.provenance.problem}: {counted(summary.simulations, 'simulation')} "
        f"{wording.extent(result.grid, summary.grid_points)} "
        f"(method {summary.method}, seed {summary.seed})"
    )


def _rows(result: ResultView) -> dict[str, list[str]]:
    summary, provenance, space = result.summary, result.provenance, wording.space(result.grid)
    rows = {}
    if result.grid.weighted:
        rows["Failure probability"] = [
            f"{wording.failure_probability(result)} "
            f"(95 % interval {interval(summary.failure_interval)})"
        ]
    rows["Satisfied"] = [
        f"{wording.satisfied(result)} of {space} "
        f"(95 % interval {interval(summary.satisfied_interval)})"
    ]
    if summary.unknown_fraction:
        rows["Unknown"] = [f"{percent(summary.unknown_fraction)} of {space}, {wording.UNKNOWN}"]
    error = f"{wording.expected_error(summary)} of {space}"
    if result.grid.weighted:
        error += f", {percent(summary.weighted_error, 2)} by probability"
    if summary.blind_spot:
        error += f"; blind spot {wording.blind_spot(summary)}"
    rows["Expected error"] = [error + ("; stopped early at the target" * summary.stopped_early)]
    rows["Audit"] = wording.audited(result.audit) if result.audit else []
    rows["Requirements"] = list(_requirements(result))
    rows["Importance"] = list(_importance(result))
    rows["Counterexamples"] = list(_counterexamples(result))
    how = [str(value) for key in _SIMULATION if (value := provenance.settings.get(key))]
    rows["Simulation"] = [", ".join(how)] if "path" in provenance.settings else []
    rows["rtamt"] = [wording.agreed(provenance.agreement)] if provenance.agreement else []
    rows["Warnings"] = wording.cautions(result)
    rows["Errors"] = [
        line
        for count, message in wording.error_messages(result, 1)
        for line in f"Commonest error ({count:,} of {summary.errors:,}): {message}".split("\n")[:3]
    ]
    return {label: [*map(_printable, entries)] for label, entries in rows.items() if entries}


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
    count, diverged = len(result.counterexamples), result.summary.diverged
    if not count:
        yield "none found"
        return
    yield f"{count:,} found" + (f", of which {diverged:,} diverged" if diverged else "")
    for _, example in worst(result, _COUNTEREXAMPLES):
        where = wording.located(example.point, result.grid)
        more = ", ..." if len(where) > _COORDINATES else ""
        yield f"{wording.breaks(example)} at {', '.join(where[:_COORDINATES])}{more}"


def _printable(line: str) -> str:
    """A simulator's message may hold escape codes, which a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in line)
