"""Simulating every grid point: ground truth for cheap models."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from gpverify.assess import assess_sweep, with_caveats
from gpverify.data.dataset import Purpose
from gpverify.data.samples import Samples, Status
from gpverify.data.tally import Tally
from gpverify.errors import DamagedFileError, InputError
from gpverify.execution import Execution
from gpverify.maps.map_file import open_map, writing_map
from gpverify.maps.swept import SweptMap
from gpverify.numerics import stream
from gpverify.problem import Problem
from gpverify.report.protocol import traced_points
from gpverify.result import Result
from gpverify.simulation.base import Simulator
from gpverify.simulation.factory import open_simulator
from gpverify.space.grid import Grid
from gpverify.stl.agreement import Agreement
from gpverify.store.options import execution_for, scoring_options
from gpverify.store.result_files import are_whole, provenance_of
from gpverify.store.writer import Store, open_store
from gpverify.workflows.common import as_problem, device_for, reuse_notice
from gpverify.workflows.observer import Observer
from gpverify.workflows.outage import SEVERAL
from gpverify.workflows.progress import Display
from gpverify.workflows.recheck import confirm_model

SWEEP_POINTS = 100_000_000  # several GB of files
BLOCK = 2**16  # points in memory at a time
_MOST_PROBES = 1024  # finds a model that works in as little as 0.3 % of its box
_STAGE = "Simulating"
_CHECKED = 16  # of each block, the worst and the closest calls are offered to the check


def sweep(
    problem: Problem | Path | str,
    out: Path | str,
    *,
    device: str | torch.device = "auto",
    execution: Execution | None = None,
    retry_errors: bool = False,
    progress: bool | Display = False,
) -> Result:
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
        confirm_model(store, problem, execution, device, display)
        stored = _stored_result(store, grid, display)
        if stored is not None and not (retry_errors and stored.summary.errors):
            store.begin(options)
            display.note(reuse_notice(out))
            result = with_caveats(stored, [*store.caveats, *display.caveats])
            current = result.summary == stored.summary and are_whole(store.folder)
            return result if current else store.save(result)
        display.progress("Checking the model")
        logged = store.log.counts.logged if store.earlier else 0
        sweeper = _Sweeper(grid, store, home, display)
        with open_simulator(problem, execution, device, store.note, watch_files=True) as simulator:
            simulator.expect(grid.feasible_size, -(-grid.size // options["block"]))
            store.begin(options)
            with store.watching(problem, simulator.files):
                swept, agreement = sweeper.run(simulator, options["block"], retry_errors)
            result = assess_sweep(swept, [*store.caveats, *display.caveats])
            shown = traced_points(result, grid).to(home)
            traces = tuple(simulator.kept_traces(shown)) if len(shown) else ()
            settings = scoring_options(execution) | simulator.settings()
        provenance = provenance_of(problem, store.description["argument"], settings, home)
        provenance = replace(provenance, agreement=agreement)
        if reused := store.log.counts.logged == logged:
            display.note(reuse_notice(out))
        display.progress("Writing the report")
        return store.save(replace(result, provenance=provenance, traces=traces, reused=reused))


def _stored_result(store: Store, grid: Grid, display: Display) -> Result | None:
    try:
        return store.load(grid)
    except DamagedFileError as error:
        display.note(f"{error.path} is damaged, so it is rebuilt from the log.")
        return None


class _Sweeper:
    """Goes through the grid in blocks, taking each from the log as far as it is there."""

    def __init__(self, grid: Grid, store: Store, device: torch.device, display: Display) -> None:
        self._grid, self._store, self._device, self._display = grid, store, device, display
        self._stored: Iterator[Samples] = iter(())

    def run(
        self, simulator: Simulator, block: int, retry_errors: bool
    ) -> tuple[SweptMap, Agreement | None]:
        """The map, and how well rtamt agrees with the scores."""
        grid, store, device = self._grid, self._store, self._device
        observer = Observer(simulator, Purpose.SWEEP, self._display, device, store.log)
        observer.works = partial(self._works, observer)
        self._resume(observer, retry_errors)
        tally, to_check = Tally(grid, store.log.read), Samples.empty(grid.dimension, device)
        checked, logged = False, store.log.counts.logged
        with writing_map(store.folder.truth, grid.shape, "<f8") as append:
            for start in range(0, grid.size, block):
                flat = torch.arange(start, min(start + block, grid.size), device=device)
                samples, robustness = self._block(observer, flat)
                append(robustness)
                tally.add(samples)
                to_check = _worth_checking(Samples.concat([to_check, samples]))
                if store.log.counts.logged > logged and not checked and start + block < grid.size:
                    simulator.check(to_check)  # early, while time can be saved
                    checked = True
            if store.log.counts.logged > logged or not store.folder.result.exists():
                observer.check(last=True)
            self._display.progress("Checking the scores")
            agreement = simulator.check(to_check)
        tally.finish()
        return SweptMap(tally, open_map(store.folder.truth, grid.shape)), agreement

    def _works(self, observer: Observer) -> bool:
        """A sweep starts in a corner, where models often fail, so it also looks across the box."""
        if observer.watch.witness is not None:
            return observer.witness_works()
        count = min(max(SEVERAL, 4 * self._store.failed_before), _MOST_PROBES)
        elsewhere = self._grid.random_points(count, stream(0, "probe", 0, self._device)).split(1)
        working = (point for point in elsewhere if observer.probe(point).judged.all())
        observer.watch.witness = next(working, None)
        return observer.watch.witness is not None

    def _resume(self, observer: Observer, retry_errors: bool) -> None:
        store, log = self._store, self._store.log
        for piece in log.pieces(self._device):
            observer.watch.note(piece)
        if retry_errors:
            store.folder.drop_derived_files()
            store.mark_retry(0)
        if not store.folder.result.exists():
            # Whatever cut the sweep short may have caused its last errors.
            observer.retry(
                log.counts.rows - observer.watch.streak if store.retry_from is None else 0
            )
            store.mark_retry(None)
        self._stored = log.pieces(self._device)

    def _block(self, observer: Observer, flat: Tensor) -> tuple[Samples, Tensor]:
        """The simulations of the consecutive cells `flat`, and the robustness `(n,)` of each cell.

        That is NaN where a constraint is broken.
        """
        grid, pieces = self._grid, [Samples.empty(self._grid.dimension, self._device)]
        points = grid.points(grid.unravel(flat))
        waiting = grid.feasible(points)
        goal = observer.done + int(waiting.sum())
        while observer.done < goal and (piece := next(self._stored, None)) is not None:
            pieces.append(piece)
            observer.done += len(piece)
            observer.show(_STAGE, grid.feasible_size)
        if observer.done < goal:
            self._stored = iter(())
            waiting[self._positions(Samples.concat(pieces), flat)] = False
            pieces += observer.observe(points[waiting], _STAGE, grid.feasible_size - goal)
        samples, robustness = Samples.concat(pieces), points.new_full(flat.shape, torch.nan)
        robustness[self._positions(samples, flat)] = samples.robustness
        return samples, robustness

    def _positions(self, samples: Samples, flat: Tensor) -> Tensor:
        positions = self._grid.keys(self._grid.nearest(samples.points)[0]) - flat[0]
        outside = (positions < 0) | (positions >= len(flat))
        if outside.any() or (positions.bincount() > 1).any():
            raise InputError(
                f"{self._store.log.path} has entries missing or repeated: put back a copy, or "
                "start again with another --out"
            )
        return positions


def _worth_checking(samples: Samples) -> Samples:
    """The worst, the closest and the best of the scored rows, and a few that diverged."""
    if not len(samples):
        return samples
    size = samples.robustness.nan_to_num(torch.inf, neginf=torch.inf)
    orders = (size.argsort(), size.abs().argsort(), (samples.status == Status.DIVERGED).nonzero())
    # The step check takes the largest margin as the size of robustness.
    best = samples.robustness.nan_to_num(-torch.inf).argmax()[None]
    return samples[torch.cat([best, *(order.flatten()[:_CHECKED] for order in orders)]).unique()]
