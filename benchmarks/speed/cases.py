"""A robustness that costs nothing to simulate, for the stages that time the GP's side."""

import torch
from torch import Tensor

from benchmarks.speed.timing import Device
from gpverify import Problem, Result, Verifier


def robustness(points: Tensor) -> Tensor:
    """`(n,)` at `points` `(n, d)` in [-1, 1]: the lesser of two wavy margins, so it has a kink."""
    bowl = 0.45 - points.square().mean(1) + 0.15 * (5 * points[:, 0] + 3 * points[:, -1]).sin()
    slope = 0.3 - points.mean(1) + 0.2 * (4 * points[:, 1]).cos()
    return bowl.minimum(slope)


def _model(point: dict[str, float]) -> float:
    return float(robustness(torch.tensor([list(point.values())], dtype=torch.float64)))


def problem(dimension: int, size: float) -> Problem:
    """`robustness` on a grid of about `size` points."""
    side = round(size ** (1 / dimension))
    return Problem(_model, {f"x{axis}": (-1, 1, side) for axis in range(dimension)})


def searched(problem: Problem, method: str, samples: int, device: Device) -> Verifier:
    """A verifier that has drawn a fifth of `samples` at random and chosen the rest in 8 batches."""
    sizes = {"budget": samples, "initial": samples // 5, "batch": samples // 10}
    verifier = Verifier(problem, method=method, device=device, **sizes)
    while not verifier.done:
        points = verifier.ask()
        verifier.tell(points, robustness(points))
    return verifier


def paper_result(dimension: int, size: float, samples: int, device: Device) -> Result:
    """The paper's single GP, fitted to the samples that its own rule chose."""
    return searched(problem(dimension, size), "paper", samples, device).result()
