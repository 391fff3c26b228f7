"""A table as a trace: its time column in seconds, and its signals."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from gpverify.errors import InputError, suggest
from gpverify.io.tables.cells import is_number
from gpverify.io.tables.table import Table
from gpverify.numerics import Floats
from gpverify.simulation.time_column import (
    UNITS,
    StampError,
    clock_seconds,
    find_time,
    in_seconds,
    unit_in_name,
    unit_of,
    unit_since_1970,
)

_FLAGS = {"true": "1", "false": "0", "on": "1", "off": "0", "yes": "1", "no": "0"}
_WITH_UNIT = re.compile(r"(.*[\d.])\s*([^\W\d]+)")
_CLOCK_OR_DATE = re.compile(r"\d:\d|\d[-/.](?:\d+|[A-Za-z]{3})[-/.]\d{2}")
_SPREADSHEET_DAYS = (32_874, 73_051)  # 1990 and 2100
_PX4_GAP = 100  # microseconds: no topic is logged faster, and no log in seconds is that slow


class Stamps(NamedTuple):
    """A trace's time.

    Attributes:
        seconds: `(rows,)` since the first row.
        guess: A warning, if the unit is a guess.
    """

    column: str
    seconds: Floats
    guess: str | None = None


def read_stamps(table: Table, column: str | None = None, unit: str | None = None) -> Stamps:
    """The time of each row. `column` and `unit` are the user's, where the file does not say."""
    if unit is not None and unit_of(unit) is None:
        raise InputError(f'unknown --time-unit "{unit}"{suggest(unit, UNITS)}')
    if not len(table):
        raise InputError(f"{table.path} has column names but no rows: add a line per sample")
    column = column or _find_column(table)
    try:
        stamps = _read(table, column, unit_of(unit or ""))
    except StampError as error:
        raise table.cell_error(column, error.row, str(error)) from None
    if len(back := np.flatnonzero(np.diff(stamps.seconds) < 0)):
        fault = "is earlier than the row above: sort the rows by time, or split the file here"
        raise table.cell_error(column, int(back[0]) + 1, fault)
    return stamps


def read_signal(table: Table, name: str) -> Floats:
    """A column `(rows,)`, with true as 1. NaN is a divergence, but a blank is a gap in the log."""
    if not table.has(name) and (parts := components(table).get(name)):
        return _component(table, *parts)
    values = table.numbers(name, finite=False, words=_FLAGS)
    if np.isnan(values).any() and "" in (cells := table.texts(name)):
        fault = "is blank: write a number there, or delete the row"
        raise table.cell_error(name, cells.index(""), fault)
    return values


def components(table: Table) -> dict[str, tuple[str, int]]:
    """By a name such as "y[1]", its column and place, where cells hold arrays as FMI 3 writes."""
    arrays = {name: cell.split(" ") for name, cell in table.first_row().items()}
    return {
        f"{name}[{index}]": (name, index)
        for name, parts in arrays.items()
        if len(parts) > 1 and all(map(is_number, parts))
        for index in range(len(parts))
    }


def _component(table: Table, column: str, index: int) -> Floats:
    rows = [cell.split() for cell in table.texts(column)]
    for row, parts in enumerate(rows):
        if len(parts) != len(rows[0]):
            raise table.cell_error(column, row, f"must hold {len(rows[0])} numbers, as above")
    return table.as_numbers(column, [parts[index] for parts in rows])


def is_held(table: Table, name: str) -> bool:
    """Whether the file declares that a signal keeps its value between rows, as Simulink can."""
    return any(re.fullmatch(r"Interp: *(zoh|none)", note) for note in table.notes(name))


def _find_column(table: Table) -> str:
    # ROS splits a stamp into whole seconds and nanoseconds.
    split = [name for name in table.names if _nanoseconds_of(table, name)]
    if time_column := find_time(table.names) or (split and (split[0], 1.0)):
        return time_column[0]
    raise InputError(
        f'{table.path}: no column is named like "time"{suggest("time", table.names)}: '
        "say which holds the time with --time"
    )


