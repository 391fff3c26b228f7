"""A finished run's result as files."""

from contextlib import suppress
from dataclasses import asdict, replace

from gpverify.data.dataset import Dataset, Turn
from gpverify.data.figures import Provenance
from gpverify.data.samples import Samples
from gpverify.errors import DamagedFileError
from gpverify.result import Result
from gpverify.space.grid import Grid
from gpverify.store.audit_files import (
    map_version,
    read_audit_counts,
    with_audit,
    write_audit_counts,
)
from gpverify.store.folder import RunFolder, read_json, reading, write_json
from gpverify.store.logs.opening import bulk_log
from gpverify.store.logs.sample_log import SampleLog
from gpverify.store.migrations.stored_json import upgraded_result
from gpverify.store.result_files import read_traces, write_pictures, write_traces
from gpverify.store.result_state import restored, state_of


def write_result(folder: RunFolder, result: Result, logged: int) -> Result:
    """Store `result` with its pictures, and return it with any audit that still holds.

    Args:
        logged: The version of the log that it was made from.
    """
    # Whatever stops this, the next command finds either no pictures or current ones.
    for path in (folder.result, folder.picture, folder.report):
        path.unlink(missing_ok=True)
    if result.map is None:
        folder.map.unlink(missing_ok=True)
    write_traces(folder, result.traces)
    content = {
        "simulations": result.simulations,
        "logged": logged,
        "result": state_of(result),
        "provenance": asdict(result.provenance),
    }
    write_json(folder.result, content)
    version = map_version(result, logged)
    if (counts := read_audit_counts(folder, result, version)).audits:
        write_audit_counts(folder, version, counts)
    result = with_audit(folder, result, logged)
    write_pictures(folder, result)
    return result


def read_result(folder: RunFolder, grid: Grid, samples: Samples, logged: int) -> Result | None:
    """The stored result, if it was made from the log's version `logged`, which holds `samples`.

    It is on their device. Raises `DamagedFileError` if result.json or the map cannot be read.
    """
    stored = read_json(folder.result)
    with reading(folder.result):
        if stored is None or (stored := upgraded_result(stored))["logged"] != logged:
            return None
        state = stored["result"]
        bulk = state.get("bulk", {})
        data = read_dataset(bulk_log(folder, grid) if bulk else None, grid, samples)
        if data.bulk != bulk.get("simulations", 0):
            return None
        result = replace(
            restored(state, samples, data, folder.map),
            provenance=Provenance.from_json(stored["provenance"]),
            traces=read_traces(folder) or (),
        )
    return with_audit(folder, result, logged)


def read_dataset(
    log: SampleLog | None, grid: Grid, search: Samples, turns: list[Turn] | None = None
) -> Dataset:
    """The `search`'s simulations and those in the bulk `log`, whose purposes are in `turns`."""
    data = Dataset(grid, search, turns)
    if log is not None:
        data.reserve(len(search) + log.counts.rows)
        for piece in log.pieces():
            data.add(piece)
    return data


def stored_pace(folder: RunFolder) -> float | None:
    """The seconds a simulation that the stored result gives, if it can be read."""
    with suppress(DamagedFileError), reading(folder.result):
        if (stored := read_json(folder.result)) is not None:
            return float(stored["provenance"]["simulation_seconds"])
    return None
