"""Points and results from users' tables, with how finely each was written."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from gpverify.data.samples import OVERALL, STATUS_WORDS, Samples, Status
from gpverify.errors import InputError, suggest
from gpverify.io.tables.table import Table, plain_cell, read_table
from gpverify.numerics import Floats
from gpverify.space.axis import Axis
from gpverify.space.grid import Grid
from gpverify.stl.clauses import Column

# As shares of a parameter's range: how far rounding is taken to have moved a coordinate.
_FINE = 1e-3  # whatever the rest of its column looks like
_COARSE = 5e-3  # where the whole column is written as coarsely
_EXACT_BELOW = 100  # smaller whole numbers are taken as meant, not as rounded


@dataclass(frozen=True)
class ResultRows:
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


def read_points(table: Table, grid: Grid) -> Floats:
    """The table's points `(n, d)`, wherever they lie."""
    return np.stack([_coordinates(table, axis) for axis in grid.axes], axis=1)


def points_inside(table: Table, grid: Grid) -> Floats:
    """The table's points `(n, d)`. One that rounding moved out of the box goes back on its edge."""
    points = read_points(table, grid)
    clipped: Floats = points.clip(*np.array([(axis.low, axis.high) for axis in grid.axes]).T)
    excess, spans = np.abs(points - clipped), local_spans(grid, clipped)
    for index in np.flatnonzero(excess.any(0)).tolist():
        axis, span = grid.axes[index], spans[:, index]
        allowed = np.minimum(table.resolution(axis.name), _COARSE * span) + 1e-6 * span
        if (outside := excess[:, index] > allowed).any():
            row = int(outside.argmax())
            raise InputError(
                f"{table.path}, line {table.lines[row]}: {axis.name} = {points[row, index]:.10g} "
                f"is outside the problem's range, {axis.low:g} to {axis.high:g}: delete the row, "
                "or verify a wider range"
            )
    return clipped


def local_spans(grid: Grid, points: Floats) -> Floats:
    """`(n, d)`: each parameter's range, in the scale that it has at `points` `(n, d)`.

    Rounding is measured against this. It is 0 for integers and listed values, which are exact.
    """
    spans = np.zeros(points.shape)
    for index, axis in enumerate(grid.axes):
        if axis.log:
            spans[:, index] = points[:, index] * np.log(axis.high / axis.low)
        elif axis.ordered and not axis.whole:
            spans[:, index] = axis.high - axis.low
    return spans


def _coordinates(table: Table, axis: Axis) -> Floats:
    if axis.ordered and not axis.whole:
        return table.numbers(axis.name)
    cells: list[Any] = [plain_cell(text) for text in table.texts(axis.name)]
    if not any(isinstance(value, str | bool) for value in getattr(axis, "values", ())):
        cells = table.numbers(axis.name).tolist()  # which reads a decimal comma too
    known: dict[object, float] = {}
    for cell in dict.fromkeys(cells):
        try:
            known[cell] = axis.coordinate(cell)
        except InputError as error:
            line = table.lines[cells.index(cell)]
            raise InputError(f"{table.path}, line {line}: {error}") from None
    return np.array([known[cell] for cell in cells], dtype=np.float64)


def read_results(
    path: Path, grid: Grid, declared: Sequence[str], told: Sequence[str]
) -> ResultRows:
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
    spans = zip(grid.axes, local_spans(grid, points).T, strict=True)
    point_slack = np.stack([_point_slack(table, axis, span) for axis, span in spans], axis=1)
    lines = [table.lines[row] for row in kept.tolist()]
    return ResultRows(
        path, samples, lines, point_slack[kept], score_slack[kept], len(table) - len(kept)
    )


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


def _point_slack(table: Table, axis: Axis, span: Floats) -> Floats:
    if not span.any():
        return span
    size, resolution = np.abs(table.numbers(axis.name)), table.resolution(axis.name)
    half_step = span / (axis.points - 1) / 2
    # Trailing zeros get dropped, so "0.5" among "0.125"s was not rounded to one decimal. The
    # column's finest cell shows its format, whether that fixes decimals or significant digits.
    decade = 10 ** np.floor(np.log10(np.maximum(size, resolution)))
    column = np.maximum(resolution.min(), decade * (resolution / decade).min())
    coarse = np.minimum(column, np.maximum(half_step, _COARSE * span))
    slack: Floats = np.minimum(resolution, np.maximum(coarse, np.minimum(half_step, _FINE * span)))
    return slack * (1 + 1e-6)
