"""The figures of a map whose every cell has been simulated. They are counted, not predicted."""

from torch import Tensor

from gpverify.data.figures import SWEEP, RequirementSummary, Summary
from gpverify.data.tally import NO_VERDICT
from gpverify.maps.swept import SweptMap
from gpverify.space.grid import Grid
from gpverify.space.integration import boundary_cells, weighted_sum


def counted_figures(swept: SweptMap) -> Summary:
    """The summary of `swept`, as a sweep gives it. A point without a verdict is not satisfied.

    The intervals allow for those points to pass, and for the true boundary to lie anywhere between
    the cells on its two sides, along the parameters that take the values between.
    """
    grid, stored, tally = swept.grid, swept.stored, swept.data
    counts, passes, fails = tally.on_cells, stored == 1, stored == 0
    total, feasible = counts.total, float(weighted_sum(grid, stored >= 0))

    def chance(cells: Tensor) -> float:
        if not grid.weighted:
            return int(cells.sum()) / total
        return float(weighted_sum(grid, cells)) / feasible if cells.any() else 0.0

    axes = list(enumerate(tally.grid.axes))
    inner, outer = boundary_cells(passes, fails, [i for i, axis in axes if axis.continuous])
    least, most = counts.passed - int(inner.sum()), counts.passed + counts.errors + int(outer.sum())
    inner, outer = boundary_cells(passes, fails, [i for i, axis in axes if axis.drawn_anywhere])
    failure = min(1.0, chance(stored <= NO_VERDICT))
    scored = total - counts.errors - counts.diverged
    return Summary(
        method=SWEEP,
        seed=0,
        simulations=total,
        diverged=counts.diverged,
        errors=counts.errors,
        grid_points=total,
        satisfied_fraction=counts.passed / total,
        satisfied_interval=(least / total, most / total),
        expected_error=0.0,
        failure_probability=failure,
        failure_interval=(min(failure, chance(fails & ~outer)), min(1.0, failure + chance(inner))),
        weighted_error=0.0,
        sampling_error=0.0,
        requirements={
            name: RequirementSummary(
                satisfied_fraction=(scored - counts.broken[name]) / total,
                binding_fraction=tally.binds[name] / total,
                failures=tally.counts().breaking(name),
            )
            for name in swept.requirements
        },
        importance=_importance(grid, stored),
        history=(),
        stopped_early=False,
        unknown_fraction=counts.errors / total,
        blind_spot=0.0,
    )


def _importance(grid: Grid, stored: Tensor) -> dict[str, float]:
    """For each parameter, the share of pairs of points along it whose verdicts differ."""
    passes, allowed, chances = (stored == 1).numpy(), (stored >= 0).numpy(), {}
    for axis, name in enumerate(grid.names):
        some, every = passes.sum(axis), allowed.sum(axis)
        chances[name] = float(2 * (some * (every - some)).sum() / (every * every).sum())
    return chances
