"""Auditing a run: the simulations, stored and resumed."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch

from gpverify.caveat import Caveat, Code
from gpverify.data.dataset import Purpose
from gpverify.data.figures import Audit
from gpverify.data.samples import Samples
from gpverify.errors import InputError, whole
from gpverify.execution import Execution
from gpverify.guarantees.audit import AuditCounts, audit_points, one_more_audit
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.simulation.base import Simulator
from gpverify.simulation.factory import open_simulator
from gpverify.space.grid import Grid
from gpverify.store.audit_files import (
    audit_place,
    map_version,
    read_audit_counts,
    write_audit_counts,
)
from gpverify.store.fingerprint.description import describe, locate, without_model
from gpverify.store.folder import RunFolder
from gpverify.store.logs.json_log import JsonLog
from gpverify.store.options import execution_for
from gpverify.store.result_files import write_pictures
from gpverify.store.writer import Store
from gpverify.workflows.common import as_problem, device_for
from gpverify.workflows.load import load_result, repair, run_manifest
from gpverify.workflows.observer import Observer
from gpverify.workflows.progress import Display
from gpverify.workflows.recheck import confirm_model

AUDIT_SAMPLES = 1_000_000


def audit(
    directory: Path | str,
    samples: int,
    *,
    problem: Problem | Path | str | None = None,
    device: str | torch.device = "auto",
    execution: Execution | None = None,
    progress: bool | Display = False,
) -> Audit:
    """Judge the finished run in `directory` by `samples` new simulations, and rewrite its report.

    The bounds pool these with earlier audits of the same map. An audit that was cut short
    goes on where it stopped. `problem` defaults to the file that run.json names.
    """
    folder = RunFolder(directory)
    display = progress if isinstance(progress, Display) else Display(shown=progress)
    repair(folder, display)
    with display, folder.locked():
        manifest = run_manifest(folder)
        description = manifest["problem"]
        count = audit_size(samples, without_model(description).grid, "samples")
        if description["model"]["name"] is None:
            raise InputError(
                f"{description['name']} has no [model], so gpverify cannot simulate an audit: "
                "simulate random points yourself, and compare them with gpverify predict"
            )
        problem = as_problem(problem or locate(description, folder.path))
        store = Store(folder, "run", describe(problem, folder.path, description), display.notify)
        home = device_for(problem, device)
        if not folder.result.exists():
            raise InputError(f"the run in {folder.path} is unfinished: finish it, then audit it")
        result = load_result(directory, device=home)
        display.progress("Checking the model")
        execution = execution or execution_for(directory)
        confirm_model(store, problem, execution, device, display)
        with open_simulator(
            problem, execution, device, display.notify, watch_files=True
        ) as simulator:
            result = audit_result(result, problem, count, simulator, store, display)
        for caveat in result.caveats:
            display.notify(caveat)
        assert result.audit is not None
        return result.audit


def audit_size(samples: object, grid: Grid, what: str) -> int:
    """`samples` as an int, if `grid`'s problem can be audited by so many."""
    count = whole(samples, what, least=1)
    if count > AUDIT_SAMPLES:
        raise InputError(f"an audit takes at most {AUDIT_SAMPLES:,} samples: repeat it for more")
    if grid.seed is not None:
        raise InputError(
            f'"{grid.seed}" makes the model random, so one run cannot show a label wrong: use run '
            "--estimate N for a failure probability that does not rest on the map"
        )
    return count


def unaudited(result: Result, wanted: int) -> int:
    """How many simulations the audits of `result` are short of `wanted`."""
    return max(0, wanted - (result.audit.samples + result.audit.errors if result.audit else 0))


def audit_result(
    result: Result,
    problem: Problem,
    count: int,
    simulator: Simulator,
    store: Store | None,
    display: Display,
) -> Result:
    """`result` with one more audit, of `count` simulations, which is kept in any `store`."""
    logged = store.log.counts.logged if store else result.simulations
    version = map_version(result, logged)
    counts = read_audit_counts(store.folder, result, version) if store else AuditCounts()
    points = audit_points(problem.grid, count, result.summary.seed, version, counts.audits)
    observer = Observer(simulator, Purpose.AUDIT, display, result.device)
    observer.watch.note(result.samples[result.samples.judged])
    simulator.expect(count, 1)
    stored = Samples.empty(problem.grid.dimension, result.device)
    with ExitStack() as stack:
        if store is not None:
            place = audit_place(store.folder, version, counts.audits + 1)
            place.mkdir(parents=True, exist_ok=True)
            observer.log = log = JsonLog(place, problem.grid)
            stack.enter_context(store.watching(problem, simulator.files, log))
            log.recover(display.notify)
            observer.retry(0)  # whatever cut the audit short may have caused errors
            stored = log.read(result.device)
        observer.done = len(stored)
        counts = one_more_audit(result.predictor, observer, points, stored, counts)
        observer.check(last=True)
    result = replace(result, audit=counts.bounds())
    if counts.audits > 1:
        text = (
            f"These bounds pool {counts.audits} audits. If the audit was repeated because its "
            "bound looked too wide, they are somewhat optimistic: choose --samples beforehand."
        )
        display.notify(Caveat(Code.AUDITS_POOLED, text))
    if store is not None:
        write_audit_counts(store.folder, version, counts)
        display.progress("Writing the report")
        write_pictures(store.folder, result)
    return result
