"""The methods' rules for choosing a batch from a survey of the grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from gpverify.acquisition.designs import distinct, farthest_first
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
from gpverify.estimation.importance_sample import Survey
from gpverify.numerics import priority_sample
from gpverify.samples import Status
from gpverify.surrogate.model import Surrogate

ENTROPY_DRAWS = 1000  # the paper's M_T
_REFERENCE_POINTS = 300
_SHORTLIST = 10  # candidates for each point of a batch
_EXPLORE_EVERY = 20  # simulations, for each of the two kinds
_WEIGHTED_PROBE_EVERY = 10


@dataclass(frozen=True)
class Choice:
    """What a rule chooses from. `taken` holds the keys of the cells that are already simulated."""

    surrogate: Surrogate
    survey: Survey
    taken: Tensor
    generator: torch.Generator

    def unit(self, cells: Tensor) -> Tensor:
        """Unit coordinates of `cells`."""
        return self.surrogate.grid.unit(self.surrogate.grid.points(cells))

    def free(self, rows: Tensor) -> Tensor:
        """Positions among the survey's `rows` of those that are distinct and not yet simulated."""
        return distinct(self.surrogate.grid, self.survey.cells[rows], self.taken)

    def entropy_mass(self) -> Tensor:
        """`(m,)` proportional to the paper's P_H over the survey's points; uniform if H is 0."""
        entropy = BinaryEntropy.score(self.survey.mean, self.survey.sd).clamp(min=1e-200)
        return entropy * self.survey.weights * ~self.closed + 1e-300

    @cached_property
    def closed(self) -> Tensor:
        """`(m,)` bool: the survey's points that are simulated, or nearest to a simulator error.

        An error teaches the GP nothing, so its doubt alone would draw the search back for ever.
        """
        samples = self.surrogate.samples
        failed = samples.status == Status.ERROR
        if not failed.any():
            return self.survey.simulated
        simulated = self.surrogate.grid.unit(samples.points)
        nearest = torch.cdist(self.unit(self.survey.cells), simulated).argmin(1)
        return self.survey.simulated | failed[nearest]


Rule = Callable[[Choice, int], Tensor]
"""Returns up to the given number of cells `(q, d)`."""


def entropy_draws(choice: Choice, count: int) -> Tensor:
    """`count` draws from P_H, as rows of the survey."""
    return torch.multinomial(choice.entropy_mass(), count, True, generator=choice.generator)


def paper(choice: Choice, count: int) -> Tensor:
    """Algorithm 1's batch: M_T draws from P_H, thinned by a k-DPP on the GP's kernel."""
    rows, repeats = entropy_draws(choice, max(ENTROPY_DRAWS, 2 * count)).unique(return_counts=True)
    points = choice.unit(choice.survey.cells[rows])
    # Repeated draws are one item with a larger quality: the same k-DPP, on a smaller matrix.
    quality = repeats.double().sqrt()
    kernel = choice.surrogate.gps[0].kernel(points, points) * quality.outer(quality)
    batch = rows[sample_k_dpp(kernel, count, choice.generator)]
    # Where the draws hold fewer than a batch of distinct points, the next most uncertain follow.
    rows = torch.cat([batch, choice.entropy_mass().argsort(descending=True, stable=True)])
    return choice.survey.cells[rows[choice.free(rows)[:count]]]


def greedy(acquisition: type[PointScore], choice: Choice, count: int) -> Tensor:
    """The best score each time, with the variance that the batch so far will remove taken out."""
    survey = choice.survey
    rows = _best(acquisition, choice, max(_REFERENCE_POINTS, _SHORTLIST * count))
    points, z = choice.unit(survey.cells[rows]), (survey.mean / survey.sd)[rows]
    outlooks = [
        FantasyPosterior(gp, points, own) for gp, own in zip(choice.surrogate.gps, z.T, strict=True)
    ]
    chosen = rows[:0]
    for _ in range(min(count, len(rows))):
        left = torch.stack([outlook.left for outlook in outlooks], 1).clamp(min=1e-12)
        scores = acquisition.score(survey.mean[rows], survey.sd[rows] * left.sqrt())
        chosen = torch.cat([chosen, scores.index_fill(0, chosen, -torch.inf).argmax()[None]])
        for outlook in outlooks:
            outlook.add((rows == rows[chosen[-1:]]).double())
    return survey.cells[rows[chosen]]


def spread_out(acquisition: type[PointScore], choice: Choice, count: int) -> Tensor:
    """The best point, then those of a shortlist that lie farthest from the batch so far."""
    cells = choice.survey.cells[_best(acquisition, choice, _SHORTLIST * count)]
    points = choice.unit(cells)
    return cells[farthest_first(points, points[:0], count)]


def _best(acquisition: type[PointScore], choice: Choice, count: int) -> Tensor:
    scores = acquisition.score(choice.survey.mean, choice.survey.sd)
    scores = scores.masked_fill(choice.closed, -torch.inf)
    rows = scores.argsort(descending=True, stable=True)
    return rows[choice.free(rows)[:count]]


def lookahead(choice: Choice, count: int) -> Tensor:
    """The batch that leaves the least doubt over the grid, with a few points that explore."""
    surrogate, done = choice.surrogate, len(choice.surrogate.samples)
    # Under normal weights the probes are all that the map's tails get.
    probing = _WEIGHTED_PROBE_EVERY if surrogate.grid.weighted else _EXPLORE_EVERY
    gaps = _turns(done, count, _EXPLORE_EVERY)
    probed = min(count - gaps, _turns(done + probing // 2, count, probing))
    size = max(_REFERENCE_POINTS, 2 * count)
    rows, factors = priority_sample(choice.entropy_mass(), size, choice.generator)
    free = choice.free(rows)
    rows, weights = rows[free], (choice.survey.weights[rows] * factors)[free]
    cells = choice.survey.cells[:0]
    if wanted := min(count - gaps - probed, len(rows)):
        cells, z = choice.survey.cells[rows], (choice.survey.mean / choice.survey.sd)[rows]
        cells = cells[greedy_batch(surrogate.gps, choice.unit(cells), z, weights, wanted)]
    for explore, share in ((safe_gaps, gaps), (probes, probed)):
        if share:
            more = explore(surrogate, cells, choice.taken, share, choice.generator)
            cells = torch.cat([cells, more])
    return cells


def _turns(done: int, count: int, period: int) -> int:
    """How many of the next `count` simulations fall on a multiple of `period`."""
    return (done + count) // period - done // period


RULES: dict[str, Rule] = {
    "lookahead": lookahead,
    "paper": paper,
    "variance": partial(greedy, Variance),
    "emc": partial(spread_out, ExpectedModelChange),
    "straddle": partial(greedy, Straddle),
}
"""The methods that use the GP. `random` and `sobol` are in `designs`."""
