"""The simulations that a verifier has been told, each point once."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gpverify import constants
from gpverify.data.samples import OVERALL, Samples, Status
from gpverify.errors import InputError
from gpverify.space.grid import Grid
from gpverify.space.points import as_numbers, describe, same_point
from gpverify.stl.clauses import Column

_SAME_SCORE = 1e-5  # relative: a score that was rounded on its way through a file


class SearchSamples:
    """Samples in an order that does not depend on which of a batch finished first.

    Attributes:
        repeats: Simulations of points that `samples` already had. The GP does not see them.
    """

    def __init__(self, grid: Grid, device: torch.device) -> None:
        self._grid = grid
        self.samples = self.repeats = Samples.empty(grid.dimension, device)
        self.settled = 0  # rows whose order is final

    def add(self, samples: Samples, *, correct: bool = False, repeats: bool = False) -> bool:
        """Keep the new rows. Returns whether any known row has changed.

        At a known point, a verdict takes the place of an error, and an error changes nothing. Any
        other difference is an `InputError`, and then nothing is kept.

        Args:
            correct: Let a row take the place of the known one, whatever they are.
            repeats: Keep rows at known points as `repeats`, whatever they are.
        """
        grid, old = self._grid, len(self.samples)
        both = Samples.concat([self.samples, replace(samples, points=grid.snap(samples.points))])
        rows = torch.arange(len(both), device=samples.points.device)
        first = same_point(grid, both.points, both.points)
        again, new = rows[first != rows], first == rows
        if int(new.sum()) > max(old, 2 * constants.MAX_BUDGET):
            raise InputError(
                f"{len(both):,} simulations are too many for an exact GP: "
                f"tell at most {2 * constants.MAX_BUDGET:,}"
            )
        if repeats:
            self.samples = both[new]
            if len(again):
                self.repeats = Samples.concat([self.repeats, both[again]])
            return False
        chosen, judged = rows.tolist(), both.judged.tolist()
        for row, place in zip(again.tolist(), first[again].tolist(), strict=True):
            if (correct and chosen[place] < old) or (judged[row] and not judged[chosen[place]]):
                chosen[place] = row
        source = rows.new_tensor(chosen)
        checked = again[both.judged[again]]
        self._check_agree(both[source[first[checked]]], both[checked])
        self.samples = both[source[new]]
        return chosen[:old] != list(range(old))

    def _check_agree(self, earlier: Samples, later: Samples) -> None:
        before, now = earlier.by_requirement(), later.by_requirement()
        before[OVERALL], now[OVERALL] = earlier.robustness, later.robustness
        for name in reversed(before):
            agree = torch.isclose(before[name], now[name], rtol=_SAME_SCORE, atol=0, equal_nan=True)
            if not agree.all():
                row = int((~agree).nonzero()[0])
                first, second = (_outcome(name, float(told[name][row])) for told in (before, now))
                raise InputError(
                    f"the point {describe(self._grid, later.points[row])} was told as {first} and "
                    f"now as {second}: remove the wrong one, or correct the earlier one with "
                    "replace=True"
                )

    def settle(self) -> None:
        """Fix the order of the rows that arrived since the last call: sorted by coordinates."""
        self.samples, self.settled = self.in_order(), len(self.samples)

    def in_order(self) -> Samples:
        """The samples as `settle` would leave them."""
        rows = torch.arange(len(self.samples), device=self.samples.points.device)
        fresh = rows[self.settled :]
        for values in self.samples.points.T.flip(0):
            fresh = fresh[values[fresh].argsort(stable=True)]
        return self.samples[torch.cat([rows[: self.settled], fresh])]

    def keys(self) -> Tensor:
        """The grid's keys of the cells that need no further simulation: none, in a random model."""
        if self._grid.seed is not None:
            return self.samples.status[:0]
        cells, on_grid = self._grid.nearest(self.samples.points)
        return self._grid.keys(cells[on_grid])


def first_rows(grid: Grid, points: Tensor) -> Tensor:
    """`(n,)` bool: no earlier row of `points` `(n, d)` is the same point."""
    return same_point(grid, points, points) == torch.arange(len(points), device=points.device)


def told_samples(points: Tensor, robustness: Any, errors: Any) -> tuple[Samples, Tensor]:
    """The arguments of `Verifier.tell` as samples, and `(n,)` which were told as +inf."""
    errors = errors.tolist() if hasattr(errors, "tolist") else errors
    errors = list(errors) if isinstance(errors, list | tuple) else [errors] * len(points)
    if len(errors) != len(points) or not all(
        isinstance(error, bool | str | BaseException | None) for error in errors
    ):
        raise InputError(
            f"errors must be a bool or a message, or one for each of the {len(points)} points"
        )
    messages = tuple(_message(error) for error in errors)
    failed = torch.tensor([bool(text) for text in messages], dtype=torch.bool, device=points.device)
    if robustness is None and failed.all():
        return replace(Samples.unscored(points, Status.ERROR), messages=messages), ~failed
    named = robustness if isinstance(robustness, Mapping) else {OVERALL: robustness}
    if not named:
        raise InputError("robustness is an empty dict: give a value for each requirement")
    scores = torch.stack([_scores(values, str(name), failed) for name, values in named.items()], 1)
    unclear = scores.isposinf().any(1) & ~failed
    columns = [Column(str(name)) for name in named]
    samples = Samples.scored(points, scores.masked_fill(failed[:, None], torch.nan), columns)
    status = samples.status.masked_fill(failed, Status.ERROR)
    return replace(samples, status=status, messages=messages), unclear


def _message(error: bool | str | BaseException | None) -> str:
    if isinstance(error, BaseException):
        return f"{type(error).__name__}: {error}"
    return "told as an error" if error is True else error or ""


def _scores(values: Any, name: str, failed: Tensor) -> Tensor:
    if isinstance(values, list | tuple) and len(values) == len(failed):
        pairs = zip(values, failed.tolist(), strict=True)
        values = [math.nan if unread and value is None else value for value, unread in pairs]
    scores = as_numbers(values, name, failed.device)
    if scores.numel() != len(failed):
        raise InputError(
            f"{name} must have one value for each of the {len(failed)} points, "
            f"not the shape {tuple(scores.shape)}"
        )
    return scores.flatten()


def _outcome(name: str, value: float) -> str:
    if math.isfinite(value):
        return f"{name} {value:.10g}"
    return '"error"' if math.isnan(value) else '"diverged"'
