"""Splitting the lines below a table's header into columns, without losing a row."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

from gpverify.errors import InputError
from gpverify.io.tables.cells import END, is_number
from gpverify.io.tables.header import (
    SPACES,
    WIDE_SPACES,
    Header,
    filled,
    is_blank,
    is_comment,
    split,
)
from gpverify.simulation.time_column import find_time, unit_of

_CHUNK = 500  # rows held as separate cells at a time; more would wake the garbage collector
_SHEET_ERROR = re.compile(r"\s*(?:#N/A|#NV|#[A-Z/0]+[!?]|#{3,})\s*")
_UNIT = (
    r"(?:[nµμumckMG]?(?:s|m|g|N|Nm|V|A|W|J|Hz|Pa|bar|rad|K|l|L|Ω)"
    r"|(?i:(?:milli|micro|kilo)?(?:volt|amp|ampere|watt|second|met(?:er|re)|newton|degree|radian)s?)"
    r"|secs?|min|h|deg|degC|°[CF]?|ft|in|kts?|lbf?|rpm|psi|dB|%)(?:\^?-?\d|[²³])?"
)
_UNITS = re.compile(rf"|-|\[\D.*\]|\(\D.*\)|(?!N/A)(?:1/)?{_UNIT}(?:[/*·. ]{_UNIT})*")
# Simulink's Data Inspector describes each signal in rows below its name.
_METADATA = re.compile(r"|(?:Type|Unit|Interp|BlockPath|PortIndex|Enum|Bus|Fixdt|Name): .*")


class Rows:
    """The rows of a table.

    Attributes:
        lines: The line of the file, from 1, on which each row starts.
        columns: One per header cell, packed: a string with `END` around every cell.
        notes: The rows of units or metadata between the header and the data.
    """

    def __init__(self, path: Path, lines: Sequence[str], header: Header) -> None:
        self._path, self._text, self._header = path, lines, header
        self._width = filled(header.cells)
        self._indexed = self._has_nameless_index()
        self.lines = array("q")
        self.notes: list[list[str]] = []
        pieces: list[list[str]] = [[""] for _ in range(self._width)]
        rows = self._rows()
        while chunk := list(islice(rows, _CHUNK)):
            for column, cells in zip(pieces, zip(*chunk, strict=True), strict=True):
                column.append(END.join(cells))
        self.columns = [END.join([*column, ""]) for column in pieces]

    def _rows(self) -> Iterator[list[str]]:
        position, separator, _ = self._header
        delimited = separator not in (SPACES, WIDE_SPACES)
        repeated = self._text[position].strip()  # where files were joined
        numbered = islice(enumerate(self._text, 1), position + 1, None)
        for number, line in numbered:
            # Most rows start with a digit, and that rules out everything but data.
            if not line.lstrip('-" ')[:1].isdigit() and (
                is_blank(line) or line.strip() == repeated or self._is_remark(number, line)
            ):
                continue
            if not delimited:
                cells = split(line, separator)
            elif '"' in line:
                cells = self._quoted(number, line, numbered)
            else:
                cells = line.split(separator)
            if not self.lines and self._describes_columns(notes := [c.strip() for c in cells]):
                self.notes.append(notes)
                continue
            if self._indexed:
                cells = cells[1:]
            self.lines.append(number)
            yield cells if len(cells) == self._width else self._trimmed(number, cells)

    def _describes_columns(self, cells: list[str]) -> bool:
        """Whether `cells`, right below the header, are units or metadata and not a row."""
        if all(map(_UNITS.fullmatch, cells)) or all(map(_METADATA.fullmatch, cells)):
            return True
        # Below a unit of time, any other word is a unit too.
        pairs = zip(self._header.cells, cells, strict=False)
        timed = any(unit_of(cell) and find_time([name]) for name, cell in pairs)
        return timed and not any(map(is_number, cells))

    @cached_property
    def _sample(self) -> list[str]:
        """The first few rows that carry no comment mark."""
        below = islice(self._text, self._header.position + 1, self._header.position + 1000)
        return list(islice((x for x in below if not is_blank(x) and not is_comment(x)), 20))

    def _has_nameless_index(self) -> bool:
        """Whether rows start with a label that has no header cell, as R and pandas print them."""
        separator = self._header.separator
        indented = (
            separator in (SPACES, WIDE_SPACES) and self._text[self._header.position][0] == " "
        )
        label = re.compile(r'(?:"\d+"|\d+\s)' if indented else r'"\d+"')
        sample = self._sample
        return bool(sample) and all(
            label.match(line) and filled(split(line, separator)) == self._width + 1
            for line in sample
        )

    def _is_remark(self, number: int, line: str) -> bool:
        """Whether `line` is a comment, and not a row whose first cell starts like one."""
        if not is_comment(line):
            return line.startswith(('"# ', '"% ', '"// ')) and self._is_lone_cell(line)
        cells = split(line, self._header.separator)
        numbers = self._width == 1 or any(map(is_number, cells[1:]))
        if _SHEET_ERROR.fullmatch(cells[0]) and (numbers or filled(cells) > 1):
            return cells[0].strip("# ") == "" and len(cells) != self._width  # a ### heading
        if not numbers or re.match(r"\s*[#%/]+\s", line):
            return True
        if not self._sample:
            return False  # every row is labelled so: #1, #2, ...
        if self._starts_with_numbers or not filled(cells) <= self._width <= len(cells):
            return True
        raise self._error(
            number,
            f'"{cells[0]}" may start a comment or a row: put a space after the mark for a '
            "comment, or remove the mark for a row",
        )

    def _is_lone_cell(self, line: str) -> bool:
        """Whether `line` is one cell in a wider table, as a spreadsheet saves a comment."""
        return self._width > 1 and filled(split(line, self._header.separator)) == 1

    def _quoted(self, number: int, line: str, rest: Iterator[tuple[int, str]]) -> list[str]:
        """The cells of a row with quotes, taking further lines while a quote is open."""
        separator = self._header.separator
        inner = line[1:-1].split(f'"{separator}"')
        if line[0] == line[-1] == '"' and line.count('"') == 2 * len(inner):
            return inner  # every cell is quoted, and none holds a quote

        def continued() -> Iterator[str]:
            yield line + "\n"
            for later, text in rest:
                # After a note's last line, the rest of its own row is no second row.
                inside = text if self._is_like_row(line, text) else text.partition('"')[0]
                if self._is_like_row(inside, line):
                    raise self._error(
                        number, f"a quote opens here and hides the row on line {later}: close it"
                    )
                yield text + "\n"
            raise self._error(number, "a quote opens here and is never closed: close it")

        try:
            return next(csv.reader(continued(), delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise self._error(number, f"{error}: shorten the cell or close its quote") from None

    def _is_like_row(self, text: str, row: str) -> bool:
        """Whether `text` has a row's cells, and about as many numbers among them as `row`."""
        cells, others = (line.split(self._header.separator) for line in (text, row))
        enough = max(1, sum(map(is_number, others)) - 1)
        return len(cells) >= self._width and sum(map(is_number, cells)) >= enough

    def _trimmed(self, number: int, cells: list[str]) -> list[str]:
        """`cells` without trailing separators, and without notes in nameless last columns."""
        width, count = self._width, filled(cells)
        if len(cells) > width and not self._is_shifted(cells):
            if count <= width:
                return cells[:width]
            if count <= len(self._header.cells) and not any(map(is_number, cells[width:])):
                return cells[:width]
        fix = "give the row a cell per column, or start it with # if it is a comment"
        if len(cells) > width and self._header.separator == ",":
            fix = (
                "if numbers or text hold commas, put them in quotes or separate the columns with "
                "semicolons; otherwise name every column"
            )
        count = len(cells)
        raise self._error(
            number,
            f"this row has {count} {'cell' if count == 1 else 'cells'}, but the header on line "
            f"{self._header.position + 1} has {width}: {fix}",
        )

    def _is_shifted(self, cells: list[str]) -> bool:
        """Whether a decimal comma may have pushed a number into a last column of notes."""
        return (
            self._header.separator == ","
            and len(cells) > len(self._header.cells)
            and self._ends_with_notes
            and is_number(cells[self._width - 1])
            and any(cell.isdigit() for cell in cells[1:])
        )

    @cached_property
    def _starts_with_numbers(self) -> bool:
        return all(is_number(split(line, self._header.separator)[0]) for line in self._sample)

    @cached_property
    def _ends_with_notes(self) -> bool:
        rows = [split(line, ",") for line in self._sample]
        return any(len(row) == self._width and not is_number(row[-1]) for row in rows)

    def _error(self, number: int, message: str) -> InputError:
        return InputError(f"{self._path}, line {number}: {message}")
