"""Fresh random simulations that bound a map's error without trusting the GP."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from gpverify.errors import InputError, whole
from gpverify.execution import Execution
from gpverify.grid import Grid
from gpverify.io.store.audit_counts import AuditCounts, audit_place, write_audit_counts
from gpverify.io.store.fingerprint import describe, locate, without_model
from gpverify.io.store.folder import RunFolder
from gpverify.io.store.json_log import JsonLog
from gpverify.io.store.result_files import audit_counts_of, map_version, write_pictures
from gpverify.io.store.sample_log import SampleLog
from gpverify.io.store.writer import Store, execution_for
from gpverify.numerics import stream
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.samples import Samples
from gpverify.simulation.base import Simulator
from gpverify.simulation.factory import open_simulator
from gpverify.summary import Audit
from gpverify.workflows.common import as_problem, device_for
from gpverify.workflows.error_watch import ErrorWatch
from gpverify.workflows.load import load_result, repair, run_manifest
from gpverify.workflows.progress import Display

AUDIT_SAMPLES = 1_000_000

_CPU = torch.device("cpu")  # so that an audit that goes on elsewhere draws the same points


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
        with open_simulator(problem, execution, device, display.notify) as simulator:
            result = audit_result(result, problem, count, simulator, store, display)
        for warning in result.warnings:
            display.notify(warning)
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
    counts = (store and audit_counts_of(store.folder, result, logged)) or AuditCounts()
    version = map_version(result, logged)
    # This stream is what makes the draws independent of the run's and of every other audit's.
    generator = stream(result.summary.seed, f"audit of {version}", counts.audits, _CPU)
    points = problem.grid.random_points(count, generator).to(result.surrogate.device)
    watch = ErrorWatch(simulator)
    watch.note(result.samples[result.samples.judged])
    if store is None:
        drawn = _simulate(watch, points, None, display)
    else:
        place = audit_place(store.folder, version, counts.audits + 1)
        place.mkdir(parents=True, exist_ok=True)
        log = JsonLog(place, problem.grid)
        with store.watching(problem, simulator.files, log):
            drawn = _simulate(watch, points, log, display)
    counts = counts.plus(drawn, result.predict(drawn.points).satisfied)
    result = replace(result, audit=counts.bounds())
    if counts.audits > 1:
        display.notify(
            f"These bounds pool {counts.audits} audits. If the audit was repeated because its "
            "bound looked too wide, they are somewhat optimistic: choose --samples beforehand."
        )
    if store is not None:
        write_audit_counts(store.folder, version, counts)
        display.progress("Writing the report")
        write_pictures(store.folder, result)
    return result


def _simulate(
    watch: ErrorWatch, points: Tensor, log: SampleLog | None, display: Display
) -> Samples:
    """A simulation for each of `points`, which may repeat, taking what `log` already holds."""
    watch.simulator.expect(len(points), 1)
    stored = Samples.empty(points.shape[1], points.device)
    if log is not None:
        log.recover(display.notify)
        watch.retry(log, 0, points.device)  # whatever cut the audit short may have caused errors
        stored = log.read(points.device)
    # A stored draw that is not among these, such as an earlier release's, stands in for one.
    pieces = [stored]
    waiting = points[~_among(points, stored.points)][: max(0, len(points) - len(stored))]
    done = len(pieces[0])

    def keep(piece: Samples) -> None:
        nonlocal done
        if log is not None:
            log.append(piece)
        pieces.append(piece)
        done += len(piece)
        display.progress("Auditing", done, len(points))

    if len(waiting):
        display.progress("Auditing", done, len(points))
        watch.simulate(waiting, keep)
    watch.check(last=True)
    return Samples.concat(pieces)


def _among(points: Tensor, others: Tensor) -> Tensor:
    """`(n,)` bool: the row has an equal row of its own in `others`."""
    spare = Counter(map(tuple, others.tolist()))
    found = []
    for point in map(tuple, points.tolist()):
        spare[point] -= 1
        found.append(spare[point] >= 0)
    return torch.tensor(found, dtype=torch.bool, device=points.device)
