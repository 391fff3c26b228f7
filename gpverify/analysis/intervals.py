"""A 95 % interval on the share that truly fails, and the share that could have been missed.

Each joint draw from the GPs is one possible truth, and gives the amount by which the labels
understate the failing share. The interval is the central 95 % of those amounts, widened, and
with margins for sampling and for single cells.
"""

import math
from dataclasses import replace

import torch

from gpverify.analysis.shares import Total, weighted_total
from gpverify.analysis.unknown import stray_error_rate, with_unknown
from gpverify.data.figures import Interval
from gpverify.gp.posterior import stable_cholesky
from gpverify.maps.failure_regions import failure_kernels
from gpverify.maps.weighted_points import importance_sample
from gpverify.numerics import clopper_pearson, priority_sample, sobol
from gpverify.space.proposal import defended, points_at
from gpverify.surrogate.model import Surrogate
from gpverify.surrogate.random_model import RandomSurrogate
from gpverify.surrogate.settings import SETTINGS

_SAMPLE_POINTS = 4096  # that get exact moments, of which the most uncertain are drawn jointly
_JOINT_POINTS = 800  # their covariance is factorised, at a cubic cost
_DRAWS = 400  # ten beyond each end of the interval
_AT_THE_TIES = 1e-3  # of the way from the ties to the boundary: they must keep their verdict
_STANDARD_ERRORS = 3  # of sampling: it is estimated from few replicates, and skewed

# For a random model:
_RUN_POINTS = 2**15  # quasi-random: their error is far below the GPs' own
_WIDE, _PLAIN = 0.15, 0.45  # noise can fail a run anywhere, and not only where the map fails
_FLOOR = 0.01  # added to p (1 - p), so that points that seem sure can turn out otherwise
_INFLATION = 1.25  # the draws take the hyperparameters, and one shape of the noise, for granted


def failure_interval(
    surrogate: Surrogate,
    total: Total,
    n_space_filling: int,
    generator: torch.Generator,
    *,
    weighted: bool,
    unknown: float = 0.0,
    widening: float = SETTINGS.widening,
) -> Interval:
    """The interval around `total.failed`, from joint draws of the GPs at the doubtful points.

    `n_space_filling` counts the samples that were placed without the GP. While one verdict is
    unseen the GP cannot vouch for its absence, and the interval is at least their binomial one.
    `total.failed` includes the `unknown` share, where the simulator gives no verdict.
    """
    sample = total.sample or importance_sample(
        surrogate, generator, weighted=weighted, size=_SAMPLE_POINTS
    )
    uncertainty = (sample.probability * (1 - sample.probability)).sqrt()
    rows, factors = priority_sample(sample.weights * uncertainty, _JOINT_POINTS, generator)
    weights = sample.weights[rows] * factors * (uncertainty[rows] > 0)
    points = sample.units[rows]
    satisfied = torch.ones((_DRAWS, len(rows)), dtype=torch.bool, device=surrogate.device)
    for gp, z in zip(surrogate.gps, (sample.mean / sample.sd)[rows].T, strict=True):
        if z.min() < 6:
            factor = stable_cholesky(gp.covariance(points))
            factor = factor / factor.norm(dim=1, keepdim=True)
            noise = torch.empty_like(satisfied, dtype=z.dtype).normal_(generator=generator)
            satisfied &= z + noise @ factor.T > 0
    excess = ((sample.probability[rows] > 0.5).double() - satisfied.double()) @ weights
    low, high = excess.quantile(excess.new_tensor([0.025, 0.975])).tolist()
    # Doubt that leans one way moves one end out; it never pulls the other end in.
    half, sampling = (high - low) / 2, _STANDARD_ERRORS * total.sampling_error
    # Lone cells that go against their neighbours are in no draw. Allow one Poisson sd of them.
    margin = sampling + math.sqrt(total.expected_error * (1 / surrogate.grid.size))
    low = total.failed - widening * max(half, -low) - margin
    high = total.failed + widening * max(half, high) + margin
    if not surrogate.exhaustive:
        unseen = clopper_pearson(0, _unbiased(surrogate, n_space_filling))[1]
        high = high if surrogate.failures else max(high, unknown + (1 - unknown) * unseen)
        low = low if surrogate.passes else min(low, 1 - unseen)
    return with_unknown((low, min(1.0, high)), unknown, stray_error_rate(surrogate))


