"""One cell of a table: as a name, as a number, and as text that a spreadsheet will not run."""

import re
import unicodedata
from collections.abc import Iterable

END = "\x00"
"""Stands before and after each cell of a packed column. No text file holds it."""

COMMENT_MARKS = ("#", "%", "//")

_ASCII = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")) | {
    code: chr(code - 0xFEE0)
    for code in range(0xFF0B, 0xFF1A)  # full-width signs and digits
}
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+|\d{1,3}(?:[.,'\u2019\s]\d{3})+)(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?"
    r"|[+-]?(?:nan|inf|infinity)",
    re.IGNORECASE,
)
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_SIGNED = re.compile(r"[+-](?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_NEEDS_QUOTES = re.compile(r'[,;|\t"\r\n]|^\s*(?:#|%|//)')
_SECONDS = re.compile(r"time\s*[(\[/]\s*(?:s|secs?|seconds?)\s*[)\]]?")


def safe_cell(text: str) -> str:
    """`text`, behind an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED.fullmatch(text) else text


def plain_cell(text: str) -> str:
    """The inverse of `safe_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_line(values: Iterable[object]) -> str:
    """One CSV row with its line feed. Floats round-trip, booleans are 0 or 1, `None` is blank."""
    return ",".join(map(_written, values)) + "\n"


def _written(value: object) -> str:
    if type(value) is float:
        return repr(value)
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, int | float):
        return str(int(value) if isinstance(value, int) else value)
    text = "" if value is None else safe_cell(str(value).replace(END, "\ufffd"))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def folded(name: str) -> str:
    """What is left of a column's name when case, spacing and Unicode form do not count."""
    name = " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").split()).casefold()
    return "time" if _SECONDS.fullmatch(name) else name.strip("'")


def with_ascii_signs(text: str) -> str:
    """`text` with typographic minus signs and full-width digits in their ASCII forms."""
    return text if text.isascii() else text.translate(_ASCII)


def is_number(cell: str) -> bool:
    """Whether `cell` is a number in some country's spelling."""
    return _NUMBER.fullmatch(with_ascii_signs(cell.strip())) is not None
