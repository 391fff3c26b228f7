"""A small weighted set of grid points that stands in for the whole grid, at any grid size.

The mean is cheap on *crossed* points: every pairing of some positions on the leading axes with
some on the trailing axes. The variance is dear, so it is computed on a subsample that favours
points near the boundary, with weights that undo the favour. A radial kernel has no cheap mean: its
GP's proxy chooses the subsample, which is unbiased however rough the proxy is.
"""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from gpverify.errors import InputError
from gpverify.gp.posterior import GaussianProcess
from gpverify.numerics import priority_sample, sobol
from gpverify.space.grid import Grid, unravel
from gpverify.surrogate.model import Surrogate, log_satisfaction

PROPOSAL_SD_FACTOR = 2.5
"""Half of the draws of a normal parameter have this times its sd, to reach rare failures."""

_SUBGRIDS, _SIDE = 16, 128
_LONGEST_SIDE = 4096
_MATTERS = 10  # typical sds from 0, within which a GP may share in the verdict
_BEYOND_DOUBT = 8


@dataclass(frozen=True)
class WeightedPoints:
    """Points whose weighted sums estimate means over the space, and what the GPs say of them.

    Attributes:
        units: `(m, d)` unit coordinates. A point may repeat.
        weights: `(m,)`, which sum to about 1.
        mean, sd: `(m, gps)`.
        probability: `(m,)` of satisfaction.
    """

    units: Tensor
    weights: Tensor
    mean: Tensor
    sd: Tensor
    probability: Tensor

    @property
    def expected_error(self) -> float:
        """The mean of min(p, 1 - p)."""
        return float(self.weights @ self.probability.minimum(1 - self.probability))


@dataclass(frozen=True)
class ImportanceSample(WeightedPoints):
    """Weighted points of the grid, whose `probability` is exact where they were simulated.

    Attributes:
        cells: `(m, d)`.
        simulated: `(m,)` bool.
        failed_fraction: The share that is labelled failed.
    """

    cells: Tensor
    simulated: Tensor
    failed_fraction: float


def importance_sample(
    surrogate: Surrogate,
    generator: torch.Generator,
    *,
    weighted: bool,
    size: int,
    subgrids: tuple[int, int] = (_SUBGRIDS, _SIDE),
    quick: bool = False,
) -> ImportanceSample:
    """Sample the grid with `size` points, under the parameters' weights or uniformly.

    `subgrids` gives the number of random subgrids and their side. A grid with no more points than
    they have is taken whole. A `quick` sample computes only the moments that are likely to
    matter: good for choosing points, not for reporting.
    """
    grid, device = surrogate.grid, surrogate.device
    split = balanced_split(grid.shape)
    halves = (range(split), range(split, grid.dimension))
    sides = [math.prod(grid.shape[axis] for axis in half) for half in halves]
    if grid.size <= subgrids[0] * subgrids[1] ** 2 and max(sides) <= _LONGEST_SIDE:
        drawn = [_all_of(grid, half, weighted, device) for half in halves]
    else:
        drawn = _some_of(grid, halves, weighted, subgrids, generator)
    (leading, leading_weights), (trailing, trailing_weights) = drawn
    weights = (leading_weights[:, :, None] * trailing_weights[:, None]).flatten()
    if grid.constraints is not None:
        weights *= grid.feasible(grid.points(_paired(leading, trailing))).flatten()
    if not weights.any():
        raise InputError(
            "the parameters' distributions next to never meet the constraints: check both"
        )
    weights /= weights.sum()

    steps = weights.new_tensor(grid.shape) - 1
    units = leading / steps[:split], trailing / steps[split:]
    means = [proxy.subgrid_mean(*units).flatten() for proxy in surrogate.proxy_gps]
    typical = [typical_sd(gp) for gp in surrogate.gps]
    least = reduce(torch.minimum, (mean / sd for mean, sd in zip(means, typical, strict=True)))

    # 1 / distance spends as many points on each factor of two, so no scale has to be guessed.
    relative = weights / weights.max()
    chosen, factors = priority_sample(relative.sqrt() / (least.abs() + 0.5), size, generator)
    if grid.constraints is not None:
        chosen, factors = chosen[weights[chosen] > 0], factors[weights[chosen] > 0]
    cross, row, column = unravel(chosen, (*leading.shape[:2], trailing.shape[1])).unbind(1)
    cells = torch.cat([leading[cross, row], trailing[cross, column]], 1)
    mean = torch.stack([values[chosen] for values in means], 1)
    margins = mean / torch.stack(typical)
    sd = mean.abs() / _BEYOND_DOUBT + 1e-300
    for index, gp in enumerate(surrogate.gps):
        close = (margins[:, index].abs() < _MATTERS) & (least[chosen] > -_MATTERS)
        needed = close | (margins.argmin(1) == index)
        rows = (needed | (not quick)).nonzero()[:, 0]
        mean[rows, index], sd[rows, index] = gp.moments(cells[rows] / steps)
    probability = surrogate.clamp_unseen(log_satisfaction(mean, sd).exp())
    simulated, probability = with_verdicts(surrogate, cells, probability)
    # The crossed points' verdicts by the mean alone, corrected on the subsample.
    change = (probability <= 0.5).double() - (least[chosen] <= 0).double()
    shares = weights[chosen] * factors
    failed = weights @ (least <= 0).double() + shares @ change
    return ImportanceSample(
        cells / steps, shares, mean, sd, probability, cells, simulated, float(failed.clamp(0, 1))
    )


