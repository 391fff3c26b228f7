"""How often a certificate is false, where a region just larger than its target is hidden.

Each search sees a smooth disc. A trial then cuts an island or a slit out of the disc, where none
of that search's simulations lies, and the robustness round it gives no hint. The certificate is
false if the final map's true error is above the bound that it states.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.certificates.direct import Model, certify, search, wrong
from gpverify import Problem, Result
from gpverify.data.dataset import CPU
from gpverify.guarantees.state import GuaranteeState
from gpverify.numerics import sobol, stream, uniform

SPACES = {"grid": ((-1, 1, 151), 2e-3), "continuous": ((-1, 1), 1e-2)}
"""Each parameter's range, and the target."""

_SEARCHES = 2
_SIZES = (1.01, 1.2)  # of the hidden region, in targets
_TRUTH_POINTS = 2**15  # quasi-random, for continuous parameters


class Outcome(NamedTuple):
    """One trial. `hidden` and `error` are true shares: of the region, and of wrong labels."""

    space: str
    shape: str
    target: float
    hidden: float
    bound: float
    error: float
    simulations: int

    @property
    def false(self) -> bool:
        """Whether the certificate claims too much."""
        return self.error > self.bound


def trials(space: str, count: int, searches: int = _SEARCHES) -> Iterator[Outcome]:
    """`count` seeded trials, with islands and slits in turn."""
    limits, target = SPACES[space]
    problem = Problem(None, {"x": limits, "y": limits}, budget=30, initial=20, batch=10)
    grid = problem.grid
    results = [search(problem, _disc, s, full_map=not grid.continuous) for s in range(searches)]
    if grid.continuous:
        everywhere = grid.draw(sobol(_TRUTH_POINTS, 2, stream(0, "truth", 0, CPU)))
    else:
        everywhere = grid.points(grid.unravel(torch.arange(grid.size)))
    for seed in range(count):
        shape, result = ("island", "slit")[seed % 2], results[seed // 2 % searches]
        model = _with_hidden_region(result, shape, target, everywhere, seed)
        record = GuaranteeState(target)
        correction = certify(result, model, record, seed)
        hidden = (model(everywhere) != _disc(everywhere)).double().mean()
        error = wrong(correction, model, everywhere).double().mean()
        bound, spent = record.best.bound, correction.data.bulk
        yield Outcome(space, shape, target, float(hidden), bound, float(error), spent)


def _disc(points: Tensor) -> Tensor:
    return 0.9 - points.norm(dim=1)


def _with_hidden_region(
    result: Result, shape: str, target: float, everywhere: Tensor, seed: int
) -> Model:
    generator = stream(seed, "region", 0, CPU)
    while True:
        x, y, turn, size = uniform((4,), generator).tolist()
        centre = everywhere.new_tensor([x - 0.5, y - 0.5])
        normal = everywhere.new_tensor([math.cos(math.pi * turn), math.sin(math.pi * turn)])

        def distance(points: Tensor, centre: Tensor = centre, normal: Tensor = normal) -> Tensor:
            offsets = points - centre
            own = offsets.norm(dim=1) if shape == "island" else (offsets @ normal).abs()
            return own.masked_fill(_disc(points) <= 0, torch.inf)

        share = target * (_SIZES[0] + size * (_SIZES[1] - _SIZES[0]))
        reach = distance(everywhere).kthvalue(math.ceil(share * len(everywhere))).values
        if (distance(result.samples.points) > reach).all():
            return lambda points: _disc(points).masked_fill(distance(points) <= reach, -1.0)
