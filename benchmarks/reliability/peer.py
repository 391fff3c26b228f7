"""OpenTURNS's subset simulation, as the peer of `--estimate`."""

import math

import numpy as np
import openturns as ot
import torch

from benchmarks.reliability.problems import Case
from gpverify.space.proposal import points_at

_BLOCK = 100


def subset_simulation(case: Case, simulations: int, seed: int) -> dict[str, object]:
    """Its estimate, its 95 % interval and the simulations that it took.

    Each level takes a tenth of the one before. Their number is read off the reference, which a
    user could not do, so that the levels together take about `simulations`.
    """
    grid, levels = case.problem.grid, math.ceil(-math.log10(case.reference))

    def limit_state(scores: ot.Sample) -> np.ndarray:
        points = points_at(grid, torch.from_numpy(np.array(scores)))
        return case.limit_state(points.numpy())[:, None]

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(grid.dimension, 1, func_sample=limit_state)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(grid.dimension)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0), 2.0, 0.1)
    algorithm.setBlockSize(_BLOCK)
    algorithm.setMaximumOuterSampling(round(simulations / levels / _BLOCK))
    algorithm.run()
    found = algorithm.getResult()
    value, half = found.getProbabilityEstimate(), 1.96 * found.getStandardDeviation()
    calls = function.getEvaluationCallsNumber()
    return {"value": value, "interval": [value - half, value + half], "simulations": calls}