def quick_sample(
    surrogate: Surrogate, generator: torch.Generator, expected_error: float, size: int
) -> ImportanceSample:
    """The `size` points that a batch is chosen from. The less doubt, the further it looks."""
    wanted = size / 3 / max(expected_error, 1e-9)
    wanted /= surrogate.grid.feasible_share
    count = min(_SUBGRIDS, max(3, math.ceil(wanted / _SIDE**2)))
    weighted, subgrids = surrogate.grid.weighted, (count, _SIDE)
    return importance_sample(
        surrogate,
        generator,
        weighted=weighted,
        size=size,
        subgrids=subgrids,
        quick=True,
    )


def typical_sd(gp: GaussianProcess) -> Tensor:
    """The sd beside the latest samples, which is where the boundary is."""
    latest = gp.inputs[-16:]
    beside = latest.lerp(latest.roll(1, 0), 0.1)
    if gp.hyper.listed:  # nothing lies between listed values
        beside = beside.where(latest.new_tensor(gp.hyper.listed) == 0, latest)
    return gp.moments(beside)[1].median()


def with_verdicts(
    surrogate: Surrogate, cells: Tensor, probability: Tensor
) -> tuple[Tensor, Tensor]:
    """Which `cells` `(m, d)` were simulated, and `probability` with their verdicts put in."""
    grid, robustness = surrogate.grid, surrogate.settled.robustness
    nearest, on_grid = grid.nearest(surrogate.settled.points)
    known, keys = grid.keys(nearest), grid.keys(cells)
    passed = torch.isin(keys, known[on_grid & (robustness > 0)])
    simulated = torch.isin(keys, known[on_grid])
    return simulated, probability.where(~simulated, passed.double())


def balanced_split(shape: tuple[int, ...]) -> int:
    """How many leading axes to take so that both halves have about as many points."""
    return min(range(len(shape)), key=lambda k: max(math.prod(shape[:k]), math.prod(shape[k:])))


def _paired(leading: Tensor, trailing: Tensor) -> Tensor:
    """The cells `(subgrids, a, b, d)` of every pairing of `(subgrids, a, j)` with `(.., b, k)`."""
    first = leading[:, :, None].expand(-1, -1, trailing.shape[1], -1)
    return torch.cat([first, trailing[:, None].expand(-1, leading.shape[1], -1, -1)], -1)


def _log_density(grid: Grid, axes: range, cells: Tensor, widen: float) -> Tensor:
    """The log weights of `cells` `(..., len(axes))`, up to a constant."""
    logs = torch.zeros(cells.shape[:-1], dtype=torch.float64, device=cells.device)
    for column, axis in enumerate(axes):
        if not grid.is_even(axis, widen):
            logs += grid.axes[axis].weights(cells[..., column], widen).clamp(min=1e-300).log()
    return logs


def _all_of(grid: Grid, axes: range, weighted: bool, device: torch.device) -> tuple[Tensor, Tensor]:
    shape = tuple(grid.shape[axis] for axis in axes)
    cells = unravel(torch.arange(math.prod(shape), device=device), shape)[None]
    return cells, _log_density(grid, axes, cells, 1.0 if weighted else math.inf).exp()


def _some_of(
    grid: Grid,
    halves: tuple[range, range],
    weighted: bool,
    subgrids: tuple[int, int],
    generator: torch.Generator,
) -> list[tuple[Tensor, Tensor]]:
    """For each half, cells `(subgrids, side, axes)` and their importance weights."""
    uniforms = sobol(math.prod(subgrids), grid.dimension, generator).view(*subgrids, -1)
    cells = grid.quantiles(uniforms, widen=PROPOSAL_SD_FACTOR if weighted else math.inf)
    if weighted:
        middle = subgrids[1] // 2
        cells[:, :middle] = grid.quantiles(uniforms[:, :middle])
    drawn = []
    for axes in halves:
        half = cells[:, : subgrids[1] if axes else 1, axes.start : axes.stop]
        # The density over that of the even mixture of both kinds of draw.
        plain, wide = (
            _log_density(grid, axes, half, widen if weighted else math.inf)
            for widen in (1.0, PROPOSAL_SD_FACTOR)
        )
        weights = (plain - wide).sigmoid()
        drawn.append((half, weights / weights.max()))
    return drawn
