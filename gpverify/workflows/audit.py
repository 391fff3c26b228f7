"""Fresh random simulations that bound a map's error without trusting the GP."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from gpverify.errors import InputError, whole
from gpverify.execution import Execution
from gpverify.io.store.audit_counts import AuditCounts, audit_place, write_audit_counts
from gpverify.io.store.fingerprint import describe, locate
from gpverify.io.store.folder import RunFolder
from gpverify.io.store.json_log import JsonLog
from gpverify.io.store.logs import open_log
from gpverify.io.store.result_files import audit_counts_of, write_pictures
from gpverify.io.store.sample_log import SampleLog
from gpverify.io.store.writer import Store, execution_for
from gpverify.numerics import stream
from gpverify.problem import Problem
from gpverify.samples import Samples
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
    count = whole(samples, "samples", least=1)
    if count > AUDIT_SAMPLES:
        raise InputError(f"an audit takes at most {AUDIT_SAMPLES:,} samples: repeat it for more")
    folder = RunFolder(directory)
    display = progress if isinstance(progress, Display) else Display(shown=progress)
    repair(folder, display)
    with display, folder.locked():
        manifest = run_manifest(folder)
        description = manifest["problem"]
        if description["model"]["name"] is None:
            raise InputError(
                f"{description['name']} has no [model], so gpverify cannot simulate an audit: "
                "simulate random points yourself, and compare them with gpverify predict"
            )
        problem = as_problem(problem or locate(description, folder.path))
        store = Store(folder, "run", describe(problem, folder.path, description), display.notify)
        device, logged = device_for(problem, device), open_log(folder, manifest).counts.logged
        if not folder.result.exists():
            raise InputError(f"the run in {folder.path} is unfinished: finish it, then audit it")
        result = load_result(directory, device=device)
        grid, counts = problem.grid, audit_counts_of(folder, result, logged) or AuditCounts()
        # This stream is what makes the draws independent of the run's and of every other audit's.
        generator = stream(result.summary.seed, f"audit of {logged}", counts.audits, _CPU)
        points = grid.random_points(count, generator).to(device)
        place = audit_place(folder, logged, counts.audits + 1)
        display.progress("Checking the model")
        execution = execution or execution_for(directory)
        with open_simulator(problem, execution, device, display.notify) as simulator:
            place.mkdir(parents=True, exist_ok=True)
            watch = ErrorWatch(simulator)
            watch.note(result.samples[result.samples.judged])
            log = JsonLog(place, grid)
            with store.watching(problem, simulator.files, log):
                drawn = _simulate(watch, points, log, display)
        counts = counts.plus(drawn, result.predict(drawn.points).satisfied)
        write_audit_counts(folder, logged, counts)
        if counts.audits > 1:
            display.notify(
                f"These bounds pool {counts.audits} audits. If the audit was repeated because its "
                "bound looked too wide, they are somewhat optimistic: choose --samples beforehand."
            )
        display.progress("Writing the report")
        audited = replace(result, audit=counts.bounds())
        write_pictures(folder, audited)
        for warning in audited.warnings:
            display.notify(warning)
        return counts.bounds()


def _simulate(watch: ErrorWatch, points: Tensor, log: SampleLog, display: Display) -> Samples:
    """A simulation for each of `points`, which may repeat, taking what `log` already holds."""
    log.recover(display.notify)
    watch.simulator.expect(len(points), 1)
    watch.retry(log, 0, points.device)  # whatever cut the audit short may have caused its errors
    stored = log.read(points.device)
    # A stored draw that is not among these, such as an earlier release's, stands in for one.
    pieces = [stored]
    waiting = points[~_among(points, stored.points)][: max(0, len(points) - len(stored))]
    done = len(pieces[0])

    def keep(piece: Samples) -> None:
        nonlocal done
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
