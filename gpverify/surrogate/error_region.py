"""Whether the simulator's errors mark a region of the parameters, or strike anywhere."""

import torch
from scipy.special import bdtrc, betaln
from torch import Tensor

from gpverify.data.samples import Samples, Status
from gpverify.numerics import in_blocks
from gpverify.space.grid import Grid
from gpverify.surrogate.distances import positions

# Fewer errors than this show no pattern. Each is taken for the first sight of a region, and the
# search then simulates round it, which settles the matter.
_TOO_FEW = 4
_NEIGHBOURS = 3  # few enough to lie inside a small region
# Generous, as to take a region for chance is the dangerous mistake.
_SIGNIFICANCE = 0.05


def error_data(grid: Grid, samples: Samples) -> tuple[Tensor, Tensor]:
    """Unit inputs `(n, d)`, and values `(n,)` that are -1 at a simulator error and else 1."""
    return grid.unit(samples.points), 1 - 2 * (samples.status == Status.ERROR).double()


def errors_cluster(grid: Grid, samples: Samples) -> bool:
    """Whether the neighbours of errors are errors more often than chance would have it.

    This is a join-count test with a binomial tail. It is true of a few errors, and false of none.
    """
    failed = samples.status == Status.ERROR
    errors, inputs = int(failed.sum()), positions(grid, samples.points)
    if errors < _TOO_FEW or 2 * errors > len(samples):  # a majority leaves little that is known
        return errors > 0
    nearest = torch.cdist(inputs[failed], inputs).topk(_NEIGHBOURS + 1, largest=False).indices
    joins, rate = int(failed[nearest[:, 1:]].sum()), (errors - 1) / (len(samples) - 1)
    return bool(bdtrc(joins - 1, _NEIGHBOURS * errors, rate) < _SIGNIFICANCE)


def lone_errors(grid: Grid, samples: Samples) -> int:
    """How many errors have no other among the simulations all round them, and so mark no region."""
    failed, inputs = samples.status == Status.ERROR, grid.unit(samples.points)
    around = min(len(inputs), 2 * grid.dimension + 1)  # itself, and about one on every side
    nearest = torch.cdist(inputs[failed], inputs).topk(around, largest=False).indices
    return int((failed[nearest].sum(1) == 1).sum())


def chance_loss(values: Tensor) -> float:
    """The negative log evidence, in nats, that `error_data`'s `values` are tosses of one coin.

    With a uniform prior on its bias, k errors in n have the evidence B(k + 1, n - k + 1).
    """
    errors = int((values < 0).sum())
    return -float(betaln(errors + 1, len(values) - errors + 1))


def nearest_is_error(grid: Grid, samples: Samples, points: Tensor) -> Tensor:
    """`(m,)` bool: the simulation nearest each of `points` `(m, d)` ended in an error."""
    inputs, failed = positions(grid, samples.points), samples.status == Status.ERROR
    rows = max(1, 2**20 // len(inputs))
    return in_blocks(
        lambda unit: failed[torch.cdist(unit, inputs).argmin(1)], positions(grid, points), rows
    )
