"""The surrogate: a GP for each group of scores. A point satisfies where all of them are above 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from botorch.models import ModelListGP
from torch import Tensor

from gpverify.gp.botorch_model import ExactModel
from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.gp.posterior import GaussianProcess
from gpverify.grid import Grid
from gpverify.samples import Samples, Status


@dataclass(frozen=True)
class Part:
    """What one GP learns: the minimum of the score `columns`, each divided by its size.

    With no columns it learns where trajectories stay finite, so that the other GPs need no
    stand-in value for those that diverged.
    """

    columns: tuple[int, ...]
    sizes: tuple[float, ...]
    hyper: Hyperparameters

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""
        hyper = stored["hyper"]
        hyper = hyper | {key: tuple(hyper.get(key, ())) for key in ("lengthscales", "tilt")}
        return cls(tuple(stored["columns"]), tuple(stored["sizes"]), Hyperparameters(**hyper))


def training_data(
    grid: Grid, samples: Samples, columns: Sequence[int], sizes: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """Unit inputs `(n, d)` and values `(n,)` of the part with these `columns` and `sizes`."""
    if not columns:
        ran = samples.status != Status.ERROR
        return grid.unit(samples.points[ran]), 2 * samples.ok[ran].double() - 1
    scores = samples.scores[samples.ok][:, list(columns)]
    return grid.unit(samples.points[samples.ok]), (scores / scores.new_tensor(sizes)).amin(1)


class Surrogate:
    """The GPs of `parts`, given `samples`. `known` has the same parts and the first samples."""

    def __init__(
        self, grid: Grid, samples: Samples, parts: Sequence[Part], known: "Surrogate | None" = None
    ) -> None:
        self.grid, self.samples, self.parts = grid, samples, tuple(parts)
        self.device = samples.points.device
        self.gps: list[GaussianProcess] = []
        # The same data under product kernels, whose means are cheap on crossed points.
        self.screens: list[GaussianProcess] = []
        for index, part in enumerate(parts):
            data = training_data(grid, samples, part.columns, part.sizes)
            gp = screen = GaussianProcess(*data, part.hyper, known.gps[index] if known else None)
            if part.hyper.radial:
                product = replace(part.hyper, radial=False, tilt=(), calibrated=0)
                screen = GaussianProcess(*data, product, known.screens[index] if known else None)
            self.gps.append(gp)
            self.screens.append(screen)
        robustness = samples.robustness
        self.passes, self.failures = int((robustness > 0).sum()), int((robustness <= 0).sum())

    def final(self) -> "Surrogate":
        """The surrogate that its parts and samples alone give, as a run folder rebuilds it."""
        provisional = any(gp.provisional for gp in self.gps)
        return Surrogate(self.grid, self.samples, self.parts) if provisional else self

    @property
    def exhaustive(self) -> bool:
        """Whether every grid point has a simulated verdict, so that nothing is left to predict."""
        on_grid = self.grid.nearest(self.samples.points)[1]
        return int((on_grid & (self.samples.status != Status.ERROR)).sum()) >= self.grid.size

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each GP's mean and standard deviation `(m, gps)` at `points` `(m, d)`, in user units."""
        unit = self.grid.unit(points)
        means, sds = zip(*(gp.moments(unit) for gp in self.gps), strict=True)
        return torch.stack(means, 1), torch.stack(sds, 1)

    def probability(self, points: Tensor) -> Tensor:
        """The probability of satisfaction `(m,)`."""
        return self.temper(log_satisfaction(*self.moments(points)).exp())

    def temper(self, probability: Tensor) -> Tensor:
        """Limit `probability` to what the evidence supports while one verdict is unseen.

        A GP that has met only passes has no idea what failure looks like. Laplace's rule of
        succession leaves the unseen verdict a chance of 1 / (n + 2).
        """
        unseen = 1 / (self.passes + self.failures + 2)
        return probability.clamp(0 if self.passes else unseen, 1 if self.failures else 1 - unseen)

    def model(self) -> Any:
        """The GPs as one BoTorch model on the unit box, an output each, before calibration."""
        return ModelListGP(
            *(ExactModel(gp.inputs, gp.targets, gp.hyper, gp.noise) for gp in self.gps)
        )


def log_satisfaction(mean: Tensor, sd: Tensor) -> Tensor:
    """Log probability `(...)` that independent normals `(..., gps)` are all above 0."""
    log_chances: Tensor = torch.special.log_ndtr(mean / sd)
    return log_chances.sum(-1)
