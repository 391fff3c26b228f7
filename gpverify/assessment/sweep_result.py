"""A sweep as a `Result`: every answer is that of the nearest grid point's simulation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from gpverify.errors import InputError
from gpverify.grid import Grid
from gpverify.numerics import plain_torch
from gpverify.points import as_points, check_inside
from gpverify.regions.counterexamples import closest_call, leading, listed
from gpverify.regions.safe_ranges import SafeRanges, safe_ranges
from gpverify.report.wording import chance_interval
from gpverify.result import Prediction, Result
from gpverify.samples import Samples
from gpverify.summary import SWEEP, ClosestCall, Counterexample, RequirementSummary, Summary
from gpverify.surrogate.model import Surrogate

_CPU = torch.device("cpu")
_SCATTERED = 1024  # failures from all over the grid, to choose varied ones from
_MATTERS = 0.05  # of the failure probability, as for a run
_UNTALLIED = 2**16  # rows: small pieces wait until they are worth a tensor operation


class _NoSurrogate:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise InputError("a sweep has no Gaussian process: use the result of a run for this")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SweepResult(Result):
    """The result of simulating every grid point. Its figures are of those points, on the CPU.

    Attributes:
        robustness: float64, shaped like the grid, as in robustness.npy.
    """

    robustness: Tensor
    _grid: Grid
    _binding: Tensor  # flat
    _notable: Samples
    _failures: int
    _read: Callable[[], Samples]

    @property
    def grid(self) -> Grid:
        return self._grid

    @property
    def full_grid(self) -> Grid:
        return self._grid

    @property
    def device(self) -> torch.device:
        return _CPU

    @cached_property
    def samples(self) -> Samples:
        """Every simulation, read from the folder when first asked for."""
        return self._read()

    @cached_property
    def leading_counterexamples(self) -> list[Counterexample]:
        return listed(self._grid, self._notable)

    @cached_property
    def counterexample_count(self) -> int:
        return self._failures

    @cached_property
    def closest_call(self) -> ClosestCall | None:
        return closest_call(self._grid, self._notable)

    @cached_property
    def safe_ranges(self) -> SafeRanges:
        nothing = self._notable.points[:0]
        with plain_torch(_CPU):
            return safe_ranges(self, "simulated", None, nothing, nothing)

    def predict(self, points: Any) -> Prediction:
        """The probability is 1 or 0, or 0.5 where the simulator gave no verdict."""
        assert self.map is not None
        probability = self._looked_up(self.map, points, torch.nan).double()
        return Prediction(probability > 0.5, probability)

    def unknown(self, points: Any) -> Tensor:
        return self.predict(points).probability == 0.5

    def binding(self, points: Any) -> Tensor:
        return self._looked_up(self._binding, points, 0).long()

    def predicted_robustness(self, points: Any) -> Tensor:
        return self._looked_up(self.robustness, points, torch.nan)

    def _looked_up(self, values: Tensor, points: Any, left_out: float) -> Tensor:
        table = as_points(self._grid, points, _CPU)
        check_inside(self._grid, table)
        found = values.reshape(-1)[self._grid.keys(self._grid.nearest(table)[0])]
        found = found.masked_fill(~self._grid.feasible(table), left_out)
        return found.to(points.device) if isinstance(points, Tensor) else found


class Tally:
    """Takes each of a sweep's simulations once, and keeps what its result needs."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid.with_axes([replace(axis, continuous=False) for axis in grid.axes])
        self._axes = grid.axes
        self._map = torch.full((grid.size,), torch.nan, dtype=torch.float32, device=_CPU)
        self._binding = torch.zeros(grid.size, dtype=torch.int16, device=_CPU)
        self._notable = self._scattered = Samples.empty(grid.dimension, _CPU)
        self._counts: dict[str, list[int]] = {}  # by requirement: met, broken, and the worst
        self._waiting: list[Samples] = []
        self._rows = self._failures = self._diverged = 0

    def add(self, samples: Samples) -> None:
        """Count `samples`, which lie on the grid."""
        self._waiting.append(samples.to(_CPU))
        self._rows += len(samples)
        if self._rows >= _UNTALLIED:
            self._count()

    def _count(self) -> None:
        samples = Samples.concat([self._notable[:0], *self._waiting])
        self._waiting, self._rows = [], 0
        robustness, scores = samples.robustness, samples.by_requirement()
        places = self._grid.keys(self._grid.nearest(samples.points)[0])
        self._map[places] = (robustness > 0).float().masked_fill(robustness.isnan(), 0.5)
        worst = torch.zeros_like(places)
        if samples.ok.any():
            worst = torch.stack(list(scores.values()), 1).nan_to_num(0).argmin(1)
        self._binding[places] = worst.masked_fill(robustness.isneginf(), -1).short()
        failed = robustness <= 0
        for index, (name, own) in enumerate(scores.items() if samples.ok.any() else ()):
            flags = torch.stack([own > 0, own <= 0, failed & (worst == index)]) & samples.ok
            earlier = places.new_tensor(self._counts.get(name, [0, 0, 0]))
            self._counts[name] = (earlier + flags.sum(1)).tolist()
        self._failures += int(failed.sum())
        self._diverged += int(robustness.isneginf().sum())
        both = Samples.concat([self._notable, samples])
        closest = both.robustness.where(both.robustness > 0, torch.inf).argsort()[:1]
        self._notable = Samples.concat(
            [leading(both[both.robustness <= 0], 0), both[closest[both.robustness[closest] > 0]]]
        )
        # The same scramble of the cells in every block, so that those kept are an even sample.
        pool = Samples.concat([self._scattered, samples[failed]])
        keys = self._grid.keys(self._grid.nearest(pool.points)[0])
        self._scattered = pool[(keys * 0x9E3779B1 % 2**32).argsort()[:_SCATTERED]]

    def result(
        self,
        robustness: Tensor,
        failure_probability: float,
        warnings: Sequence[str],
        read: Callable[[], Samples],
    ) -> SweepResult:
        """The result, once every simulation is in. `read` gives them all again."""
        self._count()
        grid, stored = self._grid, self._map.view(self._grid.shape)
        total, passed, errors = (
            int(own.sum()) for own in (stored >= 0, stored == 1, stored == 0.5)
        )
        unknown = stored == 0.5
        chance = _weighted(grid, unknown) / _weighted(grid, stored >= 0) if errors else 0.0
        share, allowed = passed / total, _weighted(grid, stored >= 0)
        # The true boundary lies somewhere between the points on its two sides.
        inner, outer = _beside_boundary(stored, [axis.continuous for axis in self._axes])
        shares = (share - int(inner.sum()) / total, (passed + errors + int(outer.sum())) / total)
        inner, outer = _beside_boundary(stored, [axis.drawn_anywhere for axis in self._axes])
        less, more = (
            _weighted(grid, own) / allowed if own.any() else 0.0 for own in (outer, inner)
        )
        chances = (
            max(0.0, failure_probability - chance - less),
            min(1.0, failure_probability + more),
        )
        if grid.weighted and more > _MATTERS * failure_probability:
            warnings = [
                *warnings,
                "The grid is too coarse for the failure probability: the values between its points "
                f"could make it {chance_interval(chances)}. Give more, or use run --estimate.",
            ]
        summary = Summary(
            method=SWEEP,
            seed=0,
            simulations=total,
            diverged=self._diverged,
            errors=errors,
            grid_points=total,
            satisfied_fraction=passed / total,
            satisfied_interval=shares,
            expected_error=0.0,
            failure_probability=failure_probability,
            failure_interval=chances,
            weighted_error=0.0,
            sampling_error=0.0,
            requirements={
                name: RequirementSummary(met / total, worst / total, broken + self._diverged)
                for name, (met, broken, worst) in self._counts.items()
            },
            importance=_importance(grid, stored),
            history=(),
            stopped_early=False,
            warnings=tuple(warnings),
            unknown_fraction=errors / total,
            blind_spot=0.0,
        )
        kept = Samples.concat([self._notable, self._scattered])
        first = np.unique(grid.keys(grid.nearest(kept.points)[0]).numpy(), return_index=True)[1]
        return SweepResult(
            cast(Surrogate, _NoSurrogate()),
            summary,
            stored,
            robustness=robustness,
            _grid=grid,
            _binding=self._binding,
            _notable=kept[torch.from_numpy(first)],
            _failures=self._failures,
            _read=read,
        )


