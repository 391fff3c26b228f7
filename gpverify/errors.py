"""The two kinds of failure that users see, and the checks that word them."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path


class InputError(ValueError):
    """The problem, a file or an option is wrong. The message names the cause and the fix."""


class DamagedFileError(InputError):
    """A file in a run folder cannot be read, and it is one that can be made again from the log."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.path = path

    def __str__(self) -> str:
        return f"{self.path} is damaged: repeat the command that made the folder to rebuild it"


class SimulatorError(RuntimeError):
    """The simulator or the machine failed."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A bracketed hint, with its leading space, for a name that is not among `known`."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if close:
        return f' (did you mean "{by_folded[close[0]]}"?)'
    names = list(by_folded.values())
    more = ", ..." if len(names) > 12 else ""
    return f" (known: {', '.join(names[:12])}{more})" if names else ""


def one_of(value: object, what: str, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f'unknown {what} "{value}"{suggest(str(value), choices)}')
    return value


def finite(value: object, what: str) -> float:
    """`value` as a float, if it is a finite number."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if math.isfinite(value):
                return float(value)
    raise InputError(f"{what} must be a finite number, not {reprlib.repr(value)}")


def positive(value: object, what: str) -> float:
    """`value` as a float, if it is finite and above 0."""
    number = finite(value, what)
    if number <= 0:
        raise InputError(f"{what} must be above 0, not {number:g}")
    return number


def whole(value: object, what: str, *, least: int) -> int:
    """`value` as an int, if it is a whole number of at least `least`. 1e6 counts as whole."""
    number = finite(value, what)
    if not number.is_integer() or number < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {number:g}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)
