"""The surrogate: a GP for each group of scores. A point satisfies where all of them are above 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from gpverify.data.samples import Samples, Status
from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.gp.noisy.scatter import ScatterHyperparameters
from gpverify.gp.posterior import GaussianProcess
from gpverify.space.grid import Grid
from gpverify.surrogate.error_region import error_data
from gpverify.surrogate.subsets import Subset, informative
from gpverify.surrogate.ties import scaled


@dataclass(frozen=True)
class ComponentSpec:
    """What one GP learns: the minimum of the score `columns`, each divided by its size.

    With no columns it learns where trajectories stay finite or, if `errors`, where the simulator
    gives a verdict at all. The other GPs then need no stand-in value for those simulations.

    With a `level` it learns where that share of a random model's runs pass: from their margins if
    it has a `scatter`, and else from their verdicts. A run whose robustness is below `floor` has
    then failed, whatever those columns say.

    With `sure`, it leaves out the samples that are not `informative` by that measure.
    """

    columns: tuple[int, ...]
    sizes: tuple[float, ...]
    hyper: Hyperparameters
    errors: bool = False
    level: float | None = None
    scatter: ScatterHyperparameters | None = None
    floor: float | None = None
    sure: float | None = None

    def data(self, grid: Grid, samples: Samples) -> tuple[Tensor, Tensor]:
        """The unit inputs `(n, d)` and the values `(n,)` that this GP learns from."""
        if self.errors:
            return error_data(grid, samples)
        return training_data(grid, samples, self.columns, self.sizes)

    def to_json(self) -> dict[str, Any]:
        """The form that run folders store."""
        stored = {"columns": self.columns, "sizes": self.sizes, "hyper": self.hyper.to_json()}
        scatter = self.scatter and [hyper.to_json() for hyper in self.scatter]
        optional = {
            "errors": self.errors,
            "level": self.level,
            "scatter": scatter,
            "floor": self.floor,
            "sure": self.sure,
        }
        return stored | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_json`."""
        hyper = Hyperparameters.from_json(stored["hyper"])
        scatter = [Hyperparameters.from_json(fields) for fields in stored.get("scatter", ())]
        return cls(
            tuple(stored["columns"]),
            tuple(stored["sizes"]),
            hyper,
            stored.get("errors", False),
            stored.get("level"),
            ScatterHyperparameters(*scatter) if scatter else None,
            stored.get("floor"),
            stored.get("sure"),
        )


