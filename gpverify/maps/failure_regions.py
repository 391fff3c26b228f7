"""Subset simulation on the Gaussian processes, which finds their failure regions at no cost.

A population of points is cut down to its least robust part and spread out again by Markov chains,
until all of it is predicted to fail (Au and Beck 2001).
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gpverify.gp.posterior import GaussianProcess
from gpverify.numerics import uniform
from gpverify.space.grid import Grid
from gpverify.space.proposal import GaussianMixture, fitted, points_at, reaching
from gpverify.surrogate.model import Surrogate

_CHAINS = 1000
_KEPT = 0.3  # of the population at each level: more than the usual 0.1, to lose fewer modes
_MOVES = 5  # at each level, after which about half of a chain's past is forgotten
_ACCEPTED = 0.4  # the share of moves at which such chains mix best
_RAREST = 1e-13  # beyond this, the parameters' default ranges end
_NEGLIGIBLE = 1e-3  # of the likeliest failure region: a region below it is not worth any draws


def failure_kernels(
    surrogate: Surrogate, generator: torch.Generator
) -> tuple[list[tuple[float, GaussianMixture]], GaussianMixture]:
    """Kernels round each GP's failure region with shares that sum to 1, and a wide normal.

    A GP that predicts no failure gives the region where it comes nearest.
    """
    grid = surrogate.grid
    regions = [
        _descend(partial(_mean, gp, grid), grid.dimension, generator) for gp in surrogate.gps
    ]
    likeliest = max(chance for chance, _ in regions)
    regions = [(chance, z) for chance, z in regions if chance >= _NEGLIGIBLE * likeliest]
    # The square root guards against a GP that underrates its own region.
    total = sum(math.sqrt(chance) for chance, _ in regions)
    equal = torch.ones_like(regions[0][1][:, 0])
    parts = [(math.sqrt(c) / total, fitted(z, equal, generator)) for c, z in regions]
    return parts, reaching(max(regions, key=lambda region: region[0])[1], equal)


def _mean(gp: GaussianProcess, grid: Grid, z: Tensor) -> Tensor:
    points = points_at(grid, z)
    return gp.mean(grid.unit(points)).masked_fill(~grid.feasible(points), torch.inf)


def _descend(
    robustness: Callable[[Tensor], Tensor], dimension: int, generator: torch.Generator
) -> tuple[float, Tensor]:
    """Roughly the probability that `robustness` is at most 0, and draws `(n, d)` where it is."""

    def normals() -> Tensor:
        shape, device = (_CHAINS, dimension), generator.device
        return torch.randn(shape, generator=generator, dtype=torch.float64, device=device)

    z = normals()
    values, chance, step = robustness(z), 1.0, 0.6
    while chance > _RAREST and values.isfinite().any():
        level = max(0.0, float(values[values.isfinite()].quantile(_KEPT)))
        kept = (values <= level).nonzero()[:, 0]
        if level > 0 and len(kept) == _CHAINS:  # a flat GP leads nowhere
            return _RAREST, z
        chance *= len(kept) / _CHAINS
        rows = kept[(uniform((_CHAINS,), generator) * len(kept)).long()]
        z, values = z[rows], values[rows]
        for _ in range(_MOVES if level else 3 * _MOVES):
            # This move leaves the standard normal as it is, in any dimension.
            moved = math.sqrt(1 - step**2) * z + step * normals()
            there = robustness(moved)
            accepted = there <= level
            z, values = moved.where(accepted[:, None], z), there.where(accepted, values)
            step = min(1.0, step * math.exp(2 * (float(accepted.double().mean()) - _ACCEPTED)))
        if not level:
            return chance, z
    return _RAREST, z
