"""What any map can say of a point, however it came by that."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpverify.data.counts import Simulations
from gpverify.numerics import in_blocks
from gpverify.space.grid import Grid

BLOCK = 2**14
"""Points that are predicted at a time."""

SURE = float(np.float32(0.95))
"""The probability from which a verdict is held with confidence, as a stored map rounds it."""


class Prediction(NamedTuple):
    """Per point `(n,)`: the verdict (bool), and the probability of satisfaction (float64)."""

    satisfied: Tensor
    probability: Tensor


class Map(ABC):
    """Answers for points `(n, d)` that lie inside the grid's box. Tensors are on `device`.

    Attributes:
        grid: A random model's seed is no part of it.
        stored: The float32 `probability` at every cell, shaped like the grid, if it was computed.
        data: The simulations that it rests on.
        requirements: Their names, in the order that `binding` counts in.
        level: The share of a random model's runs that must pass for a point to be satisfied.
    """

    grid: Grid
    device: torch.device
    stored: Tensor | None
    data: Simulations
    requirements: tuple[str, ...]
    level: float | None = None

    @abstractmethod
    def probability(self, points: Tensor) -> Tensor:
        """`(n,)` float64 probability of satisfaction; NaN where a constraint is broken."""

    @abstractmethod
    def unknown(self, points: Tensor) -> Tensor:
        """`(n,)` bool: the simulator gave no verdict there, or is predicted to give none."""

    @abstractmethod
    def robustness(self, points: Tensor) -> Tensor:
        """`(n,)`: -inf where the loop diverges, and NaN where `unknown` or against a constraint."""

    @abstractmethod
    def binding(self, points: Tensor) -> Tensor:
        """`(n,)` position of the least robust of `requirements`; -1 where the loop diverges."""

    def predict(self, points: Tensor) -> Prediction:
        """The verdicts with their `probability`."""
        probability = self.probability(points)
        return Prediction(probability > 0.5, probability)

    def probability_in_blocks(self, points: Tensor) -> Tensor:
        """`probability`, for any number of points and on their own device."""
        answers = in_blocks(self.probability, points.to(self.device), BLOCK)
        return answers.to(points.device)

    def binding_names(self, points: Tensor) -> list[str | None]:
        """`binding` as names, with `None` where the loop diverges."""
        names = [*self.requirements, None]
        return [names[index] for index in self.binding(points).tolist()]
