"""Numbers as countries spell them: which of point and comma is the decimal mark.

Only a cell such as 1,234 or 1.234 can mean two things. Other cells must settle it.
Columns are packed: one string with `END` around every cell.
"""

import re
from collections.abc import Callable, Sequence

from gpverify.io.tables.cells import END, is_number, plain_cell, with_ascii_signs

_OTHER = {".": ",", ",": "."}
_GROUP = r"[+-]?[1-9]\d{0,2}"
_DOUBTFUL = {mark: re.compile(rf"{END}\s*({_GROUP}[{mark}]\d{{3}})\s*(?={END})") for mark in _OTHER}
_DECIMAL = {
    mark: re.compile(
        rf"{END}\s*(?!{_GROUP}[{mark}]\d{{3}}\s*{END})"
        rf"[+-]?[\d{other}'\u2019 \xa0\u202f]*[{mark}]\d+(?:[eEdD][+-]?\d+)?\s*{END}"
    )
    for mark, other in _OTHER.items()
}
_THOUSANDS = {
    mark: re.compile(rf"{END}\s*{_GROUP}[{mark}]\d{{3}}(?:[{mark}]\d{{3}}|[{other}]\d)")
    for mark, other in _OTHER.items()
}
_GROUPED = re.compile(
    rf"({_GROUP}([.,'\u2019\s])\d{{3}}(?:\2\d{{3}})*)((?!\2)[.,]\d*(?:[eE][+-]?\d+)?)?"
)
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]\d)")
_SAMPLE = 20  # cells that tell a column of numbers from one of text


class AmbiguousError(Exception):
    """A cell's mark may be decimal or may group thousands."""

    def __init__(self, row: int) -> None:
        self.row = row


def table_marks(columns: Sequence[str], separator: str) -> set[str]:
    """The decimal marks that a table's columns of numbers show, else the usual one."""
    marks: set[str] = set()
    for column in columns:
        cells = column.split(END, _SAMPLE)[1:-1]
        if all(is_number(cell) for cell in cells if cell.strip()):
            marks |= _marks(with_ascii_signs(column))
    # Semicolons come from countries where 1.234 can be a thousand and more.
    return marks or (set() if separator == ";" else {"."})


def _marks(column: str) -> set[str]:
    return {mark for mark in _OTHER if mark in column and _DECIMAL[mark].search(column)}


def python_spellings(column: str, elsewhere: Callable[[], set[str]]) -> list[str]:
    """The column's cells, with its numbers spelled as `float` reads them.

    Args:
        elsewhere: The table's decimal marks, asked for if the column itself shows none.
    """
    column = with_ascii_signs(column)
    if "d" in column or "D" in column:
        column = _FORTRAN.sub("e", column)
    column_marks = _marks(column)
    # Grouping is believed only from the column itself: others may have been typed elsewhere.
    grouping = {mark for mark in _OTHER.keys() - column_marks if _groups(column, mark)}
    for mark in _OTHER:
        if mark in column and mark not in grouping and column_marks != {mark}:
            doubtful = _DOUBTFUL[mark].search(column)
            if doubtful and (column_marks or elsewhere()) != {mark}:
                raise AmbiguousError(column.count(END, 0, doubtful.start()))
    if (
        grouping
        or len(column_marks) > 1
        or any(mark in column for mark in "'\u2019 \xa0\u202f\u2009")
    ):
        return [_ungrouped(cell, grouping) for cell in column.split(END)[1:-1]]
    return column.replace(",", ".").split(END)[1:-1]


def _groups(column: str, mark: str) -> bool:
    return mark in column and _THOUSANDS[mark].search(column) is not None


def _ungrouped(cell: str, grouping: set[str]) -> str:
    cell = plain_cell(cell.strip())
    match = _GROUPED.fullmatch(cell)
    if match and (match[2] in grouping or match[2] not in _OTHER or match[3]):
        cell = match[1].replace(match[2], "") + (match[3] or "")
    return cell.replace(",", ".")
