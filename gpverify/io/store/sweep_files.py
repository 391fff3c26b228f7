"""A finished sweep's files, and the result that they give."""

from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from typing import Any

import torch

from gpverify.assessment.sweep_result import SweepResult, Tally
from gpverify.errors import InputError
from gpverify.estimation.map_file import check_map, open_map
from gpverify.grid import Grid
from gpverify.io.store.fingerprint import without_model
from gpverify.io.store.folder import Json, RunFolder, read_json, reading, write_json
from gpverify.io.store.logs import open_log
from gpverify.io.store.result_files import provenance_of, read_traces
from gpverify.samples import Samples
from gpverify.summary import Agreement, Provenance


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """What a sweep found. A point whose simulation ended in an error counts as not satisfied.

    Attributes:
        failure_probability: Chance of not being satisfied, under the parameters' weights.
        reused: It was read from the folder, and nothing was simulated.
        provenance: Formats 1 and 2 have none.
        result: All the rest, where it has been worked out.
    """

    simulations: int
    grid_points: int
    satisfied_fraction: float
    failure_probability: float
    diverged: int
    errors: int
    agreement: Agreement | None
    warnings: tuple[str, ...]
    reused: bool = field(default=False, compare=False)
    provenance: Provenance | None = field(default=None, compare=False)
    result: SweepResult | None = field(default=None, compare=False, repr=False)

    def totals(self) -> dict[str, Any]:
        """The figures as JSON values."""
        plain = {own.name: getattr(self, own.name) for own in fields(self) if own.compare}
        return plain | {"agreement": self.agreement and asdict(self.agreement)}


def write_sweep(folder: RunFolder, found: Sweep, logged: int) -> None:
    """Write result.json, which marks the sweep as finished at the log's version `logged`."""
    provenance = found.provenance and asdict(found.provenance)
    write_json(folder.result, found.totals() | {"logged": logged, "provenance": provenance})


def read_sweep(folder: RunFolder, grid: Grid) -> Sweep | None:
    """What the sweep in `folder` found, if it is finished. Raises `DamagedFileError`."""
    stored = read_json(folder.result)
    if stored is None or not folder.truth.exists():
        return None
    check_map(folder.truth, grid.shape)
    with reading(folder.result):
        stored.pop("logged", None)
        agreement, provenance = stored["agreement"], stored.get("provenance")
        stored["agreement"] = agreement and Agreement(**agreement)
        stored["provenance"] = provenance and Provenance(**provenance)
        stored["warnings"] = tuple(stored["warnings"])
        return Sweep(**stored)


def sweep_result(
    folder: RunFolder, manifest: Json, found: Sweep | None = None, tally: Tally | None = None
) -> SweepResult:
    """The result of the sweep in `folder`. What is not given is read from there."""
    description = manifest["problem"]
    problem = without_model(description)
    if (found := found or read_sweep(folder, problem.grid)) is None:
        raise InputError(f"the sweep in {folder.path} is unfinished: repeat its command to go on")
    reused = tally is None
    if tally is None:
        tally = Tally(problem.grid)
        for piece in open_log(folder, manifest).pieces():
            tally.add(piece)
    robustness = open_map(folder.truth, problem.grid.shape)
    read = partial(_samples, folder, manifest)
    provenance = found.provenance or provenance_of(
        problem, description["argument"], {"model": "unknown"}, torch.device("cpu")
    )
    return replace(
        tally.result(robustness, found.failure_probability, found.warnings, read),
        provenance=replace(provenance, agreement=found.agreement),
        traces=read_traces(folder) or (),
        reused=reused,
    )


def _samples(folder: RunFolder, manifest: Json) -> Samples:
    return open_log(folder, manifest).read()
