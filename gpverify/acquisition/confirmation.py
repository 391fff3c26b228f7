"""Simulations that turn a predicted failure into a counterexample, or refute it.

The rules seek uncertainty, so they never visit a region that the GPs are sure fails, even where
that is pure extrapolation and no simulation has failed.
"""

import torch
from torch import Tensor

from gpverify.acquisition.designs import distinct, favouring_faces
from gpverify.maps.robustness import predicted_robustness
from gpverify.numerics import uniform
from gpverify.surrogate.model import Surrogate

_DRAWS = 512
_OVERHANG = 0.25  # of each axis: a third of the coordinates land on a face, where extremes lie
_LINE_POINTS = 16  # on each axis through the worst candidate


def predicted_failures(
    surrogate: Surrogate, candidates: Tensor, taken: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Up to `count` cells `(q, d)`: the worst of each requirement that is only predicted to fail.

    The search covers the cells `candidates` `(m, d)`, random ones, and then the lines along every
    axis through the worst of those. `taken` holds the keys of the cells already simulated.
    """
    grid, samples = surrogate.grid, surrogate.samples
    scores = samples.by_requirement().values()
    unbroken = [index for index, values in enumerate(scores) if (values[samples.ok] > 0).all()]
    if not unbroken or not surrogate.passes:
        return candidates[:0]

    def judged(cells: Tensor) -> tuple[Tensor, Tensor]:
        cells = cells[distinct(grid, cells, taken)]
        points = grid.points(cells)
        table = predicted_robustness(surrogate, points)
        scorable = grid.feasible(points) & ~surrogate.unknown(points) & (table[:, -1] > 0)
        return cells, table[:, unbroken].masked_fill(~scorable[:, None], torch.inf)

    uniforms = favouring_faces(grid, uniform((_DRAWS, grid.dimension), generator), _OVERHANG)
    drawn = grid.quantiles(uniforms, widen=torch.inf)
    pool = torch.cat([candidates, drawn])
    if not len(distinct(grid, pool, taken)):
        return candidates[:0]
    cells, table = judged(pool)
    least, rows = table.min(0)
    axes = torch.ones_like(drawn[0]).diag().bool()[:, None]
    chosen = [candidates[:0]]
    for column in least.argsort(stable=True)[:count].tolist():
        worst = cells[rows[column]]
        lines = drawn[:_LINE_POINTS].where(axes, worst).flatten(0, 1)
        near, values = judged(torch.cat([worst[None], lines]))
        value, row = values[:, column].min(0)
        if value <= 0:
            chosen.append(near[row[None]])
    worst_cells = torch.cat(chosen)
    return worst_cells[distinct(grid, worst_cells, taken)] if len(worst_cells) else worst_cells
