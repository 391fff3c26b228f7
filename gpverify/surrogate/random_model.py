"""The surrogate of a random model: a point satisfies where its chance of passing reaches a level.

All requirements must pass in the same run, so the chance is split by the chain rule, and not by
requirement:

    P(pass) = P(no outright failure) P(the least margin > 0 | no outright failure)

A run fails outright if it diverges, breaks a pass-or-fail requirement, or ends far below all the
ordinary margins. The first factor has a `ProbitGP` and the second a `QuantileGP`.
Either may be absent.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.data.samples import Samples
from gpverify.gp.noisy.level import LevelGP, ProbitGP, QuantileGP
from gpverify.gp.posterior import GaussianProcess
from gpverify.space.grid import Grid
from gpverify.surrogate.model import ComponentSpec, Surrogate
from gpverify.surrogate.ties import scaled


def without_seeds(runs: Samples) -> Samples:
    """`runs` with the last coordinate of their points left out."""
    return replace(runs, points=runs.points[:, :-1])


def passed(samples: Samples, columns: Sequence[int], floor: float | None = None) -> Tensor:
    """`(n,)` bool: the run has scores, all are above `floor`, and those of `columns` above 0.

    A run without a verdict has not passed: its seed may be one at which the loop goes wrong.
    """
    scored = samples.ok if floor is None else samples.robustness > floor
    return scored & (samples.scores[:, list(columns)] > 0).all(1)


def margins(
    grid: Grid, samples: Samples, spec: ComponentSpec, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """Unit inputs `(n, d)` and the least scaled score `(n,)` of `spec`'s columns in `rows`."""
    scores = samples.scores[rows][:, list(spec.columns)]
    return grid.unit(samples.points[rows]), scaled(scores, scores.new_tensor(spec.sizes)).amin(1)


def level_gps(
    grid: Grid,
    samples: Samples,
    components: Sequence[ComponentSpec],
    known: Sequence[GaussianProcess] = (),
) -> list[GaussianProcess]:
    """A GP for each of `components`, of which a probit comes first. The samples have no seeds."""
    gps: list[GaussianProcess] = []
    rows, probit = samples.ok, None
    for index, spec in enumerate(components):
        old = known[index] if known else None
        if spec.level is None:
            gps.append(GaussianProcess(*spec.data(grid, samples), spec.hyper, old))
        elif spec.scatter is None:
            assert old is None or isinstance(old, ProbitGP)
            rows = passed(samples, spec.columns, spec.floor)
            probit = ProbitGP(grid.unit(samples.points), rows, spec.hyper, spec.level, old)
            gps.append(probit)
        else:
            assert old is None or isinstance(old, QuantileGP)
            data = margins(grid, samples, spec, rows)
            gps.append(QuantileGP(*data, spec.hyper, spec.scatter, spec.level, probit, old))
    return gps


class RandomSurrogate(Surrogate):
    """`grid` and `samples` lack the seed, which `full_grid` and `runs` have."""

    def __init__(
        self,
        grid: Grid,
        samples: Samples,
        components: Sequence[ComponentSpec],
        known: Surrogate | None = None,
    ) -> None:
        super().__init__(grid.without_seed, without_seeds(samples), components, known)
        self.full_grid, self.runs, self.settled = grid, samples, self.samples[:0]
        self.level = components[0].level

    def _condition(self, known: Surrogate | None) -> None:
        gps = level_gps(self.grid, self.samples, self.components, known.gps if known else ())
        self.gps = self.proxy_gps = gps

    @property
    def level_gps(self) -> list[LevelGP]:
        """The GPs whose chances multiply to that of passing."""
        return [gp for gp in self.gps if isinstance(gp, LevelGP)]

    def log_chance(self, points: Tensor) -> Tensor:
        """The logarithm `(m,)` of the chance that a run passes at `points` `(m, d)`."""
        unit = self.grid.unit(points)
        logs: Tensor = torch.special.log_ndtr(torch.stack([g.score(unit) for g in self.level_gps]))
        return logs.sum(0)


def surrogate_for(
    grid: Grid,
    samples: Samples,
    components: Sequence[ComponentSpec],
    known: Surrogate | None = None,
) -> Surrogate:
    """The surrogate of the right kind for `grid`, which has the seed if there is one."""
    return (Surrogate if grid.seed is None else RandomSurrogate)(grid, samples, components, known)
