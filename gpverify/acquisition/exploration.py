"""Points that test what the GPs believe, where a whole region may have gone unseen."""

import torch
from torch import Tensor

from gpverify.acquisition.designs import distinct, enough_draws, farthest_first, favouring_faces
from gpverify.estimation.importance_sample import PROPOSAL_SD_FACTOR
from gpverify.gp.listed import columns_of
from gpverify.numerics import uniform
from gpverify.surrogate.distances import listed_axes, positions
from gpverify.surrogate.model import Surrogate

_CANDIDATES = 192  # for each point
_OVERHANG = 0.15  # of each axis, at either end
_GAP_SCALES = (0.2, 2.0)
_DISTRUST = 4.0  # times its standard deviation that a probe allows a GP to be wrong by


def safe_gaps(
    surrogate: Surrogate, batch: Tensor, taken: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """`count` cells believed safe in wide gaps between samples, where a failure could hide.

    `batch` holds the cells that are already chosen, and `taken` the keys of those simulated.
    """
    grid = surrogate.grid
    overhang = 0 if grid.weighted else _OVERHANG
    cells = grid.quantiles(
        _uniforms(surrogate, count, overhang, generator), widen=PROPOSAL_SD_FACTOR
    )
    cells = cells[distinct(grid, cells, torch.cat([taken, grid.keys(batch)]))]
    if not len(cells):
        return cells
    mean, sd = surrogate.moments(grid.points(cells))
    z = (mean / sd).amin(1)
    if (z > 0).sum() >= 4 * count:
        cells, z = cells[z > 0], z[z > 0]
    # An axis that no GP finds relevant leaves no gaps.
    scales = torch.stack([gp.lengthscales for gp in surrogate.gps]).amin(0).clamp(*_GAP_SCALES)
    if listed := listed_axes(grid):
        scales = scales[columns_of(listed)]
    anchors = positions(grid, torch.cat([surrogate.samples.points, grid.points(batch)])) / scales
    points = positions(grid, grid.points(cells)) / scales
    wide = torch.cdist(points, anchors).amin(1).argsort(descending=True)[: max(count, len(z) // 5)]
    least_sure = wide[z[wide].abs().argsort()[: 3 * count - 2]]
    return cells[least_sure[farthest_first(points[least_sure], anchors, count)]]


def probes(
    surrogate: Surrogate, batch: Tensor, taken: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """`count` cells of either verdict and any weight, where it rests most on extrapolation."""
    grid = surrogate.grid
    uniforms = _uniforms(surrogate, 2 * count, _OVERHANG / 3, generator)
    cells = grid.quantiles(uniforms, widen=torch.inf)
    cells = cells[distinct(grid, cells, torch.cat([taken, grid.keys(batch)]))]
    if not len(cells):
        return cells
    mean, sd = surrogate.moments(grid.points(cells))
    z, decisive = (mean / sd).min(1, keepdim=True)
    median = sd.sort(0).values[(len(sd) - 1) // 2]  # median(0) raises on a deterministic GPU
    gap = (sd / median).gather(1, decisive)
    # To a factor, the log of how far a less certain GP would expect the verdict to be overturned.
    scores = gap.log() - (z / _DISTRUST).square() / 2
    cells = cells[scores[:, 0].argsort(descending=True)[: 10 * count - 9]]
    points = positions(grid, grid.points(cells))
    return cells[farthest_first(points, points[:0], count)]


def _uniforms(
    surrogate: Surrogate, count: int, overhang: float, generator: torch.Generator
) -> Tensor:
    """Draws that land more often on the box's faces and corners, which failure favours."""
    grid = surrogate.grid
    draws = uniform((enough_draws(grid, _CANDIDATES * count), grid.dimension), generator)
    return favouring_faces(grid, draws, overhang)
