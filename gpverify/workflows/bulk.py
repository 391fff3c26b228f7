"""What follows the search, a certificate and an estimate: their simulations, stored and resumed."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import NamedTuple

from torch import Tensor

from gpverify import constants
from gpverify.assessment.certified import with_evidence
from gpverify.certification.bound import draws_needed
from gpverify.certification.evidence import CPU, Evidence, by_requirement
from gpverify.certification.global_map import GlobalMap, is_discrete
from gpverify.certification.procedure import Certifier
from gpverify.certification.record import Record, digest
from gpverify.errors import InputError, positive, whole
from gpverify.grid import Grid
from gpverify.io.store.folder import Json, RunFolder
from gpverify.io.store.logs import bulk_log
from gpverify.io.store.result_files import read_evidence
from gpverify.io.store.sample_log import SampleLog
from gpverify.io.store.writer import Store
from gpverify.numerics import plain_torch, stream
from gpverify.problem import Problem
from gpverify.reliability.estimate import estimate_failure
from gpverify.result import Result
from gpverify.samples import Samples
from gpverify.simulation.base import Simulator
from gpverify.workflows.break_even import sweep_pays
from gpverify.workflows.error_watch import ErrorWatch, OutageError
from gpverify.workflows.progress import Display, time_left

_MOST_ESTIMATE = 1_000_000  # its draws are all in memory, with their weights
_USUAL_BATCHES = 30  # of a certificate or an estimate, for the simulator's choice of its path
_ESTIMATE = "estimate"


class Request(NamedTuple):
    """The arguments of `verify` that have these names."""

    certify: float | None = None
    certify_budget: int | None = None
    estimate: int | None = None
    retry_errors: bool = False


class Bulk:
    """A run's certificate and estimate, as `request` changes those that are stored.

    Args:
        changing: Called before any simulation is added or replaced.

    Attributes:
        pace: Seconds a simulation, if any has run in this process.
    """

    def __init__(
        self,
        problem: Problem,
        store: Store | None,
        request: Request,
        display: Display,
        changing: Callable[[], None],
    ) -> None:
        self._problem, self._store, self._display = problem, store, display
        self._changing, self._retry_errors = changing, request.retry_errors
        self._record = _requested(Record.from_json(store.bulk if store else {}), request, problem)
        self._log = bulk_log(store.folder, problem.grid) if store else None
        self.pace: float | None = None

    @property
    def asked(self) -> bool:
        """Whether the run has either."""
        return self._record.target is not None or self._record.estimate is not None

    def certifying(self) -> int:
        """About the fewest simulations that the certificate takes; 0 without one."""
        record, grid = self._record, self._problem.grid
        if record.target is None:
            return 0
        draws = min(draws_needed(record.target), record.budget or constants.MAX_BULK)
        return min(draws, grid.feasible_size) if is_discrete(grid) else draws

    @property
    def sweeps(self) -> bool:
        """Whether the certificate will simulate every cell, and so needs no search and no map."""
        return self._record.sweep and self._may_sweep()

    def _may_sweep(self) -> bool:
        record, grid = self._record, self._problem.grid
        # An estimate is steered by the GPs, so it needs the search to have found the failures.
        alone = record.target is not None and record.budget is None and record.estimate is None
        return alone and is_discrete(grid) and grid.size <= constants.MAX_MAP_POINTS

    def consider_sweep(self, budget: int, spent: int, watch: ErrorWatch) -> None:
        """Settle on simulating every cell, if that is quicker than the GPs' remaining work."""
        record = self._record
        room = constants.MAX_BULK - (self._log.counts.rows if self._log else 0)
        if record.sweep or not self._may_sweep() or self._problem.grid.size > room:
            return
        if sweep_pays(self._problem, budget, spent, self.certifying(), watch):
            record.sweep = True
            self._save()
            self._display.note(
                "Simulating every grid point is quicker than learning which ones matter, so the "
                "search ends here."
            )

    def expected(self) -> tuple[int, int]:
        """The arguments of `Simulator.expect`."""
        return self.certifying() + (self._record.estimate or 0), _USUAL_BATCHES * self.asked

    def is_answered_by(self, result: Result) -> bool:
        """Whether the stored `result` has the certificate and the estimate that are asked for."""
        record, certificate, estimate = self._record, result.certificate, result.estimate
        if self._retry_errors and result.evidence and result.evidence.messages:
            return False
        limits = (certificate.target, certificate.budget) if certificate else (None, None)
        count = estimate.simulations if estimate else None
        return (*limits, count) == (record.target, record.budget, record.estimate)

    def complete(self, result: Result, simulator: Simulator | None, repeatable: bool) -> Result:
        """The search's `result` with both. Without a `simulator`, as far as they have come."""
        store, record, log, grid = self._store, self._record, self._log, self._problem.grid
        if simulator is None:
            evidence = _evidence_for(result, grid, record, log)
        else:
            watching = store and store.watching(self._problem, simulator.files, log)
            with watching or nullcontext():
                evidence = self._simulate(result, ErrorWatch(simulator), repeatable)
        self._display.progress("Correcting the map")
        return with_evidence(result, evidence, record, store.folder.map if store else None)

    def _simulate(self, result: Result, watch: ErrorWatch, repeatable: bool) -> Evidence:
        record, log, grid = self._record, self._log, self._problem.grid
        watch.note(result.samples[result.samples.judged])
        if log is not None:
            log.path.parent.mkdir(exist_ok=True)
            log.recover(self._display.notify)
            if (first := 0 if self._retry_errors else record.retry_from) is not None:
                if any(not piece.judged.all() for piece in log.pieces()):
                    self._changing()
                watch.retry(log, first, result.surrogate.device, by_requirement)
                record.retry_from = None
        evidence = _evidence_for(result, grid, record, log)
        bench = _Bench(result, evidence, watch, log, self._display, self._changing, self._save)
        try:
            if record.target is not None and repeatable:
                base, summary = GlobalMap(result.surrogate, evidence, result.map), result.summary
                Certifier(
                    base, result.map, summary.weighted_error, record, summary.seed, bench
                ).run()
            elif record.target is not None:
                self._display.notify(
                    "Nothing was certified: a model that gives two answers at one point has no "
                    "true map. Make it repeatable, or give it a seed and use --estimate."
                )
            if record.estimate is not None and record.estimated is None:
                record.take_turn(_ESTIMATE, evidence.bulk)
                self._save()
                record.estimated = bench.estimate(record.estimate)
        except OutageError:
            record.retry_from = max(0, evidence.bulk - watch.streak)
            raise
        finally:
            self._save()
        self.pace = watch.pace
        return evidence

    def _save(self) -> None:
        if self._store is not None:
            self._store.keep_bulk(self._record.to_json())


