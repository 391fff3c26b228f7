"""Where to simulate next, if the boundary cannot be simulated cell by cell.

Candidates are scattered round the simulations that lie at a boundary, the GPs' mistakes above all.
Those are kept where the local GPs are in doubt about much of the problem's weight. A share of each
batch goes on along lines of mistakes instead, since a local GP does not foresee a thin region.
"""

import torch
from torch import Tensor

from gpverify.maps.corrected.metrics import Index
from gpverify.maps.corrected.neighbourhoods import Neighbourhoods
from gpverify.numerics import CPU, in_blocks, priority_sample, uniform
from gpverify.space.grid import Grid

_CANDIDATES = 2  # for each simulation: each costs a local GP
_POOL = 4096  # possible parents that are weighed in any case, as that takes next to no time
_ONWARDS = 0.25  # of a batch
_AROUND = 12  # neighbours that show whether a simulation lies at a boundary
_FELLOWS = 8  # nearest mistakes, through one of which a line is drawn
_REACH = 4.0  # how far it is followed, in multiples of their distance
_SPREADS = (0.05, 1.5)  # of a random step, in radii of the neighbours; uniform in the logarithm
_LEAST_DOUBT = 1e-3  # a local GP can be sure and wrong
_MOST_POWER = 3  # volumes in more dimensions are so uneven that one hole would take the batch
_DIFFERENCE = 1e-4  # of a range, for the slope of the GPs' margin
_BLOCK = 2**15


