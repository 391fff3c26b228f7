"""A finished run's result as files, and what is needed to repeat it."""

import platform
from contextlib import suppress
from dataclasses import asdict, replace
from importlib import metadata

import torch

from gpverify import __version__
from gpverify.atomic import replacing
from gpverify.certification.evidence import Evidence
from gpverify.errors import DamagedFileError
from gpverify.grid import Grid
from gpverify.io.store.audit_counts import (
    AuditCounts,
    audit_place,
    read_audit_counts,
    write_audit_counts,
)
from gpverify.io.store.folder import Json, RunFolder, read_json, reading, write_json
from gpverify.io.store.json_log import JsonLog
from gpverify.io.store.logs import bulk_log
from gpverify.io.store.result_state import restored, state_of
from gpverify.io.store.sample_log import SampleLog
from gpverify.problem import Problem
from gpverify.report.figure import write_picture
from gpverify.report.page import write_report
from gpverify.result import Result
from gpverify.samples import Samples
from gpverify.summary import Agreement, Audit, Provenance, Trace

_LIBRARIES = ("torch", "torchdiffeq", "gpytorch", "botorch", "rtamt", "numpy", "scipy")


def provenance_of(
    problem: Problem, argument: str | None, settings: Json, device: torch.device
) -> Provenance:
    """How a result of `problem` is being made in this process."""
    versions = {"gpverify": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    settings = {"duration": problem.duration, "step": problem.step} | settings
    return Provenance(
        problem=problem.name,
        argument=argument,
        device=str(device),
        formulas=dict(problem.requirements),
        settings={key: value for key, value in settings.items() if value is not None},
        versions=versions,
    )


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
    write_json(folder.traces, {"traces": [vars(trace) for trace in result.traces]}, indent=None)
    content = {
        "simulations": result.simulations,
        "logged": logged,
        "result": state_of(result),
        "provenance": asdict(result.provenance),
    }
    write_json(folder.result, content)
    if counts := audit_counts_of(folder, result, logged):
        write_audit_counts(folder, map_version(result, logged), counts)
    result = replace(result, audit=counts.bounds() if counts else None)
    write_pictures(folder, result)
    return result


def write_pictures(folder: RunFolder, result: Result) -> None:
    """Write region.png and report.html."""
    with replacing(folder.picture) as temporary:
        write_picture(result, temporary)
    with replacing(folder.report) as temporary:
        write_report(result, temporary)


def are_whole(folder: RunFolder) -> bool:
    """Whether none of the files beside result.json is missing or cut short."""
    try:
        read_json(folder.audit)
        return (
            read_traces(folder) is not None
            and b"IEND" in folder.picture.read_bytes()[-16:]
            and b"</html>" in folder.report.read_bytes()[-16:]
        )
    except (DamagedFileError, FileNotFoundError):
        return False


def read_result(folder: RunFolder, grid: Grid, samples: Samples, logged: int) -> Result | None:
    """The stored result, if it was made from the log's version `logged`, which holds `samples`.

    Raises `DamagedFileError` if result.json or the map cannot be read.
    """
    stored = read_json(folder.result)
    with reading(folder.result):
        if stored is None or stored.get("logged", stored["simulations"]) != logged:
            return None
        evidence = None
        if "bulk" in stored["result"]:
            evidence = read_evidence(bulk_log(folder, grid), grid, samples)
            if evidence.bulk != stored["result"]["bulk"]["simulations"]:
                return None
        agreement = stored["provenance"].pop("agreement")
        result = replace(
            restored(grid, samples, stored["result"], map_path=folder.map, evidence=evidence),
            provenance=Provenance(
                **stored["provenance"], agreement=Agreement(**agreement) if agreement else None
            ),
            traces=read_traces(folder) or (),
        )
    return replace(result, audit=audit_of(folder, result, logged))


def stored_pace(folder: RunFolder) -> float | None:
    """The seconds a simulation that the stored result gives, if it can be read."""
    with suppress(DamagedFileError), reading(folder.result):
        if (stored := read_json(folder.result)) is not None:
            return float(stored["provenance"]["simulation_seconds"])
    return None


def read_evidence(log: SampleLog, grid: Grid, search: Samples) -> Evidence:
    """The `search`'s simulations and those in the bulk `log`."""
    evidence = Evidence(grid, search)
    evidence.reserve(len(search) + log.counts.rows)
    for piece in log.pieces():
        evidence.add(piece)
    return evidence


def map_version(result: Result, logged: int) -> int:
    """Names the map that audits are of: it grows with every simulation that could change it."""
    return logged + (result.evidence.bulk if result.evidence else 0)


def read_traces(folder: RunFolder) -> tuple[Trace, ...] | None:
    """The traces of the worst counterexamples, or `None` if their file is missing or damaged."""
    with suppress(DamagedFileError), reading(folder.traces):
        if (stored := read_json(folder.traces)) is not None:
            return tuple(Trace(**trace) for trace in stored["traces"])
    return None


def audit_of(folder: RunFolder, result: Result, logged: int) -> Audit | None:
    """The bounds from the audits of `result`, if there were any."""
    counts = audit_counts_of(folder, result, logged)
    return counts.bounds() if counts else None


def audit_counts_of(folder: RunFolder, result: Result, logged: int) -> AuditCounts | None:
    """The counts of the audits of `result`, from their own logs if audit.json is damaged."""
    version = map_version(result, logged)
    with suppress(DamagedFileError):
        return read_audit_counts(folder, version)
    counts = AuditCounts()
    while (place := audit_place(folder, version, counts.audits + 1)).exists():
        drawn = JsonLog(place, result.grid).read(result.samples.points.device)
        counts = counts.plus(drawn, result.predict(drawn.points).satisfied)
    return counts if counts.audits else None
