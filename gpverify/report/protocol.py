"""What the report needs of a result."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify.grid import Grid
from gpverify.samples import Samples, Status
from gpverify.summary import Audit, Counterexample, Provenance, Summary, Trace

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

OUTCOMES = ("satisfied", "failed", "diverged", "error")


class Predicted(Protocol):
    """The map's answer at some points."""

    @property
    def probability(self) -> Tensor:
        """`(n,)` probability of satisfaction."""


class ResultView(Protocol):
    """The parts of `gpverify.Result` that are reported. They are documented there."""

    @property
    def grid(self) -> Grid: ...
    @property
    def device(self) -> torch.device: ...
    @property
    def samples(self) -> Samples: ...
    @property
    def summary(self) -> Summary: ...
    @property
    def provenance(self) -> Provenance: ...
    @property
    def audit(self) -> Audit | None: ...
    @property
    def traces(self) -> Sequence[Trace]: ...
    @property
    def map(self) -> Tensor | None: ...
    @property
    def counterexamples(self) -> Sequence[Counterexample]: ...
    def predict(self, points: Tensor, /) -> Predicted: ...
    def predicted_robustness(self, points: Tensor, /) -> Tensor: ...
    def unknown(self, points: Tensor, /) -> Tensor: ...
    def binding(self, points: Tensor, /) -> Tensor: ...


def outcomes(samples: Samples) -> Integers:
    """`(n,)`: each simulation's position in `OUTCOMES`."""
    codes = (~(samples.robustness > 0)).long()
    codes[samples.status == Status.DIVERGED] = OUTCOMES.index("diverged")
    codes[samples.status == Status.ERROR] = OUTCOMES.index("error")
    return codes.cpu().numpy()


def by_importance(result: ResultView) -> list[int]:
    """The parameters' positions, the most important first."""
    importance = [result.summary.importance.get(name, 0.0) for name in result.grid.names]
    return sorted(range(len(importance)), key=lambda index: -importance[index])


def trace_at(result: ResultView, point: Mapping[str, Any]) -> Trace | None:
    """The trace of the simulation at `point`, if it was kept."""
    axes = result.grid.parameters
    # A trace may name a listed text by its place in the list.
    coordinates = {n: axes[n].coordinate(v) if n in axes else v for n, v in point.items()}
    return next((trace for trace in result.traces if trace.point in (point, coordinates)), None)


def worst(result: ResultView, count: int) -> list[tuple[int, Counterexample]]:
    """Up to `count` counterexamples with their ranks from 1, worst first.

    The worst of each broken requirement and one divergence are kept ahead of repeats, since
    the very worst are often neighbours that all fail in the same way.
    """
    ranked = list(enumerate(result.counterexamples, 1))
    first = {example.requirement: rank for rank, example in reversed(ranked)}
    # A requirement with small margins may be broken often and yet never be the least robust.
    masked = sorted(
        (robustness, rank, name)
        for rank, example in ranked
        for name, robustness in example.also_broken.items()
        if name not in first
    )
    leading = set(first.values())
    unmasking = set({name: rank for _, rank, name in reversed(masked)}.values())
    ranked.sort(key=lambda item: 0 if item[0] in leading else 1 if item[0] in unmasking else 2)
    return sorted(ranked[:count], key=lambda item: item[0])
