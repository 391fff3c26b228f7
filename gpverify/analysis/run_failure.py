"""The chance that one run of a random model fails, over its parameters and its noise together.

It is the mean of 1 - chance(x) under the parameters' weights. Each joint draw from the GPs is one
possible chance(x), and gives one such mean.
"""

import torch

from gpverify.analysis.unknown import stray_error_rate
from gpverify.data.figures import Interval
from gpverify.maps.failure_regions import failure_kernels
from gpverify.numerics import priority_sample, sobol
from gpverify.space.proposal import defended, points_at
from gpverify.surrogate.random_model import RandomSurrogate

_POINTS = 2**15  # quasi-random: their error is far below the GPs' own
_WIDE, _PLAIN = 0.15, 0.45  # noise can fail a run anywhere, and not only where the map fails
_JOINT_POINTS = 800  # their covariance is factorised, at a cubic cost
_DRAWS = 400
_FLOOR = 0.01  # added to p (1 - p), so that points that seem sure can turn out otherwise
_INFLATION = 1.25  # the draws take the hyperparameters, and one shape of the noise, for granted


def run_failure(
    surrogate: RandomSurrogate, unknown: float, generator: torch.Generator
) -> tuple[float, Interval]:
    """The probability and its 95 % interval. It includes the `unknown` share, without verdicts."""
    grid = surrogate.grid
    proposal = defended(*failure_kernels(surrogate, generator), _WIDE, _PLAIN)
    z = proposal.draw(sobol(_POINTS, grid.dimension + 1, generator))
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