def run_failure(
    surrogate: RandomSurrogate, unknown: float, generator: torch.Generator
) -> tuple[float, Interval]:
    """The chance that one run of a random model fails, and its 95 % interval.

    It is the mean of 1 - chance(x) under the parameters' weights, and includes the `unknown` share.
    Each joint draw from the GPs is one possible chance(x), and gives one such mean.
    """
    grid = surrogate.grid
    proposal = defended(*failure_kernels(surrogate, generator), _WIDE, _PLAIN)
    z = proposal.draw(sobol(_RUN_POINTS, grid.dimension + 1, generator))
    points = points_at(grid, z)
    weights = proposal.log_weights(z).exp() * grid.feasible(points)
    weights /= weights.sum()
    failing = -surrogate.log_chance(points).expm1()
    probability = min(1.0, float(weights @ failing))

    doubt = (failing * (1 - failing) + _FLOOR * min(probability, 1 - probability) + 1e-12).sqrt()
    rows, factors = priority_sample(weights * doubt, _JOINT_POINTS, generator)
    units = grid.unit(points[rows])
    draws = torch.stack([gp.score_draws(units, _DRAWS, generator) for gp in surrogate.level_gps])
    drawn = -torch.special.log_ndtr(draws).sum(0).expm1()
    excess = (drawn - failing[rows]) @ (weights[rows] * factors)
    ends = probability + excess.quantile(excess.new_tensor([0.025, 0.975]))
    # On the scale of log odds, which is widened without leaving (0, 1).
    centre = excess.new_tensor(probability).logit(1e-15)
    below, above = (ends.logit(1e-15) - centre).tolist()
    half = (above - below) / 2
    reach = excess.new_tensor([-max(half, -below), max(half, above)])
    low, high = (centre + _INFLATION * reach).sigmoid().tolist()
    low = max(0.0, low - unknown - stray_error_rate(surrogate))
    return probability, (min(low, probability), max(high, probability))


def unresolved_ties(surrogate: Surrogate) -> bool:
    """Whether grid points lie exactly on a boundary, and the probability counts values beside them.

    The GPs put such a boundary halfway to the next simulated value, and no simulation can say more.
    """
    between = any(axis.distribution and not axis.continuous for axis in surrogate.grid.axes)
    shifted = any(gp.hyper.threshold for gp in surrogate.gps)
    return between and shifted and bool(surrogate.passes and surrogate.failures)


def allowing_for_ties(
    surrogate: Surrogate,
    interval: Interval,
    n_space_filling: int,
    generator: torch.Generator,
    unknown: float,
) -> Interval:
    """The weighted `interval`, widened to that of a boundary right at the ties."""
    components = [
        replace(spec, hyper=replace(spec.hyper, threshold=_AT_THE_TIES * spec.hyper.threshold))
        for spec in surrogate.components
    ]
    other = Surrogate(surrogate.grid, surrogate.samples, components)
    total = weighted_total(other, generator)
    ends = failure_interval(
        other, total, n_space_filling, generator, weighted=True, unknown=unknown
    )
    return min(interval[0], ends[0]), max(interval[1], ends[1])


def blind_spot(surrogate: Surrogate, n_space_filling: int) -> float:
    """The share that a failure region could cover and still have escaped every simulation.

    A region of share s escapes n random simulations with probability (1 - s)ⁿ. This is the s at
    which that is 5 %. The simulations that the GP chose say nothing about regions that it ignores.
    """
    if surrogate.exhaustive:
        return 0.0
    count = _unbiased(surrogate, n_space_filling)
    return 1 - 0.05 ** (1 / count) if count else 1.0


def _unbiased(surrogate: Surrogate, n_space_filling: int) -> int:
    """How many follow the problem's weights: with distributions, half come from wider ones."""
    return n_space_filling // 2 if surrogate.grid.weighted else n_space_filling
