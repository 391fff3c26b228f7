"""A failure probability from fresh simulations, by importance sampling.

With draws zᵢ from a proposal q, the estimate is the mean of [zᵢ fails] φ(zᵢ) / q(zᵢ). The Gaussian
processes only suggest q, and the simulator decides each draw, so a poor map widens the interval
and cannot bias the estimate (Dubourg, Sudret and Deheeger 2013). Pilot rounds of simulations first
correct q, as in the cross-entropy method. Only the draws after them are counted.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify.caveat import Caveat, Code
from gpverify.data.dataset import Purpose
from gpverify.data.figures import Estimate
from gpverify.guarantees.observing import Observes
from gpverify.maps.failure_regions import failure_kernels
from gpverify.maps.gp_map import GPMap
from gpverify.numerics import CPU, clopper_pearson, stream, uniform
from gpverify.space.grid import Grid
from gpverify.space.integration import feasible_chance
from gpverify.space.proposal import (
    GaussianMixture,
    Proposal,
    defended,
    effective_size,
    fitted,
    points_at,
    reaching,
)
from gpverify.surrogate.model import Surrogate

Simulate = Callable[[Tensor], Tensor]
"""From points `(n, d)` to their robustness `(n,)`: -inf if diverged, and NaN after an error."""

_PILOT_PARTS, _MOST_PILOTS = 12, 7  # so that two fifths of the simulations at least are counted
_LEAST_PILOT = 40  # a smaller round teaches less than its simulations are worth
_EVIDENCE = 40  # effective failures, below which neither a fit nor a variance can be trusted
# Shares of the draws that ignore what is known: they bound the weights, and meet missed regions.
_PLAIN = 0.05
_WIDE, _PILOT_WIDE = 0.1, 0.3
_DOMINANT = 0.1  # of the estimate in one draw: another such draw would leave the interval
_Z_95 = 1.96


class _Draws(NamedTuple):
    """Feasible draws with their robustness, and how many were drawn to get them."""

    z: Tensor
    robustness: Tensor
    drawn: int


def estimate(mapped: GPMap, observer: Observes, count: int, seed: int) -> Estimate:
    """From `count` draws. `observer` adds those that are not simulated yet to `mapped`'s data."""
    data, left = mapped.data, count

    def robustness(points: Tensor) -> Tensor:
        nonlocal left
        points, left = points.to(CPU), left - len(points)
        observer.observe(points[data.unseen(points)], "Estimating", left)
        return data.robustness(data.find(points))

    generator = stream(seed, Purpose.ESTIMATE, count, mapped.device)
    return estimate_failure(data.grid, mapped.surrogate, count, robustness, generator)


def estimate_failure(
    grid: Grid, surrogate: Surrogate, count: int, simulate: Simulate, generator: torch.Generator
) -> Estimate:
    """The failure probability over `grid`, from `count` calls' worth of points to `simulate`.

    The points depend only on `generator` and on the answers so far, so stored answers resume it.
    """
    parts, wide = failure_kernels(surrogate, generator)
    size = count // _PILOT_PARTS
    pilots: list[tuple[Proposal, _Draws]] = []
    settled = size < _LEAST_PILOT
    while not settled and len(pilots) < _MOST_PILOTS:
        proposal = defended(parts, wide, _PILOT_WIDE, _PLAIN)
        pilots.append((proposal, _simulated(grid, proposal, size, simulate, generator)))
        parts, wide, settled = _corrected(pilots, generator)
    proposal = defended(parts, wide, _WIDE, _PLAIN)
    draws = _simulated(grid, proposal, count - size * len(pilots), simulate, generator)
    return _summarised(draws, proposal, feasible_chance(grid, generator), count)


def _simulated(
    grid: Grid, proposal: Proposal, count: int, simulate: Simulate, generator: torch.Generator
) -> _Draws:
    """`count` simulations. A random model's seed is no part of `z`, and is drawn afresh."""
    mapped = grid.without_seed
    z, feasible = list[Tensor](), list[Tensor]()
    while sum(int(mask.sum()) for mask in feasible) < count:
        z.append(proposal.draw(uniform((count, mapped.dimension + 1), generator)))
        feasible.append(mapped.feasible(points_at(mapped, z[-1])))
    rows = torch.cat(feasible).nonzero()[:count, 0]
    kept = torch.cat(z)[rows]
    points = points_at(mapped, kept)
    if grid.seed is not None:
        points = torch.cat([points, grid.axes[-1].draw(uniform((count, 1), generator))], 1)
    return _Draws(kept, simulate(points).to(kept.device), int(rows[-1]) + 1)


