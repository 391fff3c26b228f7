"""Looking points up in the folder of a run or a sweep."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpverify.errors import InputError
from gpverify.estimation.map_file import check_map
from gpverify.execution import Notify
from gpverify.grid import Grid
from gpverify.io.store.fingerprint import without_model
from gpverify.io.store.folder import RunFolder
from gpverify.io.tables.table import read_table
from gpverify.io.tables.told_results import points_inside, read_points
from gpverify.workflows.load import load_result
from gpverify.workflows.sweep import read_sweep

_ADDED = ("satisfied", "probability")


def predict(directory: Path, path: Path, *, device: str, notify: Notify) -> dict[str, list[Any]]:
    """The table at `path`: its parameters, `satisfied`, `probability`, then its other columns."""
    folder = RunFolder(directory)
    manifest = folder.read_manifest()
    grid = without_model(manifest["problem"]).grid.without_seed
    table = read_table(path, expect=grid.names)
    points = torch.from_numpy(points_inside(table, grid))
    if not len(points):
        raise InputError(f"{path} has column names but no rows: add a line per point")
    if manifest["kind"] == "sweep":
        probability = _swept(folder, grid, points, notify)
        satisfied = probability > 0.5
    else:
        result = load_result(directory, device=device)
        for warning in result.warnings:
            notify(warning)
        satisfied, probability = result.predict(points)
        if result.summary.errors and (count := int(result.unknown(points).sum())):
            notify(
                f"{count:,} of the {len(points):,} points lie where the simulator fails. Their "
                "verdict is unknown, so they are not given as satisfied."
            )
    written = grid.columns(torch.from_numpy(read_points(table, grid)))
    columns: dict[str, list[Any]] = {
        f"{name} (parameter)" if name in _ADDED else name: values
        for name, values in written.items()
    }
    columns |= zip(_ADDED, (satisfied.long().tolist(), probability.tolist()), strict=True)
    return columns | table.others(columns, notify)


def _swept(folder: RunFolder, grid: Grid, points: Tensor, notify: Notify) -> Tensor:
    """1 or 0 by the nearest grid point's simulation, and 0.5 where that gave no verdict."""
    if (found := read_sweep(folder, grid)) is None:
        raise InputError(f"the sweep in {folder.path} is unfinished: repeat its command to go on")
    for warning in found.warnings:
        notify(warning)
    cells, on_grid = grid.nearest(points)
    if count := int((~on_grid).sum()):
        notify(f"{count:,} points lie between the sweep's, and get the verdict of the nearest.")
    robustness = check_map(folder.truth, grid.shape)[*cells.numpy().T]
    return torch.from_numpy(np.where(np.isnan(robustness), 0.5, robustness > 0))