def training_data(
    grid: Grid, samples: Samples, columns: Sequence[int], sizes: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """Unit inputs `(n, d)` and values `(n,)` of the GP with these `columns` and `sizes`."""
    if not columns:
        ran = samples.status != Status.ERROR
        return grid.unit(samples.points[ran]), 2 * samples.ok[ran].double() - 1
    scores = samples.scores[samples.ok][:, list(columns)]
    return grid.unit(samples.points[samples.ok]), scaled(scores, scores.new_tensor(sizes)).amin(1)


class Surrogate:
    """The GPs of `components`, given `samples`.

    `known` is the surrogate of the same components on the first of these samples. Its GPs are
    extended, which is cheaper than building them again.

    Attributes:
        full_grid, runs: `grid` and `samples` as the simulator has them: with a seed, if any.
        settled: The samples whose verdict is that of their point, which a random model's is not.
        subsets: For each GP, the rows of its component's `data` that were chosen at the last fit.
            A random model has none, as its GPs take every run.
        rows: For each GP, the rows that it is given: those of its subset, and all later ones.
        level: The share of a random model's runs that must pass.
    """

    def __init__(
        self,
        grid: Grid,
        samples: Samples,
        components: Sequence[ComponentSpec],
        known: "Surrogate | None" = None,
    ) -> None:
        self.grid, self.samples, self.components = grid, samples, tuple(components)
        self.full_grid, self.runs, self.settled = grid, samples, samples
        self.level: float | None = None
        self.device = samples.points.device
        self.gps: list[GaussianProcess] = []
        # The same data under product kernels, whose means are cheap on subgrids.
        self.proxy_gps: list[GaussianProcess] = []
        self.rows: list[Tensor] = []
        self.subsets: list[Subset] = []
        self._condition(known)
        robustness = samples.robustness
        self.passes, self.failures = int((robustness > 0).sum()), int((robustness <= 0).sum())

    def _condition(self, known: "Surrogate | None") -> None:
        for index, spec in enumerate(self.components):
            inputs, values = spec.data(self.grid, self.samples)
            if known is None:
                subset = Subset(informative(inputs, values, spec.hyper, spec.sure), len(values))
            else:
                subset = known.subsets[index]
            rows = subset.rows(len(values))
            self.subsets.append(subset)
            self.rows.append(rows)
            data = inputs[rows], values[rows]
            gp = proxy = GaussianProcess(*data, spec.hyper, known.gps[index] if known else None)
            if spec.hyper.radial:
                product = replace(spec.hyper, radial=False, metric_offdiag=(), calibrated=0)
                proxy = GaussianProcess(*data, product, known.proxy_gps[index] if known else None)
            self.gps.append(gp)
            self.proxy_gps.append(proxy)

    def final(self) -> "Surrogate":
        """The surrogate that its components and samples alone give, as a run folder rebuilds it."""
        # A rebuilt surrogate chooses among all the samples, the latest ones too.
        provisional = any(gp.provisional for gp in self.gps) or any(
            spec.sure is not None and len(rows) > len(subset.chosen)
            for spec, subset, rows in zip(self.components, self.subsets, self.rows, strict=False)
        )
        return type(self)(self.full_grid, self.runs, self.components) if provisional else self

    @property
    def exhaustive(self) -> bool:
        """Whether every grid point has been simulated, so that nothing is left to predict."""
        if any(axis.drawn_anywhere for axis in self.grid.axes):
            return False
        return int(self.grid.nearest(self.settled.points)[1].sum()) >= self.grid.feasible_size

    @property
    def error_gp(self) -> GaussianProcess | None:
        """The classifier that is above 0 where the simulator works, if its errors mark a region."""
        pairs = zip(self.components, self.gps, strict=True)
        return next((gp for spec, gp in pairs if spec.errors), None)

    def unknown(self, points: Tensor) -> Tensor:
        """`(m,)` bool: the simulator is predicted to give no verdict at `points` `(m, d)`."""
        if (gp := self.error_gp) is None:
            return torch.zeros_like(points[:, 0], dtype=torch.bool)
        return gp.mean(self.grid.unit(points)) <= 0

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each GP's mean and standard deviation `(m, gps)` at `points` `(m, d)`, in user units."""
        unit = self.grid.unit(points)
        means, sds = zip(*(gp.moments(unit) for gp in self.gps), strict=True)
        return torch.stack(means, 1), torch.stack(sds, 1)

    def probability(self, points: Tensor) -> Tensor:
        """The probability of satisfaction `(m,)`."""
        return self.clamp_unseen(log_satisfaction(*self.moments(points)).exp())

    def clamp_unseen(self, probability: Tensor) -> Tensor:
        """Limit `probability` to what the evidence supports while one verdict is unseen.

        A GP that has met only passes has no idea what failure looks like. Laplace's rule of
        succession leaves the unseen verdict a chance of 1 / (n + 2).
        """
        unseen = 1 / (self.passes + self.failures + 2)
        return probability.clamp(0 if self.passes else unseen, 1 if self.failures else 1 - unseen)

    def model(self) -> Any:
        """The GPs as one BoTorch model on the unit box, an output each, before calibration."""
        # BoTorch takes seconds to import, and a sweep or a stored result needs none of it.
        from gpverify.gp.botorch_model import model_list

        return model_list(self.gps)


def log_satisfaction(mean: Tensor, sd: Tensor) -> Tensor:
    """Log probability `(...)` that independent normals `(..., gps)` are all above 0."""
    log_chances: Tensor = torch.special.log_ndtr(mean / sd)
    return log_chances.sum(-1)
