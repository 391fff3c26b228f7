"""Tells the user's files from all others, and finds the user's own line in an exception."""

import sysconfig
import traceback
from functools import lru_cache
from pathlib import Path
from typing import Literal

_PACKAGE = Path(__file__).resolve().parents[1]
_EXAMPLES = _PACKAGE / "dynamics"
_PYTHON = [Path(sysconfig.get_path(key)).resolve() for key in ("stdlib", "platstdlib")]
_INSTALLED = {"site-packages", "dist-packages"}


@lru_cache(maxsize=4096)
def origin(file: str) -> Literal["user", "gpverify", "library", "python"]:
    """Whose file this is. The examples count as the user's, and so does code typed at a prompt."""
    if file.startswith("<"):
        return "python" if file.startswith(("<frozen", "<eval_with_key")) else "user"
    path = Path(file).resolve()
    if path.is_relative_to(_PACKAGE):
        return "user" if path.is_relative_to(_EXAMPLES) else "gpverify"
    if path.suffix in (".pyx", ".pxd") or _INSTALLED.intersection(Path(file).parts):
        return "library"
    return "python" if any(map(path.is_relative_to, _PYTHON)) else "user"


def user_error(exception: BaseException) -> str:
    """The type and message, then the user's file, line number and source line if there is one."""
    if isinstance(exception, SyntaxError) and exception.filename:
        place = _place(exception.filename, exception.lineno, None, exception.text)
        return f"{type(exception).__name__}: {exception.msg}{place}"
    message = str(exception).strip()
    return f"{type(exception).__name__}{': ' if message else ''}{message}{user_line(exception)}"


def user_line(exception: BaseException) -> str:
    """Where the user's code was when `exception` was raised, as indented lines; or ""."""
    frames = traceback.extract_tb(exception.__traceback__)
    # What comes before gpverify's first frame is its caller, not the model.
    origins = [origin(frame.filename) for frame in frames]
    first = origins.index("gpverify") if "gpverify" in origins else 0
    foreign = [frame for frame in frames[first:] if origin(frame.filename) != "gpverify"]
    users = [frame for frame in foreign if origin(frame.filename) == "user"]
    # A model that is itself installed is the first code that gpverify called.
    for frame in users[-1:] or foreign[:1]:
        return _place(frame.filename, frame.lineno, frame.name, frame.line)
    return ""


def _place(file: str, number: int | None, function: str | None, line: str | None) -> str:
    inside = f", in {function}" if function and function != "<module>" else ""
    source = f"\n    {line.strip()}" if line and line.strip() else ""
    return f"\n  {file}, line {number}{inside}{source}"
