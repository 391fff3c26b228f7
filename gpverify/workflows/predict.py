"""Looking points up in the folder of a run or a sweep."""

from pathlib import Path
from typing import Any

import torch

from gpverify.caveat import Caveat, Code
from gpverify.errors import InputError
from gpverify.execution import Notify
from gpverify.io.tables.table import read_table
from gpverify.io.tables.told_results import points_inside, read_points
from gpverify.report.protocol import swept
from gpverify.store.fingerprint.description import without_model
from gpverify.store.folder import RunFolder
from gpverify.workflows.load import load_result

_ADDED = ("satisfied", "probability", "predicted_robustness", "chance")


def predict(directory: Path, path: Path, *, device: str, notify: Notify) -> dict[str, list[Any]]:
    """The table at `path`: its parameters, the map's answers, and then its other columns."""
    grid = without_model(RunFolder(directory).read_manifest()["problem"]).grid.without_seed
    table = read_table(path, expect=grid.names)
    points = torch.from_numpy(points_inside(table, grid))
    if not len(points):
        raise InputError(f"{path} has column names but no rows: add a line per point")
    result = load_result(directory, device=device)
    for caveat in result.caveats:
        notify(caveat)
    satisfied, probability = result.predict(points)
    answers = [satisfied.long(), probability, result.predicted_robustness(points)]
    if result.summary.level is not None:
        answers.append(result.chance(points))
    if swept(result) and (count := int((~grid.nearest(points)[1]).sum())):
        notify(
            Caveat(
                Code.BETWEEN_GRID_POINTS,
                f"{count:,} points lie between the sweep's, and get the verdict of the nearest.",
            )
        )
    if result.counts.errors and (count := int(result.unknown(points).sum())):
        notify(
            Caveat(
                Code.UNKNOWN_POINTS,
                f"{count:,} of the {len(points):,} points lie where the simulator fails. Their "
                "verdict is unknown, so they are not given as satisfied.",
            )
        )
    added = {name: answer.tolist() for name, answer in zip(_ADDED, answers, strict=False)}
    written = grid.columns(torch.from_numpy(read_points(table, grid)))
    columns: dict[str, list[Any]] = {
        f"{name} (parameter)" if name in added else name: values for name, values in written.items()
    }
    columns |= added
    return columns | table.others(columns, notify)
