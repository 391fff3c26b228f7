"""A `Verifier` whose every step is stored, where there is a folder to store it in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from gpverify import constants
from gpverify.acquisition.repeats import next_repeat, planned_repeats, repeat_warnings
from gpverify.errors import DamagedFileError
from gpverify.grid import Grid
from gpverify.io.store import result_files
from gpverify.io.store.fingerprint import argument_for
from gpverify.io.store.folder import Json, write_json
from gpverify.io.store.writer import Store, open_store
from gpverify.numerics import plain_torch
from gpverify.points import same_point
from gpverify.problem import Problem
from gpverify.report.protocol import traced_points
from gpverify.result import Result
from gpverify.samples import Samples
from gpverify.simulation.base import Simulator
from gpverify.simulation.ode.system import System
from gpverify.summary import Agreement, Trace
from gpverify.workflows.break_even import blank_map
from gpverify.workflows.bulk import Bulk, Request
from gpverify.workflows.common import device_for
from gpverify.workflows.error_watch import ErrorWatch
from gpverify.workflows.progress import Display
from gpverify.workflows.resume import MAY_CHANGE, read_state, restored, run_options, verifier_for


class Run:
    """One verification, new or resumed.

    Args:
        given: Options of the search and of the scoring by name; `None` where not given.
        simulates: Whether gpverify calls the model itself, rather than being told its results.
        request: What is to follow the search. What it leaves out comes from the folder.

    Attributes:
        changed: Whether any simulation has been added or replaced since the run was opened.
        bulk: The certificate and the estimate.
        pace: Seconds a simulation, if the search has run any in this process.
    """

    def __init__(
        self,
        problem: Problem,
        store: Store | None,
        given: Json,
        device: str | torch.device,
        display: Display,
        previous: Result | None = None,
        *,
        simulates: bool = False,
        request: Request | None = None,
    ) -> None:
        self._problem, self._store, self._display = problem, store, display
        self._device = device_for(problem, device)
        self.bulk = Bulk(problem, store, request or Request(), display, self._change)
        self.pace: float | None = None
        self._options = run_options(problem, store, given, display.notify, self.bulk.certifying())
        self._fresh = partial(verifier_for, problem, self._options, device, previous)
        self._verifier = self._fresh()
        self.search = self._verifier.search
        self.failed_before = store.failed_before if store else 0
        self._simulates = simulates
        self._state: Json | None = None
        self.changed = self._begun = self._state_lost = False
        self._warnings: list[str] = []
        if store is not None and store.earlier:
            self._restore(store)

    def _restore(self, store: Store) -> None:
        self._state = read_state(store.folder)
        self._verifier, self._state_lost = restored(
            self._fresh, store.folder, self._state, self.stored()
        )
        if self._state_lost and store.asked:
            self._verifier.ask()  # points that were handed out become pending again

    @property
    def store(self) -> Store | None:
        """The locked folder, if there is one."""
        return self._store

    @property
    def samples(self) -> Samples:
        """The simulations so far, each point once."""
        return self._verifier.samples

    @property
    def pending(self) -> Tensor:
        """The points `(q, d)` that were asked for and are not told. Draws no new batch."""
        return self._verifier.pending

    @property
    def spent(self) -> int:
        """How much of the budget is used."""
        return self._verifier.spent

    @property
    def repeated(self) -> int:
        """How many simulations were repeats of earlier ones."""
        return self.spent - len(self.samples)

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the target error met, or a sweep has taken over."""
        return self._verifier.done or self._sweeps()

    @property
    def expected_error(self) -> float | None:
        """The estimate when the last batch was chosen."""
        return self._verifier.expected_error

    @property
    def repeats_owed(self) -> int:
        """The simulations still to be spent on checking that a function or an FMU repeats."""
        model, budget = self._problem.model, self.search.budget
        if not self._simulates or isinstance(model, System) or self._verifier.repeat_warnings():
            return 0
        owed = planned_repeats(budget, self._problem.grid) - self.repeated
        return max(0, min(owed, budget - self.spent))

    def next_repeat(self, *, rough: bool) -> Tensor:
        """The point `(1, d)` to simulate a second time."""
        with plain_torch(self._device):
            repeated = self._verifier.repeats.points
            return next_repeat(self._problem.grid, self.samples, repeated, rough=rough)

    def stored(self) -> Samples:
        """The rows of the log, in the order of their arrival."""
        if self._store is None:
            return Samples.empty(self._problem.grid.dimension, self._device)
        return self._store.log.read(self._device)

    def watching(self, simulator: Simulator) -> AbstractContextManager[None]:
        """A block in which the files that the model opens are stored with its simulations."""
        store = self._store
        return nullcontext() if store is None else store.watching(self._problem, simulator.files)

    def begin(self) -> None:
        """Start writing, now that the input has been checked."""
        if self._store is None or self._begun:
            return
        self._store.begin(self._options)
        self._store.keep_warnings(self._warnings)
        self._begun = True
        if self._state_lost and (self.spent or self._store.asked):
            self._rebuilding(self._store.folder.state)
            self._store_state()

    def warn(self, warning: str) -> None:
        """Take a warning about the simulations, which is stored with them."""
        self._display.notify(warning)
        self._warnings.append(warning)
        if self._store is not None and self._begun:
            self._store.keep_warnings([warning])

    def ask(self) -> Tensor:
        """The pending points `(q, d)`, stored before any of them is simulated."""
        self._verifier.reserved = self.repeats_owed
        points = self.pending if self._sweeps() else self._verifier.ask()
        self._store_state()
        return points

    def record(self, samples: Samples) -> None:
        """Store finished simulations, and only then learn from them."""
        self._change()
        if self._store is not None:
            self._store.log.append(samples)
        self._verifier.record(samples, repeats=True)
        for warning in self._verifier.repeat_warnings()[:1] if self.repeated else ():
            self._display.notify(warning, kept=False)

    def tell(self, fresh: Samples, corrections: Samples) -> None:
        """Take results from elsewhere. If any is refused, nothing reaches the disk."""
        assert self._store is not None
        self._verifier.record(Samples.concat([corrections, fresh]), replace=True)
        self.begin()
        if len(fresh) or len(corrections):
            self._change()
        log = self._store.log
        if len(corrections):
            self._store_state()
            rows = same_point(self._problem.grid, corrections.points, log.read().points)
            log.append(corrections, rows.tolist())
            log.complete_table()
        log.append(fresh)

    def mark_retry(self, row: int) -> None:
        """Have the errors from this row of the log on simulated again, now or on resuming."""
        if self._store is not None:
            marked = self._store.retry_from
            self._store.mark_retry(row if marked is None else min(row, marked))

    def retry(self, watch: ErrorWatch) -> bool:
        """Simulate again the errors that are marked for it. Returns whether there were any."""
        store = self._store
        if store is None or store.retry_from is None:
            return False
        found = not self.stored()[store.retry_from :].judged.all()
        if found:
            self._change()
            self._verifier.forget_fit()
            self._store_state()
            self._display.progress("Retrying errors")
            watch.retry(store.log, store.retry_from, self._device)
            self._restore(store)
        store.mark_retry(None)
        return found

    def stored_result(self, full_map: bool | None = None) -> Result | None:
        """The result in the folder, if this very run has been finished before."""
        store = self._store
        if store is None or not store.earlier or store.retry_from is not None:
            return None
        folder, logged = store.folder, store.log.counts.logged
        try:
            result = result_files.read_result(folder, self._problem.grid, self.samples, logged)
        except DamagedFileError as error:
            self._rebuilding(error.path)
            return None
        if result is None:
            return None
        if result.map is None and (full_map or result.grid.size <= constants.MAX_MAP_POINTS):
            return None
        if any(result.provenance.settings.get(key) != self._options[key] for key in MAY_CHANGE):
            return None
        if not self.bulk.is_answered_by(result):
            return None
        if self._simulates and result_files.read_traces(folder) is None:
            self._rebuilding(folder.traces)
            return None
        self.begin()
        shown = self._with_warnings(result)
        if shown.summary != result.summary or not result_files.are_whole(folder):
            shown = result_files.write_result(folder, shown, logged)
        return replace(shown, reused=True)

    def finish(
        self,
        simulator: Simulator | None = None,
        agreement: Agreement | None = None,
        full_map: bool | None = None,
    ) -> Result:
        """Make the map, certify it and estimate if asked, and write the result and the report."""
        store, display = self._store, self._display
        pace = self.pace or (result_files.stored_pace(store.folder) if store else None)
        if store is not None and self.bulk.asked:  # its map is about to give way to the GPs' own
            store.folder.result.unlink(missing_ok=True)
        display.progress("Mapping")
        sweeps = simulator is not None and self._sweeps()
        result = self._verifier.result(
            map_path=store.folder.map if store else None,
            full_map=False if sweeps else full_map,
            progress=display.progress,
            spread=simulator.parallel_map if simulator else map,
        )
        if self.bulk.asked:
            with plain_torch(self._device):
                if sweeps:
                    summary = replace(result.summary, sampling_error=0.0)
                    blank = blank_map(self._problem.grid, self._device)
                    result = replace(result, summary=summary, map=blank)
                result = self.bulk.complete(result, simulator, self._repeatable())
            pace = min(filter(None, (pace, self.bulk.pace)), default=None)
        traces = _shown_traces(result, self._problem.grid, simulator) if simulator else ()
        if store is not None and not traces:
            traces = result_files.read_traces(store.folder) or ()
        settings = simulator.settings() if simulator else {"model": "unknown"}
        if simulator is None and store is not None and store.asked:
            settings = {"model": "none"}
        argument = store.description["argument"] if store else argument_for(self._problem)
        provenance = result_files.provenance_of(
            self._problem, argument, self._options | settings, self._device
        )
        provenance = replace(provenance, agreement=agreement, simulation_seconds=pace)
        result = self._with_warnings(replace(result, traces=traces, provenance=provenance))
        if store is not None:
            display.progress("Writing the report")
            result = result_files.write_result(store.folder, result, store.log.counts.logged)
        return result

    def _sweeps(self) -> bool:
        return self.bulk.sweeps and self._repeatable()

    def _repeatable(self) -> bool:
        repeats = self._verifier.repeats
        return not repeat_warnings(self._problem.grid, self.samples, repeats[repeats.judged])

    def _store_state(self) -> None:
        if self._store is not None and (state := self._verifier.state()) != self._state:
            write_json(self._store.folder.state, state)
            self._state = state

    def _change(self) -> None:
        """Drop what was derived from the log, which is about to change."""
        if self._store is not None and not self.changed:
            if self._store.folder.audit.exists():
                self._display.note("The map changes, so its audit lapses: audit it again.")
            self._store.folder.drop_derived_files()
        self.changed = True

    def _rebuilding(self, path: Path) -> None:
        self._display.note(f"{path} is damaged or missing, so it is rebuilt from the log.")

    def _with_warnings(self, result: Result) -> Result:
        stored = self._store.warnings if self._store else []
        warnings = dict.fromkeys([*result.summary.warnings, *stored, *self._display.warnings])
        return replace(result, summary=replace(result.summary, warnings=tuple(warnings)))


@contextmanager
def open_run(
    problem: Problem,
    out: Path | str | None,
    given: Json,
    device: str | torch.device,
    display: Display,
    previous: Result | None = None,
    request: Request | None = None,
) -> Iterator[Run]:
    """A run that simulates its model, in the locked folder `out` or in memory."""
    opening = nullcontext() if out is None else open_store(out, "run", problem, display.notify)
    with opening as store:
        yield Run(problem, store, given, device, display, previous, simulates=True, request=request)


def _shown_traces(result: Result, grid: Grid, simulator: Simulator) -> tuple[Trace, ...]:
    points = traced_points(result, grid)
    return tuple(simulator.kept_traces(points)) if len(points) else ()
