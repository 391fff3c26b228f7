"""Which point each row of a results table means, though a spreadsheet may have rounded it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpverify.errors import InputError
from gpverify.grid import Grid
from gpverify.io.tables.told_results import Floats, Told
from gpverify.points import describe
from gpverify.samples import OVERALL, Samples, Status

_SAME = 1e-6  # in steps: round-off, as on the grid


def new_samples(told: Told, grid: Grid, pending: Tensor, known: Samples) -> Samples:
    """The rows of `told` that are news, each at the pending point that it was rounded from.

    A row that is near no pending or `known` point stays as it is written. One that contradicts
    `known`, or another row, is an `InputError`.
    """
    rows, known = told.samples, known.to(told.samples.points.device)
    spans = np.array([axis.high - axis.low for axis in grid.parameters.values()])
    steps = spans / (np.array(grid.shape) - 1)
    written, waiting, earlier = rows.points.numpy(), pending.cpu().numpy(), known.points.numpy()
    names = [OVERALL, *(name for name in rows.requirements if name in known.requirements)]
    outcomes, known_outcomes = _outcomes(rows, names), _outcomes(known, names)
    same, free = _SAME * steps, np.ones(len(waiting), dtype=bool)
    points, fresh = written.copy(), list[int]()

    def distance(row: int) -> float:
        return float((np.abs(waiting - written[row]) / steps).max(1).min(initial=np.inf))

    # Nearest first, so that the order of the rows cannot decide which gets a pending point.
    for row in sorted(range(len(rows)), key=distance):
        here, slack = written[row], told.point_slack[row] + same
        twins = [fresh[index] for index in _within(written[fresh], here, same)]
        if twins:
            if not _agree(outcomes[twins], outcomes[row], told.score_slack[row]).any():
                other = f"line {told.lines[twins[0]]} has"
                raise _contradiction(
                    told, grid, row, other, outcomes[twins[0]], outcomes[row], names
                )
            continue
        asked = _within(waiting, here, same)
        if not len(asked):
            repeats = _within(earlier, here, slack)
            if _agree(known_outcomes[repeats], outcomes[row], told.score_slack[row]).any():
                continue
            asked = _within(waiting, here, slack)
            asked = asked[free[asked]]
            if len(repeats) and not len(asked):
                before = known_outcomes[repeats[0]]
                raise _contradiction(told, grid, row, "the run has", before, outcomes[row], names)
        if len(asked) > 1:
            first, second = (describe(grid, pending[index]) for index in asked[:2].tolist())
            raise InputError(
                f"{told.path}, line {told.lines[row]}: this may be the pending point {first} or "
                f"{second}: save the parameters with more digits. Nothing was recorded"
            )
        if len(asked):
            points[row], free[asked[0]] = waiting[asked[0]], False
        fresh.append(row)
    kept = torch.from_numpy(np.array(sorted(fresh), dtype=np.int64))
    return replace(rows, points=torch.from_numpy(points))[kept]


def _within(points: Floats, centre: Floats, slack: Floats) -> np.typing.NDArray[np.intp]:
    return np.flatnonzero((np.abs(points - centre) <= slack).all(1))


def _outcomes(samples: Samples, names: list[str]) -> Floats:
    """`(n, len(names))`, in which -inf and NaN stand for the status."""
    scores = samples.by_requirement() | {OVERALL: samples.robustness}
    return torch.stack([scores[name] for name in names], 1).numpy()


def _agree(others: Floats, outcome: Floats, slack: float) -> np.typing.NDArray[np.bool_]:
    return np.asarray(np.isclose(others, outcome, rtol=0, atol=slack, equal_nan=True).all(1))


def _contradiction(
    told: Told, grid: Grid, row: int, other: str, before: Floats, now: Floats, names: list[str]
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
        f"{worded(before[index])} there. Mend or delete the row. Nothing was recorded"
    )