def _corrected(
    pilots: list[tuple[Proposal, _Draws]], generator: torch.Generator
) -> tuple[list[tuple[float, GaussianMixture]], GaussianMixture, bool]:
    """Kernels and a wide normal from all the pilot rounds, and whether they rest on failures.

    The kernels aim at the lowest level of robustness that the weighted draws still describe well.
    Until that level is 0, further kernels stay round the failures that have been met.
    """
    # Weights against the mixture of all the rounds are steadier than against each draw's own.
    pooled = Proposal([(d.drawn * s, k) for proposal, d in pilots for s, k in proposal.parts])
    robustness = torch.cat([draws.robustness for _, draws in pilots]).nan_to_num(0.0).clamp(min=0)
    robustness, order = robustness.sort(stable=True)
    z = torch.cat([draws.z for _, draws in pilots])[order]
    logs = pooled.log_weights(z)
    sizes = (2 * logs.logcumsumexp(0) - (2 * logs).logcumsumexp(0)).exp()
    # A level takes in all the draws that tie with it.
    sizes = sizes[torch.searchsorted(robustness, robustness, right=True) - 1]
    wanted = min(_EVIDENCE + z.shape[1], len(pilots[0][1].z) / 4, float(sizes.max()))
    level = float(robustness[sizes >= wanted][0])
    below, failed = robustness <= level, robustness <= 0
    weights = logs[below].softmax(0)
    parts = [(1.0, fitted(z[below], weights, generator))]
    wide = reaching(z[below], weights)
    if level > 0 and failed.sum() > 1:
        # Clipped, so that one draw in a new region takes a share of the kernels and not all.
        ceiling = logs[failed].topk(math.isqrt(int(failed.sum()))).values[-1]
        clipped = logs[failed].clamp(max=ceiling).softmax(0)
        parts = [(0.5, parts[0][1]), (0.5, fitted(z[failed], clipped, generator))]
    return parts, wide, level <= 0


def _summarised(
    draws: _Draws, proposal: Proposal, feasible: tuple[float, float], count: int
) -> Estimate:
    """A draw without a verdict counts as failed, but for the interval's lower end."""
    weights = proposal.log_weights(draws.z).exp() / feasible[0]

    def interval(terms: Tensor) -> tuple[float, float, float]:
        mean = float(terms.sum()) / draws.drawn
        if not mean:  # the plain draws alone would have met a likelier failure
            return 0.0, 0.0, min(1.0, clopper_pearson(0, len(weights))[1] / _PLAIN)
        relative = math.sqrt(max(0.0, 1 / effective_size(terms) - 1 / draws.drawn))
        # On a log scale, since the sum of a few large weights is skewed.
        factor = math.exp(_Z_95 * math.hypot(relative, feasible[1]))
        return min(1.0, mean), min(1.0, mean / factor), min(1.0, mean * factor)

    unsatisfied = weights[~(draws.robustness > 0)]
    probability, _, high = interval(unsatisfied)
    return Estimate(
        failure_probability=probability,
        failure_interval=(interval(weights[draws.robustness <= 0])[1], high),
        simulations=count,
        failures=int((draws.robustness <= 0).sum()),
        effective_failures=effective_size(unsatisfied),
        caveats=tuple(_doubts(unsatisfied, int(draws.robustness.isnan().sum()))),
    )


def _doubts(unsatisfied: Tensor, errors: int) -> list[Caveat]:
    caveats = []
    if not len(unsatisfied):
        caveats.append(
            Caveat(
                Code.ESTIMATE_SAW_NO_FAILURE,
                "None of the estimate's simulations failed, so it only bounds the failure "
                "probability from above. More simulations tighten that bound.",
            )
        )
    elif (size := effective_size(unsatisfied)) < _EVIDENCE or (
        unsatisfied.max() > _DOMINANT * unsatisfied.sum()
    ):
        caveats.append(
            Caveat(
                Code.ESTIMATE_UNEVEN,
                "The estimate's interval cannot be trusted: its weights are so uneven that it "
                f"rests on the equal of {size:,.0f} failures. Raise the budget, so that the map "
                "finds the failure regions, or give the estimate more simulations.",
            )
        )
    if errors:
        caveats.append(
            Caveat(
                Code.ESTIMATE_ERRORS,
                f"{errors:,} of the estimate's simulations gave no verdict. They count as "
                "failures, except at the lower end of its interval.",
            )
        )
    return caveats
