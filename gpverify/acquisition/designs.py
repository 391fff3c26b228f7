"""Grid points chosen without a GP."""

import math

import torch
from torch import Tensor

from gpverify.maps.weighted_points import PROPOSAL_SD_FACTOR
from gpverify.numerics import sobol, uniform
from gpverify.space.grid import Grid

_MOST_DRAWS = 2**18  # at once, which bounds the memory where few cells are feasible


def distinct(grid: Grid, cells: Tensor, taken: Tensor) -> Tensor:
    """Positions, in order, of the first copy of each feasible cell whose key is not in `taken`."""
    keys, order = grid.keys(cells).sort(stable=True)
    first = torch.cat([torch.ones_like(keys[:1], dtype=torch.bool), keys.diff() != 0])
    if grid.constraints is not None:
        first &= grid.feasible(grid.points(cells[order]))
    return order[first & ~torch.isin(keys, taken)].sort().values


def enough_draws(grid: Grid, count: int) -> int:
    """How many random cells hold about `count` feasible ones."""
    return min(math.ceil(count / grid.feasible_share), max(count, _MOST_DRAWS))


def following_weights(grid: Grid, uniforms: Tensor, widened: Tensor) -> Tensor:
    """Cells for `uniforms` `(m, d)`; the rows `widened` `(m,)` reach further into the tails."""
    tails = grid.quantiles(uniforms, widen=PROPOSAL_SD_FACTOR)
    return torch.where(widened[:, None], tails, grid.quantiles(uniforms))


def favouring_faces(grid: Grid, uniforms: Tensor, overhang: float) -> Tensor:
    """`uniforms` `(m, d)`, stretched by `overhang` past both ends of each ordered axis and cut."""
    ordered = torch.tensor([axis.ordered for axis in grid.axes], device=uniforms.device)
    return (uniforms * (1 + 2 * overhang) - overhang).clamp(0, 1).where(ordered, uniforms)


def with_fresh_seeds(
    grid: Grid, points: Tensor, used: Tensor, generator: torch.Generator
) -> Tensor:
    """`points` `(q, d)` with one more column: distinct seeds of `grid` that are not `used`."""
    seeds = used[:0]
    while len(seeds) < len(points):
        drawn = grid.axes[-1].draw(uniform((len(points) - len(seeds),), generator)).unique()
        seeds = torch.cat([seeds, drawn[~torch.isin(drawn, torch.cat([used, seeds]))]])
    # `unique` has sorted them, and a seed must not depend on its point's place in the batch.
    return torch.cat([points, seeds[uniform(seeds.shape, generator).argsort(), None]], 1)


def random_cells(grid: Grid, count: int, taken: Tensor, generator: torch.Generator) -> Tensor:
    """`count` distinct random cells whose keys are not in `taken`; fewer only if none is left."""
    draws = enough_draws(grid, 2 * count + 64)
    widened = torch.arange(draws, device=taken.device) % 2 == 1
    cells = following_weights(grid, uniform((draws, grid.dimension), generator), widened)
    cells = cells[distinct(grid, cells, taken)]
    if len(cells) < count:  # a small grid, or a narrow normal, is nearly used up
        if grid.listable:
            flat = torch.randperm(grid.size, generator=generator, device=taken.device)
            more = grid.unravel(flat)
        else:
            more = grid.quantiles(uniform((draws, grid.dimension), generator), widen=torch.inf)
        cells = torch.cat([cells, more])
        cells = cells[distinct(grid, cells, taken)]
    return cells[:count]


def sobol_cells(grid: Grid, count: int, taken: Tensor, generator: torch.Generator) -> Tensor:
    """Up to `count` cells: the first free ones of the Sobol sequence that `generator` fixes."""
    uniforms = sobol(enough_draws(grid, len(taken) + 2 * count + 64), grid.dimension + 1, generator)
    cells = following_weights(grid, uniforms[:, :-1], uniforms[:, -1] < 0.5)
    return cells[distinct(grid, cells, taken)[:count]]


def farthest_first(candidates: Tensor, anchors: Tensor, count: int) -> Tensor:
    """Positions of `count` unit `candidates`, each the farthest from `anchors` and those before.

    With no anchors, the first candidate comes first.
    """
    distance = torch.full_like(candidates[:, 0], torch.inf)
    if len(anchors):
        distance = torch.cdist(candidates, anchors).amin(1)
    chosen = torch.zeros(min(count, len(candidates)), dtype=torch.long, device=candidates.device)
    for step in range(len(chosen)):
        chosen[step] = distance.argmax()
        distance = distance.minimum((candidates - candidates[chosen[step, None]]).norm(dim=1))
        distance[chosen[step, None]] = -1
    return chosen
