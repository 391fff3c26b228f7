"""Simulating every grid point: ground truth for cheap models."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from gpverify.assessment.sweep_result import SweepResult, Tally
from gpverify.certification.evidence import by_requirement
from gpverify.errors import DamagedFileError, InputError
from gpverify.estimation.map_file import writing_map
from gpverify.execution import Execution
from gpverify.grid import Grid
from gpverify.io.store.folder import write_json
from gpverify.io.store.result_files import provenance_of, write_pictures
from gpverify.io.store.sample_log import SampleLog
from gpverify.io.store.sweep_files import Sweep, read_sweep, sweep_result, write_sweep
from gpverify.io.store.writer import Store, execution_for, open_store, scoring_options
from gpverify.numerics import stream
from gpverify.problem import Problem
from gpverify.report.protocol import traced_points
from gpverify.samples import Samples, Status
from gpverify.simulation.base import Simulator
from gpverify.simulation.factory import open_simulator
from gpverify.workflows.common import as_problem, device_for, reuse_notice
from gpverify.workflows.error_watch import SEVERAL, ErrorWatch
from gpverify.workflows.progress import Display

SWEEP_POINTS = 100_000_000  # several GB of files
BLOCK = 2**16  # points in memory at a time
_MOST_PROBES = 1024  # finds a model that works in as little as 0.3 % of its box
_CHECKED = 16  # of each block, the worst and the closest calls are offered to the check


def sweep(
    problem: Problem | Path | str,
    out: Path | str,
    *,
    device: str | torch.device = "auto",
    execution: Execution | None = None,
    retry_errors: bool = False,
    progress: bool | Display = False,
) -> Sweep:
    """Simulate the whole grid into the folder `out`, or go on with the sweep that is there.

    `out/robustness.npy` is float64 and shaped like the grid, with -inf where the trajectory
    diverged, and NaN after an error or where the constraints do not hold.
    The other arguments are those of `verify`.
    """
    problem = as_problem(problem)
    grid, home = problem.grid, device_for(problem, device)
    if grid.seed is not None:
        raise InputError(
            f'"{grid.seed}" makes the model random, so one simulation settles no grid point: '
            "use run, or give the seed a fixed value"
        )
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
        found = _stored_sweep(store, grid, display)
        if found is not None and not (retry_errors and found.errors):
            store.begin(options)
            display.note(reuse_notice(out))
            return _reported(store, replace(found, reused=True), display)
        display.progress("Checking the model")
        sweeper = _Sweeper(grid, store, home, display)
        logged = store.log.counts.logged if store.earlier else 0
        with open_simulator(problem, execution, device, sweeper.warn) as simulator:
            simulator.expect(grid.feasible_size, -(-grid.size // options["block"]))
            store.begin(options)
            with store.watching(problem, simulator.files):
                found = sweeper.run(simulator, options["block"], retry_errors)
            settings = scoring_options(execution) | simulator.settings()
            provenance = provenance_of(problem, store.description["argument"], settings, home)
            found = replace(found, provenance=provenance)
            result = sweep_result(store.folder, store.folder.read_manifest(), found, sweeper.tally)
            shown = traced_points(result, grid).to(home)
            traces = tuple(simulator.kept_traces(shown)) if len(shown) else ()
        write_json(store.folder.traces, {"traces": [vars(trace) for trace in traces]}, indent=None)
        write_sweep(store.folder, found, store.log.counts.logged)
        if reused := store.log.counts.logged == logged:
            display.note(reuse_notice(out))
        result = replace(result, traces=traces, reused=reused)
        return _reported(store, replace(found, reused=reused), display, result)


def _reported(
    store: Store, found: Sweep, display: Display, result: SweepResult | None = None
) -> Sweep:
    """`found` with its result, and with the report written unless that is there already."""
    folder = store.folder
    if result is not None or not (folder.picture.exists() and folder.report.exists()):
        display.progress("Writing the report")
        result = result or sweep_result(folder, folder.read_manifest(), found)
        write_pictures(folder, result)
    return replace(found, result=result)


def _stored_sweep(store: Store, grid: Grid, display: Display) -> Sweep | None:
    try:
        return read_sweep(store.folder, grid) if store.earlier else None
    except DamagedFileError as error:
        display.note(f"{error.path} is damaged, so it is rebuilt from the log.")
        return None


class _SweepWatch(ErrorWatch):
    """A sweep starts in a corner, where models often fail, so this also looks across the box."""

    def __init__(self, simulator: Simulator, grid: Grid, device: torch.device, failed: int) -> None:
        super().__init__(simulator)
        count = min(max(SEVERAL, 4 * failed), _MOST_PROBES)
        self._elsewhere = grid.random_points(count, stream(0, "probe", 0, device))

    def works(self) -> bool:
        if self.witness is not None:
            return super().works()
        found = (point for point in self._elsewhere.split(1) if self.probe(point).judged.all())
        self.witness = next(found, None)
        return self.witness is not None


class _Sweeper:
    """Goes through the grid in blocks, taking each from the log as far as it is there."""

    def __init__(self, grid: Grid, store: Store, device: torch.device, display: Display) -> None:
        self._grid, self._store, self._device, self._display = grid, store, device, display
        self._stored: Iterator[Samples] = iter(())
        self._notable = Samples.empty(grid.dimension, device)
        self._warnings: list[str] = []  # the simulator's
        self._done = 0
        self.tally = Tally(grid)

    def warn(self, warning: str) -> None:
        """Take a warning about the simulations, which is stored with them."""
        self._display.notify(warning)
        self._warnings.append(warning)

    def run(self, simulator: Simulator, block: int, retry_errors: bool) -> Sweep:
        grid, store = self._grid, self._store
        watch = _SweepWatch(simulator, grid, self._device, store.failed_before)
        self._resume(watch, retry_errors)
        weights = [grid.weights(axis, self._device) for axis in range(grid.dimension)]
        satisfied = diverged = errors = 0
        failing, mass, checked, logged = 0.0, 0.0, False, store.log.counts.logged
        with writing_map(store.folder.truth, grid.shape, "<f8") as append:
            for start in range(0, grid.size, block):
                flat = torch.arange(start, min(start + block, grid.size), device=self._device)
                cells = grid.unravel(flat)
                points = grid.points(cells)
                feasible = grid.feasible(points)
                robustness = self._block(watch, start, points, feasible)
                append(robustness)
                cells, robustness = cells[feasible], robustness[feasible]
                weight = torch.stack([w[c] for w, c in zip(weights, cells.T, strict=True)]).prod(0)
                mass += float(weight.sum())
                failing += float(weight[~(robustness > 0)].sum())
                satisfied += int((robustness > 0).sum())
                diverged += int(robustness.isneginf().sum())
                errors += int(robustness.isnan().sum())
                if store.log.counts.logged > logged and not checked and start + block < grid.size:
                    simulator.check(self._notable)  # early, while time can be saved
                    checked = True
            if store.log.counts.logged > logged or not store.folder.result.exists():
                watch.check(last=True)
            self._display.progress("Checking the scores")
            agreement = simulator.check(self._notable)
        store.keep_warnings(self._warnings)
        if errors:
            self._display.notify(
                f"{errors:,} of {self._done:,} simulations ended in an error and gave no verdict. "
                "They count as not satisfied, and --retry-errors simulates them again. The first "
                f"was: {_first_error(store.log)}"
            )
        return Sweep(
            simulations=self._done,
            grid_points=self._done,
            satisfied_fraction=satisfied / self._done,
            failure_probability=min(failing / mass, 1.0)
            if grid.weighted
            else 1 - satisfied / self._done,
            diverged=diverged,
            errors=errors,
            agreement=agreement,
            warnings=tuple(dict.fromkeys([*store.warnings, *self._display.warnings])),
        )

    def _resume(self, watch: ErrorWatch, retry_errors: bool) -> None:
        store, log = self._store, self._store.log
        for piece in log.pieces(self._device):
            watch.note(piece)
        if retry_errors:
            store.folder.drop_derived_files()
            store.mark_retry(0)
        if not store.folder.result.exists():
            # Whatever cut the sweep short may have caused its last errors.
            first = log.counts.rows - watch.streak if store.retry_from is None else 0
            watch.retry(log, first, self._device, by_requirement)
            store.mark_retry(None)
        self._stored = log.pieces(self._device)

    def _block(self, watch: ErrorWatch, start: int, points: Tensor, feasible: Tensor) -> Tensor:
        """The robustness `(n,)` of consecutive grid `points`; NaN where they are not `feasible`."""
        pieces: list[Samples] = []
        end, goal = start + len(points), self._done + int(feasible.sum())
        robustness = points.new_full((len(points),), torch.nan)
        if goal == self._done:
            return robustness

        def take(piece: Samples) -> None:
            pieces.append(piece)
            self._done += len(piece)
            self._display.progress("Simulating", self._done, self._grid.feasible_size)

        def keep(piece: Samples) -> None:
            piece = by_requirement(piece)
            self._store.log.append(piece)
            self._store.keep_warnings(self._warnings)
            take(piece)

        while self._done < goal and (piece := next(self._stored, None)) is not None:
            take(piece)
        if self._done < goal:
            self._stored = iter(())
            waiting = feasible.clone()
            if pieces:
                waiting[self._positions(Samples.concat(pieces), start, end)] = False
            watch.simulate(points[waiting], keep)
        samples = Samples.concat(pieces)
        self.tally.add(samples)
        self._notable = _notable(Samples.concat([self._notable, samples]))
        robustness[self._positions(samples, start, end)] = samples.robustness
        return robustness

    def _positions(self, samples: Samples, start: int, end: int) -> Tensor:
        positions = self._grid.keys(self._grid.nearest(samples.points)[0]) - start
        if ((positions < 0) | (positions >= end - start)).any() or positions.bincount().max() > 1:
            raise InputError(
                f"{self._store.log.path} has entries missing or repeated: put back a copy, or "
                "start again with another --out"
            )
        return positions


def _first_error(log: SampleLog) -> str:
    return next((text for piece in log.pieces() for text in piece.messages if text), "")


def _notable(samples: Samples) -> Samples:
    """The worst, the closest and the best of the scored rows, and a few that diverged."""
    size = samples.robustness.nan_to_num(torch.inf, neginf=torch.inf)
    orders = (size.argsort(), size.abs().argsort(), (samples.status == Status.DIVERGED).nonzero())
    # The step check takes the largest margin as the size of robustness.
    best = samples.robustness.nan_to_num(-torch.inf).argmax()[None]
    return samples[torch.cat([best, *(order.flatten()[:_CHECKED] for order in orders)]).unique()]
