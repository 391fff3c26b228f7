"""Time as logs name and write it. Imports no torch, so that workers can use it."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_SPELLINGS = {
    1.0: "s sec secs second seconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds",
    1e-6: "us μs usec μsec usecs micros microsec microsecond microseconds",
    1e-9: "ns nsec nsecs nanos nanosec nanosecond nanoseconds",
    1e-12: "ps picosecond picoseconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
UNITS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
_UNIT = "|".join(sorted(UNITS, key=len, reverse=True))
_SUFFIX = rf"(?: ?(?:in )?(?P<unit>{_UNIT}))?"
# The likeliest first, on names in lower case whose punctuation has become spaces.
_NAMES = [
    re.compile(rf"time{_SUFFIX}(?: h+ mm ss.*)?"),
    re.compile(rf"(?:time ?stamp|date ?time|date and time){_SUFFIX}(?: utc)?"),
    re.compile(
        r"(?:(?:sim|simulation|elapsed|rel|relative|run|log|unix|epoch|utc|ros|rosbag)"
        r" ?time(?:stamp)?|time (?:boot|unix|utc|elapsed|rel)|elapsed|tout"
        rf"|(?:field )?(?:header )?stamp|zeit|temps|tiempo|tempo){_SUFFIX}"
    ),
    re.compile(rf"(?:t|ts)(?: (?:in )?(?P<unit>{_UNIT}))?"),
    re.compile(r"(?P<unit>secs?|seconds?|millis|milliseconds|micros|microseconds)|x axis|date"),
]
_SINCE_1970 = (6.3e8, 4.2e9)  # seconds: from 1990 to about 2100

_DATED = re.compile(
    r"(?:(?P<date>.*?)[ T_,]+)??(?P<clock>\d+:\d\d(?::\d\d)?)(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_DATES = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%Y", "%Y%m%d")


class StampError(ValueError):
    """The stamp at `row` cannot be read. The message completes a sentence about it."""

    def __init__(self, row: int, fault: str) -> None:
        super().__init__(fault)
        self.row = row


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).casefold()))


def unit_of(text: str) -> float | None:
    """Seconds in the unit that `text` spells, such as "ms", "[ms]" or "Unit: ms"."""
    return None if "/" in text else UNITS.get(_words(text).removeprefix("unit "))


def unit_in_name(name: str) -> float | None:
    """Seconds in the unit with which a column's name ends, as in "clock (ms)"."""
    time_column = find_time([name])
    return time_column[1] if time_column else UNITS.get(_words(name).rpartition(" ")[2])


def find_time(names: Iterable[str]) -> tuple[str, float | None] | None:
    """The name that is likeliest to mean time, and the seconds in its unit if it gives one."""
    names = sorted(
        names, key=lambda name: (name != "time", name[:1] == "T" and not name[1:2].isalpha())
    )
    for pattern in _NAMES:
        for name in names:
            if match := pattern.fullmatch(_words(name)):
                return name, UNITS.get(match["unit"])
    return None


def unit_since_1970(stamp: float) -> float | None:
    """Seconds in the unit in which `stamp` is a date of our times, if there is one."""
    low, high = _SINCE_1970
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if low <= stamp * unit <= high), None)


def in_seconds(counts: Floats, unit: float) -> Floats:
    """`counts` of a unit as seconds, so that 300 ms is 0.3 to the last digit."""
    return counts * unit if unit >= 1 else counts / round(1 / unit)


def elapsed_seconds(stamps: Any, unit: float | None = None) -> Floats:
    """Seconds `(n,)` from numbers, dates or durations, as an array or a list.

    Dates and stamps since 1970 count from the first, which is subtracted before any digit is
    lost. Other numbers are seconds, unless `unit` gives the seconds in each. Raises `ValueError`
    or `TypeError` for anything else.
    """
    stamps = np.asarray(stamps)
    if not stamps.size:
        return np.zeros(stamps.shape)
    first = stamps.flat[0]
    if isinstance(first, str):
        return clock_seconds(stamps.tolist())
    if stamps.dtype.kind in "mM":
        return np.asarray((stamps - first) / np.timedelta64(1, "s"), np.float64)
    if stamps.dtype.kind == "O" and hasattr(first - first, "total_seconds"):
        return np.array([(stamp - first).total_seconds() for stamp in stamps], np.float64)
    dated = unit_since_1970(float(first))
    if stamps.dtype.kind == "u":  # a step back must not wrap around
        stamps, first = stamps.astype(np.int64), int(first)
    seconds = in_seconds(
        (stamps - first if dated else stamps).astype(np.float64), unit or dated or 1.0
    )
    # A float that holds a date resolves 0.2 µs, and what is finer is round-off.
    return seconds.round(6) if dated and stamps.dtype.kind == "f" else seconds


def clock_seconds(cells: Sequence[str]) -> Floats:
    """Seconds since the first of dates or times of day, such as "2024-03-01T10:00:00.25Z"."""
    dates, clocks = [], []
    for row, cell in enumerate(cells):
        match = _DATED.fullmatch(cell)
        dates.append((match["date"] or "") if match else cell)
        clocks.append(_clock(row, match) if match else Decimal(0))
        if not match and not any(_day(cell, form) for form in _DATES):
            raise StampError(row, "is not a time: write a number, or a date as 2024-03-01 10:00:00")
    days = _days(dates)
    seconds = [86400 * days[date] + clock for date, clock in zip(dates, clocks, strict=True)]
    return np.array([float(second - seconds[0]) for second in seconds])


def _clock(row: int, match: re.Match[str]) -> Decimal:
    """Seconds since midnight, in UTC if there is a zone."""
    parts = [int(part) for part in match["clock"].split(":")]
    if len(parts) == 2:
        if not (match["fraction"] or match["date"] or match["half"]):
            raise StampError(row, "may be hours or minutes: write it as 00:00:00")
        parts = [0, *parts] if match["fraction"] else [*parts, 0]
    hours, minutes, seconds = parts
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].upper() == "PM")
    zone = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    minutes += 60 * hours + (zone if match["sign"] == "-" else -zone)
    return 60 * minutes + seconds + Decimal(f"0.{match['fraction'] or 0}")


def _days(dates: list[str]) -> dict[str, int]:
    """The days from the first date to each, in the only order of day and month that fits."""
    distinct = list(dict.fromkeys(dates))
    if len(distinct) == 1:
        return {distinct[0]: 0}
    readings = set()
    for form in _DATES:
        if form.startswith("%m") and "." in distinct[0]:
            continue  # those who write dots put the day first
        days = [_day(date, form) for date in distinct]
        if all(days):
            readings.add(tuple(day - days[0] for day in days))
    readings = {days for days in readings if list(days) == sorted(days)} or readings
    if len(readings) != 1:
        fault = "has a date that may be read in two ways" if readings else "has an unknown date"
        raise StampError(dates.index(distinct[1]), f"{fault}: write dates as 2024-03-01")
    return dict(zip(distinct, readings.pop(), strict=True))


@lru_cache(maxsize=4096)
def _day(date: str, form: str) -> int:
    """The day's number, from 1; 0 if `date` is not in that form."""
    if counted := re.fullmatch(r"(\d+) days?", date):  # a duration, as pandas writes it
        return 1 + int(counted[1])
    try:
        return datetime.strptime(re.sub(r"[./ ]", "-", date), form).toordinal()
    except ValueError:
        return 0
