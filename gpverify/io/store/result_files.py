"""A finished run's result as files, and what is needed to repeat it."""

import platform
from contextlib import suppress
from dataclasses import asdict, replace
from importlib import metadata

import torch

from gpverify import __version__
from gpverify.atomic import replacing
from gpverify.grid import Grid
from gpverify.io.store.audit_counts import read_audit_counts
from gpverify.io.store.folder import Json, RunFolder, read_json, write_json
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


def write_result(folder: RunFolder, result: Result) -> Result:
    """Store `result` with its pictures, and return it with any audit that still holds."""
    # Whatever stops this, the next command finds either no pictures or current ones.
    for path in (folder.result, folder.picture, folder.report):
        path.unlink(missing_ok=True)
    if result.map is None:
        folder.map.unlink(missing_ok=True)
    write_json(folder.traces, {"traces": [vars(trace) for trace in result.traces]}, indent=None)
    content = {
        "simulations": len(result.samples),
        "result": result.state(),
        "provenance": asdict(result.provenance),
    }
    write_json(folder.result, content)
    result = replace(result, audit=_audit(folder, result.samples))
    write_pictures(folder, result)
    return result


def write_pictures(folder: RunFolder, result: Result) -> None:
    """Write region.png and report.html."""
    with replacing(folder.picture) as temporary:
        write_picture(result, temporary)
    with replacing(folder.report) as temporary:
        write_report(result, temporary)


def read_result(folder: RunFolder, grid: Grid, samples: Samples) -> Result | None:
    """The stored result, if there is one and it was made from all of `samples`."""
    stored = read_json(folder.result)
    if stored is None or stored["simulations"] != len(samples):
        return None
    agreement = stored["provenance"].pop("agreement")
    traces = (read_json(folder.traces) or {}).get("traces", ())
    return replace(
        Result.restore(grid, samples, stored["result"], map_path=folder.map),
        provenance=Provenance(
            **stored["provenance"], agreement=Agreement(**agreement) if agreement else None
        ),
        traces=tuple(Trace(**trace) for trace in traces),
        audit=_audit(folder, samples),
    )


def _audit(folder: RunFolder, samples: Samples) -> Audit | None:
    tally = read_audit_counts(folder, len(samples))
    return tally.bounds() if tally else None