class _Bench:
    """Simulates into the log and the evidence, and shows how far that has come."""

    def __init__(
        self,
        result: Result,
        evidence: Evidence,
        watch: ErrorWatch,
        log: SampleLog | None,
        display: Display,
        changing: Callable[[], None],
        save: Callable[[], None],
    ) -> None:
        self._result, self._evidence, self._watch, self._log = result, evidence, watch, log
        self._display, self._changing, self.save = display, changing, save
        self._start, self._began = evidence.bulk, time.monotonic()

    def simulate(self, points: Tensor, stage: str, ahead: int) -> None:
        evidence = self._evidence
        total = evidence.bulk + len(points) + ahead

        def keep(piece: Samples) -> None:
            self._changing()
            piece = by_requirement(piece)
            if self._log is not None:
                self._log.append(piece)
            evidence.add(piece)
            each = (time.monotonic() - self._began) / (evidence.bulk - self._start)
            left = time_left(each * (total - evidence.bulk))
            self._display.progress(stage, evidence.bulk, total, left)

        if len(points):
            self._watch.simulate(points.to(self._result.surrogate.device), keep)
            self._watch.check()  # before any of them is counted

    def estimate(self, count: int) -> Json:
        """The fields of an `Estimate`. Draws that are in the evidence are not simulated again."""
        evidence, surrogate, left = self._evidence, self._result.surrogate, count

        def robustness(points: Tensor) -> Tensor:
            nonlocal left
            points, left = points.to(CPU), left - len(points)
            self.simulate(points[evidence.unseen(points)], "Estimating", left)
            return evidence.robustness(evidence.find(points))

        self._display.progress("Estimating")
        generator = stream(self._result.summary.seed, _ESTIMATE, count, surrogate.device)
        return asdict(estimate_failure(evidence.grid, surrogate, count, robustness, generator))


def as_far_as_stored(result: Result, folder: RunFolder, grid: Grid, stored: Json) -> Result:
    """The search's `result`, with what the record `stored` in an unfinished run has shown."""
    record = Record.from_json(stored)
    with plain_torch(result.surrogate.device):
        evidence = _evidence_for(result, grid, record, bulk_log(folder, grid))
        return with_evidence(result, evidence, record, None)


def _evidence_for(result: Result, grid: Grid, record: Record, log: SampleLog | None) -> Evidence:
    """What is stored. `record` loses whatever does not rest on that and on `result`'s GPs."""
    if log is None:
        evidence, replaced = Evidence(grid, result.samples), 0
    else:
        evidence = read_evidence(log, grid, result.samples)
        replaced = log.counts.logged - log.counts.rows
    record.rest_on(digest(result.surrogate, replaced), len(evidence))
    return evidence


def _requested(record: Record, request: Request, problem: Problem) -> Record:
    if request.certify is not None:
        if (target := positive(request.certify, "certify")) >= 0.5:
            raise InputError(f"certify is a share: write 0.001 for 0.1 %, not {target:g}")
        if (seed := problem.grid.seed) is not None:
            raise InputError(
                f'"{seed}" makes the model random, so one run cannot show a label wrong, and its '
                "map cannot be certified: use --estimate N, or give the seed a fixed value"
            )
        record = replace(record, target=target, budget=None)
    if request.certify_budget is not None:
        if record.target is None:
            raise InputError("the certify budget caps a certificate: give --certify E as well")
        budget = _at_most(request.certify_budget, "the certify budget", constants.MAX_BULK)
        record = replace(record, budget=budget)
    if request.estimate is not None:
        count = _at_most(request.estimate, "estimate", _MOST_ESTIMATE)
        if count != record.estimate:
            record = replace(record, estimate=count, estimated=None)
    return record


def _at_most(value: object, what: str, most: int) -> int:
    if (count := whole(value, what, least=1)) > most:
        raise InputError(f"{what} can be at most {most:,} simulations, not {count:,}: lower it")
    return count
