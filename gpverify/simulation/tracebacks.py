"""Find the user's own line in an exception."""

import sysconfig
import traceback
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_EXAMPLES = _PACKAGE / "dynamics"
_LIBRARIES = [Path(sysconfig.get_path(key)).resolve() for key in ("stdlib", "platstdlib")]
_INSTALLED = {"site-packages", "dist-packages"}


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
    first = next((index for index, frame in enumerate(frames) if _is_ours(frame.filename)), 0)
    foreign = [frame for frame in frames[first:] if not _is_ours(frame.filename)]
    own = [frame for frame in foreign if not _is_library(frame.filename)]
    # A model that is itself installed is the first code that gpverify called.
    for frame in own[-1:] or foreign[:1]:
        return _place(frame.filename, frame.lineno, frame.name, frame.line)
    return ""


def _place(file: str, number: int | None, function: str | None, line: str | None) -> str:
    inside = f", in {function}" if function and function != "<module>" else ""
    source = f"\n    {line.strip()}" if line and line.strip() else ""
    return f"\n  {file}, line {number}{inside}{source}"


def _is_ours(file: str) -> bool:
    path = Path(file).resolve()
    return path.is_relative_to(_PACKAGE) and not path.is_relative_to(_EXAMPLES)


def _is_library(file: str) -> bool:
    if file.startswith("<"):
        return file.startswith(("<frozen", "<eval_with_key"))
    path = Path(file)
    if path.suffix in (".pyx", ".pxd") or _INSTALLED.intersection(path.parts):
        return True
    return any(path.resolve().is_relative_to(library) for library in _LIBRARIES)
