"""Finding a table's header and separator among titles, comments and data."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from gpverify.errors import InputError
from gpverify.io.tables.cells import COMMENT_MARKS, folded, is_number, plain_cell

HEADER_LINES = 1_000  # lines that hold text, among which the header must be
COLUMNS = 10_000

SPACES = " "
WIDE_SPACES = "  "  # columns lined up with spaces, whose names hold single ones
_SEPARATORS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)  # the first wins a tie
_WORDS = {
    SPACES: re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t]+)'),
    WIDE_SPACES: re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t]+(?: [^ \t]+)*)'),
}
_DECLARED = re.compile(r'\s*"?sep=(\\t|.)"?[,;\s]*', re.IGNORECASE)
_BLANK = re.compile(r'(?:[\s,;|\u200b]|""|[-=`]{3,})*+')
_LOOKAHEAD = 5
_SCAN = 2**18  # characters of long lines after which the search ends, unless in comments


class Header(NamedTuple):
    """A table's header: its position among the lines, and its cells as written."""

    position: int
    separator: str
    cells: list[str]


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if separator == SPACES and '"' not in line and line.isascii():
        return line.split()
    if separator in _WORDS:
        words = _WORDS[separator].findall(line)
        return [bare or quoted.replace('""', '"') for quoted, bare in words]
    if '"' in line and len(line) < csv.field_size_limit():
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def is_blank(line: str) -> bool:
    """Whether `line` holds nothing but separators, or is a rule of dashes."""
    return _BLANK.fullmatch(line) is not None


def is_comment(line: str) -> bool:
    """Whether `line` starts with a comment mark."""
    return line.lstrip().startswith(COMMENT_MARKS)


def filled(cells: Sequence[str]) -> int:
    """How many cells there are, without the blank ones at the end."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def find_header(path: Path, lines: Sequence[str], expect: Collection[str]) -> Header:
    """The line that names most of `expect` and best fits the rows below it."""
    head = list(_head(lines))
    separators: Sequence[str] = _SEPARATORS
    if head and (declared := _DECLARED.fullmatch(head[0][1])):
        separators, head = [declared[1].replace("\\t", "\t")], head[1:]
    if not head:
        raise InputError(f"{path} is empty: it needs a line of column names, then a line per row")
    wanted = {folded(name) for name in expect}
    ranked = [
        candidate
        for separator in separators
        if separator in (separators[0], SPACES) or any(separator in line for _, line in head)
        for candidate in _candidates(head, separator, wanted)
    ]
    if not ranked:
        example = f', such as "{",".join(islice(expect, 12))}"' if expect else ""
        raise InputError(
            f"{path}, line {head[0][0] + 1}: there are no column names above the numbers: "
            f"add a line of them{example}"
        )
    header = max(ranked, key=lambda candidate: candidate[0])[1]
    if len(head) > HEADER_LINES and wanted and not _hits(header.cells, wanted):
        raise InputError(
            f"{path}: none of the first {HEADER_LINES:,} lines names a column such as "
            f'"{next(iter(expect))}": check the names (line {header.position + 1} has '
            f'"{lines[header.position][:60]}"), or delete lines above them'
        )
    if (width := filled(header.cells)) > COLUMNS:
        raise InputError(f"{path} has {width:,} columns: keep at most {COLUMNS:,}")
    _check_nothing_above(path, head, header, wanted)
    return header


def _head(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """The first lines that are not blank, with their positions."""
    characters = 0
    texts = ((position, line) for position, line in enumerate(lines) if not is_blank(line))
    for count, (position, line) in enumerate(islice(texts, HEADER_LINES + _LOOKAHEAD)):
        yield position, line
        characters += len(line)
        if characters > _SCAN and count > _LOOKAHEAD and not is_comment(line):
            return


def _candidates(
    head: Sequence[tuple[int, str]], separator: str, wanted: set[str]
) -> Iterator[tuple[tuple[int, ...], Header]]:
    """Each line that could be the header, with a rank: the highest is taken."""
    rows = [split(line, separator) for _, line in head]
    numbers = [sum(map(is_number, cells[:COLUMNS])) for cells in rows]
    data = [index for index, (_, line) in enumerate(head) if not is_comment(line)]
    seen = set()
    for index, (position, line) in enumerate(head[:HEADER_LINES]):
        if line in seen:  # joined files repeat their header
            continue
        seen.add(line)
        cells, commented = rows[index], is_comment(line)
        if commented and cells[0].strip() in COMMENT_MARKS and separator not in _WORDS:
            commented = False  # an index column named "#"
        elif commented:  # numpy and MATLAB write the header as a comment
            cells = split(line.lstrip().lstrip("#%/"), separator)
        width = filled(cells)
        hits = _hits(cells, wanted)
        if not width or (numbers[index] and not hits):
            continue
        below = list(islice((row for row in data if row > index), _LOOKAHEAD))
        fitting = [
            row for row in below if numbers[row] and filled(rows[row]) <= width <= len(rows[row])
        ]
        next_numbers = numbers[below[0]] if below and below[0] in fitting else 0
        rank = (
            hits > 0,
            bool(fitting),
            hits,
            not numbers[index],
            min(next_numbers, 1) if hits else next_numbers,
            not commented,
            width > 1 and not fitting,
            -position,
        )
        yield rank, Header(position, separator, cells)


def _hits(cells: Sequence[str], wanted: set[str]) -> int:
    return len(wanted.intersection(folded(plain_cell(cell.strip())) for cell in cells))


def _check_nothing_above(
    path: Path, head: Sequence[tuple[int, str]], header: Header, wanted: set[str]
) -> None:
    """Refuse to pass over, as a title, a line that looks like a row."""
    width, named = filled(header.cells), False
    for position, line in head:
        if position == header.position:
            return
        if is_comment(line):
            continue
        cells = split(line, header.separator)
        count, numbers = filled(cells), sum(map(is_number, cells))
        if numbers > count / 2 and (named or count == width or numbers == count > 1):
            raise InputError(
                f"{path}, line {position + 1}: there are numbers above the column names on line "
                f"{header.position + 1}: put the names first, or start this line with #"
            )
        named = named or _hits(cells, wanted) > 0
