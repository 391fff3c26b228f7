"""The stages' rows as Markdown."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.speed.timing import Row, Table

_START, _END = "<!-- measured -->", "<!-- /measured -->"


def markdown(files: Sequence[Path]) -> str:
    """The machines and the tables, from the stages' `files`. Those that are missing are named."""
    rows: list[Row] = []
    tables: list[Table] = []
    machines = defaultdict(list)
    for file in filter(Path.exists, files):
        content = json.loads(file.read_text(encoding="utf-8"))
        rows += [Row(**row) for row in content["rows"]]
        tables += [Table(**table) for table in content.get("tables", ())]
        machines[f"{content['hardware']}. {content['versions']}."].append(file.stem)
    blocks = [
        f"Stages {', '.join(stages)}: {machine}" if len(machines) > 1 else machine
        for machine, stages in machines.items()
    ]
    if missing := [file.stem for file in files if not file.exists()]:
        blocks.append(f"Not measured: {', '.join(missing)}.")
    scale = [row for row in rows if row.scaling]
    if peers := [row for row in rows if row not in scale]:
        blocks += ["### Beside the peers", _comparison(peers, "times as fast")]
    if scale:
        blocks += ["### Scale", _comparison(scale, "times as long")]
    for row in rows:
        if row.parts:
            blocks += [f"### Where the time goes in {row.stage}", _parts(row)]
    for table in tables:
        blocks += [f"### {table.title}", _table(table.header, table.lines), table.note]
    return "\n\n".join(blocks)


def write_into(page: Path, tables: str) -> None:
    """Replace what stands between the page's markers."""
    before, _, rest = page.read_text(encoding="utf-8").partition(_START)
    _, found, after = rest.partition(_END)
    if not found:
        raise SystemExit(f"{page} needs the line {_START} and, below it, {_END}")
    page.write_text(f"{before}{_START}\n\n{tables}\n\n{_END}{after}", encoding="utf-8")


def _comparison(rows: list[Row], ratio: str) -> str:
    header = ("stage", "gpverify", "compared with", "its time", ratio, "peak memory", "note")
    notes = list(dict.fromkeys(row.note for row in rows if row.note))
    lines = [(*_cells(row), str(notes.index(row.note) + 1) if row.note else "") for row in rows]
    listed = "\n".join(f"{number}. {note}" for number, note in enumerate(notes, 1))
    return f"{_table(header, lines)}\n\n{listed}".strip()


def _cells(row: Row) -> tuple[str, ...]:
    ratio = row.peer_seconds and f"{_figure(1 / row.ratio if row.scaling else row.ratio)}×"
    return (
        row.stage,
        _seconds(row.ours_seconds),
        row.peer,
        _seconds(row.peer_seconds),
        ratio or "",
        f"{row.peak_bytes / 1e9:.2f} GB" if row.peak_bytes else "",
    )


def _parts(row: Row) -> str:
    lines = [
        (name, _seconds(own), f"{own / row.ours_seconds:.0%}", _seconds(row.peer_parts.get(name)))
        for name, own in row.parts.items()
    ]
    return _table(("part", "gpverify", "share", "the peer"), lines)


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    rule = ["---"] * len(header)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *lines))


def _seconds(seconds: float | None) -> str:
    if seconds is None:
        return ""
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{_figure(seconds * scale)} {unit}"


def _figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.10g}"
