"""Points that test what the GPs believe, where a whole region may have gone unseen."""

import torch
from torch import Tensor

from gpverify.acquisition.designs import distinct, enough_draws, farthest_first, favouring_faces
from gpverify.numerics import uniform
from gpverify.surrogate.distances import positions
from gpverify.surrogate.model import Surrogate
from gpverify.surrogate.settings import Settings


def probes(
    surrogate: Surrogate, taken: Tensor, count: int, generator: torch.Generator, settings: Settings
) -> Tensor:
    """Up to `count` cells `(q, d)` whose predicted verdict rests most on extrapolation.

    They may have either verdict and any weight. `taken` holds the keys of the cells that are
    simulated or already chosen.
    """
    grid = surrogate.grid
    draws = enough_draws(grid, settings.exploration_candidates * count)
    uniforms = favouring_faces(grid, uniform((draws, grid.dimension), generator), settings.overhang)
    cells = grid.quantiles(uniforms, widen=torch.inf)
    cells = cells[distinct(grid, cells, taken)]
    if not len(cells):
        return cells
    mean, sd = surrogate.moments(grid.points(cells))
    z, decisive = (mean / sd).min(1, keepdim=True)
    median = sd.sort(0).values[(len(sd) - 1) // 2]  # median(0) raises on a deterministic GPU
    gap = (sd / median).gather(1, decisive)
    # To a factor, the log of how far a less certain GP would expect the verdict to be overturned.
    scores = gap.log() - (z / settings.distrust).square() / 2
    cells = cells[scores[:, 0].argsort(descending=True)[: 10 * count - 9]]
    points = positions(grid, grid.points(cells))
    return cells[farthest_first(points, points[:0], count)]
