"""Simulating every grid point: ground truth for cheap models."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gpverify.atomic import replacing
from gpverify.errors import InputError
from gpverify.execution import Execution
from gpverify.grid import Grid
from gpverify.io.store.folder import JOURNAL, RunFolder, read_json, write_json
from gpverify.io.store.sample_log import no_samples
from gpverify.io.store.writer import Store, execution_for, open_store, scoring_options
from gpverify.numerics import stream, uniform
from gpverify.problem import Problem
from gpverify.samples import Column, Samples, Status
from gpverify.simulation.base import Simulator
from gpverify.simulation.factory import open_simulator
from gpverify.summary import Agreement
from gpverify.workflows.common import (
    SEVERAL,
    ErrorWatch,
    NoVerdictError,
    as_problem,
    device_for,
    simulate_each,
)
from gpverify.workflows.progress import Display

SWEEP_POINTS = 100_000_000  # 7 GB of files with two parameters
BLOCK = 2**16  # points in memory at a time
_CHECKED = 16  # of each block, the worst and the closest calls are offered to the check


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """What a sweep found. A point whose simulation ended in an error counts as not satisfied.

    Attributes:
        failure_probability: Chance of not being satisfied, under the parameters' weights.
    """

    simulations: int
    grid_points: int
    satisfied_fraction: float
    failure_probability: float
    diverged: int
    errors: int
    agreement: Agreement | None
    warnings: tuple[str, ...]


def sweep(
    problem: Problem | Path | str,
    out: Path | str,
    *,
    device: str | torch.device = "auto",
    execution: Execution | None = None,
    progress: bool | Display = False,
) -> Sweep:
    """Simulate the whole grid into the folder `out`, or go on with the sweep that is there.

    `out/robustness.npy` is float64 and shaped like the grid, with -inf where the trajectory
    diverged and NaN after an error. The other arguments are those of `verify`.
    """
    problem = as_problem(problem)
    grid, device = problem.grid, device_for(problem, device)
    if grid.size > SWEEP_POINTS:
        raise InputError(
            f"the grid has {grid.size:,} points, and a sweep takes at most {SWEEP_POINTS:,}: "
            "give the parameters fewer points, or use run"
        )
    execution = execution or execution_for(out)
    display = progress if isinstance(progress, Display) else Display(shown=progress)
    with display, open_store(out, "sweep", problem, display.notify) as store:
        store.require_options(scoring_options(execution))
        options = {"block": BLOCK} | scoring_options(execution) | store.options
        if store.earlier and (found := read_sweep(store.folder)) is not None:
            store.begin(options)
            return found
        display.progress("Checking the model")
        with open_simulator(problem, execution, device, display.notify) as simulator:
            simulator.expect(grid.size, -(-grid.size // options["block"]))
            store.begin(options)
            found = _Sweeper(grid, simulator, store, device, display).run(options["block"])
        write_json(store.folder.result, asdict(found))
        return found


def read_sweep(folder: RunFolder) -> Sweep | None:
    """The findings of the sweep in `folder`, if it is finished."""
    stored = read_json(folder.result)
    if stored is None or not folder.truth.exists():
        return None
    agreement, warnings = stored.pop("agreement"), tuple(stored.pop("warnings"))
    return Sweep(**stored, agreement=agreement and Agreement(**agreement), warnings=warnings)


class _Sweeper:
    """Goes through the grid in blocks, taking each from the log as far as it is there."""

    def __init__(
        self, grid: Grid, simulator: Simulator, store: Store, device: torch.device, display: Display
    ) -> None:
        self._grid, self._simulator, self._store = grid, simulator, store
        self._device, self._display = device, display
        self._stored = store.log.pieces(device)
        self._watch = ErrorWatch()
        self._watch.working = bool(store.earlier)
        self._notable = no_samples(grid.dimension, device)
        self._done = 0

    def run(self, block: int) -> Sweep:
        grid = self._grid
        weights = [grid.weights(axis, self._device) for axis in range(grid.dimension)]
        satisfied = diverged = errors = 0
        failing, checked = 0.0, False
        with replacing(self._store.folder.truth) as temporary, temporary.open("wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": grid.shape}
            np.lib.format.write_array_header_1_0(file, header)
            for start in range(0, grid.size, block):
                flat = torch.arange(start, min(start + block, grid.size), device=self._device)
                cells = grid.unravel(flat)
                robustness, simulated = self._block(start, grid.points(cells))
                file.write(robustness.cpu().numpy().astype("<f8").tobytes())
                weight = torch.stack([w[c] for w, c in zip(weights, cells.T, strict=True)]).prod(0)
                failing += float(weight[~(robustness > 0)].sum())
                satisfied += int((robustness > 0).sum())
                diverged += int(robustness.isneginf().sum())
                errors += int(robustness.isnan().sum())
                if simulated and not checked and self._done < grid.size:
                    self._simulator.check(self._notable)  # early, while time can be saved
                    checked = True
            self._watch.require_verdict()
            self._display.progress("Checking the scores")
            agreement = self._simulator.check(self._notable)
        if errors:
            self._display.notify(
                f"{errors:,} of {grid.size:,} simulations ended in an error and gave no verdict. "
                f"They count as not satisfied, and {JOURNAL} has their messages."
            )
        return Sweep(
            simulations=self._done,
            grid_points=grid.size,
            satisfied_fraction=satisfied / grid.size,
            failure_probability=min(failing, 1.0) if grid.weighted else 1 - satisfied / grid.size,
            diverged=diverged,
            errors=errors,
            agreement=agreement,
            warnings=tuple(self._display.warnings),
        )

    def _block(self, start: int, points: Tensor) -> tuple[Tensor, bool]:
        """The robustness `(n,)` of consecutive grid `points`, and whether any was simulated now."""
        pieces: list[Samples] = []
        end = start + len(points)

        def take(piece: Samples) -> None:
            pieces.append(piece)
            self._done += len(piece)
            self._display.progress("Simulating", self._done, self._grid.size)

        def keep(piece: Samples) -> None:
            piece = _by_requirement(piece)
            self._store.log.append(piece)
            take(piece)
            self._watch.see(piece)

        while self._done < end and (piece := next(self._stored, None)) is not None:
            take(piece)
        simulated = self._done < end
        while self._done < end:
            waiting = torch.ones(len(points), dtype=torch.bool, device=self._device)
            if pieces:
                waiting[self._positions(Samples.concat(pieces), start, end)] = False
            try:
                simulate_each(self._simulator, points[waiting], keep)
            except NoVerdictError:
                if not any((p.status != Status.ERROR).any() for p in self._elsewhere()):
                    raise
                self._watch.working = True
        samples = Samples.concat(pieces)
        self._notable = _notable(Samples.concat([self._notable, samples]))
        robustness = points.new_empty(len(points))
        robustness[self._positions(samples, start, end)] = samples.robustness
        return robustness, simulated

    def _positions(self, samples: Samples, start: int, end: int) -> Tensor:
        flat = self._grid.keys(self._grid.nearest(samples.points)[0])
        if ((flat < start) | (flat >= end)).any() or len(flat.unique()) < len(flat):
            raise InputError(
                f"{self._store.log.journal} has lines missing or repeated: put back a copy, or "
                "start again with another --out"
            )
        return flat - start

    def _elsewhere(self) -> Iterator[Samples]:
        """Simulations across the box. A sweep starts in a corner, where models often fail."""
        uniforms = uniform((SEVERAL, self._grid.dimension), stream(0, "probe", 0, self._device))
        for point in self._grid.points(self._grid.quantiles(uniforms)):
            yield from list(self._simulator.run(point[None]))


def _by_requirement(samples: Samples) -> Samples:
    """`samples` with one score per requirement: nothing is learnt from a sweep's clauses."""
    if len(samples.columns) == len(samples.requirements):
        return samples
    least = samples.by_requirement()
    scores = torch.stack(list(least.values()), 1).masked_fill(~samples.ok[:, None], torch.nan)
    columns = tuple(Column(name) for name in least)
    return Samples(samples.points, scores, samples.status, columns, samples.messages)


def _notable(samples: Samples) -> Samples:
    """The worst, the closest and the best of the scored rows, and a few that diverged."""
    size = samples.robustness.nan_to_num(torch.inf, neginf=torch.inf)
    orders = (size.argsort(), size.abs().argsort(), (samples.status == Status.DIVERGED).nonzero())
    # The step check takes the largest margin as the size of robustness.
    best = samples.robustness.nan_to_num(-torch.inf).argmax()[None]
    return samples[torch.cat([best, *(order.flatten()[:_CHECKED] for order in orders)]).unique()]
