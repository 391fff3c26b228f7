"""The files beside any result: its pictures and traces, and what is needed to repeat it."""

import platform
from collections.abc import Sequence
from contextlib import suppress
from importlib import metadata

import torch

from gpverify import __version__
from gpverify.atomic import replacing
from gpverify.data.figures import Provenance, Trace
from gpverify.errors import DamagedFileError
from gpverify.problem import Problem
from gpverify.report.figure import write_picture
from gpverify.report.page import write_report
from gpverify.result import Result
from gpverify.store.folder import Json, RunFolder, read_json, reading, write_json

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


def read_traces(folder: RunFolder) -> tuple[Trace, ...] | None:
    """The traces of the worst counterexamples, or `None` if their file is missing or damaged."""
    with suppress(DamagedFileError), reading(folder.traces):
        if (stored := read_json(folder.traces)) is not None:
            return tuple(Trace(**trace) for trace in stored["traces"])
    return None


def write_traces(folder: RunFolder, traces: Sequence[Trace]) -> None:
    """Write traces.json."""
    write_json(folder.traces, {"traces": [vars(trace) for trace in traces]}, indent=None)
