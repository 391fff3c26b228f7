"""The methods' rules for choosing a batch from a survey of the grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from gpverify.acquisition.designs import distinct, farthest_first
from gpverify.acquisition.dpp import sample_k_dpp
from gpverify.acquisition.lookahead import Outlook, greedy_batch
from gpverify.acquisition.scores import (
    BinaryEntropy,
    ExpectedModelChange,
    PointScore,
    Straddle,
    Variance,
)
from gpverify.numerics import priority_sample, uniform
from gpverify.samples import Status
from gpverify.surrogate.ensemble import Surrogate
from gpverify.surrogate.survey import WIDENING, Survey

ENTROPY_DRAWS = 1000  # the paper's M_T
_REFERENCE_POINTS = 300
_SHORTLIST = 10  # candidates for each point of a batch
_GAP_CANDIDATES = 192  # for each exploring point
_OVERHANG = 0.15  # of each axis, at either end
_GAP_SCALES = (0.2, 2.0)
_EXPLORE_EVERY = 16  # simulations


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
    outlooks = [Outlook(gp, points, own) for gp, own in zip(choice.surrogate.gps, z.T, strict=True)]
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
    done = len(choice.surrogate.samples)
    exploring = (done + count) // _EXPLORE_EVERY - done // _EXPLORE_EVERY
    size = max(_REFERENCE_POINTS, 2 * count)
    rows, factors = priority_sample(choice.entropy_mass(), size, choice.generator)
    free = choice.free(rows)
    rows, weights = rows[free], (choice.survey.weights[rows] * factors)[free]
    cells = choice.survey.cells[:0]
    if wanted := min(count - exploring, len(rows)):
        cells, z = choice.survey.cells[rows], (choice.survey.mean / choice.survey.sd)[rows]
        cells = cells[greedy_batch(choice.surrogate.gps, choice.unit(cells), z, weights, wanted)]
    return torch.cat([cells, _explore(choice, cells, exploring)]) if exploring else cells


def _explore(choice: Choice, batch: Tensor, count: int) -> Tensor:
    """Points believed safe in wide gaps between samples, where an unseen failure could hide."""
    surrogate, grid = choice.surrogate, choice.surrogate.grid
    uniforms = uniform((_GAP_CANDIDATES * count, grid.dimension), choice.generator)
    if not grid.weighted:  # failure favours the box's faces and corners, which chance seldom hits
        uniforms = (uniforms * (1 + 2 * _OVERHANG) - _OVERHANG).clamp(0, 1)
    cells = grid.quantiles(uniforms, widen=WIDENING)
    cells = cells[distinct(grid, cells, torch.cat([choice.taken, grid.keys(batch)]))]
    mean, sd = surrogate.moments(grid.points(cells))
    z = (mean / sd).amin(1)
    if (z > 0).sum() >= 4 * count:
        cells, z = cells[z > 0], z[z > 0]
    # An axis that no GP finds relevant leaves no gaps.
    scales = torch.stack([gp.lengthscales for gp in surrogate.gps]).amin(0).clamp(*_GAP_SCALES)
    anchors = torch.cat([grid.unit(surrogate.samples.points), choice.unit(batch)]) / scales
    points = choice.unit(cells) / scales
    wide = torch.cdist(points, anchors).amin(1).argsort(descending=True)[: max(count, len(z) // 5)]
    least_sure = wide[z[wide].abs().argsort()[: 3 * count - 2]]
    return cells[least_sure[farthest_first(points[least_sure], anchors, count)]]


RULES: dict[str, Rule] = {
    "lookahead": lookahead,
    "paper": paper,
    "variance": partial(greedy, Variance),
    "emc": partial(spread_out, ExpectedModelChange),
    "straddle": partial(greedy, Straddle),
}
"""The methods that use the GP. `random` and `sobol` are in `designs`."""
