"""What the report needs of a result."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from gpverify.analysis.safe_ranges.ranges import SafeRanges
from gpverify.caveat import Caveat
from gpverify.data.counts import Counts
from gpverify.data.figures import (
    SWEEP,
    Audit,
    Certificate,
    ClosestCall,
    Counterexample,
    Estimate,
    Interval,
    Provenance,
    Summary,
    Trace,
)
from gpverify.data.samples import Samples, Status
from gpverify.maps.base import Prediction
from gpverify.numerics import Integers
from gpverify.space.grid import Grid

EXAMPLES = 8
"""Counterexamples that the page lists."""

_TRACED = 5  # of them, since a trace may have millions of samples
OUTCOMES = ("satisfied", "failed", "diverged", "error")


class ResultView(Protocol):
    """The parts of `gpverify.Result` that are reported. They are documented there."""

    @property
    def grid(self) -> Grid: ...
    @property
    def device(self) -> torch.device: ...
    @property
    def summary(self) -> Summary: ...
    @property
    def map(self) -> Tensor | None: ...
    @property
    def by_chance(self) -> bool: ...
    @property
    def failure_probability(self) -> float: ...
    @property
    def failure_interval(self) -> Interval: ...
    @property
    def caveats(self) -> Sequence[Caveat]: ...
    @property
    def counts(self) -> Counts: ...
    @property
    def error_counts(self) -> Counter[str]: ...
    @property
    def samples(self) -> Samples: ...
    @property
    def provenance(self) -> Provenance: ...
    @property
    def audit(self) -> Audit | None: ...
    @property
    def certificate(self) -> Certificate | None: ...
    @property
    def estimate(self) -> Estimate | None: ...
    @property
    def blind_spot(self) -> float: ...
    @property
    def traces(self) -> Sequence[Trace]: ...
    @property
    def leading_counterexamples(self) -> Sequence[Counterexample]: ...
    @property
    def counterexample_count(self) -> int: ...
    @property
    def closest_call(self) -> ClosestCall | None: ...
    @property
    def safe_ranges(self) -> SafeRanges: ...
    def predict(self, points: Tensor, /) -> Prediction: ...
    def unknown(self, points: Tensor, /) -> Tensor: ...
    def binding(self, points: Tensor, /) -> Tensor: ...
    def predicted_robustness(self, points: Tensor, /) -> Tensor: ...


def swept(result: ResultView) -> bool:
    """Whether it is a sweep's, whose simulations are too many to read or to draw."""
    return result.summary.method == SWEEP


def drawn_samples(result: ResultView) -> Samples:
    """The simulations that are marked on a map: those of the search."""
    return Samples.empty(result.grid.dimension, result.device) if swept(result) else result.samples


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

    The very worst are often neighbours that all fail in the same way. So the worst of each broken
    requirement and one divergence come first, and each further one lies far from those so far.
    """
    ranked = list(enumerate(result.leading_counterexamples, 1))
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
    chosen = [*sorted(leading), *sorted(unmasking - leading)][:count]
    if len(chosen) < min(count, len(ranked)):
        rows = [coordinates_of(result.grid, example.point) for _, example in ranked]
        units = result.grid.unit(torch.tensor(rows, dtype=torch.float64, device="cpu"))
        distances = torch.cdist(units, units[[rank - 1 for rank in chosen]]).amin(1)
        while len(chosen) < min(count, len(ranked)):
            distances[[rank - 1 for rank in chosen]] = -1
            chosen.append(int(distances.argmax()) + 1)
            distances = distances.minimum((units - units[chosen[-1] - 1]).norm(dim=1))
    return [ranked[rank - 1] for rank in sorted(chosen)]


def coordinates_of(grid: Grid, point: Mapping[str, Any]) -> list[float]:
    """The inverse of `Grid.values`."""
    return [a.coordinate(point[a.name]) if not a.ordered else point[a.name] for a in grid.axes]


def traced_points(result: ResultView, grid: Grid) -> Tensor:
    """`(n, d)` on the simulator's `grid`: the points whose traces the page draws."""
    shown = [example.point for _, example in worst(result, _TRACED)]
    shown += [call.point] if (call := result.closest_call) else []
    rows = [coordinates_of(grid, point) for point in shown]
    return torch.tensor(rows, dtype=torch.float64, device=result.device).view(-1, grid.dimension)
