"""Which points to simulate twice, to find out whether a model gives the same answer again."""

import torch
from torch import Tensor

from gpverify.caveat import Caveat, Code
from gpverify.data.samples import OVERALL, Samples, Status
from gpverify.space.grid import Grid
from gpverify.space.points import describe, same_point
from gpverify.surrogate.distances import positions

_LEAST_BUDGET = 5  # below this, a repeat would be a large part of all the evidence
_BUDGET_PER_REPEAT, _MOST = 30, 4  # so that the check costs a few per cent
ROUND_OFF = 1e-6  # relative: sums in single precision depend on their order by about this much


def planned_repeats(budget: int, grid: Grid) -> int:
    """How many of `budget` simulations are repeats. None, if it can pay for the whole grid."""
    if not _LEAST_BUDGET <= budget < grid.refined.feasible_size:
        return 0
    return min(_MOST, 1 + budget // _BUDGET_PER_REPEAT)


def next_repeat(grid: Grid, samples: Samples, repeated: Tensor, *, rough: bool) -> Tensor:
    """A point `(1, d)` of `samples` that has a verdict, and if possible is not `repeated` yet.

    A model may be random in only a part of its box, so the repeats look in different places.

    Args:
        rough: Take the point that differs most from its neighbours, as noise makes a point do.
            Otherwise the first is the closest call, and each later one is far from the others.
    """
    judged = samples[samples.ok if samples.ok.any() else samples.status != Status.ERROR]
    mapped = grid.without_seed
    unit = positions(mapped, judged.points[:, : mapped.dimension])
    if rough and grid.seed is not None:  # other draws are likeliest to change a lone failure
        passing = (judged.robustness > 0).double()
        merit = _roughness(unit, passing[:, None]) if len(judged) > 2 else -passing
    elif rough and judged.ok.all() and len(judged) > 2:
        merit = _roughness(unit, judged.scores)
    elif len(repeated):
        merit = torch.cdist(unit, positions(mapped, repeated[:, : mapped.dimension])).amin(1)
    else:
        merit = -judged.robustness.abs().nan_to_num()
    merit = merit.masked_fill(same_point(grid, judged.points, repeated) >= 0, -torch.inf)
    return judged.points[merit.argmax()][None]


def repeat_warnings(grid: Grid, samples: Samples, repeats: Samples) -> list[Caveat]:
    """What `repeats` of points in `samples` show to be wrong with the model."""
    if not len(repeats):
        return []
    both = Samples.concat([samples, repeats])
    first, again = both[same_point(grid, repeats.points, samples.points)], both[len(samples) :]
    failed = again.status == Status.ERROR
    moved = moved_scores(first, again, both)
    flipped = flipped_verdicts(first, again)
    warnings = []
    for row in ((moved.any(1) | flipped) & ~failed).nonzero()[:1, 0].tolist():
        what, values = OVERALL, [float(one.robustness[row]) for one in (first, again)]
        if values[0] == values[1]:
            column = int(moved[row].nonzero()[0])
            what = f'a score of "{both.columns[column].requirement}"'
            values = [float(one.scores[row, column]) for one in (first, again)]
        advice = (
            "The map takes each answer as exact, so its interval is too narrow. If the model is "
            "random, draw from a parameter seed = { random = true }"
            if grid.seed is None
            else "Its failed runs cannot be replayed. Draw every random number from a generator "
            f'that is started from "{grid.seed}"'
        )
        warnings.append(
            Caveat(
                Code.NOT_REPEATABLE,
                f"The model is not repeatable: at {describe(grid, again.points[row])} it gave "
                f"{what} {values[0]:.8g} and then {values[1]:.8g}. {advice}; "
                "if it keeps state between calls, reset that.",
            )
        )
    for row in failed.nonzero()[:1, 0].tolist():
        warnings.append(
            Caveat(
                Code.NOT_REPEATABLE,
                f"The model is not repeatable: at {describe(grid, again.points[row])} it gave a "
                "verdict and then an error. Its errors may come from the machine: simulate them "
                "again with --retry-errors.",
            )
        )
    return warnings


def moved_scores(
    first: Samples, again: Samples, among: Samples, round_off: float = ROUND_OFF
) -> Tensor:
    """`(n, columns)` bool: the score differs by more than `round_off` of its size `among` all."""
    typical = among.scores[among.ok].abs().nanquantile(0.5, 0) if among.ok.any() else 0.0
    return (first.scores - again.scores).abs() > round_off * (first.scores.abs() + typical)


def flipped_verdicts(first: Samples, again: Samples) -> Tensor:
    """`(n,)` bool: the simulation ended in another way, or with another verdict."""
    return (first.status != again.status) | ((first.robustness > 0) != (again.robustness > 0))


def _roughness(unit: Tensor, scores: Tensor) -> Tensor:
    """`(n,)`: how far a score lies off a plane through its neighbours, over their distance.

    As neighbours come closer, this falls to 0 for a smooth score and grows for a noisy one.
    """
    count = min(len(unit) - 1, 2 * unit.shape[1] + 2)
    distance, near = torch.cdist(unit, unit).fill_diagonal_(torch.inf).topk(count, largest=False)
    reach = distance.mean(1)
    offsets = (unit[near] - unit[:, None]) / reach[:, None, None]
    design = torch.cat([torch.ones_like(offsets[..., :1]), offsets], -1)
    gram = design.mT @ design
    gram.diagonal(dim1=1, dim2=2)[:, 1:] += 1e-3  # neighbours may lie on one line
    scaled = (scores / scores.std(0)).nan_to_num(0, 0, 0)
    residual: Tensor = torch.linalg.solve(gram, design.mT @ (scaled[near] - scaled[:, None]))[:, 0]
    return residual.abs().amax(1) / reach
