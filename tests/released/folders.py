"""Writes a run folder of each kind with whichever gpverify is importable, and what it says of each.

At a release, copy the problems of the last one to `runs/VERSION/`, and run
`python -m tests.released.folders VERSION`. Pinned folders are never edited.
"""

import contextlib
import csv
import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import torch
from typer.testing import CliRunner

from gpverify import load_problem, load_result
from gpverify.cli import app
from gpverify.store.logs.binary_log import BinaryLog, BulkLog

FOLDERS = Path(__file__).with_name("runs")
COMMANDS = {
    "search": "run grid.toml",
    "sweep": "sweep grid.toml",
    "certificate-grid": "run grid.toml --certify 0.03",
    "certificate-every-cell": "run grid.toml --certify 1e-6",
    "certificate-continuous": "run continuous.toml --certify 0.02",
    "certificate-unmet": "run continuous.toml --certify 0.005 --certify-budget 200",
    "estimate": "run continuous.toml --estimate 600",
    "audit": "run grid.toml",
}
PENDING = "ask"


def enter(line):
    """The JSON that a command prints."""
    outcome = CliRunner().invoke(app, [*line.split(), "--json"], catch_exceptions=False)
    assert outcome.exit_code in (0, 1), outcome.output
    return json.loads(outcome.stdout)


def figures(name):
    """All that `report` says of the folder `name`, and its answers on and between grid points."""
    axis = torch.linspace(-1, 1, 7, dtype=torch.float64)
    points, result = torch.cartesian_prod(axis, axis), load_result(name)
    answers = {
        "probability": result.predict(points).probability.nan_to_num(-1),
        "unknown": result.unknown(points),
        "robustness": result.predicted_robustness(points).nan_to_num(99, neginf=-99),
    }
    return enter(f"report {name} --require 0.5") | {k: v.tolist() for k, v in answers.items()}


def tell(name, count=None):
    """Answer the first `count` pending points of the folder `name`, as a test rig would."""
    points = enter(f"ask rig.toml --out {name}")["points"][:count]
    with Path("told.csv").open("w", newline="") as file:
        rows = [(p["x"], p["y"], 0.61 - p["x"] ** 2 - p["y"] ** 2) for p in points]
        csv.writer(file).writerows([("x", "y", "robustness"), *rows])
    answer = enter(f"tell {name} told.csv")
    Path("told.csv").unlink()
    return answer


def without_paths(folder):
    """Remove the pictures, which are large, and every path of this checkout."""
    here = f"{Path.cwd()}{os.sep}"
    for name in ("report.html", "region.png", ".lock"):
        (folder / name).unlink(missing_ok=True)
    manifest = json.loads((folder / "run.json").read_text())
    del manifest["problem"]["paths"][1:]
    (folder / "run.json").write_text(json.dumps(manifest, indent=1) + "\n")
    for path in folder.rglob("*.json*"):
        path.write_text(path.read_text().replace(here, ""))
    # The blocks of a binary log have lengths and checksums, so it is written again.
    grid = load_problem(manifest["problem"]["argument"]).grid
    for kind, place in ((BinaryLog, folder), (BulkLog, folder / "bulk")):
        if (path := kind(place, grid).path).exists():
            pieces = list(kind(place, grid).pieces())
            path.unlink()
            (place / "samples.csv").unlink(missing_ok=True)
            log = kind(place, grid)
            for piece in pieces:
                messages = tuple(text.replace(here, "") for text in piece.messages)
                log.append(replace(piece, messages=messages))


def pin():
    for name, line in COMMANDS.items():
        enter(f"{line} --out {name}")
    enter("audit audit --samples 40")
    tell(PENDING)
    tell(PENDING, 2)
    names = [*COMMANDS, PENDING]
    for name in names:
        without_paths(Path(name))
    Path("figures.json").write_text(json.dumps({name: figures(name) for name in names}) + "\n")
    for name in names:
        without_paths(Path(name))


if __name__ == "__main__":
    with contextlib.chdir(FOLDERS / sys.argv[1]):
        pin()
