"""Which point each row of a results table means, though a spreadsheet may have rounded it."""

from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpverify.data.samples import OVERALL, Samples, Status
from gpverify.errors import InputError
from gpverify.io.tables.told_results import ResultRows, local_spans
from gpverify.numerics import Floats
from gpverify.space.grid import Grid
from gpverify.space.points import describe

_SAME = 1e-6  # in steps: round-off, as on the grid
_TINY = 1e-200  # the step of a parameter that is never rounded
_FINE = 1e-3  # of a range: the most by which a known point is taken to have been rounded
_FEW_DIGITS = 3  # a number with fewer may well be exact


class Matched(NamedTuple):
    """What a table of results changes. Each row lies at the point that it was rounded from.

    Attributes:
        fresh: The rows at points that the run does not have.
        corrected: The rows that take the place of another result.
        refined: The rows that give a known result with more digits.
    """

    fresh: Samples
    corrected: Samples
    refined: Samples


def match_rows(
    told: ResultRows, grid: Grid, pending: Tensor, known: Samples, *, correct: bool = False
) -> Matched:
    """Sort the rows of `told`. One that is near no pending or `known` point stays as written.

    A verdict takes the place of a known error. A row that contradicts another row is an
    `InputError`, and so is one that contradicts `known`, unless it is told to `correct` it.
    """
    rows, known = told.samples, known.to(told.samples.points.device)
    written, waiting, earlier = rows.points.numpy(), pending.cpu().numpy(), known.points.numpy()
    steps = np.maximum(local_spans(grid, written) / (np.array(grid.shape) - 1), _TINY)
    names = [OVERALL, *(name for name in rows.requirements if name in known.requirements)]
    outcomes, known_outcomes = _outcomes(rows, names), _outcomes(known, names)
    known_slack = _rounding(known_outcomes)
    earlier_slack = np.minimum(_rounding(earlier), _FINE * local_spans(grid, earlier))
    free = np.ones(len(waiting), dtype=bool)
    points, failed = written.copy(), (~rows.judged).tolist()
    fresh, corrected, refined = list[int](), list[int](), list[int]()

    def rank(row: int) -> tuple[bool, float]:
        distances = (np.abs(waiting - written[row]) / steps[row]).max(1)
        return failed[row], float(distances.min(initial=np.inf))

    # Nearest first, so that the order of the rows cannot decide which gets a pending point.
    for row in sorted(range(len(rows)), key=rank):
        here, same = written[row], _SAME * steps[row]
        slack = told.point_slack[row] + same
        outcome, score_slack = outcomes[row], told.score_slack[row]
        taken = fresh + corrected
        if equal := [taken[index] for index in _within(written[taken], here, same)]:
            if not failed[row] and not _agree(outcomes[equal], outcome, score_slack).any():
                other = f"line {told.lines[equal[0]]} has"
                raise _contradiction(told, grid, row, other, outcomes[equal[0]], outcome, names)
            continue
        asked = _within(waiting, here, same)
        if not len(asked):
            repeats = _within(earlier, here, slack)
            if _agree(known_outcomes[repeats], outcome, score_slack).any():
                continue
            asked = _within(waiting, here, slack)
            asked = asked[free[asked]]
        if not len(asked):
            # What the run has may itself have been rounded.
            near = _within(earlier, here, slack + earlier_slack)
            alike = near[_agree(known_outcomes[near], outcome, score_slack + known_slack[near])]
            if len(alike):
                points[row] = earlier[alike[0]]
                if not _agree(known_outcomes[alike[:1]], outcome, score_slack).any():
                    refined.append(row)
                continue
            if len(repeats):
                meant = repeats[(np.abs(earlier[repeats] - here) / steps[row]).max(1).argmin()]
                if correct or not known.judged[meant]:
                    points[row] = earlier[meant]
                    corrected.append(row)
                elif not failed[row]:
                    before, fix = known_outcomes[meant], ", or correct the run with --replace"
                    raise _contradiction(
                        told, grid, row, "the run has", before, outcome, names, fix
                    )
                continue
        if len(asked) > 1:
            first, second = (describe(grid, pending[index]) for index in asked[:2].tolist())
            raise InputError(
                f"{told.path}, line {told.lines[row]}: this may be the pending point {first} or "
                f"{second}: save the parameters with more digits. Nothing was recorded"
            )
        if len(asked):
            points[row], free[asked[0]] = waiting[asked[0]], False
        elif not grid.feasible(rows.points[row]):
            raise InputError(
                f"{told.path}, line {told.lines[row]}: {describe(grid, rows.points[row])} breaks "
                "the problem's constraints: delete the row. Nothing was recorded"
            )
        fresh.append(row)
    moved = replace(rows, points=torch.from_numpy(points))
    groups = (np.array(sorted(group), dtype=np.int64) for group in (fresh, corrected, refined))
    return Matched(*(moved[torch.from_numpy(group)] for group in groups))


def _rounding(values: Floats) -> Floats:
    """`(n, m)`: half a unit of the last digit of each of `values`, as it was once written.

    Trailing zeros are lost, so a number with few digits is taken to have the format of its column,
    whether that fixes decimals or significant digits. Whole numbers are taken as meant.
    """
    halves, decades = np.full(values.shape, np.inf), np.ones(values.shape)
    short = np.zeros(values.shape, dtype=bool)
    for index in zip(*np.isfinite(values).nonzero(), strict=True):
        number = Decimal(repr(float(values[index]))).normalize()
        _, digits, exponent = number.as_tuple()
        halves[index], decades[index] = float(f"0.5e{exponent}"), float(f"1e{number.adjusted()}")
        short[index] = len(digits) < _FEW_DIGITS
    decimals = halves.min(0, initial=np.inf)
    significant = decades * (halves / decades).min(0, initial=np.inf)
    column = np.maximum(decimals, np.where(values == 0, 0, significant))
    halves = np.where(short, np.where(column < 0.5, column, 0), halves)
    return np.where(np.isfinite(values), halves, 0)


def _within(points: Floats, centre: Floats, slack: Floats) -> np.typing.NDArray[np.intp]:
    return np.flatnonzero((np.abs(points - centre) <= slack).all(1))


def _outcomes(samples: Samples, names: list[str]) -> Floats:
    """`(n, len(names))`, in which -inf and NaN stand for the status."""
    scores = samples.by_requirement() | {OVERALL: samples.robustness}
    return torch.stack([scores[name] for name in names], 1).numpy()


def _agree(others: Floats, outcome: Floats, slack: float | Floats) -> np.typing.NDArray[np.bool_]:
    return np.asarray(np.isclose(others, outcome, rtol=0, atol=slack, equal_nan=True).all(1))


def _contradiction(
    told: ResultRows,
    grid: Grid,
    row: int,
    other: str,
    before: Floats,
    now: Floats,
    names: list[str],
    fix: str = "",
) -> InputError:
    differing = ~np.isclose(before, now, rtol=0, atol=told.score_slack[row], equal_nan=True)
    index = int(differing.argmax())

    def worded(value: float) -> str:
        if np.isfinite(value):
            return f"{names[index]} {value:.10g}"
        return f'status "{(Status.ERROR if np.isnan(value) else Status.DIVERGED).name.lower()}"'

    return InputError(
        f"{told.path}, line {told.lines[row]}: {worded(now[index])} at "
        f"{describe(grid, told.samples.points[row])} contradicts an earlier result: {other} "
        f"{worded(before[index])} there. Mend or delete the row{fix}. Nothing was recorded"
    )
