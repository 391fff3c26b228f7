"""Keeps the surrogate up to date as samples arrive: refits now and then, and extends between."""

from dataclasses import dataclass, replace
from typing import Self

from gpverify.execution import Notify
from gpverify.grid import Grid
from gpverify.samples import Samples, Status
from gpverify.surrogate.ensemble import Part, Surrogate
from gpverify.surrogate.learning import learn

_GROWTH = 1.25  # of the data between fits, so that all fits together cost a few of the last


@dataclass(frozen=True)
class Learner:
    """The surrogate's parts, fitted on the first `fitted` samples, and the surrogate itself."""

    grid: Grid
    per_clause: bool
    parts: tuple[Part, ...] = ()
    fitted: int = 0
    surrogate: Surrogate | None = None

    def updated(self, samples: Samples, notify: Notify) -> Self:
        """The learner for `samples`, which begin with those that this one has seen."""
        if (samples.status == Status.ERROR).all():
            return self
        if not self._due(samples):
            return self.extended(samples)
        known = self.parts if self._columns_fit(samples) else ()
        parts = learn(self.grid, samples, known, per_clause=self.per_clause, notify=notify)
        surrogate = Surrogate(self.grid, samples, parts)
        return replace(self, parts=tuple(parts), fitted=len(samples), surrogate=surrogate)

    def extended(self, samples: Samples) -> Self:
        """The same hyperparameters, with the Cholesky factors extended to `samples`."""
        if self.surrogate is not None and len(self.surrogate.samples) == len(samples):
            return self
        if not self._columns_fit(samples):
            return self
        return replace(self, surrogate=Surrogate(self.grid, samples, self.parts, self.surrogate))

    def _columns_fit(self, samples: Samples) -> bool:
        covered = sum(len(part.columns) for part in self.parts)
        return covered == len(samples.columns) or (not covered and not samples.ok.any())

    def _due(self, samples: Samples) -> bool:
        """Whether the data have grown enough, or show a kind of outcome that the fit never saw."""
        if self.surrogate is None or len(samples) >= _GROWTH * self.fitted:
            return True
        return not self._columns_fit(samples) or _kinds(samples) != _kinds(samples[: self.fitted])


def _kinds(samples: Samples) -> list[bool]:
    """Whether any has diverged or passed, and for each requirement whether any broke it."""
    broken = [(values[samples.ok] <= 0).any() for values in samples.by_requirement().values()]
    kinds = [(samples.status == Status.DIVERGED).any(), (samples.robustness > 0).any(), *broken]
    return [bool(kind) for kind in kinds]
