"""What is needed of a result to measure its region."""

from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify.grid import Grid
from gpverify.numerics import in_blocks
from gpverify.summary import Summary

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

BLOCK = 2**14
"""Points that are predicted at a time."""

SURE = float(np.float32(0.95))
"""The probability from which a verdict is held with confidence, as a stored map rounds it."""


class Predicted(Protocol):
    """The map's answer at some points."""

    @property
    def satisfied(self) -> Tensor:
        """`(n,)` bool."""

    @property
    def probability(self) -> Tensor:
        """`(n,)` probability of satisfaction; NaN where the constraints do not hold."""


class Mapped(Protocol):
    """The parts of `gpverify.Result` that describe its region. They are documented there."""

    @property
    def grid(self) -> Grid: ...
    @property
    def device(self) -> torch.device: ...
    @property
    def summary(self) -> Summary: ...
    @property
    def map(self) -> Tensor | None: ...
    def predict(self, points: Tensor, /) -> Predicted: ...
    def unknown(self, points: Tensor, /) -> Tensor: ...
    def binding(self, points: Tensor, /) -> Tensor: ...


def probability_in_blocks(result: Mapped, points: Tensor) -> Tensor:
    """`(n,)` probability of satisfaction at `points` `(n, d)`, however many they are."""
    return in_blocks(lambda block: result.predict(block).probability, points, BLOCK)


def requirements_at(result: Mapped, points: Tensor) -> list[str | None]:
    """The least robust requirement at each of `points` `(n, d)`; `None` where the loop diverges."""
    names = [*result.summary.requirements, None]
    return [names[index] for index in result.binding(points).tolist()]
