"""Keeps the surrogate up to date as samples arrive: refits now and then, and extends between."""

import math
from dataclasses import dataclass, replace
from typing import Self

from gpverify.data.samples import Samples, Status
from gpverify.execution import Notify
from gpverify.gp.lone_failures import SURE_Z, promises_pass
from gpverify.space.grid import Grid
from gpverify.surrogate.components import learn
from gpverify.surrogate.error_region import errors_cluster
from gpverify.surrogate.model import ComponentSpec, Surrogate
from gpverify.surrogate.random_components import learn_random
from gpverify.surrogate.random_model import surrogate_for, without_seeds
from gpverify.surrogate.settings import SETTINGS, Settings

_FEW = 4  # samples of a verdict, up to which each doubling calls for a fresh fit
_SINGLE_GROWTH = 1.25  # between the fits of the paper's GP, or a random model's, which are cheaper


@dataclass(frozen=True)
class Learner:
    """The components, fitted on the first `fitted` samples, and the surrogate itself.

    For a random model, `level` is given, and the grid and the samples have the seed.
    """

    grid: Grid
    per_clause: bool
    components: tuple[ComponentSpec, ...] = ()
    fitted: int = 0
    surrogate: Surrogate | None = None
    level: float | None = None
    settings: Settings = SETTINGS

    def updated(self, samples: Samples, notify: Notify) -> Self:
        """The learner for `samples`, which begin with those that this one has seen."""
        if (samples.status == Status.ERROR).all():
            return self
        surprised = self.surrogate is not None and (
            not self._columns_fit(samples) or _kinds(samples) != _kinds(samples[: self.fitted])
        )
        growth = self.settings.growth if self.per_clause and not self.level else _SINGLE_GROWTH
        due = surprised or len(samples) >= growth * self.fitted
        if self.surrogate is not None and not due and not self._outdated(samples):
            return self.extended(samples)
        # Hyperparameters that never met this kind of outcome are a trap, not a warm start.
        known = self.components if self._columns_fit(samples) and not surprised else ()
        if self.level is None:
            turn = int(math.log(len(samples), growth))
            components = learn(
                self.grid,
                samples,
                known,
                per_clause=self.per_clause,
                turn=turn,
                notify=notify,
                settings=self.settings,
            )
        else:
            grid, runs = self.grid.without_seed, without_seeds(samples)
            components = learn_random(grid, runs, known, self.level, notify)
        surrogate = surrogate_for(self.grid, samples, components)
        return replace(self, components=tuple(components), fitted=len(samples), surrogate=surrogate)

    def extended(self, samples: Samples) -> Self:
        """The same hyperparameters, with the Cholesky factors extended to `samples`."""
        if self.surrogate is not None and len(self.surrogate.samples) == len(samples):
            return self
        if not self._columns_fit(samples):
            return self
        return replace(
            self, surrogate=surrogate_for(self.grid, samples, self.components, self.surrogate)
        )

    def _outdated(self, samples: Samples) -> bool:
        """Whether extending the components would call a failure, or an error region, satisfied."""
        if self.level is not None:
            if self.components[0].scatter and not samples.ok.all():
                return True  # no GP would count the runs that have no scores
            samples = without_seeds(samples)
        for spec in self.components:
            if spec.hyper.threshold < 0:
                values = spec.data(self.grid, samples)[1]
                if ((values > spec.hyper.threshold) & (values <= 0)).any():
                    return True
        if self.per_clause and self.level is None and self._meets_lone_failure(samples):
            return True
        mapped = any(spec.errors for spec in self.components)
        return not mapped and errors_cluster(self.grid.without_seed, samples)

    def _meets_lone_failure(self, samples: Samples) -> bool:
        """Whether one of `samples` that is new to the surrogate fails where it promised a pass."""
        if self.surrogate is None:
            return False
        unseen = samples[len(self.surrogate.samples) :]
        failures = unseen[unseen.robustness <= 0]
        # Every GP must have been sure of a pass, and those of the broken clauses have promised it.
        for spec, gp in zip(self.components, self.surrogate.gps, strict=True):
            if len(failures):
                mean, sd = gp.moments(self.grid.unit(failures.points))
                wrong = (failures.scores[:, list(spec.columns)] <= 0).any(1)
                promised = promises_pass(gp.hyper, gp.targets, mean, sd)
                failures = failures[promised.where(wrong, mean > SURE_Z * sd)]
        return bool(len(failures))

    def _columns_fit(self, samples: Samples) -> bool:
        covered = sum(len(spec.columns) for spec in self.components)
        return covered == len(samples.columns) or (not covered and not samples.ok.any())


def _kinds(samples: Samples) -> list[int]:
    """Which outcomes have been seen: divergence, each requirement broken, and either verdict.

    The first few of a verdict count by doublings, as each doubling changes the picture.
    """
    broken = [(values[samples.ok] <= 0).any() for values in samples.by_requirement().values()]
    seen = [(samples.status == Status.DIVERGED).any(), *broken]
    verdicts = [(samples.robustness > 0).sum(), (samples.robustness <= 0).sum()]
    return [int(kind) for kind in seen] + [min(int(count), _FEW).bit_length() for count in verdicts]
