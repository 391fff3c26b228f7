"""Points and results from users' tables, with how finely each was written."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from gpverify.errors import InputError, suggest
from gpverify.grid import Grid
from gpverify.io.store.sample_log import STATUS_WORDS
from gpverify.io.tables.table import Table, read_table
from gpverify.samples import OVERALL, Column, Samples, Status

Floats = NDArray[np.float64]

# As shares of a parameter's range: how far rounding is taken to have moved a coordinate.
_FINE = 1e-3  # whatever the rest of its column looks like
_COARSE = 5e-3  # where the whole column is written as coarsely
_EXACT_BELOW = 100  # smaller whole numbers are taken as meant, not as rounded


@dataclass(frozen=True)
class Told:
    """The finished rows of a results table, on the CPU.

    Attributes:
        lines: Each row's line in the file.
        point_slack: `(n, d)`: how far rounding may have moved each coordinate.
        score_slack: `(n,)`: the same for the row's scores.
        blank: How many rows were passed over because they hold no result yet.
    """

    path: Path
    samples: Samples
    lines: list[int]
    point_slack: Floats
    score_slack: Floats
    blank: int


def points_inside(table: Table, grid: Grid) -> Floats:
    """The table's points `(n, d)`. One that rounding moved out of the box goes back on its edge."""
    columns = []
    for name, axis in grid.parameters.items():
        values = table.numbers(name)
        clipped, span = values.clip(axis.low, axis.high), axis.high - axis.low
        if (excess := np.abs(values - clipped)).any():
            allowed = np.minimum(table.resolution(name), _COARSE * span) + 1e-6 * span
            if (outside := excess > allowed).any():
                row = int(outside.argmax())
                raise InputError(
                    f"{table.path}, line {table.lines[row]}: {name} = {values[row]:.10g} is "
                    f"outside the problem's range, {axis.low:g} to {axis.high:g}: delete the row, "
                    "or verify a wider range"
                )
        columns.append(clipped)
    return np.stack(columns, axis=1)


def read_results(path: Path, grid: Grid, declared: Sequence[str], told: Sequence[str]) -> Told:
    """Read a table of results.

    Args:
        declared: The problem's requirements.
        told: The requirements that earlier results scored. New ones must score the same.
    """
    table = read_table(path, expect=[*grid.names, *declared, *told, OVERALL, "status"])
    points = points_inside(table, grid)
    if not len(table):
        raise InputError(f"{path} has column names but no rows: add a line per simulation")
    names = _score_names(table, declared, told)
    scores = np.stack([table.numbers(name, finite=False) for name in names], axis=1)
    blanks = np.array([[not cell for cell in table.texts(name)] for name in names]).T
    status = _status(table, scores, blanks, names)
    score_slack = np.max([_score_slack(table, name) for name in names], axis=0)
    if names != (OVERALL,) and table.has(OVERALL):
        _check_least(table, np.where(status == Status.OK, scores.min(1), np.nan), score_slack)
    kept = np.flatnonzero(status >= 0)
    if not len(kept):
        raise InputError(f'{path} holds no results: fill in the column "{names[0]}"')
    scores[status != Status.OK] = np.nan
    messages = tuple(
        f"told as an error in {path.name}" if code == Status.ERROR else "" for code in status[kept]
    )
    where, values, codes = (torch.from_numpy(array[kept]) for array in (points, scores, status))
    samples = Samples(where, values, codes, tuple(map(Column, names)), messages)
    point_slack = np.stack([_point_slack(table, grid, name) for name in grid.names], axis=1)
    lines = [table.lines[row] for row in kept.tolist()]
    return Told(path, samples, lines, point_slack[kept], score_slack[kept], len(table) - len(kept))


def _score_names(table: Table, declared: Sequence[str], told: Sequence[str]) -> tuple[str, ...]:
    wanted = tuple(told or declared or [OVERALL])
    missing = [name for name in wanted if not table.has(name)]
    if not missing:
        return wanted
    # Rows that diverged or failed have no scores to break down by requirement.
    if table.has(OVERALL) and not (
        told and np.isfinite(table.numbers(OVERALL, finite=False)).any()
    ):
        return (OVERALL,)
    if told == (OVERALL,) and declared and all(map(table.has, declared)):
        fix = "earlier results were told as one number, so add the least of the requirements"
    elif told:
        fix = f"earlier results have {', '.join(told)}, and all must have the same"
    elif declared:
        fix = f'give a column for each requirement, or their least as "{OVERALL}"'
    else:
        fix = "add it, with numbers that are above 0 where the requirements hold"
    raise InputError(
        f'{table.path} has no column "{missing[0]}"{suggest(missing[0], table.names)}: {fix}'
    )


def _status(
    table: Table, scores: Floats, blanks: NDArray[np.bool_], names: Sequence[str]
) -> NDArray[np.int64]:
    """Each row's `Status`, or -1 where it has no result yet."""
    words = table.texts("status") if table.has("status") else [""] * len(table)
    codes = []
    for row, word in enumerate(word.lower() for word in words):
        where = f"{table.path}, line {table.lines[row]}"
        if word not in ("", *STATUS_WORDS):
            raise InputError(f'{where}: the status "{word[:60]}" is not ok, diverged or error')
        if word not in ("", "ok"):
            codes.append(STATUS_WORDS.index(word))
        elif not blanks[row].any():
            codes.append(Status.OK if np.isfinite(scores[row]).all() else Status.DIVERGED)
        elif word or not blanks[row].all():
            raise InputError(
                f'{where}: "{names[blanks[row].argmax()]}" is blank: write a number there, '
                "or set the status to diverged or error"
            )
        else:
            codes.append(-1)
    return np.array(codes, dtype=np.int64)


def _check_least(table: Table, least: Floats, slack: Floats) -> None:
    overall = table.numbers(OVERALL, finite=False)
    slack = slack + _score_slack(table, OVERALL)
    if (wrong := np.abs(overall - least) > slack).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.path}, line {table.lines[row]}: robustness is {overall[row]:.10g}, but the "
            f"least of the requirements is {least[row]:.10g}: mend one, or delete that column"
        )


def _score_slack(table: Table, name: str) -> Floats:
    size = np.abs(np.nan_to_num(table.numbers(name, finite=False), posinf=0, neginf=0))
    resolution = table.resolution(name)
    return np.where((resolution >= 0.5) & (size < _EXACT_BELOW), 0, resolution) + 1e-9 * size


def _point_slack(table: Table, grid: Grid, name: str) -> Floats:
    axis, size, own = grid.parameters[name], np.abs(table.numbers(name)), table.resolution(name)
    span = axis.high - axis.low
    half_step = span / (grid.shape[grid.names.index(name)] - 1) / 2
    # Trailing zeros get dropped, so "0.5" among "0.125"s was not rounded to one decimal. The
    # column's finest cell shows its format, whether that fixes decimals or significant digits.
    decade = 10 ** np.floor(np.log10(np.maximum(size, own)))
    column = np.maximum(own.min(), decade * (own / decade).min())
    coarse = np.minimum(column, max(half_step, _COARSE * span))
    slack: Floats = np.minimum(own, np.maximum(coarse, min(half_step, _FINE * span)))
    return slack * (1 + 1e-6)