def _nanoseconds_of(table: Table, name: str) -> str | None:
    stem = re.fullmatch(r"(.*)secs?", name)
    partners = (stem[1] + end for end in ("nanosec", "nsec", "nsecs")) if stem else ()
    return next((partner for partner in partners if partner in table.names), None)


def _read(table: Table, column: str, unit: float | None) -> Stamps:
    cells = table.texts(column)
    if _CLOCK_OR_DATE.search(cells[0]) and not is_number(cells[0]):
        if table.has("date") and re.match(r"\d+:", cells[0]):
            cells = [" ".join(pair) for pair in zip(table.texts("date"), cells, strict=True)]
        return Stamps(column, clock_seconds(cells))
    if (first := _WITH_UNIT.fullmatch(cells[0])) and unit_of(first[2]):
        return Stamps(column, _with_units(table, column, cells))
    counts = table.numbers(column)
    start, whole = float(counts[0]), bool((counts == counts.round()).all())
    counts = _since_first(table.spellings(column), counts)
    if partner := _nanoseconds_of(table, column):
        rest = table.numbers(partner)
        return Stamps(column, counts + in_seconds(rest - rest[0], 1e-9))
    stated = unit_in_name(column) or next(filter(None, map(unit_of, table.notes(column))), None)
    if known := unit or stated:
        return Stamps(column, in_seconds(counts, known))
    likely, doubt = _likely_unit(table, column, start, np.diff(counts) if whole else counts[:0])
    guess = (
        f'{table.path} does not give the unit of "{column}", which is read as {doubt}. '
        "If that is wrong, give --time-unit."
    )
    return Stamps(column, in_seconds(counts, likely), guess if doubt else None)


def _since_first(cells: Sequence[str], counts: Floats) -> Floats:
    if abs(counts[0]) < 1e3 * np.ptp(counts):
        return np.asarray(counts - counts[0])
    first = Decimal(cells[0])  # the digits that matter are the last, which a float drops
    return np.array([float(Decimal(cell) - first) for cell in cells])


def _with_units(table: Table, column: str, cells: list[str]) -> Floats:
    """Cells such as "0.5 sec", as MATLAB writes a timetable."""
    amounts, units = [], []
    for row, cell in enumerate(cells):
        match = _WITH_UNIT.fullmatch(cell)
        if not match or (unit := unit_of(match[2])) is None:
            raise StampError(row, 'is not a time like those above it: write it as "0.5 s"')
        amounts.append(match[1])
        units.append(unit)
    seconds = table.as_numbers(column, amounts) * np.array(units)
    return np.asarray(seconds - seconds[0])


def _likely_unit(table: Table, column: str, start: float, gaps: Floats) -> tuple[float, str]:
    """Seconds in a stamp without a unit, and its name if in doubt. `gaps` of whole stamps only."""
    dated, gap = unit_since_1970(start), float(np.median(gaps)) if len(gaps) else 0.0
    if gap >= 1e3 and any(name.startswith("field.") for name in table.names):
        return 1e-9, ""  # `rostopic echo -p`, also on a simulated clock that starts at 0
    if dated is not None and dated < 1:
        return dated, ""
    if "stamp" in column.casefold() and gap >= _PX4_GAP:
        if table.has("timestamp_sample"):
            return 1e-6, ""
        # A quarter of an hour after PX4 starts, its stamps look like seconds since 1970.
        if not dated or gap % 60:
            return 1e-6, "microseconds, as PX4 writes them"
        return 1.0, "seconds since 1970"
    if _SPREADSHEET_DAYS[0] < start < _SPREADSHEET_DAYS[1]:
        return 1.0, "seconds, though a spreadsheet would count days so"
    return 1.0, "seconds" if gap >= 10 and not dated else ""
