"""Random models on the unit square whose chance of passing is known exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from gpverify import Parameter, Problem, Verifier


class RandomModel(NamedTuple):
    run: Callable  # of x, y and a numpy generator
    chance: Callable  # of x and y


def bowl(x, y):
    return 1 - 4 * (x - 0.45) ** 2 - 3 * (y - 0.55) ** 2


def ridge(x, y):
    return 0.75 + 0.15 * np.sin(5 * x) - y


def scattered(mean, sd, law=stats.norm):
    return RandomModel(
        lambda x, y, rng: mean(x, y) + sd(x, y) * law.ppf(rng.random()),
        lambda x, y: law.sf(-mean(x, y) / sd(x, y)),
    )


def spoilt(model, risk, outcome):
    """`model`, but for a chance `risk` of `outcome`."""
    return RandomModel(
        lambda x, y, rng: outcome if rng.random() < risk(x, y) else model.run(x, y, rng),
        lambda x, y: (1 - risk(x, y)) * model.chance(x, y),
    )


def both(first, second):
    return RandomModel(
        lambda x, y, rng: {"a": first.run(x, y, rng), "b": 40 * second.run(x, y, rng)},
        lambda x, y: first.chance(x, y) * second.chance(x, y),
    )


EVEN = scattered(bowl, lambda x, y: 0.15)
VARYING = scattered(ridge, lambda x, y: 0.03 + 0.2 * x**2)
MODELS = {
    "even": EVEN,
    "varying": VARYING,
    # The least of many noisy samples, as a minimum over time is.
    "skewed": scattered(
        lambda x, y: 1.1 - x * y - 0.6 * y**2, lambda x, y: 0.04 + 0.06 * y, stats.gumbel_l
    ),
    "pass or fail": RandomModel(lambda x, y, rng: float(EVEN.run(x, y, rng) > 0), EVEN.chance),
    "diverging": spoilt(VARYING, lambda x, y: 0.03, -np.inf),
    "catastrophes": spoilt(scattered(ridge, lambda x, y: 0.03), lambda x, y: 0.3 * x**3, -5.0),
    "two requirements": both(EVEN, VARYING),
}


def problem_of(model=None, points=101, **options):
    def function(p):
        return model.run(p["x"], p["y"], np.random.default_rng(p["seed"]))

    parameters = {"x": (0, 1, points), "y": (0, 1, points), "seed": Parameter(random=True)}
    return Problem(function if model else None, parameters, **options)


def simulate(model, points):
    runs = [model.run(x, y, np.random.default_rng(int(seed))) for x, y, seed in points.tolist()]
    return (
        {name: [run[name] for run in runs] for name in runs[0]}
        if isinstance(runs[0], dict)
        else runs
    )


def searched(model, level=None, **options):
    verifier = Verifier(problem_of(level=level), device="cpu", **options)
    while not verifier.done:
        points = verifier.ask()
        verifier.tell(points, simulate(model, points))
    return verifier.result()


def true_chances(model, grid):
    points = grid.points(grid.unravel(torch.arange(grid.size)))
    return points, torch.from_numpy(model.chance(*points.numpy().T))
