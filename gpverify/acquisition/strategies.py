"""The methods' rules for choosing a batch from a sample of the grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify.acquisition.confirmation import predicted_failures
from gpverify.acquisition.designs import distinct, farthest_first, random_cells, sobol_cells
from gpverify.acquisition.dpp import sample_k_dpp
from gpverify.acquisition.exploration import probes, safe_gaps
from gpverify.acquisition.scores import (
    BinaryEntropy,
    ExpectedModelChange,
    PointScore,
    Straddle,
    Variance,
)
from gpverify.acquisition.sur import FantasyPosterior, greedy_batch
from gpverify.estimation.importance_sample import ImportanceSample
from gpverify.grid import Grid
from gpverify.numerics import priority_sample, stream
from gpverify.samples import Status
from gpverify.surrogate.distances import positions
from gpverify.surrogate.error_region import nearest_is_error
from gpverify.surrogate.model import Surrogate

ENTROPY_DRAWS = 1000  # the paper's M_T
_REFERENCE_POINTS = 300  # each chosen point costs their square
_SHORTLIST = 10  # candidates for each point of a batch
_EXPLORE_EVERY = 20  # simulations, for each of two kinds: a tenth of the budget tests the GPs
_WEIGHTED_PROBE_EVERY = 10  # more often, as nothing else visits the tails of a distribution
_CONFIRM_EVERY = 2  # so that wrong predictions of failure leave the rule half of each batch


@dataclass(frozen=True)
class AcquisitionContext:
    """What a rule chooses from.

    Attributes:
        sample: Weighted points that stand in for the grid, with the GPs' moments at them.
        taken: The keys of the cells that are already simulated.
        round: How many batches came before this one.
    """

    surrogate: Surrogate
    sample: ImportanceSample
    taken: Tensor
    generator: torch.Generator
    round: int = 0

    def unit(self, cells: Tensor) -> Tensor:
        """Unit coordinates of `cells`."""
        return self.surrogate.grid.unit(self.surrogate.grid.points(cells))

    def free(self, rows: Tensor) -> Tensor:
        """Positions among the sample's `rows` of those that are distinct and not yet simulated."""
        return distinct(self.surrogate.grid, self.sample.cells[rows], self.taken)

    def entropy_mass(self) -> Tensor:
        """`(m,)` proportional to the paper's P_H over the sample's points; uniform if H is 0."""
        entropy = BinaryEntropy.score(self.sample.mean, self.sample.sd).clamp(min=1e-200)
        return entropy * self.sample.weights * ~self.closed + 1e-300

    @cached_property
    def closed(self) -> Tensor:
        """`(m,)` bool: the sample's points that are simulated, or nearest to a stray error.

        An error that no classifier learns from would draw the search back for ever.
        """
        grid, samples = self.surrogate.grid, self.surrogate.samples
        if self.surrogate.error_gp or not (samples.status == Status.ERROR).any():
            return self.sample.simulated
        points = grid.points(self.sample.cells)
        return self.sample.simulated | nearest_is_error(grid, samples, points)


Rule = Callable[[AcquisitionContext, int], Tensor]
"""Returns up to the given number of cells `(q, d)`."""


def entropy_draws(context: AcquisitionContext, count: int) -> Tensor:
    """`count` draws from P_H, as rows of the sample."""
    return torch.multinomial(context.entropy_mass(), count, True, generator=context.generator)


def paper(context: AcquisitionContext, count: int) -> Tensor:
    """Algorithm 1's batch: M_T draws from P_H, thinned by a k-DPP on the GP's kernel."""
    rows, repeats = entropy_draws(context, max(ENTROPY_DRAWS, 2 * count)).unique(return_counts=True)
    points = context.unit(context.sample.cells[rows])
    # Repeated draws are one item with a larger quality: the same k-DPP, on a smaller matrix.
    quality = repeats.double().sqrt()
    kernel = context.surrogate.gps[0].kernel(points, points) * quality.outer(quality)
    batch = rows[sample_k_dpp(kernel, count, context.generator)]
    # Where the draws hold fewer than a batch of distinct points, the next most uncertain follow.
    rows = torch.cat([batch, context.entropy_mass().argsort(descending=True, stable=True)])
    return context.sample.cells[rows[context.free(rows)[:count]]]


def greedy(acquisition: type[PointScore], context: AcquisitionContext, count: int) -> Tensor:
    """The best score each time, with the variance that the batch so far will remove taken out."""
    sample = context.sample
    rows = _best(acquisition, context, max(_REFERENCE_POINTS, _SHORTLIST * count))
    points, z = context.unit(sample.cells[rows]), (sample.mean / sample.sd)[rows]
    fantasies = [
        FantasyPosterior(gp, points, own)
        for gp, own in zip(context.surrogate.gps, z.T, strict=True)
    ]
    chosen = rows[:0]
    for _ in range(min(count, len(rows))):
        left = torch.stack([fantasy.left for fantasy in fantasies], 1).clamp(min=1e-12)
        scores = acquisition.score(sample.mean[rows], sample.sd[rows] * left.sqrt())
        chosen = torch.cat([chosen, scores.index_fill(0, chosen, -torch.inf).argmax()[None]])
        for fantasy in fantasies:
            fantasy.add((rows == rows[chosen[-1:]]).double())
    return sample.cells[rows[chosen]]


