"""Results from a run folder alone. No model code is run, and no lock is needed."""

from dataclasses import replace
from pathlib import Path

import torch

from gpverify.errors import InputError
from gpverify.execution import resolve_device
from gpverify.io.store.fingerprint import without_model
from gpverify.io.store.folder import TABLE, Json, RunFolder, read_json
from gpverify.io.store.result_files import provenance_of, read_result
from gpverify.io.store.sample_log import SampleLog
from gpverify.result import Result
from gpverify.samples import Status


def load_result(directory: Path | str, *, device: str | torch.device = "cpu") -> Result:
    """The result of the run in `directory`.

    For an unfinished run it is made from the simulations so far, and its warnings say so.
    """
    folder, device = RunFolder(directory), resolve_device(device)
    manifest = run_manifest(folder)
    description, options = manifest["problem"], manifest["options"]
    problem = without_model(description)
    # The state first: a run that is going on may add samples to it, but never the reverse.
    state = read_json(folder.state)
    log = SampleLog(folder.path, problem.grid.names)
    if folder.result.exists():
        log.require_journal()
    samples = log.read(device)
    if (result := read_result(folder, problem.grid, samples)) is not None:
        return result
    command = "ask and tell" if manifest.get("asked") else "run"
    if (samples.status == Status.ERROR).all():
        raise InputError(
            f"no simulation in {folder.path} has a verdict yet: go on with gpverify {command}"
        )
    from gpverify.workflows.run import verifier_for  # slow to import, and a finished run needs none

    verifier = verifier_for(problem, options, device)
    verifier.restore(state, samples)
    result = verifier.result()
    warnings = result.summary.warnings
    if not verifier.done:
        unfinished = (
            f"This run is unfinished, with {len(samples):,} of {options['budget']:,} "
            f"simulations: go on with gpverify {command}."
        )
        warnings = (unfinished, *warnings)
    settings = options | ({"model": "none"} if manifest.get("asked") else {"model": "unknown"})
    return replace(
        result,
        summary=replace(result.summary, warnings=warnings),
        provenance=provenance_of(problem, description["argument"], settings, device),
    )


def run_manifest(folder: RunFolder) -> Json:
    """The run.json of a run, as opposed to a sweep."""
    manifest = folder.read_manifest()
    if manifest["kind"] != "run":
        raise InputError(
            f"{folder.path} holds a sweep, whose answers are {TABLE} and {folder.truth.name}: "
            "use predict to look points up in it, or name a folder of gpverify run"
        )
    return manifest
