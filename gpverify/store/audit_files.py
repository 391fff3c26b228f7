"""The audits of a run's map as files."""

from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from gpverify.errors import DamagedFileError
from gpverify.guarantees.audit import AuditCounts
from gpverify.result import Result
from gpverify.store.folder import RunFolder, read_json, reading, write_json
from gpverify.store.logs.json_log import JsonLog


def map_version(result: Result, logged: int) -> int:
    """Names the map that audits are of: it grows with every simulation that could change it.

    Args:
        logged: The version of the search's log.
    """
    return logged + (result.evidence.bulk if result.evidence is not None else 0)


def read_audit_counts(folder: RunFolder, result: Result, version: int) -> AuditCounts:
    """The counts of the audits of `result`, from their own logs if audit.json is damaged."""
    with suppress(DamagedFileError), reading(folder.audit):
        stored = read_json(folder.audit)
        if stored is None or stored["simulations"] != version:
            return AuditCounts()
        return AuditCounts(*(int(stored["tally"][key]) for key in asdict(AuditCounts())))
    counts = AuditCounts()
    while (place := audit_place(folder, version, counts.audits + 1)).exists():
        drawn = JsonLog(place, result.grid).read()
        counts = counts.plus(drawn, result.predict(drawn.points).satisfied)
    return counts


def write_audit_counts(folder: RunFolder, version: int, counts: AuditCounts) -> None:
    """Store `counts`, with their bounds for other programs to read."""
    content = {"simulations": version, "tally": asdict(counts), "bounds": asdict(counts.bounds())}
    write_json(folder.audit, content)


def audit_place(folder: RunFolder, version: int, number: int) -> Path:
    """The folder of the simulations of audit `number`, counted from 1, of that version's map."""
    return folder.audits / f"{version}-{number}"


def with_audit(folder: RunFolder, result: Result, logged: int) -> Result:
    """`result` with the bounds from its audits, if there were any."""
    counts = read_audit_counts(folder, result, map_version(result, logged))
    return replace(result, audit=counts.bounds() if counts.audits else None)
