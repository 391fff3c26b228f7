"""TOML as editors save it and as people type it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from gpverify.errors import InputError
from gpverify.io.tables.encoding import read_text

PROBLEM_BYTES = 4 * 2**20

_PATH = re.compile(r'(\b(?:ode|function|fmu)[ \t]*=[ \t]*")([^"\n]*\\[^"\n]*)(?=")')
_ESCAPED = re.compile(r"(?:[^\\]|\\\\|\\u[0-9a-fA-F]{4})*")
_PLACE = re.compile(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)", re.DOTALL)
_HINTS = {
    r"[“”„‘’]": 'replace the curly quotes with straight ones (")',
    r"[−–]": "replace the typographic minus with a hyphen (-)",
    r"=\s*[+-]?\d+,\d": "write numbers with a decimal point and no thousands marks",
    r"[=\[,]\s*[+-]?(?:\.\d|\d+\.(?!\d))": "write a digit on both sides of a decimal point",
    r"^\s*(?:%|//|;)": "start a comment with #",
    r"^[^=\"']*[^\x00-\x7f][^=]*=|^\s*\w+ +\w[^=]*=": "put a name with spaces or accents in quotes",
    r'=\s*"[^"]*\\': "use / in paths, or put the text in single quotes",
    r"^\s*\w+\s*=\s*[^\s\d\"'\[{+-]": 'put text in quotes: name = "text"',
}


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file. A backslash in a model's path stands for itself."""
    text = read_text(path, kind="TOML", most=PROBLEM_BYTES)
    text = _PATH.sub(_escape_path, text.replace("\xa0", " "))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(path, text, str(error))) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is too long or nested too deeply: shorten it") from None


def _escape_path(match: re.Match[str]) -> str:
    # TOML would read the \n of "models\new.py" as a line feed.
    written = match[2]
    return match[1] + (written if _ESCAPED.fullmatch(written) else written.replace("\\", "\\\\"))


def _explain(path: Path, text: str, message: str) -> str:
    place = _PLACE.fullmatch(message)
    if place is None:
        return f"{path}: {message}"
    lines = text.rstrip().split("\n")
    number = min(int(place[2] or len(lines)), len(lines))
    line = lines[number - 1].replace("\t", " ")
    column = min(int(place[3] or len(line) + 1) - 1, len(line))
    start = max(0, column - 100)
    shown = line[start : column + 100]
    hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, shown))
    fix = next(hints, "correct the TOML here")
    cause = place[1][0].lower() + place[1][1:]
    if cause.startswith(("cannot overwrite", "cannot declare", "duplicate")):
        cause, fix = "a name is given twice", "remove or rename one"
    return f"{path}, line {number}: {cause}: {fix}\n    {shown}\n    {' ' * (column - start)}^"
