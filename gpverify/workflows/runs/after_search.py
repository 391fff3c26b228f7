"""What follows the search, a certificate and an estimate: their simulations, stored and resumed."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

from gpverify import constants
from gpverify.assess import assess_guarantees
from gpverify.caveat import Caveat, Code
from gpverify.data.dataset import Dataset, Purpose
from gpverify.errors import InputError, positive, whole
from gpverify.guarantees.binomial import draws_needed
from gpverify.guarantees.certificate.procedure import Certifier
from gpverify.guarantees.estimate import estimate
from gpverify.guarantees.state import GuaranteeState, digest
from gpverify.maps.corrected.gp_margins import GPMargins
from gpverify.maps.gp_map import GPMap
from gpverify.numerics import plain_torch
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.simulation.base import Simulator
from gpverify.space.grid import Grid
from gpverify.store.folder import Json, RunFolder
from gpverify.store.logs.opening import bulk_log
from gpverify.store.logs.sample_log import SampleLog
from gpverify.store.run_result import read_dataset
from gpverify.store.writer import Store
from gpverify.workflows.observer import Observer
from gpverify.workflows.outage import OutageError
from gpverify.workflows.progress import Display
from gpverify.workflows.runs.break_even import sweep_pays

_MOST_ESTIMATE = 1_000_000  # its draws are all in memory, with their weights
_USUAL_BATCHES = 30  # of a certificate or an estimate, for the simulator's choice of its path


class Guarantees(NamedTuple):
    """What is to follow the search: the arguments of `verify` that have these names."""

    certify: float | None = None
    certify_budget: int | None = None
    estimate: int | None = None
    retry_errors: bool = False


class AfterSearch:
    """A run's certificate and estimate, as `wanted` changes those that are stored.

    Args:
        changing: Called before any simulation is added or replaced.

    Attributes:
        pace: Seconds a simulation, if any has run in this process.
    """

    def __init__(
        self,
        problem: Problem,
        store: Store | None,
        wanted: Guarantees,
        display: Display,
        changing: Callable[[], None],
    ) -> None:
        self._problem, self._store, self._display = problem, store, display
        self._changing, self._retry_errors = changing, wanted.retry_errors
        self._state = _requested(store.guarantees if store else GuaranteeState(), wanted, problem)
        self._log = bulk_log(store.folder, problem.grid) if store else None
        self.pace: float | None = None

    @property
    def asked(self) -> bool:
        """Whether the run has either."""
        return self._state.target is not None or self._state.estimate is not None

    def certifying(self) -> int:
        """About the fewest simulations that the certificate takes; 0 without one."""
        state, grid = self._state, self._problem.grid
        if state.target is None:
            return 0
        draws = min(draws_needed(state.target), state.budget or constants.MAX_BULK)
        return min(draws, grid.feasible_size) if grid.discrete else draws

    @property
    def sweeps(self) -> bool:
        """Whether the certificate will simulate every cell, and so needs no search and no map."""
        return self._state.sweep and self._may_sweep()

    def _may_sweep(self) -> bool:
        state, grid = self._state, self._problem.grid
        # An estimate is steered by the GPs, so it needs the search to have found the failures.
        alone = state.target is not None and state.budget is None and state.estimate is None
        return alone and grid.discrete and grid.size <= constants.MAX_MAP_POINTS

    def consider_sweep(self, budget: int, spent: int, observer: Observer) -> None:
        """Settle on simulating every cell, if that is quicker than the GPs' remaining work."""
        state = self._state
        room = constants.MAX_BULK - (self._log.counts.rows if self._log else 0)
        if state.sweep or not self._may_sweep() or self._problem.grid.size > room:
            return
        if sweep_pays(self._problem, budget, spent, self.certifying(), observer):
            state.sweep = True
            self._save()
            self._display.note(
                "Simulating every grid point is quicker than learning which ones matter, so the "
                "search ends here."
            )

    def expected(self) -> tuple[int, int]:
        """The arguments of `Simulator.expect`."""
        return self.certifying() + (self._state.estimate or 0), _USUAL_BATCHES * self.asked

    def is_answered_by(self, result: Result) -> bool:
        """Whether the stored `result` has the certificate and the estimate that are asked for."""
        state, certificate, data = self._state, result.certificate, result.evidence
        assert data is not None
        if self._retry_errors and data.counts().errors > data.counts(Purpose.SEARCH).errors:
            return False
        limits = (certificate.target, certificate.budget) if certificate else (None, None)
        count = result.estimate.simulations if result.estimate else None
        return (*limits, count) == (state.target, state.budget, state.estimate)

    def complete(self, result: Result, simulator: Simulator | None, repeatable: bool) -> Result:
        """The search's `result` with both. Without a `simulator`, as far as they have come."""
        store, state, log, grid = self._store, self._state, self._log, self._problem.grid
        if simulator is None:
            data = _stored_data(result, grid, state, log)
        else:
            watching = store and store.watching(self._problem, simulator.files, log)
            with watching or nullcontext():
                data = self._simulate(result, simulator, repeatable)
        self._display.progress("Correcting the map")
        return assess_guarantees(result, data, state, store.folder.map if store else None)

    def _simulate(self, result: Result, simulator: Simulator, repeatable: bool) -> Dataset:
        state, log, seed = self._state, self._log, result.summary.seed
        observer = Observer(
            simulator,
            Purpose.CERTIFICATE,
            self._display,
            result.device,
            log,
            changing=self._changing,
        )
        observer.watch.note(result.samples[result.samples.judged])
        if log is not None:
            log.path.parent.mkdir(exist_ok=True)
            log.recover(self._display.notify)
            if (first := 0 if self._retry_errors else state.retry_from) is not None:
                observer.retry(first)
                state.retry_from = None
        data = _stored_data(result, self._problem.grid, state, log)
        observer.keep = data.add
        try:
            if state.target is not None and repeatable:
                observer.done = data.spent_on(Purpose.CERTIFICATE)
                base, expected = (
                    GPMargins(result.fitted, data, result.map),
                    result.summary.weighted_error,
                )
                Certifier(base, result.map, expected, state, seed, observer, self._save).run()
            elif state.target is not None:
                text = (
                    "Nothing was certified: a model that gives two answers at one point has no "
                    "true map. Make it repeatable, or give it a seed and use --estimate."
                )
                self._display.notify(Caveat(Code.NOT_REPEATABLE, text))
            if state.estimate is not None and state.estimated is None:
                data.begin(Purpose.ESTIMATE)
                self._save()
                observer.purpose, observer.done = Purpose.ESTIMATE, 0
                self._display.progress("Estimating")
                mapped = GPMap(result.fitted, data=data)
                state.estimated = estimate(mapped, observer, state.estimate, seed)
        except OutageError:
            state.retry_from = max(0, data.bulk - observer.watch.streak)
            raise
        finally:
            self._save()
        self.pace = observer.pace
        return data

    def _save(self) -> None:
        if self._store is not None:
            self._store.keep_guarantees(self._state)


