"""Which log a folder has, and whether all of it is still there."""

from contextlib import suppress

from gpverify.errors import DamagedFileError, InputError
from gpverify.space.grid import Grid
from gpverify.store.fingerprint.description import without_model
from gpverify.store.folder import TABLE, Json, RunFolder, read_json, reading
from gpverify.store.logs.binary_log import BinaryLog, BulkLog
from gpverify.store.logs.json_log import JsonLog
from gpverify.store.logs.sample_log import SampleLog

_BULK_SYNC = 0.5  # seconds: a sweep's simulations may be far quicker than an fsync


def new_log(folder: RunFolder, kind: str, description: Json) -> SampleLog:
    """The log for a "run" or a "sweep" of the described problem that starts now."""
    grid = without_model(description).grid
    if kind == "run":
        return JsonLog(folder.path, grid)
    return BinaryLog(folder.path, grid, sync_every=_BULK_SYNC)


def bulk_log(folder: RunFolder, grid: Grid) -> SampleLog:
    """The log of the simulations that came after the search's."""
    return BulkLog(folder.bulk, grid, sync_every=_BULK_SYNC)


def log_of(folder: RunFolder, manifest: Json) -> SampleLog:
    """The log of the work that `manifest` describes."""
    if manifest.get("log") == "json":
        return JsonLog(folder.path, without_model(manifest["problem"]).grid, sync_every=_BULK_SYNC)
    return new_log(folder, manifest["kind"], manifest["problem"])


def open_log(folder: RunFolder, manifest: Json) -> SampleLog:
    """`log_of`, refusing a log that has lost simulations which the other files count."""
    # These first: work that is going on may add to the log meanwhile, but never the reverse.
    counted = {}
    with suppress(DamagedFileError), reading(folder.result):
        if stored := read_json(folder.result):
            counted[folder.result.name] = int(stored.get("logged") or stored["simulations"])
    with suppress(DamagedFileError), reading(folder.state):
        if stored := read_json(folder.state):
            counted[folder.state.name] = int(max(stored["rounds"], default=0))
    log = log_of(folder, manifest)
    if any(counted.values()):
        log.require_file()
    if longer := [name for name, count in counted.items() if count > log.counts.logged]:
        raise InputError(
            f"{log.path} has been cut short: it holds {log.counts.logged:,} simulations, and "
            f"{longer[0]} counts {counted[longer[0]]:,}. Put back a copy of it, or delete "
            f"{' and '.join(longer)} to simulate the lost ones again. {TABLE} was left as it is"
        )
    return log
