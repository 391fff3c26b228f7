"""Where to simulate next, if the boundary cannot be simulated cell by cell.

Candidates are scattered round the simulations that lie at a boundary, the GPs' mistakes above all.
Those are kept where the local GPs are in doubt about much of the problem's weight.
"""

import torch
from torch import Tensor

from gpverify.certification.correction import Neighbourhoods
from gpverify.certification.evidence import CPU
from gpverify.grid import Grid
from gpverify.numerics import in_blocks, priority_sample, uniform

_CANDIDATES = 3  # for each simulation: each costs a local GP
_AROUND = 12  # neighbours that show whether a simulation lies at a boundary
_BLOCK = 2**15
_SPREADS = (0.03, 1.5)  # of a random step, in radii of those neighbours; uniform in the logarithm
_REACH = 3.0  # how far a line through two mistakes is followed, in multiples of their distance
_LEAST_DOUBT = 1e-3  # a local GP can be sure and wrong
_MOST_POWER = 3  # volumes in more dimensions are so uneven that one hole would take the batch


def propose(local: Neighbourhoods, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` feasible points `(n, d)`, which may repeat or be simulated already."""
    grid, power = local.base.evidence.grid, min(len(local.axes), _MOST_POWER)
    parents = _parents(local, _CANDIDATES * count, power, generator)
    if not len(parents):
        return local.base.evidence.points[:0]
    points = in_blocks(lambda own: _children(local, own, generator), parents, _BLOCK)
    points = points[grid.feasible(points)]

    def worth(own: Tensor) -> Tensor:
        distances, near = local.nearest(local.place(own), local.size)
        doubt: Tensor = torch.special.ndtr(-local.scores(own, near).abs()) + _LEAST_DOUBT
        return doubt * distances[:, 0] * _density(grid, own).sqrt()

    if not len(points):
        return points
    return points[priority_sample(in_blocks(worth, points, _BLOCK), count, generator)[0]]


def _parents(local: Neighbourhoods, count: int, power: int, generator: torch.Generator) -> Tensor:
    """`count` positions of simulations at a boundary, the likelier the sparser they are there."""
    evidence, sizes = local.base.evidence, local.margins.abs()
    closest = min(len(sizes), evidence.searched + int(local.mistaken.sum()))
    pool = (local.mistaken | (sizes <= sizes.kthvalue(closest).values)).nonzero()[:, 0]

    def weight(own: Tensor) -> Tensor:
        distances, near = local.nearest(local.places[own], min(_AROUND, local.size))
        passed = local.robustness[near] > 0
        mixed = passed.any(1) & ~passed.all(1)
        density = _density(evidence.grid, evidence.points[local.rows[own]])
        return distances[:, -1] ** power * density * (mixed | local.mistaken[own])

    cumulative = in_blocks(weight, pool, _BLOCK).cumsum(0)
    if not cumulative[-1] > 0:
        return pool[:0]
    at = torch.searchsorted(cumulative, uniform((count,), generator) * cumulative[-1])
    return pool[at.clamp(max=len(pool) - 1)]


def _children(local: Neighbourhoods, parents: Tensor, generator: torch.Generator) -> Tensor:
    """A point near each of `parents`: towards the other verdict, along its own, or anywhere."""
    evidence, count = local.base.evidence, len(parents)
    grid = evidence.grid
    distances, near = local.nearest(local.places[parents], local.size)
    kind, along, spread = uniform((3, count), generator)
    across, onwards = kind < 1 / 3, kind > 2 / 3
    alike = (local.robustness[near] > 0) == (local.robustness[parents, None] > 0)
    fellow = alike & (local.mistaken[near] == local.mistaken[parents, None]) & (distances > 0)
    suitable = torch.where(across[:, None], ~alike, fellow & onwards[:, None])
    best, choice = (suitable * uniform(near.shape, generator)).max(1)
    partners = near.gather(1, choice[:, None])[:, 0]
    start, end = (grid.unit(evidence.points[local.rows[own]]) for own in (parents, partners))
    share = along.where(across, 1 - along * (1 + _REACH)) * (best > 0)
    least, most = _SPREADS
    step = least * (most / least) ** spread * distances[:, min(_AROUND, local.size) - 1]
    step = step.where(best == 0, step * least) / len(local.axes) ** 0.5
    noise = torch.empty_like(start).normal_(generator=generator)
    scales = start.new_full((grid.dimension,), float(local.scales.min()))
    scales[local.axes] = local.scales
    units = start + share[:, None] * (end - start) + noise * step[:, None] / scales
    return _points_at(grid, (1 - (1 - units.abs()).abs()).clamp(0, 1))  # reflected at the walls


def _points_at(grid: Grid, units: Tensor) -> Tensor:
    columns = [
        axis.from_unit(own)
        if axis.drawn_anywhere
        else axis.at((own * (axis.points - 1)).round().long())
        for axis, own in zip(grid.axes, units.T, strict=True)
    ]
    return torch.stack(columns, 1)


def _density(grid: Grid, points: Tensor) -> Tensor:
    """`(m,)` the problem's weight at `points`, against that of a uniform distribution."""
    density = torch.ones(len(points), dtype=torch.float64, device=CPU)
    if grid.weighted:
        for axis, cells in zip(grid.axes, grid.nearest(points)[0].T, strict=True):
            density *= axis.weights(cells) * axis.points
    return density
