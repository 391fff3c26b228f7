"""The options of the work in a folder, which hold unless a command gives others."""

from pathlib import Path

from gpverify.execution import Execution
from gpverify.store.folder import Json, RunFolder
from gpverify.store.logs.opening import log_of

# Options of the simulator that change scores, and so hold for a whole run.
_SCORING = ("precision", "monitor")


def scoring_options(execution: Execution) -> Json:
    """The part of `execution` that run.json holds."""
    return {key: getattr(execution, key) for key in _SCORING}


def execution_for(
    out: Path | str | None,
    fused: bool | None = None,
    monitor: str | None = None,
    precision: str | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
) -> Execution:
    """An `Execution` whose monitor and precision default to those of the work in `out`."""
    stored = begun_work(RunFolder(out)).get("options", {}) if out is not None else {}
    usual = scoring_options(Execution()) | stored
    return Execution(
        fused=fused,
        monitor=monitor or usual["monitor"],
        precision=precision or usual["precision"],
        workers=workers,
        cluster=cluster,
        timeout=timeout,
    )


def begun_work(folder: RunFolder) -> Json:
    """run.json, unless the folder holds nothing worth keeping: then any command starts afresh."""
    manifest = folder.find_manifest()
    if manifest is None:
        return {}
    if manifest.get("asked") or folder.result.exists():
        return manifest
    log = log_of(folder, manifest)
    # A table that is longer than its log may hold the verdicts that the log has lost.
    return manifest if log.has_verdict() or log.table.count_rows() > log.counts.rows else {}
