"""Results from a run folder alone. No model code is run, and reading needs no lock."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from gpverify.assess import with_caveats
from gpverify.caveat import Caveat, Code
from gpverify.data.search_samples import first_rows
from gpverify.errors import DamagedFileError, InputError
from gpverify.execution import resolve_device
from gpverify.maps.map_file import check_map
from gpverify.result import Result
from gpverify.store.audit_files import with_audit
from gpverify.store.fingerprint.description import without_model
from gpverify.store.folder import Json, RunFolder, read_json
from gpverify.store.logs.opening import open_log
from gpverify.store.result_files import provenance_of
from gpverify.store.run_result import read_result
from gpverify.store.sweep_result import read_sweep
from gpverify.store.writer import Store, stored_caveats
from gpverify.workflows.progress import Display


def load_result(directory: Path | str, *, device: str | torch.device = "cpu") -> Result:
    """The result of the run or the finished sweep in `directory`.

    For an unfinished run it is made from the simulations so far, and its warnings say so. It is
    also made afresh if the stored one is damaged.
    """
    folder, device = RunFolder(directory), resolve_device(device)
    manifest = folder.read_manifest()
    noted = stored_caveats(manifest)  # some may be later than the stored result
    if manifest["kind"] == "sweep":
        if (result := read_sweep(folder, manifest)) is None:
            raise InputError(
                f"the sweep in {folder.path} is unfinished: repeat its command to go on"
            )
        return with_caveats(result, noted)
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
            return replace(with_caveats(result, noted), reused=True)
    command = "ask and tell" if manifest.get("asked") else "run"
    if not rows.judged.any():
        raise InputError(
            f"no simulation in {folder.path} has a verdict yet: go on with gpverify {command}"
        )
    # These are slow to import, and seldom needed.
    from gpverify.workflows.runs.after_search import as_far_as_stored
    from gpverify.workflows.runs.resume import restored, verifier_for

    verifier, _ = restored(partial(verifier_for, problem, options, device), folder, state, rows)
    result = verifier.result()
    if "bulk" in manifest:
        result = as_far_as_stored(result, folder, problem.grid, manifest["bulk"])
    searched = verifier.done or manifest.get("bulk", {}).get("sweep")
    if not searched or manifest.get("retry_from") is not None:
        text = (
            f"This run is unfinished, with {len(rows):,} of {options['budget']:,} "
            f"simulations: go on with gpverify {command}."
        )
        noted.append(Caveat(Code.UNFINISHED, text))
    settings = options | ({"model": "none"} if manifest.get("asked") else {"model": "unknown"})
    provenance = provenance_of(problem, description["argument"], settings, device)
    result = replace(with_caveats(result, noted), provenance=provenance, reused=True)
    return with_audit(folder, result, logged)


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
    from gpverify.workflows.runs.run import Run

    with folder.locked():
        store = Store(folder, "run", None, display.notify)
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