def spread_out(acquisition: type[PointScore], context: AcquisitionContext, count: int) -> Tensor:
    """The best point, then those of a shortlist that lie farthest from the batch so far."""
    cells = context.sample.cells[_best(acquisition, context, _SHORTLIST * count)]
    points = positions(context.surrogate.grid, context.surrogate.grid.points(cells))
    return cells[farthest_first(points, points[:0], count)]


def _best(acquisition: type[PointScore], context: AcquisitionContext, count: int) -> Tensor:
    scores = acquisition.score(context.sample.mean, context.sample.sd)
    scores = scores.masked_fill(context.closed, -torch.inf)
    rows = scores.argsort(descending=True, stable=True)
    return rows[context.free(rows)[:count]]


def lookahead(context: AcquisitionContext, count: int) -> Tensor:
    """The batch that leaves the least uncertainty over the grid, with a few points that explore."""
    surrogate, done = context.surrogate, len(context.surrogate.samples)
    if not (surrogate.passes and surrogate.failures):
        # A GP that has seen one verdict only is guessing, so it gets every other simulation.
        count = (count + context.round % 2) // 2
        if not count:
            return context.sample.cells[:0]
    # Under normal weights the probes are all that the map's tails get.
    probing = _WEIGHTED_PROBE_EVERY if surrogate.grid.weighted else _EXPLORE_EVERY
    gaps = _turns(done, count, _EXPLORE_EVERY)
    probed = min(count - gaps, _turns(done + probing // 2, count, probing))
    size = max(_REFERENCE_POINTS, 2 * count)
    rows, factors = priority_sample(context.entropy_mass(), size, context.generator)
    free = context.free(rows)
    rows, weights = rows[free], (context.sample.weights[rows] * factors)[free]
    cells = context.sample.cells[:0]
    if wanted := min(count - gaps - probed, len(rows)):
        cells, z = context.sample.cells[rows], (context.sample.mean / context.sample.sd)[rows]
        cells = cells[greedy_batch(surrogate.gps, context.unit(cells), z, weights, wanted)]
    for explore, share in ((safe_gaps, gaps), (probes, probed)):
        if share:
            more = explore(surrogate, cells, context.taken, share, context.generator)
            cells = torch.cat([cells, more])
    return cells


def _turns(done: int, count: int, period: int) -> int:
    """How many of the next `count` simulations fall on a multiple of `period`."""
    return (done + count) // period - done // period


class Batch(NamedTuple):
    """Distinct `cells` `(q, d)` to simulate, of which the last few were placed without the GP."""

    cells: Tensor
    n_space_filling: int = 0


def fill_at_random(
    grid: Grid, cells: Tensor, count: int, taken: Tensor, generator: torch.Generator
) -> Batch:
    """A batch of `count`: those of `cells` that are distinct and free, then random ones."""
    cells = cells[distinct(grid, cells, taken)[:count]]
    if len(cells) == count:
        return Batch(cells)
    more = random_cells(grid, count - len(cells), torch.cat([taken, grid.keys(cells)]), generator)
    return Batch(torch.cat([cells, more]), len(more))


@dataclass(frozen=True)
class Strategy:
    """Everything that sets one method apart from the others.

    Attributes:
        rule: Chooses points by the GPs; `None` for a method that does not consult them.
        per_clause: Fit a calibrated GP for each group of clauses, and not the paper's single GP.
        sobol: Fill what the rule leaves of a batch from a Sobol sequence, and not at random.
    """

    rule: Rule | None
    per_clause: bool = False
    sobol: bool = False

    def select(self, context: AcquisitionContext, count: int, seed: int) -> Batch:
        """The next `count` cells; fewer only if the grid is used up. `seed` is the run's."""
        grid, taken = context.surrogate.grid, context.taken
        cells = context.sample.cells[:0]
        # A single GP of the least score has no say on one requirement while another fails.
        if self.per_clause or not context.surrogate.failures:
            draws = stream(seed, "confirmation", context.round, taken.device)
            most = max(1, count // _CONFIRM_EVERY)
            cells = predicted_failures(context.surrogate, context.sample.cells, taken, most, draws)
        if self.rule and len(cells) < count:
            cells = torch.cat([cells, self.rule(context, count - len(cells))])
        cells = cells[distinct(grid, cells, taken)[:count]]
        guided = len(cells)
        if self.sobol and guided < count:
            # With no cell taken, as in a random model, one sequence would repeat its cells.
            sequence = stream(seed, "sobol", 0 if len(taken) else context.round, taken.device)
            others = torch.cat([taken, grid.keys(cells)])
            cells = torch.cat([cells, sobol_cells(grid, count - guided, others, sequence)])
        cells = fill_at_random(grid, cells, count, taken, context.generator).cells
        return Batch(cells, len(cells) - guided)


STRATEGIES = {
    "lookahead": Strategy(lookahead, per_clause=True, sobol=True),
    "paper": Strategy(paper),
    "variance": Strategy(partial(greedy, Variance)),
    "emc": Strategy(partial(spread_out, ExpectedModelChange)),
    "straddle": Strategy(partial(greedy, Straddle)),
    "random": Strategy(None),
    "sobol": Strategy(None, sobol=True),
}
"""One for each name in `constants.METHODS`."""