def _beside_boundary(stored: Tensor, along: Sequence[bool]) -> tuple[Tensor, Tensor]:
    """The passed and the failed points with a neighbour of the other kind `along` those axes."""
    passes, fails = stored == 1, stored == 0
    inner, outer = torch.zeros_like(passes), torch.zeros_like(passes)
    for axis in (axis for axis, chosen in enumerate(along) if chosen):
        steps = stored.shape[axis] - 1
        for near, far in ((0, 1), (1, 0)):
            crossed = passes.narrow(axis, near, steps) & fails.narrow(axis, far, steps)
            inner.narrow(axis, near, steps).logical_or_(crossed)
            outer.narrow(axis, far, steps).logical_or_(crossed)
    return inner, outer


def _weighted(grid: Grid, flags: Tensor) -> float:
    total = flags.double()
    for axis in reversed(range(grid.dimension)):
        total = total @ grid.weights(axis, _CPU)
    return float(total)


def _importance(grid: Grid, stored: Tensor) -> dict[str, float]:
    """For each parameter, the share of pairs of points along it whose verdicts differ."""
    passes, allowed, chances = (stored == 1).numpy(), (stored >= 0).numpy(), {}
    for axis, name in enumerate(grid.names):
        some, every = passes.sum(axis), allowed.sum(axis)
        chances[name] = float(2 * (some * (every - some)).sum() / (every * every).sum())
    return chances
