"""Calls a function and reads what it returns. Imports no torch, so workers start quickly."""

import math
import numbers
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpverify.caveat import Caveat, Code
from gpverify.errors import InputError, suggest
from gpverify.simulation.blackbox import library_results as libraries
from gpverify.simulation.blackbox.outputs import (
    Array,
    Failure,
    InvalidOutput,
    Outcome,
    Recording,
    as_float64,
    with_inputs,
)
from gpverify.simulation.file_watch import calls_model, note_missing
from gpverify.simulation.time_column import elapsed_seconds, find_time
from gpverify.space.arguments import Arguments

_FORMS = (
    "return a robustness, a dict of robustness by requirement, or a trace: "
    'a dict of sequences with "time"'
)
_ENDED_BY_EVENT = Caveat(
    Code.TRACE_ENDED_EARLY,
    "A terminal event ended solve_ivp early. That is taken as intended, so unbounded formulas are "
    "scored up to the event. If the event means failure, state that in a requirement.",
)


@dataclass(frozen=True)
class Call:
    """Calls a function on a point's coordinates. Only an interrupt gets past it."""

    function: Callable[..., Any]
    arguments: Arguments
    duration: float | None

    @calls_model
    def __call__(self, row: Sequence[float]) -> Outcome:
        given = self.arguments(row)
        try:
            value = self.function(dict(given))
        except (Exception, SystemExit) as error:
            if isinstance(error, FileNotFoundError):
                note_missing(error)
            return Failure.of(error)
        if type(value) is float:
            return value
        outcome = self._read(value)
        return with_inputs(outcome, given) if isinstance(outcome, Recording) else outcome

    def _read(self, value: Any) -> Outcome:
        if libraries.is_ivp_solution(value):
            entries, by_event = libraries.ivp_trace(value), libraries.ended_by_event(value)
        elif libraries.is_control_response(value):
            try:
                entries, by_event = libraries.control_trace(value), False
            except InputError as error:
                return InvalidOutput(str(error))
        else:
            return _read_return(value)
        # To reach the end of its own time span does not show that a solver reached `duration`.
        if entries["success"] and not by_event and self.duration is not None:
            del entries["success"]
        trace = _recording(entries, "time", None)
        if by_event and isinstance(trace, Recording):
            return replace(trace, warnings=(_ENDED_BY_EVENT,))
        return trace


def _read_return(value: Any) -> Outcome:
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
    sequences = [name for name, entry in entries.items() if _is_sequence(entry)]
    clock = find_time(name for name in sequences if name not in scores or name == "time")
    if clock is not None:
        return _recording(entries, *clock)
    if len(scores) == len(entries):
        return scores
    odd = next(name for name in entries if name not in scores)
    hint = "" if "time" in entries else '; it has no "time"' + suggest("time", entries)
    return InvalidOutput(
        f'the function returned a dict whose "{odd}" is {_shown(entries[odd])}{hint}: {_FORMS}'
    )


def _is_sequence(value: Any) -> bool:
    return (
        not isinstance(value, str) and hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    )


def _number(value: Any) -> float | None:
    """`value` as a robustness, if it is one number or one verdict."""
    if (shape := getattr(value, "shape", None)) is not None:
        if math.prod(shape) != 1 or not hasattr(value, "item"):
            return None
        value = math.nan if np.ma.isMaskedArray(value) and value.mask.any() else value.item()
    if isinstance(value, bool):
        return 1.0 if value else -1.0
    try:
        return float(value) if isinstance(value, numbers.Real) else None
    except OverflowError:
        return math.inf


def _array(value: Any) -> Array | None:
    """A float64 copy, since the function may fill the same buffer on its next call."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = (value if value.element_size() == 4 else value.double()).numpy()
    elif isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        value = [_array(item) for item in value]
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        return None
    if array.dtype.kind not in "biuf":
        return None
    # What lies under a mask, as after `numpy.ma.log`, is no value.
    copy = as_float64(array)
    return np.where(value.mask, np.nan, copy) if np.ma.isMaskedArray(value) else copy


def _seconds(stamps: Any, unit: float | None) -> Array | None:
    try:
        # Whole numbers and dates go as they are, since float64 would drop their last digits.
        exact = not hasattr(stamps, "detach") and np.asarray(stamps).dtype.kind != "f"
    except (TypeError, ValueError, RuntimeError):  # a list of tensors
        exact = False
    try:
        return np.array(elapsed_seconds(stamps if exact else _array(stamps), unit))
    except (TypeError, ValueError):
        return None


def _recording(
    entries: dict[str, Any], clock: str, unit: float | None
) -> Recording | InvalidOutput:
    given = entries.pop(clock)
    time = _seconds(given, unit)
    if time is not None and time.ndim == 2 and 1 in time.shape:
        time = time.ravel()
    if time is None or time.ndim != 1:
        return InvalidOutput(
            f'the trace\'s "{clock}" is {_shown(given)}: return a sequence of seconds'
        )
    success = None
    if (said := _number(entries.get("success"))) is not None and not _is_sequence(
        entries["success"]
    ):
        success = said > 0
        del entries["success"]
    signals, dropped, warnings = {}, {}, []
    for name, entry in entries.items():
        array = _array(entry)
        if array is None:
            dropped[name] = f"is {_shown(entry)}, not a sequence of numbers"
        elif array.shape == time.shape:
            signals[name] = array
        elif array.ndim == 2 and len(time) in array.shape:
            if array.shape[0] == array.shape[1] > 1:
                warnings.append(
                    Caveat(
                        Code.SQUARE_SIGNAL,
                        f'The trace\'s "{name}" has as many components as time stamps, so its rows '
                        "were taken to be the times. If they are not, return its transpose.",
                    )
                )
            rows = array.T if len(array) == len(time) else array
            for index, row in enumerate(rows):
                signals[f"{name}[{index}]"] = np.ascontiguousarray(row)
        else:
            dropped[name] = f'has shape {array.shape}, while "time" has {len(time)} samples'
    return Recording(time, signals, success, dropped, tuple(warnings))


def _shown(value: object) -> str:
    if value is None:
        return "None"
    if (shape := getattr(value, "shape", None)) is not None:
        return f"an array of shape {tuple(shape)} and type {getattr(value, 'dtype', 'object')}"
    return f"the {type(value).__name__} {reprlib.repr(value)}"
