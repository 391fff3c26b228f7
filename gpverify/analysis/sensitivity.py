"""What failure is due to: which requirement, and which parameters. Uses the GPs' means alone."""

import torch
from torch import Tensor

from gpverify.data.figures import RequirementSummary
from gpverify.maps.robustness import predicted_robustness
from gpverify.numerics import sobol
from gpverify.surrogate.model import Surrogate

_POINTS = 2**13  # quasi-random: enough to share the failures out to about a percent
_FLIP_EVALUATIONS = 2**14  # over all parameters, so that many of them cost no more


def requirement_summaries(
    surrogate: Surrogate, failed: float, unknown: float, generator: torch.Generator
) -> dict[str, RequirementSummary]:
    """Share out the grid's `failed` fraction. Divergence breaks every requirement, binds none.

    `failed` includes the `unknown` fraction, where no requirement is met and none binds.
    """
    grid, observed = surrogate.grid, surrogate.samples.by_requirement()
    cells = grid.quantiles(sobol(_POINTS, grid.dimension, generator), widen=torch.inf)
    points = grid.points(cells)
    points = points[grid.feasible(points)]
    table = predicted_robustness(surrogate, points)[~surrogate.unknown(points)]
    if not (table <= 0).any():  # too rare to meet by chance: go by the simulations
        table = predicted_robustness(surrogate, surrogate.samples.points)
    table = table[(table <= 0).any(1)]
    each = (failed - unknown) / max(1, len(table))
    breaks = (table.minimum(table[:, -1:]) <= 0).sum(0).tolist()
    binds = table.argmin(1).bincount(minlength=table.shape[1]).tolist()
    return {
        name: RequirementSummary(
            satisfied_fraction=1
            - (unknown + each * breaks[index] if len(observed) > 1 else failed),
            binding_fraction=each * binds[index],
            failures=int((values <= 0).sum()),
        )
        for index, (name, values) in enumerate(observed.items())
    }


def importance(surrogate: Surrogate, generator: torch.Generator) -> dict[str, float]:
    """For each parameter, the chance that drawing it anew flips the predicted verdict."""
    grid = surrogate.grid
    count = max(512, _FLIP_EVALUATIONS // (grid.dimension + 1))
    uniforms = sobol(count, 2 * grid.dimension, generator).view(count, 2, -1)
    base, other = grid.points(grid.quantiles(uniforms, widen=torch.inf)).unbind(1)

    def verdicts(points: Tensor) -> Tensor:
        return torch.stack([gp.mean(grid.unit(points)) > 0 for gp in surrogate.gps]).all(0)

    before, axes = verdicts(base), torch.arange(grid.dimension, device=surrogate.device)
    feasible, chances = grid.feasible(base), {}
    for axis, name in enumerate(grid.names):
        redrawn = other.where(axes == axis, base)
        flips = (verdicts(redrawn) != before)[feasible & grid.feasible(redrawn)]
        chances[name] = int(flips.sum()) / max(1, len(flips))
    return chances
