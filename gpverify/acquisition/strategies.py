"""The methods' rules for choosing a batch from a sample of the grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify.acquisition.candidates import Candidates, greedy_batch
from gpverify.acquisition.confirmation import predicted_failures
from gpverify.acquisition.designs import distinct, farthest_first, random_cells, sobol_cells
from gpverify.acquisition.entropy_dpp import ranked
from gpverify.acquisition.exploration import probes
from gpverify.acquisition.scores import (
    BinaryEntropy,
    ExpectedModelChange,
    PointScore,
    Straddle,
    Variance,
)
from gpverify.acquisition.sur import UncertaintyReduction
from gpverify.data.samples import Status
from gpverify.maps.weighted_points import ImportanceSample
from gpverify.numerics import priority_sample, stream
from gpverify.space.grid import Grid
from gpverify.surrogate.distances import positions
from gpverify.surrogate.error_region import nearest_is_error
from gpverify.surrogate.model import Surrogate
from gpverify.surrogate.settings import SETTINGS, Settings

_Z_CUTOFF = 4.0  # standard deviations past which a point has no doubt worth reducing
_GREEDY_POINTS = 300  # each chosen point costs their square
_SHORTLIST = 10  # candidates for each point of a batch
_CONFIRM_EVERY = 2  # so that wrong predictions of failure leave the rule half of each batch


@dataclass(frozen=True)
class AcquisitionContext:
    """What a rule chooses from.

    Attributes:
        sample: Weighted points that represent the whole grid, with the GPs' moments at them.
        taken: The keys of the cells that are already simulated.
        round: How many batches came before this one.
    """

    surrogate: Surrogate
    sample: ImportanceSample
    taken: Tensor
    generator: torch.Generator
    round: int = 0
    settings: Settings = SETTINGS

    def free(self, rows: Tensor) -> Tensor:
        """Positions among the sample's `rows` of those that are distinct and not yet simulated."""
        return distinct(self.surrogate.grid, self.sample.cells[rows], self.taken)

    def candidates(
        self, rows: Tensor | slice = slice(None), cutoff: float = torch.inf
    ) -> Candidates:
        """The BoTorch model of the sample's `rows`."""
        moments = self.sample.mean[rows], self.sample.sd[rows]
        return Candidates(self.surrogate.gps, self.sample.units[rows], *moments, cutoff)

    def scores(self, acquisition: type[PointScore]) -> Tensor:
        """The score `(m,)` that `acquisition` gives each of the sample's points."""
        model = self.candidates()
        scores: Tensor = acquisition(model)(model.inputs)
        return scores

    def entropy_mass(self) -> Tensor:
        """`(m,)` proportional to the paper's P_H over the sample's points; uniform if H is 0."""
        entropy = self.scores(BinaryEntropy).clamp(min=1e-200)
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


def paper(context: AcquisitionContext, count: int) -> Tensor:
    """Algorithm 1's batch, with the k-DPP on the GP's own kernel."""

    def similarity(rows: Tensor) -> Tensor:
        points = context.sample.units[rows]
        return context.surrogate.gps[0].kernel(points, points)

    rows = ranked(context.entropy_mass(), similarity, count, context.generator)
    return context.sample.cells[rows[context.free(rows)[:count]]]


def greedy(acquisition: type[PointScore], context: AcquisitionContext, count: int) -> Tensor:
    """The best score each time, with the variance that the batch so far will remove taken out."""
    rows = _best(acquisition, context, max(_GREEDY_POINTS, _SHORTLIST * count))
    return context.sample.cells[rows[greedy_batch(acquisition(context.candidates(rows)), count)]]


def spread_out(acquisition: type[PointScore], context: AcquisitionContext, count: int) -> Tensor:
    """The best point, then those of a shortlist that lie farthest from the batch so far."""
    cells = context.sample.cells[_best(acquisition, context, _SHORTLIST * count)]
    points = positions(context.surrogate.grid, context.surrogate.grid.points(cells))
    return cells[farthest_first(points, points[:0], count)]


def _best(acquisition: type[PointScore], context: AcquisitionContext, count: int) -> Tensor:
    scores = context.scores(acquisition).masked_fill(context.closed, -torch.inf)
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
    settings = context.settings
    probed = (done + count) // settings.explore_every - done // settings.explore_every
    size = max(settings.reference_points, 2 * count)
    rows, factors = priority_sample(context.entropy_mass(), size, context.generator)
    free = context.free(rows)
    rows, weights = rows[free], (context.sample.weights[rows] * factors)[free]
    cells = context.sample.cells[:0]
    if wanted := min(count - probed, len(rows)):
        gain = UncertaintyReduction(context.candidates(rows, _Z_CUTOFF), weights)
        cells = context.sample.cells[rows[greedy_batch(gain, wanted)]]
    if not probed:
        return cells
    taken = torch.cat([context.taken, surrogate.grid.keys(cells)])
    return torch.cat([cells, probes(surrogate, taken, probed, context.generator, settings)])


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
    # The baselines take their best points from the sample itself, and the paper its 1,000 draws.
    settings: Settings = replace(SETTINGS, sample_points=1536)  # noqa: RUF009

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
    "lookahead": Strategy(lookahead, per_clause=True, sobol=True, settings=SETTINGS),
    "paper": Strategy(paper),
    "variance": Strategy(partial(greedy, Variance)),
    "emc": Strategy(partial(spread_out, ExpectedModelChange)),
    "straddle": Strategy(partial(greedy, Straddle)),
    "random": Strategy(None),
    "sobol": Strategy(None, sobol=True),
}
"""One for each name in `constants.METHODS`."""
