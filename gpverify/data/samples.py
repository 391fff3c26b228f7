"""Simulated points and their scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain
from typing import Self

import torch
from torch import Tensor

from gpverify.errors import InputError
from gpverify.stl.clauses import Column

OVERALL = "robustness"
"""The requirement's name where a simulator returns just one number."""


class Status(IntEnum):
    """How a simulation ended. Files hold the name in lower case."""

    OK = 0
    DIVERGED = 1  # not finite: a failure with no usable score
    ERROR = 2  # the simulator raised, crashed or timed out: no verdict


STATUS_WORDS = tuple(status.name.lower() for status in Status)


@dataclass(frozen=True, eq=False)
class Samples:
    """A batch of finished simulations, all on one device.

    Attributes:
        points: `(n, d)` float64, in the user's units.
        scores: `(n, len(columns))` float64; NaN in rows whose status is not OK.
        status: `(n,)` int64 values of `Status`.
        columns: What each score measures. May be empty while no row is OK.
        messages: Per row, why the simulator failed, or "".
    """

    points: Tensor
    scores: Tensor
    status: Tensor
    columns: tuple[Column, ...]
    messages: tuple[str, ...]

    @classmethod
    def scored(cls, points: Tensor, scores: Tensor, columns: Sequence[Column]) -> Self:
        """Simulations that ran. A row with any non-finite score has diverged."""
        scores = scores.detach().to(points.device, torch.float64)
        diverged = ~scores.isfinite().all(1)
        scores = scores.masked_fill(diverged[:, None], torch.nan)
        status = diverged.long() * Status.DIVERGED
        return cls(points, scores, status, tuple(columns), ("",) * len(points))

    @classmethod
    def unscored(cls, points: Tensor, status: Status, message: str = "") -> Self:
        """Simulations that all diverged or all failed."""
        count = len(points)
        codes = torch.full((count,), int(status), device=points.device)
        return cls(points, points.new_empty((count, 0)), codes, (), (message,) * count)

    @classmethod
    def empty(cls, dimension: int, device: torch.device) -> Self:
        """No simulations, of a problem with `dimension` parameters."""
        points = torch.empty((0, dimension), dtype=torch.float64, device=device)
        return cls.unscored(points, Status.OK)

    @classmethod
    def concat(cls, parts: Sequence["Samples"]) -> Self:
        """All rows in order. Parts split into different clauses keep a column per requirement."""
        scoring = [part for part in parts if part.columns]
        if len({part.columns for part in scoring}) > 1:
            scoring = [part for part in scoring if part.ok.any()] or scoring[:1]
        columns = scoring[0].columns if scoring else ()
        for part in scoring:
            if set(part.requirements) != set(scoring[0].requirements):
                raise InputError(
                    "every simulation must score the same requirements, but one has "
                    f"{list(scoring[0].requirements)} and another {list(part.requirements)}"
                )
            if part.columns != columns:
                columns = tuple(Column(name) for name in scoring[0].requirements)
        return cls(
            torch.cat([part.points for part in parts]),
            torch.cat([part._scores_as(columns) for part in parts]),
            torch.cat([part.status for part in parts]),
            columns,
            tuple(chain.from_iterable(part.messages for part in parts)),
        )

    def _scores_as(self, columns: tuple[Column, ...]) -> Tensor:
        if columns == self.columns:
            return self.scores
        if not self.ok.any():
            return self.points.new_full((len(self), len(columns)), torch.nan)
        by_name = self.by_requirement()
        return torch.stack([by_name[column.requirement] for column in columns], 1)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Tensor | slice) -> "Samples":
        """The rows that a slice, a mask or a tensor of positions selects."""
        kept = torch.arange(len(self), device=self.points.device)[rows]
        messages = ("",) * len(kept)
        if any(self.messages):
            messages = tuple(self.messages[row] for row in kept.tolist())
        points, scores, status = self.points[kept], self.scores[kept], self.status[kept]
        return Samples(points, scores, status, self.columns, messages)

    def replaced(self, rows: Tensor, new: "Samples") -> "Samples":
        """These samples with `new` in place of those at the positions `rows` `(len(new),)`."""
        order = torch.arange(len(self) + len(new), device=self.points.device)
        order[rows] = order[len(self) :].clone()
        return Samples.concat([self, new])[order[: len(self)]]

    def to(self, device: torch.device) -> "Samples":
        """The same samples on `device`."""
        points, scores, status = (t.to(device) for t in (self.points, self.scores, self.status))
        return Samples(points, scores, status, self.columns, self.messages)

    @property
    def ok(self) -> Tensor:
        """`(n,)` bool: the row has scores."""
        return self.status == Status.OK

    @property
    def judged(self) -> Tensor:
        """`(n,)` bool: the row has a verdict, as it did not end in an error."""
        return self.status != Status.ERROR

    @property
    def requirements(self) -> tuple[str, ...]:
        """The requirements' names, in order."""
        return tuple(dict.fromkeys(column.requirement for column in self.columns))

    @property
    def robustness(self) -> Tensor:
        """`(n,)`: the least score; -inf where diverged and NaN after an error."""
        return self._least(self.scores)

    def by_requirement(self) -> dict[str, Tensor]:
        """Each requirement's robustness `(n,)`, with -inf and NaN as in `robustness`."""
        members: dict[str, list[int]] = {}
        for index, column in enumerate(self.columns):
            members.setdefault(column.requirement, []).append(index)
        return {name: self._least(self.scores[:, indices]) for name, indices in members.items()}

    def _least(self, scores: Tensor) -> Tensor:
        least = scores.amin(1) if self.columns else scores.new_full((len(self),), torch.nan)
        return least.masked_fill(self.status == Status.DIVERGED, -torch.inf)