def as_far_as_stored(result: Result, folder: RunFolder, grid: Grid, stored: Json) -> Result:
    """The search's `result`, with what the state `stored` in an unfinished run has shown."""
    state = GuaranteeState.from_json(stored)
    with plain_torch(result.device):
        data = _stored_data(result, grid, state, bulk_log(folder, grid))
        return assess_guarantees(result, data, state, None)


def _stored_data(
    result: Result, grid: Grid, state: GuaranteeState, log: SampleLog | None
) -> Dataset:
    """What is stored. `state` loses whatever does not rest on that and on `result`'s GPs."""
    data = read_dataset(log, grid, result.samples, state.turns)
    replaced = log.counts.logged - log.counts.rows if log else 0
    state.reset_if_changed(digest(result.fitted, replaced), len(data))
    return data


def _requested(state: GuaranteeState, wanted: Guarantees, problem: Problem) -> GuaranteeState:
    if wanted.certify is not None:
        if (target := positive(wanted.certify, "certify")) >= 0.5:
            raise InputError(f"certify is a share: write 0.001 for 0.1 %, not {target:g}")
        if (seed := problem.grid.seed) is not None:
            raise InputError(
                f'"{seed}" makes the model random, so one run cannot show a label wrong, and its '
                "map cannot be certified: use --estimate N, or give the seed a fixed value"
            )
        state = replace(state, target=target, budget=None)
    if wanted.certify_budget is not None:
        if state.target is None:
            raise InputError("the certify budget caps a certificate: give --certify E as well")
        budget = _at_most(wanted.certify_budget, "the certify budget", constants.MAX_BULK)
        state = replace(state, budget=budget)
    if wanted.estimate is not None:
        count = _at_most(wanted.estimate, "estimate", _MOST_ESTIMATE)
        if count != state.estimate:
            state = replace(state, estimate=count, estimated=None)
    return state


def _at_most(value: object, what: str, most: int) -> int:
    if (count := whole(value, what, least=1)) > most:
        raise InputError(f"{what} can be at most {most:,} simulations, not {count:,}: lower it")
    return count
