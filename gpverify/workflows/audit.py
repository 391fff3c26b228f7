"""Fresh random simulations that bound a map's error without trusting the GP."""

import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gpverify.errors import InputError, whole
from gpverify.execution import Execution
from gpverify.io.store.audit_counts import AuditCounts, read_audit_counts, write_audit_counts
from gpverify.io.store.fingerprint import describe, locate, without_model
from gpverify.io.store.folder import RunFolder
from gpverify.io.store.result_files import read_result, write_pictures
from gpverify.io.store.sample_log import SampleLog
from gpverify.io.store.writer import execution_for, require_same_problem
from gpverify.problem import Problem
from gpverify.samples import Samples, Status
from gpverify.simulation.base import Simulator
from gpverify.simulation.factory import open_simulator
from gpverify.summary import Audit
from gpverify.workflows.common import (
    ErrorWatch,
    NoVerdictError,
    as_problem,
    device_for,
    simulate_each,
)
from gpverify.workflows.load import run_manifest
from gpverify.workflows.progress import Display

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
    count = whole(samples, "samples", least=1)
    if count > AUDIT_SAMPLES:
        raise InputError(f"an audit takes at most {AUDIT_SAMPLES:,} samples: repeat it for more")
    folder = RunFolder(directory)
    run_manifest(folder)
    display = progress if isinstance(progress, Display) else Display(shown=progress)
    with display, folder.locked():
        description = run_manifest(folder)["problem"]
        if description["model"]["name"] is None:
            raise InputError(
                f"{description['name']} has no [model], so gpverify cannot simulate an audit: "
                "simulate random points yourself, and compare them with gpverify predict"
            )
        problem = as_problem(problem or locate(description, folder.path))
        require_same_problem(folder, description, describe(problem, folder.path))
        device, grid = device_for(problem, device), without_model(description).grid
        result = read_result(folder, grid, SampleLog(folder.path, grid.names).read(device))
        if result is None:
            raise InputError(f"the run in {folder.path} is unfinished: finish it, then audit it")
        trained = len(result.samples)
        tally = read_audit_counts(folder, trained) or AuditCounts()
        # The key is what makes the draws independent of the run's and of every other audit's.
        stream = np.random.SeedSequence(result.summary.seed, spawn_key=(trained, tally.audits))
        uniforms = np.random.default_rng(stream).random((count, grid.dimension))
        points = grid.points(grid.quantiles(torch.from_numpy(uniforms).to(device)))
        place = folder.audits / f"{trained}-{tally.audits + 1}"
        display.progress("Checking the model")
        execution = execution or execution_for(directory)
        with open_simulator(problem, execution, device, display.notify) as simulator:
            place.mkdir(parents=True, exist_ok=True)
            try:
                drawn = _simulate(simulator, points, SampleLog(place, grid.names), display)
            except NoVerdictError:
                shutil.rmtree(place)
                raise
        tally = tally.plus(drawn, result.predict(drawn.points).satisfied)
        write_audit_counts(folder, trained, tally)
        display.progress("Writing the report")
        write_pictures(folder, replace(result, audit=tally.bounds()))
        return tally.bounds()


def _simulate(simulator: Simulator, points: Tensor, log: SampleLog, display: Display) -> Samples:
    """A simulation for each of `points`, which may repeat, taking what `log` already holds."""
    if not log.has_verdict():
        log.clear()
    log.recover(display.notify)
    stored = log.read(points.device)
    pieces = [stored[_among(stored.points, points)]]
    waiting = points[~_among(points, stored.points)]
    done, watch = len(pieces[0]), ErrorWatch()
    watch.working = bool((stored.status != Status.ERROR).any())

    def keep(piece: Samples) -> None:
        nonlocal done
        log.append(piece)
        watch.see(piece)
        pieces.append(piece)
        done += len(piece)
        display.progress("Auditing", done, len(points))

    if len(waiting):
        simulator.expect(len(points), 1)
        display.progress("Auditing", done, len(points))
        simulate_each(simulator, waiting, keep)
    watch.require_verdict()
    return Samples.concat(pieces)


def _among(points: Tensor, others: Tensor) -> Tensor:
    """`(n,)` bool: the row has a twin of its own in `others`."""
    spare = Counter(map(tuple, others.tolist()))
    found = []
    for point in map(tuple, points.tolist()):
        spare[point] -= 1
        found.append(spare[point] >= 0)
    return torch.tensor(found, dtype=torch.bool, device=points.device)
