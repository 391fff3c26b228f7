"""Ground truth: a cached sweep of an ODE, or the formula itself."""

import hashlib
import inspect
import math
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.accuracy.case import Case
from benchmarks.accuracy.problems import case as case_named
from gpverify import Execution, constants
from gpverify.data.samples import OVERALL, Samples
from gpverify.numerics import priority_sample, sobol, stream
from gpverify.simulation.base import Simulator
from gpverify.simulation.factory import open_simulator
from gpverify.stl.clauses import Column
from gpverify.workflows.sweep import sweep

_CHUNK = 2**14
_TEST_POINTS = 2**16
_SHARE_POINTS = 2**22
_SCRAMBLES = 12  # one scramble leaves the true share less sure than the intervals that it judges


class Truth:
    """Answers simulations, and holds the test points: the whole grid, or a sample of a huge one.

    Attributes:
        tests: For the plain weighting and then the parameters' own, test points (`None` for the
            whole grid), their weights and their true verdicts.
        shares: The true satisfied share under each.
    """

    def __init__(self, name: str, case: Case, cache: Path, device: torch.device) -> None:
        self.grid, self.formula = case.problem.grid, case.formula
        self._problem, self._device = case.problem, device
        if case.formula is None:
            source = case.verdicts_of or name
            sweep(case_named(source).problem, cache / source, device=device)
            swept = torch.from_numpy(np.load(cache / source / "robustness.npy")).flatten()
            self.robustness = (2 * (swept > 0).double() - 1 if case.verdicts_of else swept).to(
                device
            )
        self.tests: list[tuple[Tensor | None, Tensor, Tensor]] = []
        self.shares: list[float] = []
        if case.formula is None:
            self._measure()
            return
        statement = inspect.getsource(case.formula) + repr(case.problem.parameters)
        path = cache / f"{name}-{hashlib.sha256(statement.encode()).hexdigest()[:12]}.pt"
        if not path.exists():
            self._measure()
            cache.mkdir(parents=True, exist_ok=True)
            torch.save((self.tests, self.shares), path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
        self.tests, self.shares = torch.load(path, map_location=device)

    def _measure(self) -> None:
        grid, device = self.grid, self._device
        for widen in (math.inf, 1.0) if grid.weighted else (math.inf,):
            if grid.size <= constants.MAX_MAP_POINTS:
                weights = torch.ones((), dtype=torch.float64, device=device)
                for axis in range(grid.dimension):
                    weights = weights[..., None] * grid.weights(axis, device, widen=widen)
                verdicts = self._scores(grid.unravel(torch.arange(grid.size, device=device))) > 0
                self.tests.append((None, weights.flatten(), verdicts))
                self.shares.append(float(weights.flatten() @ verdicts.double()))
            else:
                share = 0.0
                for scramble in reversed(range(_SCRAMBLES)):
                    generator = stream(scramble, "truth", 0, device)
                    uniforms = sobol(_SHARE_POINTS, grid.dimension, generator)
                    cells = (grid.quantiles(u, widen=widen) for u in uniforms.split(_CHUNK))
                    scores = torch.cat([self._scores(chunk) for chunk in cells])
                    share += float((scores > 0).double().mean()) / _SCRAMBLES
                # Errors are too rare for plain sampling: favour the boundary, and weigh that out.
                ranks = scores.abs().argsort().argsort().double()
                rows, factors = priority_sample(1 / (ranks + 1), _TEST_POINTS, generator)
                points = grid.points(grid.quantiles(uniforms[rows], widen=widen))
                self.tests.append((points, factors / factors.sum(), scores[rows] > 0))
                self.shares.append(share)
        if grid.weighted or grid.continuous:
            self.shares[-1] = self._continuous_share()

    def _continuous_share(self) -> float:
        """The chance of satisfaction under the distributions or ranges, between the cells too."""
        passed = 0
        for scramble in range(_SCRAMBLES):
            generator = stream(scramble, "truth", 0, self._device)
            for uniforms in sobol(_SHARE_POINTS, self.grid.dimension, generator).split(_CHUNK):
                passed += int((self.simulate(self.grid.draw(uniforms)).robustness > 0).sum())
        return passed / (_SCRAMBLES * _SHARE_POINTS)

    def _scores(self, cells: Tensor) -> Tensor:
        return self.simulate(self.grid.points(cells)).robustness

    def simulate(self, points: Tensor, *, clauses: bool = False) -> Samples:
        """The samples at grid `points` `(n, d)`. A sweep keeps no `clauses`, so those are run."""
        if self.formula is not None:
            scores = self.formula(points)
        elif clauses and self._problem.model is not None:
            return Samples.concat(list(self._simulator.run(points)))
        else:
            scores = self.robustness[self.grid.keys(self.grid.nearest(points)[0])]
        return Samples.scored(points, scores[:, None], [Column(OVERALL)])

    @cached_property
    def _simulator(self) -> Simulator:
        return open_simulator(self._problem, Execution(fused=True), self._device, print)
