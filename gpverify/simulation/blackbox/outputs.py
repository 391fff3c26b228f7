"""What a user's function returns, as plain data. Imports no torch, so workers start quickly."""

import errno
import math
import numbers
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpverify.errors import suggest
from gpverify.simulation.file_watch import calls_model, note_missing
from gpverify.simulation.tracebacks import user_error

Array = NDArray[np.float64]

_FORMS = (
    "return a robustness, a dict of robustness by requirement, or a trace: "
    'a dict of sequences with "time"'
)
# What no choice of parameters causes: a full or broken disk, or no file handles left.
_MACHINE = {"ENOSPC", "EDQUOT", "EROFS", "EIO", "ESTALE", "EMFILE", "ENFILE"}
# What one point may cause as well: by taking all memory, or by crashing a program that it talks to.
_RESOURCE = {"ENOMEM", "EAGAIN", "ENETDOWN", "ENETUNREACH", "EHOSTUNREACH"}

Cause = Literal["model", "machine", "resource", "process"]


@dataclass(frozen=True)
class Failure:
    """The simulator raised, crashed or timed out.

    Attributes:
        cause: The "model" itself, or the "machine". It may be either if a "resource" such as
            memory or a pipe failed, or if the "process" was killed at each of several tries.
    """

    message: str
    cause: Cause = "model"

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """The failure that `error` means. A model may have wrapped the machine's in its own."""
        chain: list[BaseException] = []
        link: BaseException | None = error
        while link is not None and link not in chain:
            chain.append(link)
            link = link.__cause__ or link.__context__
        codes = {errno.errorcode.get(e.errno or 0) for e in chain if isinstance(e, OSError)}
        if codes & _MACHINE:
            return cls(user_error(error), "machine")
        if codes & _RESOURCE or any(map(_lacks_resource, chain)):
            return cls(user_error(error), "resource")
        return cls(user_error(error))


def _lacks_resource(error: BaseException) -> bool:
    # torch reports a lack of memory as a RuntimeError.
    no_memory = "out of memory" in str(error) or "can't allocate memory" in str(error)
    return no_memory or isinstance(error, MemoryError | ConnectionError)


@dataclass(frozen=True)
class InvalidOutput:
    """The simulator returned something that cannot be scored."""

    message: str


@dataclass(frozen=True, eq=False)
class Recording:
    """A trace as it was returned.

    Attributes:
        time: `(n,)` seconds.
        signals: Each `(n,)`. A vector's components are named "x[0]", "x[1]".
        success: Whether the solver says that it ended as intended; `None` if it did not say.
        dropped: Entries that are no signals, with the reason for each.
    """

    time: Array
    signals: dict[str, Array]
    success: bool | None = None
    dropped: dict[str, str] = field(default_factory=dict)

    @property
    def span(self) -> float:
        """Seconds from the first sample to the last."""
        return float(self.time[-1] - self.time[0]) if len(self.time) else 0.0

    @property
    def runs_away(self) -> bool:
        """Whether a signal ends at its largest, growing faster than any exponential."""
        if len(self.time) < 3:
            return False
        with np.errstate(all="ignore"):
            for signal in self.signals.values():
                size = np.abs(signal)
                rates = np.diff(np.log(size[-3:])) / np.diff(self.time[-3:])
                if size[-1] >= size.max() and rates[1] > 1.001 * rates[0] > 0:
                    return True
        return False


Outcome = float | dict[str, float] | Recording | Failure | InvalidOutput


@dataclass(frozen=True)
class Call:
    """Calls a function on a row of parameter values. Only an interrupt gets past it."""

    function: Callable[..., Any]
    names: tuple[str, ...]

    @calls_model
    def __call__(self, row: Sequence[float]) -> Outcome:
        try:
            value = self.function(dict(zip(self.names, row, strict=True)))
        except (Exception, SystemExit) as error:
            if isinstance(error, FileNotFoundError):
                note_missing(error)
            return Failure.of(error)
        return value if type(value) is float else read_return(value)


def read_return(value: Any) -> Outcome:
    """The robustness, robustness by requirement or trace that `value` holds."""
    if (number := _number(value)) is not None:
        return number
    if names := getattr(getattr(value, "dtype", None), "names", None):  # a record array
        value = {name: value[name] for name in names}
    if not hasattr(value, "items"):  # dicts and data frames have it
        return InvalidOutput(f"the function returned {_shown(value)}: {_FORMS}")
    entries = dict(value.items())
    if not entries or not all(isinstance(name, str) for name in entries):
        return InvalidOutput(
            f"the function returned a dict with the keys {list(entries)}: {_FORMS}"
        )
    scores = {name: n for name, entry in entries.items() if (n := _number(entry)) is not None}
    if "time" in entries and not isinstance(entries["time"], numbers.Real):
        return _recording(entries)
    if len(scores) == len(entries):
        return scores
    odd = next(name for name in entries if name not in scores)
    hint = "" if "time" in entries else f'; it has no "time"{_time_hint(entries)}'
    return InvalidOutput(
        f'the function returned a dict whose "{odd}" is {_shown(entries[odd])}{hint}: {_FORMS}'
    )


def _time_hint(entries: Mapping[str, Any]) -> str:
    return ' (rename "t")' if "t" in entries else suggest("time", entries)


def _number(value: Any) -> float | None:
    """`value` as a robustness, if it is one number or one verdict."""
    if (shape := getattr(value, "shape", None)) is not None:
        if math.prod(shape) != 1 or not hasattr(value, "item"):
            return None
        value = value.item()
    if isinstance(value, bool):
        return 1.0 if value else -1.0
    try:
        return float(value) if isinstance(value, numbers.Real) else None
    except OverflowError:
        return math.inf


def _array(value: Any) -> Array | None:
    """A float64 copy, since the function may fill the same buffer on its next call."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().double().numpy()
    elif isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        value = [_array(item) for item in value]
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        return None
    return array.astype(np.float64) if array.dtype.kind in "biuf" else None


def _recording(entries: dict[str, Any]) -> Recording | InvalidOutput:
    given = entries.pop("time")
    time = _array(given)
    if time is not None and time.ndim == 2 and 1 in time.shape:
        time = time.ravel()
    if time is None or time.ndim != 1:
        return InvalidOutput(
            f'the trace\'s "time" is {_shown(given)}: return a sequence of seconds'
        )
    success = None
    if isinstance(entries.get("success"), bool | np.bool_):
        success = bool(entries.pop("success"))
    signals, dropped = {}, {}
    for name, entry in entries.items():
        array = _array(entry)
        if array is None:
            dropped[name] = f"is {_shown(entry)}, not a sequence of numbers"
        elif array.shape == time.shape:
            signals[name] = array
        elif array.ndim == 2 and len(time) in array.shape:
            rows = array.T if len(array) == len(time) else array
            for index, row in enumerate(rows):
                signals[f"{name}[{index}]"] = np.ascontiguousarray(row)
        else:
            dropped[name] = f'has shape {array.shape}, while "time" has {len(time)} samples'
    return Recording(time, signals, success, dropped)


def _shown(value: object) -> str:
    if value is None:
        return "None"
    if (shape := getattr(value, "shape", None)) is not None:
        return f"an array of shape {tuple(shape)} and type {getattr(value, 'dtype', 'object')}"
    return f"the {type(value).__name__} {reprlib.repr(value)}"