def propose(local: Neighbourhoods, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` feasible points `(n, d)`, which may repeat or be simulated already."""
    grid = local.base.data.grid
    onwards = _onwards(local, int(_ONWARDS * count), generator)
    count -= len(onwards)
    if not len(parents := _parents(local, count, generator)):
        return onwards
    points = in_blocks(lambda block: _children(local, block, generator), parents, _BLOCK)
    if not len(points := points[grid.feasible(points)]):
        return onwards

    def worth(candidates: Tensor) -> Tensor:
        distances, near = local.nearest(local.place(candidates), local.size)
        scores = local.scores(candidates, near, local.base.margins(candidates))
        doubt: Tensor = torch.special.ndtr(-scores.abs()) + _LEAST_DOUBT
        return doubt * distances[:, 0] * _density(grid, candidates).sqrt()

    chosen = priority_sample(in_blocks(worth, points, _BLOCK), count, generator)[0]
    return torch.cat([onwards, points[chosen]])


def _onwards(local: Neighbourhoods, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` points on lines through two mistakes, where the map has not followed yet."""
    data, places = local.base.data, local.places[local.mistaken]
    grid, known = data.grid, data.points[local.rows[local.mistaken]]
    if len(places) < 2 or not count:
        return known[:0]
    fellows, pool = min(_FELLOWS, len(places) - 1), _some(len(places), count, generator)
    distances, near = Index(places).nearest(places[pool], fellows + 1)
    drawn = _drawn(distances[:, -1] * _density(grid, known[pool]), _CANDIDATES * count, generator)
    choice, along = uniform((2, len(drawn)), generator)
    parents, partners = pool[drawn], near[drawn, 1 + (choice * fellows).long()]
    start, end = grid.unit(known[parents]), grid.unit(known[partners])
    points = _points_at(grid, end + (along * (1 + _REACH))[:, None] * (start - end))
    feasible = grid.feasible(points)
    points, parents = points[feasible], local.mistaken.nonzero()[parents[feasible], 0]
    margins = local.base.margins(points)
    # Where the GPs alone have the other verdict by a like margin, they may be as wrong again.
    alike = margins.abs() <= 2 * local.margins[parents].abs()
    points, margins, passed = points[alike], margins[alike], local.robustness[parents[alike]] > 0
    scores = local.scores(points, local.nearest(local.place(points), local.size)[1], margins)
    return points[(scores > 0) != passed][:count]


def _some(total: int, count: int, generator: torch.Generator) -> Tensor:
    """Random positions among `total`, enough to find parents for `count` simulations.

    Weighing them all would make each simulation cost more than the last.
    """
    return torch.randperm(total, generator=generator, device=CPU)[: max(_POOL, _CANDIDATES * count)]


def _parents(local: Neighbourhoods, count: int, generator: torch.Generator) -> Tensor:
    """Positions at a boundary for `count` simulations, the likelier the sparser they are there."""
    data, sizes = local.base.data, local.margins.abs()
    closest = min(len(sizes), data.searched + int(local.mistaken.sum()))
    pool = (local.mistaken | (sizes <= sizes.kthvalue(closest).values)).nonzero()[:, 0]
    pool = pool[_some(len(pool), count, generator)]

    def weight(block: Tensor) -> Tensor:
        distances, near = local.nearest(local.places[block], min(_AROUND, local.size))
        passed = local.robustness[near] > 0
        mixed = passed.any(1) & ~passed.all(1)
        density = _density(data.grid, data.points[local.rows[block]])
        # Where the GPs are only just wrong, their error is a sheet thinner than the neighbourhood.
        radius = distances[:, -1]
        thickness = radius.minimum(sizes[block] / local.base.size)
        return radius ** (min(len(local.axes), _MOST_POWER) - 1) * thickness * density * mixed

    return pool[_drawn(in_blocks(weight, pool, _BLOCK), _CANDIDATES * count, generator)]


def _drawn(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` positions by their `weights`, with repeats; none if the weights are all 0."""
    cumulative = weights.cpu().cumsum(0)
    targets = uniform((count if cumulative[-1] > 0 else 0,), generator) * cumulative[-1]
    return torch.searchsorted(cumulative, targets).clamp(max=len(weights) - 1)


def _children(local: Neighbourhoods, parents: Tensor, generator: torch.Generator) -> Tensor:
    """A point near each of `parents`: towards the other verdict, along the boundary or anywhere."""
    data, grid = local.base.data, local.base.data.grid
    distances, near = local.nearest(local.places[parents], min(_AROUND, local.size))
    kind, along, spread = uniform((3, len(parents)), generator)
    across, level = kind < 1 / 3, kind > 1 / 2
    other = (local.robustness[near] > 0) != (local.robustness[parents, None] > 0)
    partners = near.gather(1, (other * uniform(near.shape, generator)).argmax(1, keepdim=True))
    start, end = (grid.unit(data.points[local.rows[rows]]) for rows in (parents, partners[:, 0]))
    least, most = _SPREADS
    spread = spread.masked_fill(across, 0).masked_fill(level, 1)
    step = least * (most / least) ** spread * distances[:, -1] / len(local.axes) ** 0.5
    scales = start.new_full((grid.dimension,), float(local.scales.min()))
    scales[local.axes] = local.scales
    noise = torch.empty_like(start).normal_(generator=generator) * step[:, None] / scales
    points = _points_at(grid, start + (along * across)[:, None] * (end - start) + noise)
    points[level] = _levelled(
        local, points[level], local.margins[parents[level]] * (2 * along[level])
    )
    return points


def _levelled(local: Neighbourhoods, points: Tensor, margins: Tensor) -> Tensor:
    """`points`, moved by Newton steps towards where the GPs have these `margins`."""
    grid, base = local.base.data.grid, local.base
    for _ in range(2):
        units, here = grid.unit(points), base.margins(points)
        slope = torch.zeros_like(units)
        for axis in local.axes.tolist():
            moved, moved_axis = units.clone(), grid.axes[axis]
            step = (
                _DIFFERENCE
                if moved_axis.drawn_anywhere
                else max(_DIFFERENCE, 1 / (moved_axis.points - 1))
            )
            moved[:, axis] += step
            if moved_axis.ordered:
                slope[:, axis] = (base.margins(_points_at(grid, moved)) - here) / step
        move = slope * ((margins - here) / slope.square().sum(1))[:, None]
        points = _points_at(grid, units + move.nan_to_num(0, 0, 0).clamp(-0.25, 0.25))
    return points


def _points_at(grid: Grid, units: Tensor) -> Tensor:
    """The allowed points nearest to `units` `(m, d)`, once those are reflected into the box."""
    columns = []
    for axis, unit in zip(grid.axes, (1 - (units % 2 - 1).abs()).T, strict=True):
        cells = (unit * (axis.points - 1)).round().long()
        columns.append(axis.from_unit(unit) if axis.drawn_anywhere else axis.at(cells))
    return torch.stack(columns, 1)


def _density(grid: Grid, points: Tensor) -> Tensor:
    """`(m,)` the problem's weight at `points`, against that of a uniform distribution."""
    density = torch.ones(len(points), dtype=torch.float64, device=CPU)
    if grid.weighted:
        for axis, cells in zip(grid.axes, grid.nearest(points)[0].T, strict=True):
            density *= axis.weights(cells) * axis.points
    return density
