"""A finished sweep's result as files. Its figures are counted again from the log as it is read."""

from dataclasses import asdict, replace

from gpverify.assess import assess_sweep
from gpverify.caveat import Caveat
from gpverify.data.figures import Provenance
from gpverify.data.tally import Tally
from gpverify.maps.map_file import open_map
from gpverify.maps.swept import SweptMap
from gpverify.numerics import CPU
from gpverify.result import Result
from gpverify.stl.agreement import Agreement
from gpverify.store.fingerprint.description import without_model
from gpverify.store.folder import Json, RunFolder, read_json, reading, write_json
from gpverify.store.logs.opening import open_log
from gpverify.store.migrations.stored_json import upgraded_sweep
from gpverify.store.result_files import provenance_of, read_traces, write_pictures, write_traces

# The part of the summary that result.json holds, for other programs to read.
_TOTALS = (
    *("simulations", "grid_points", "satisfied_fraction", "failure_probability"),
    *("diverged", "errors", "caveats", "warnings"),
)


def write_sweep(folder: RunFolder, result: Result, logged: int) -> None:
    """Store `result` with its pictures. That marks the log's version `logged` as finished."""
    write_traces(folder, result.traces)
    summary, provenance = asdict(result.summary), asdict(result.provenance)
    content = {key: summary[key] for key in _TOTALS} | {"agreement": provenance["agreement"]}
    write_json(folder.result, content | {"logged": logged, "provenance": provenance})
    write_pictures(folder, result)


def read_sweep(folder: RunFolder, manifest: Json) -> Result | None:
    """The result of the sweep in `folder`, if it is finished. Raises `DamagedFileError`."""
    stored = read_json(folder.result)
    if stored is None or not folder.truth.exists():
        return None
    description = manifest["problem"]
    problem = without_model(description)
    robustness = open_map(folder.truth, problem.grid.shape)
    with reading(folder.result):
        stored = upgraded_sweep(stored)
        caveats = [Caveat.from_json(caveat) for caveat in stored["caveats"]]
        agreement = stored["agreement"] and Agreement(**stored["agreement"])
        provenance = stored["provenance"] and Provenance.from_json(stored["provenance"])
    unknown = {"model": "unknown"}
    provenance = provenance or provenance_of(problem, description["argument"], unknown, CPU)
    log = open_log(folder, manifest)
    tally = Tally(problem.grid, log.read)
    for piece in log.pieces():
        tally.add(piece)
    tally.finish()
    return replace(
        assess_sweep(SweptMap(tally, robustness), caveats),
        provenance=replace(provenance, agreement=agreement),
        traces=read_traces(folder) or (),
        reused=True,
    )
