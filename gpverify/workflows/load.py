"""Results from a run folder alone. No model code is run, and reading needs no lock."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from gpverify.dataset import first_rows
from gpverify.errors import DamagedFileError, InputError
from gpverify.estimation.map_file import check_map
from gpverify.execution import resolve_device
from gpverify.io.store.fingerprint import without_model
from gpverify.io.store.folder import Json, RunFolder, read_json
from gpverify.io.store.logs import open_log
from gpverify.io.store.result_files import audit_of, provenance_of, read_result
from gpverify.io.store.sweep_files import sweep_result
from gpverify.io.store.writer import Store
from gpverify.result import Result
from gpverify.workflows.progress import Display


def load_result(directory: Path | str, *, device: str | torch.device = "cpu") -> Result:
    """The result of the run or the finished sweep in `directory`.

    For an unfinished run it is made from the simulations so far, and its warnings say so. It is
    also made afresh if the stored one is damaged.
    """
    folder, device = RunFolder(directory), resolve_device(device)
    if (manifest := folder.read_manifest())["kind"] == "sweep":
        return sweep_result(folder, manifest)
    description, options = manifest["problem"], manifest["options"]
    problem = without_model(description)
    state = None
    # The state first: a run that is going on may add samples to it, but never the reverse.
    with suppress(DamagedFileError):
        state = read_json(folder.state)
    log = open_log(folder, manifest)
    rows, logged = log.read(device), log.counts.logged
    distinct = rows[first_rows(problem.grid, rows.points)]
    with suppress(DamagedFileError):
        if (result := read_result(folder, problem.grid, distinct, logged)) is not None:
            return replace(result, reused=True)
    command = "ask and tell" if manifest.get("asked") else "run"
    if not rows.judged.any():
        raise InputError(
            f"no simulation in {folder.path} has a verdict yet: go on with gpverify {command}"
        )
    # These are slow to import, and seldom needed.
    from gpverify.workflows.bulk import as_far_as_stored
    from gpverify.workflows.resume import restored, verifier_for

    verifier, _ = restored(partial(verifier_for, problem, options, device), folder, state, rows)
    result = verifier.result()
    if "bulk" in manifest:
        result = as_far_as_stored(result, folder, problem.grid, manifest["bulk"])
    warnings = [*result.summary.warnings, *manifest.get("warnings", ())]
    searched = verifier.done or manifest.get("bulk", {}).get("sweep")
    if not searched or manifest.get("retry_from") is not None:
        warnings.insert(
            0,
            f"This run is unfinished, with {len(rows):,} of {options['budget']:,} "
            f"simulations: go on with gpverify {command}.",
        )
    settings = options | ({"model": "none"} if manifest.get("asked") else {"model": "unknown"})
    return replace(
        result,
        summary=replace(result.summary, warnings=tuple(warnings)),
        provenance=provenance_of(problem, description["argument"], settings, device),
        audit=audit_of(folder, result, logged),
        reused=True,
    )


def repair(folder: RunFolder, display: Display) -> None:
    """Write the damaged files of the run in `folder` again, if it has any."""
    if (manifest := folder.read_manifest())["kind"] == "sweep":
        return
    description = manifest["problem"]
    problem = without_model(description)
    with suppress(DamagedFileError):
        for path in (folder.state, folder.result, folder.traces, folder.audit):
            read_json(path)
        if folder.map.exists():
            check_map(folder.map, problem.grid.shape)
        return
    from gpverify.workflows.run import Run

    with folder.locked():
        store = Store(folder, "run", description, display.notify)
        if store.earlier:
            run = Run(problem, store, {}, torch.device("cpu"), display)
            run.begin()
            if run.done and run.stored_result() is None:
                run.finish(full_map=folder.map.exists() or None)


def run_manifest(folder: RunFolder) -> Json:
    """The run.json of a run, as opposed to a sweep."""
    manifest = folder.read_manifest()
    if manifest["kind"] != "run":
        raise InputError(
            f"{folder.path} holds a sweep, which has simulated every point already: "
            "use report or predict on it, or name a folder of gpverify run"
        )
    return manifest
