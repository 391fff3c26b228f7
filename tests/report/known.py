"""A result whose map is a formula, so that what is drawn can be checked against it."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import torch

import gpverify
from gpverify import Result
from gpverify.analysis.counterexamples import closest_call
from gpverify.analysis.safe_ranges.ranges import SafeRanges
from gpverify.caveat import Caveat, Code
from gpverify.data.counts import Counts
from gpverify.data.figures import Counterexample, Provenance, RequirementSummary, Summary
from gpverify.data.samples import Samples, Status
from gpverify.space.grid import Grid, Parameter
from gpverify.stl.clauses import Column

CPU = torch.device("cpu")


@dataclass
class Known:
    """Two requirements on unit coordinates u: a slanted plane, and u[0] > 0.1."""

    grid: Grid
    samples: Samples = None
    summary: Summary = None
    provenance: Provenance = field(default_factory=Provenance)
    audit: object = None
    traces: tuple = ()
    map: object = None
    counterexamples: list = field(default_factory=list)
    asked: int = 0
    certificate: object = None
    estimate: object = None
    safe_ranges: SafeRanges = field(
        default_factory=partial(SafeRanges, box=None, share=0, basis="")
    )
    device: torch.device = CPU

    def scores(self, points):
        unit = self.grid.unit(points)
        slopes = 0.6 ** torch.arange(self.grid.dimension, dtype=torch.float64, device=CPU)
        return torch.stack([0.2137 - (unit - 0.5) @ slopes, unit[:, 0] - 0.1013], 1)

    def probability(self, points):
        return torch.special.ndtr(self.scores(points).amin(1) / 0.02)

    def predict(self, points):
        self.asked += len(points)
        return SimpleNamespace(probability=self.probability(points))

    def unknown(self, points):
        return self.grid.unit(points)[:, 0] > 1 - self.summary.unknown_fraction

    def predicted_robustness(self, points):
        return self.scores(points).amin(1)

    @property
    def leading_counterexamples(self):
        return self.counterexamples

    @property
    def counterexample_count(self):
        return len(self.counterexamples)

    @property
    def closest_call(self):
        return closest_call(self.grid, self.samples)

    @property
    def blind_spot(self):
        return self.summary.blind_spot

    @property
    def by_chance(self):
        return Result.by_chance.fget(self)

    @property
    def failure_probability(self):
        return Result.failure_probability.fget(self)

    @property
    def failure_interval(self):
        return Result.failure_interval.fget(self)

    @property
    def caveats(self):
        return Result.caveats.fget(self)

    @property
    def counts(self):
        return Counts.of(self.samples)

    @property
    def error_counts(self):
        return Counter(filter(None, self.samples.messages))

    def binding(self, points):
        self.asked += len(points)
        return self.scores(points).argmin(1)


def known(names, *, points=None, count=60, stored=False, errors=(), requirements=("slant", "edge")):
    """A result on parameters whose ranges all differ: the k-th is from k to 2k + 2."""
    names = [f"p{index}" for index in range(names)] if isinstance(names, int) else names
    result = Known(Grid({name: Parameter(k, 2 * k + 2, points) for k, name in enumerate(names)}))
    grid, generator = result.grid, torch.Generator().manual_seed(0)
    uniforms = torch.rand(count + len(errors), len(names), generator=generator, device=CPU)
    drawn = grid.points(grid.quantiles(uniforms.double()))
    scores = result.scores(drawn[:count])
    parts = [Samples.scored(drawn[:count], scores, [Column(name) for name in requirements])]
    for row, message in enumerate(errors, count):
        parts.append(Samples.unscored(drawn[row : row + 1], Status.ERROR, message))
    result.samples = Samples.concat(parts)
    least, which = scores.min(1)
    result.counterexamples = [
        Counterexample(
            dict(zip(names, drawn[row].tolist(), strict=True)),
            float(least[row]),
            requirements[which[row]],
        )
        for row in least.argsort().tolist()
        if least[row] <= 0
    ]
    share = float((least > 0).double().mean())
    result.summary = Summary(
        method="lookahead",
        seed=7,
        simulations=len(drawn),
        diverged=0,
        errors=len(errors),
        grid_points=grid.size,
        satisfied_fraction=share,
        satisfied_interval=(share - 0.01, share + 0.01),
        expected_error=0.004,
        failure_probability=1 - share,
        failure_interval=(0.99 - share, 1.01 - share),
        weighted_error=0.004,
        sampling_error=0.0,
        requirements={
            name: RequirementSummary(
                float((scores[:, k] > 0).double().mean()),
                float(((least <= 0) & (which == k)).double().mean()),
                int((scores[:, k] <= 0).sum()),
            )
            for k, name in enumerate(requirements)
        },
        importance={name: 0.3 * 0.6**k for k, name in enumerate(names)},
        history=tuple((n, 0.004 * math.pow(count / n, 2)) for n in range(20, count + 1, 5)),
        stopped_early=False,
        caveats=tuple(Caveat(Code.SIMULATOR_ERRORS, "Some gave no verdict.") for _ in errors[:1]),
    )
    if stored:
        everywhere = grid.points(grid.unravel(torch.arange(grid.size, device=CPU)))
        result.map = result.probability(everywhere).float().reshape(grid.shape)
    return result


@cache
def every_kind():
    """A problem with a parameter of every kind, and its result."""
    grip = {"dry": 0.0, "<b>$wet$": 0.4, "it's ice": 1.2}

    def model(p):
        time = np.linspace(0, 2, 21)
        size = 0.3 * np.log10(p["gain"]) + 0.1 * p["order"] + grip[p["road"]] + p["load"] / 120
        return {"time": time, "y": size * np.sin(time) + 0.02 * p["wind"](time)}

    parameters = {
        "g": 9.81,
        "gain": Parameter(1e-2, 1e2, log=True, unit="1/s", nominal=0.1),
        "order": Parameter(1, 5, integer=True, nominal=2),
        "road": Parameter(values=list(grip), nominal="dry"),
        "load": Parameter(distribution="lognormal", mean=120, sd=12, unit="kg"),
        "wind": Parameter(-5, 5, knots=3, unit="m/s"),
    }
    problem = gpverify.Problem(
        model,
        parameters,
        {"calm": "always (y < 1.962)"},
        duration=2,
        constraints={"ordered": "gain * order <= 50"},
    )
    return problem, gpverify.verify(problem, budget=70, initial=50, batch=10)
