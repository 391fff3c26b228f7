"""The one reader and writer of tables: traces, points and results. Imports no torch."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpverify import constants
from gpverify.atomic import replacing
from gpverify.caveat import Caveat, Code
from gpverify.errors import InputError, suggest
from gpverify.io.tables.cells import END, csv_line, folded, plain_cell, safe_cell
from gpverify.io.tables.decimals import AmbiguousError, python_spellings, table_marks
from gpverify.io.tables.encoding import read_decoded
from gpverify.io.tables.header import HEADER_LINES, filled, find_header
from gpverify.io.tables.rows import Rows

__all__ = ["Table", "plain_cell", "read_table", "safe_cell", "write_table"]

TABLE_BYTES = 2**30
TABLE_ROWS = constants.MAX_TRACE_SAMPLES


class Table:
    """Named columns of text, read as numbers on request, so that unused ones never matter.

    A name finds the column that is spelled the same, else the one that differs only in case
    or spacing and is not the exact match of another expected name.

    Attributes:
        names: The columns' names as written, without nameless columns.
        lines: The line of the file, from 1, on which each row starts.
    """

    def __init__(
        self, path: Path, lines: Sequence[str], expect: Collection[str], code_page: str = ""
    ) -> None:
        self.path, self._code_page = path, code_page
        self._header = find_header(path, lines, expect)
        rows = Rows(path, lines, self._header)
        cells = self._header.cells
        self._names = [plain_cell(cell.strip()).strip() for cell in cells[: filled(cells)]]
        self._expected = {name.strip() for name in expect}
        self._columns, self._notes = rows.columns, rows.notes
        self.names = tuple(name for name in self._names if name)
        self.lines: Sequence[int] = rows.lines

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        """Whether a column answers to `name`."""
        return bool(self._matches(name))

    def texts(self, name: str) -> list[str]:
        """The column's cells, without the spaces around them."""
        return _cells(self._column(name))

    def first_row(self) -> dict[str, str]:
        """Each named column's first cell. The table must have a row."""
        cells = (column[1 : column.index(END, 1)].strip() for column in self._columns)
        return {name: cell for name, cell in zip(self._names, cells, strict=True) if name}

    def notes(self, name: str) -> list[str]:
        """What stands between the column's name and its first row, such as a unit."""
        return [row[index] for index in self._matches(name) for row in self._notes if row[index:]]

    def numbers(
        self, name: str, *, finite: bool = True, words: Mapping[str, str] | None = None
    ) -> NDArray[np.float64]:
        """The column `(rows,)`. Unless `finite`, nan and inf are allowed and a blank is NaN.

        `words` gives the number for which each word, in lower case, stands.
        """
        return self._floats(name, self.spellings(name), finite, words or {})

    def as_numbers(self, name: str, parts: Sequence[str]) -> NDArray[np.float64]:
        """The finite numbers `(rows,)` that are spelled by a part of each of the column's cells."""
        return self._floats(name, self._spelled(name, END.join(["", *parts, ""])), True, {})

    def _floats(
        self, name: str, cells: list[str], finite: bool, words: Mapping[str, str]
    ) -> NDArray[np.float64]:
        try:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            cells = [words.get(cell.strip().casefold(), cell) for cell in cells]
            values = np.array([self._number(name, row, cell) for row, cell in enumerate(cells)])
        if finite and not (usable := np.isfinite(values)).all():
            row = int(usable.argmin())
            fault = "is not a finite number" if cells[row].strip() else "is blank"
            raise self.cell_error(name, row, f"{fault}: write a number there, or delete the row")
        return values

    def points(self, names: Sequence[str]) -> NDArray[np.float64]:
        """The points `(rows, len(names))`, in the file's order. There is at least one."""
        points = np.stack([self.numbers(name) for name in names], axis=1)
        if not len(points):
            raise InputError(f"{self.path} has column names but no rows: add a line per point")
        return points

    def others(
        self, taken: Collection[str], notify: Callable[[Caveat], None] | None = None
    ) -> dict[str, list[str]]:
        """The cells of each column that is neither expected nor named as one of `taken`.

        `notify` is told if their letters rest on a guess at the file's code page.
        """
        seen = {folded(name) for name in taken}
        claimed = {index for name in self._expected for index in self._matches(name)}
        columns = {
            name: _cells(self._columns[index])
            for index, name in enumerate(self._names)
            if name and index not in claimed and folded(name) not in seen
        }
        texts = (text for name, cells in columns.items() for text in (name, *cells))
        if notify and self._code_page and (text := next((t for t in texts if not t.isascii()), "")):
            notify(
                Caveat(
                    Code.ENCODING_GUESSED,
                    f"{self.path} is not UTF-8, so its text is read as {self._code_page}, as in "
                    f'"{text[:40]}". If that looks wrong, save the file as UTF-8.',
                )
            )
        return columns

    def resolution(self, name: str) -> NDArray[np.float64]:
        """Half a unit of each cell's last written digit `(rows,)`; 0 where it is not finite."""
        finite = np.isfinite(self.numbers(name, finite=False))
        halves = [
            float(f"0.5e{Decimal(cell).as_tuple().exponent}") if usable else 0.0
            for cell, usable in zip(self.spellings(name), finite, strict=True)
        ]
        return np.array(halves, dtype=np.float64)

    def _matches(self, name: str) -> list[int]:
        name = name.strip()
        if exact := [index for index, heading in enumerate(self._names) if heading == name]:
            return exact
        return [
            index
            for index, heading in enumerate(self._names)
            if heading and folded(heading) == folded(name) and heading not in self._expected
        ]

    def _column(self, name: str) -> str:
        matches = self._matches(name)
        where = f"{self.path}, line {self._header.position + 1}"
        if not matches:
            unclaimed = [heading for heading in self.names if heading not in self._expected]
            hint = suggest(name, [heading[:60] for heading in unclaimed or self.names])
            raise InputError(f'{where}: there is no column "{name}"{hint}: add or rename one')
        if len({self._columns[index] for index in matches}) > 1:
            first, second = (index + 1 for index in matches[:2])
            raise InputError(
                f'{where}: columns {first} and {second} are both named "{name}": '
                "rename or delete one"
            )
        rivals = sorted(
            expected for expected in self._expected if self._shares(expected, name, matches)
        )
        if rivals:
            raise InputError(
                f'{where}: column "{self._names[matches[0]]}" may be "{name}" or "{rivals[0]}": '
                "spell it as one of them, in the same case"
            )
        return self._columns[matches[0]]

    def _shares(self, other: str, name: str, matches: list[int]) -> bool:
        """Whether another name would be given the same column as `name`."""
        alike = other != name.strip() and folded(other) == folded(name)
        return alike and name.strip() in self._expected and self._matches(other) == matches

    @cached_property
    def _marks(self) -> set[str]:
        return table_marks(self._columns, self._header.separator)

    def spellings(self, name: str) -> list[str]:
        """The column's cells, with its numbers spelled as `float` and `Decimal` read them."""
        return self._spelled(name, self._column(name))

    def _spelled(self, name: str, column: str) -> list[str]:
        try:
            return python_spellings(column, lambda: self._marks)
        except AmbiguousError as error:
            cell = self.texts(name)[error.row]
            whole = cell.replace(",", "").replace(".", "")
            raise self.cell_error(
                name,
                error.row,
                f"may be {cell.replace(',', '.')} or {whole}: save the numbers without thousands "
                f'marks, or write "{cell}0" if the mark is decimal',
            ) from None

    def _number(self, name: str, row: int, cell: str) -> float:
        try:
            return float(cell.strip() or "nan")
        except ValueError:
            fix = "write a plain number there, or start the line with # if it is no row of data"
            raise self.cell_error(name, row, f"is not a number: {fix}") from None

    def cell_error(self, name: str, row: int, fault: str) -> InputError:
        """An error that shows a cell and its line. `fault` completes the sentence."""
        cell = self.texts(name)[row]
        shown = f'"{" ".join(cell[:60].split())}"' if cell else "the cell"
        return InputError(
            f'{self.path}, line {self.lines[row]}: {shown} in column "{name}" {fault}'
        )


def _cells(column: str) -> list[str]:
    return [plain_cell(cell.strip()) for cell in column.split(END)[1:-1]]


def read_table(path: str | Path, *, expect: Collection[str] = (), most: int = TABLE_ROWS) -> Table:
    """The table in a text file, of at most `most` rows. `expect` helps to find its header."""
    path = Path(path)
    text, code_page = read_decoded(path, kind="CSV", most=TABLE_BYTES, expect=expect)
    limit = f"past the limit of {TABLE_ROWS:,}: split the file, or keep fewer rows"
    if (count := text.count("\n")) > most + HEADER_LINES:
        raise InputError(f"{path} has {count:,} lines, {limit}")
    lines = text.split("\n")
    del text
    table = Table(path, lines, expect, code_page)
    if len(table) > most:
        raise InputError(f"{path} has {len(table):,} rows, {limit}")
    return table


def write_table(path: str | Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write equally long columns as UTF-8 CSV, all at once or not at all."""
    values = [
        column.tolist() if hasattr(column, "tolist") else column for column in columns.values()
    ]
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        file.write(csv_line(columns))
        file.writelines(map(csv_line, zip(*values, strict=True)))
