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
from gpverify.assess import with_caveats
from gpverify.data.figures import Trace
from gpverify.data.samples import Samples
from gpverify.errors import DamagedFileError
from gpverify.execution import Notify
from gpverify.numerics import plain_torch
from gpverify.problem import Problem
from gpverify.report.protocol import traced_points
from gpverify.result import Result
from gpverify.simulation.base import Simulator
from gpverify.simulation.ode.system import System
from gpverify.space.grid import Grid
from gpverify.space.points import same_point
from gpverify.stl.agreement import Agreement
from gpverify.store import result_files
from gpverify.store.fingerprint.description import argument_for
from gpverify.store.folder import Json, write_json
from gpverify.store.run_result import stored_pace
from gpverify.store.writer import Store, open_store
from gpverify.workflows.common import device_for
from gpverify.workflows.observer import Observer
from gpverify.workflows.progress import Display
from gpverify.workflows.runs.after_search import AfterSearch, Guarantees
from gpverify.workflows.runs.resume import (
    MAY_CHANGE,
    read_state,
    restored,
    run_options,
    verifier_for,
)


class Run:
    """One verification, new or resumed.

    Args:
        given: Options of the search and of the scoring by name; `None` where not given.
        simulates: Whether gpverify calls the model itself, rather than being told its results.
        guarantees: What is to follow the search. What it leaves out comes from the folder.

    Attributes:
        store: The locked folder, if there is one.
        verifier: It is replaced when errors are retried.
        notify: Takes a caveat on the simulations.
        changed: Whether any simulation has been added or replaced since the run was opened.
        after_search: The certificate and the estimate.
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
        guarantees: Guarantees | None = None,
    ) -> None:
        self._problem, self.store, self._display = problem, store, display
        self.device = device_for(problem, device)
        self.after_search = AfterSearch(
            problem, store, guarantees or Guarantees(), display, self.change
        )
        self.pace: float | None = None
        self._options = run_options(
            problem, store, given, display.notify, self.after_search.certifying()
        )
        self._fresh = partial(verifier_for, problem, self._options, device, previous)
        self.verifier = self._fresh()
        self._simulates = simulates
        self._state: Json | None = None
        self.changed = self._begun = self._state_lost = False
        self.notify: Notify = store.note if store else display.notify
        if store is not None and store.earlier:
            self._restore(store)

    def _restore(self, store: Store) -> None:
        self._state = read_state(store.folder)
        self.verifier, self._state_lost = restored(
            self._fresh, store.folder, self._state, self.stored()
        )
        if self._state_lost and store.asked:
            self.verifier.ask()  # points that were handed out become pending again

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the target error met, or a sweep has taken over."""
        return self.verifier.done or self._sweeps()

    @property
    def repeats_owed(self) -> int:
        """The simulations still to be spent on checking that a function or an FMU repeats."""
        model, budget = self._problem.model, self.verifier.search.budget
        if not self._simulates or isinstance(model, System) or self.verifier.repeat_warnings():
            return 0
        owed = planned_repeats(budget, self._problem.grid) - len(self.verifier.repeats)
        return max(0, min(owed, budget - self.verifier.spent))

    def next_repeat(self, *, rough: bool) -> Tensor:
        """The point `(1, d)` to simulate a second time."""
        with plain_torch(self.device):
            repeated = self.verifier.repeats.points
            return next_repeat(self._problem.grid, self.verifier.samples, repeated, rough=rough)

    def stored(self) -> Samples:
        """The rows of the log, in the order of their arrival."""
        if self.store is None:
            return Samples.empty(self._problem.grid.dimension, self.device)
        return self.store.log.read(self.device)

    def watching(self, simulator: Simulator) -> AbstractContextManager[None]:
        """A block in which the files that the model opens are stored with its simulations."""
        store = self.store
        return nullcontext() if store is None else store.watching(self._problem, simulator.files)

    def begin(self) -> None:
        """Start writing, now that the input has been checked."""
        if self.store is None or self._begun:
            return
        self.store.begin(self._options)
        self._begun = True
        if self._state_lost and (self.verifier.spent or self.store.asked):
            self._rebuilding(self.store.folder.state)
            self._store_state()

    def ask(self) -> Tensor:
        """The pending points `(q, d)`, stored before any of them is simulated."""
        self.verifier.reserved = self.repeats_owed
        points = self.verifier.pending if self._sweeps() else self.verifier.ask()
        self._store_state()
        return points

    def learn(self, samples: Samples) -> None:
        """Take finished simulations, once they are in the log."""
        self.verifier.record(samples, repeats=True)
        for caveat in self.verifier.repeat_warnings()[:1]:
            self._display.notify(caveat, kept=False)

    def tell(self, fresh: Samples, corrections: Samples) -> None:
        """Take results from elsewhere. If any is refused, nothing reaches the disk."""
        assert self.store is not None
        self.verifier.record(Samples.concat([corrections, fresh]), replace=True)
        self.begin()
        if len(fresh) or len(corrections):
            self.change()
        log = self.store.log
        if len(corrections):
            self._store_state()
            rows = same_point(self._problem.grid, corrections.points, log.read().points)
            log.append(corrections, rows.tolist())
            log.complete_table()
        log.append(fresh)

    def mark_retry(self, row: int) -> None:
        """Have the errors from this row of the log on simulated again, now or on resuming."""
        if self.store is not None:
            marked = self.store.retry_from
            self.store.mark_retry(row if marked is None else min(row, marked))

    def retry(self, observer: Observer) -> bool:
        """Simulate again the errors that are marked for it. Returns whether there were any."""
        store = self.store
        if store is None or store.retry_from is None:
            return False
        has_errors = not self.stored()[store.retry_from :].judged.all()
        if has_errors:
            self.change()
            self.verifier.forget_fit()
            self._store_state()
            observer.retry(store.retry_from)
            self._restore(store)
        store.mark_retry(None)
        return has_errors

    def stored_result(self, full_map: bool | None = None) -> Result | None:
        """The result in the folder, if this very run has been finished before."""
        store = self.store
        if store is None or not store.earlier or store.retry_from is not None:
            return None
        folder = store.folder
        try:
            result = store.load(self._problem.grid, self.verifier.samples)
        except DamagedFileError as error:
            self._rebuilding(error.path)
            return None
        if result is None:
            return None
        if result.map is None and (full_map or result.grid.size <= constants.MAX_MAP_POINTS):
            return None
        if any(result.provenance.settings.get(key) != self._options[key] for key in MAY_CHANGE):
            return None
        if not self.after_search.is_answered_by(result):
            return None
        if self._simulates and result_files.read_traces(folder) is None:
            self._rebuilding(folder.traces)
            return None
        self.begin()
        shown = self._with_caveats(result)
        if shown.summary != result.summary or not result_files.are_whole(folder):
            shown = store.save(shown)
        return replace(shown, reused=True)

    def finish(
        self,
        simulator: Simulator | None = None,
        agreement: Agreement | None = None,
        full_map: bool | None = None,
    ) -> Result:
        """Make the map, certify it and estimate if asked, and write the result and the report."""
        store, display = self.store, self._display
        pace = self.pace or (stored_pace(store.folder) if store else None)
        if store is not None and self.after_search.asked:
            # The stored result's map is about to give way to the GPs' own.
            store.folder.result.unlink(missing_ok=True)
        display.progress("Mapping")
        sweeps = simulator is not None and self._sweeps()
        result = self.verifier.result(
            map_path=store.folder.map if store else None,
            full_map=False if sweeps else full_map,
            progress=display.progress,
            spread=simulator.parallel_map if simulator else map,
        )
        if self.after_search.asked:
            with plain_torch(self.device):
                result = self.after_search.complete(result, simulator, self._repeatable())
            pace = min(filter(None, (pace, self.after_search.pace)), default=None)
        traces = _shown_traces(result, self._problem.grid, simulator) if simulator else ()
        if store is not None and not traces:
            traces = result_files.read_traces(store.folder) or ()
        settings = simulator.settings() if simulator else {"model": "unknown"}
        if simulator is None and store is not None and store.asked:
            settings = {"model": "none"}
        argument = store.description["argument"] if store else argument_for(self._problem)
        provenance = result_files.provenance_of(
            self._problem, argument, self._options | settings, self.device
        )
        provenance = replace(provenance, agreement=agreement, simulation_seconds=pace)
        result = self._with_caveats(replace(result, traces=traces, provenance=provenance))
        if store is not None:
            display.progress("Writing the report")
            result = store.save(result)
        return result

    def _sweeps(self) -> bool:
        return self.after_search.sweeps and self._repeatable()

    def _repeatable(self) -> bool:
        repeats = self.verifier.repeats
        return not repeat_warnings(
            self._problem.grid, self.verifier.samples, repeats[repeats.judged]
        )

    def _store_state(self) -> None:
        if self.store is not None and (state := self.verifier.state()) != self._state:
            write_json(self.store.folder.state, state)
            self._state = state

    def change(self) -> None:
        """Drop what was derived from the log, which is about to change."""
        if self.store is not None and not self.changed:
            if self.store.folder.audit.exists():
                self._display.note("The map changes, so its audit lapses: audit it again.")
            self.store.folder.drop_derived_files()
        self.changed = True

    def _rebuilding(self, path: Path) -> None:
        self._display.note(f"{path} is damaged or missing, so it is rebuilt from the log.")

    def _with_caveats(self, result: Result) -> Result:
        stored = self.store.caveats if self.store else []
        return with_caveats(result, [*stored, *self._display.caveats])


@contextmanager
def open_run(
    problem: Problem,
    out: Path | str | None,
    given: Json,
    device: str | torch.device,
    display: Display,
    previous: Result | None = None,
    guarantees: Guarantees | None = None,
) -> Iterator[Run]:
    """A run that simulates its model, in the locked folder `out` or in memory."""
    opening = nullcontext() if out is None else open_store(out, "run", problem, display.notify)
    with opening as store:
        yield Run(
            problem, store, given, device, display, previous, simulates=True, guarantees=guarantees
        )


def _shown_traces(result: Result, grid: Grid, simulator: Simulator) -> tuple[Trace, ...]:
    points = traced_points(result, grid)
    return tuple(simulator.kept_traces(points)) if len(points) else ()
