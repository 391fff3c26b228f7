"""What a set of simulations comes to: how many ended in each way, and which are worth showing."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol, Self

import torch
from torch import Tensor

from gpverify.data.samples import Samples

_LEADING = 100  # failures of each requirement: more than any output lists


@dataclass(frozen=True)
class Counts:
    """Simulations by how they ended.

    Attributes:
        failed: Those with a verdict that did not pass. It includes those that `diverged`.
        errors: Those without a verdict.
        broken: By requirement, those that ran to their end and broke it.
    """

    passed: int = 0
    failed: int = 0
    diverged: int = 0
    errors: int = 0
    broken: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, samples: Samples) -> Self:
        """The counts of `samples`."""
        robustness, scored = samples.robustness, samples.ok
        ways = (robustness > 0, robustness <= 0, robustness.isneginf(), robustness.isnan())
        passed, failed, diverged, errors = (int(way.sum()) for way in ways)
        broken = {
            name: int((scored & (scores <= 0)).sum())
            for name, scores in samples.by_requirement().items()
        }
        return cls(passed, failed, diverged, errors, Counter(broken))

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*(getattr(self, name) + getattr(other, name) for name in vars(self)))

    def breaking(self, requirement: str) -> int:
        """How many did not meet `requirement`. One that diverged meets none."""
        return self.broken[requirement] + self.diverged

    @property
    def total(self) -> int:
        """How many simulations there are."""
        return self.passed + self.failed + self.errors


class Simulations(Protocol):
    """The simulations that a map rests on: a `Dataset`, or a sweep's `Tally`.

    Attributes:
        messages: How often the simulator gave each error message.
    """

    messages: Counter[str]

    @property
    def samples(self) -> Samples:
        """All of them, which may be millions."""

    @property
    def notable(self) -> Samples:
        """A few of them, among which are the worst failures and the closest call."""

    def counts(self) -> Counts:
        """How many ended in each way."""


def notable_rows(samples: Samples) -> Tensor:
    """The rows of each requirement's worst failures, of a few divergences and of the closest call.

    Of rows that tie, the first are taken.
    """
    robustness = samples.robustness
    rows = [robustness.isneginf().nonzero()[:_LEADING, 0]]
    if (robustness > 0).any():
        rows.append(robustness.where(robustness > 0, torch.inf).argmin()[None])
    for scores in samples.scores.T:
        failed = (scores <= 0).nonzero()[:, 0]
        if len(failed) > _LEADING:  # selecting first spares a sort of millions
            last = scores[failed].topk(_LEADING, largest=False).values[-1]
            failed = failed[scores[failed] <= last]
        rows.append(failed[scores[failed].argsort(stable=True)[:_LEADING]])
    unique: Tensor = torch.cat(rows).unique()
    return unique
