"""Whole commands, each in a new process: error against time, and how the cost grows."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from gpverify import load_problem
from gpverify.data.dataset import CPU
from gpverify.numerics import stream

TARGETS = (1e-3, 1e-4)

_MONTE_CARLO = (10_000, 100_000)
_CHEAP = "def margin(p):\n    return 0.9 - p['a'] ** 2 - 0.6 * p['b'] * p['c'] - 0.2 * p['d']\n"


class Timed(NamedTuple):
    """A command's JSON, its wall and CPU seconds, and its peak memory in bytes."""

    answer: dict[str, Any]
    seconds: float
    cpu: float
    peak: int


def timed(*arguments: object) -> Timed:
    """Run gpverify with `arguments`. An unmet certificate is an answer too."""
    command = [sys.executable, "-m", "gpverify", *map(str, arguments), "--json"]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        answer = json.loads(process.stdout.read())
        usage = os.wait4(process.pid, 0)[2]
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Timed(answer, time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak)


def race(example: str, folder: Path) -> Iterator[tuple[object, ...]]:
    """For each method: simulations, wall and CPU seconds, wrong labels, bound, error of the share.

    The sweep is the truth. Plain Monte Carlo labels each point by its nearest draw.
    """
    grid = load_problem(example).grid
    at = [f"--at={axis.name}={axis.low}" for axis in grid.axes]
    timed("simulate", example, *at, "--fused")  # fills the cache of compiled code for all alike
    swept = timed("sweep", example, "--out", folder / "sweep")
    truth = np.load(folder / "sweep" / "robustness.npy").ravel() > 0

    def row(name: str, run: Timed, count: int, labels: Any, share: float, bound: str = "") -> Any:
        seconds, off = (f"{run.seconds:.1f}", f"{run.cpu:.1f}"), abs(share - truth.mean())
        wrong = int((labels != truth).sum())
        return example, name, f"{count:,}", *seconds, f"{wrong:,}", bound, f"{off:.1e}"

    yield row("`sweep`", swept, grid.size, truth, truth.mean(), "0")
    for target in (None, *TARGETS):
        out, flags = folder / f"run-{target}", ("--certify", target) if target else ()
        run = timed("run", example, "--out", out, *flags)
        certificate, labels = run.answer["certificate"], np.load(out / "probability.npy") > 0.5
        count = run.answer["simulations"] + (certificate["simulations"] if certificate else 0)
        bound = f"{certificate['error_bound'] * grid.size:,.1f}" if certificate else ""
        name = f"`run --certify {target:g}`" if target else "`run`"
        yield row(name, run, count, labels.ravel(), run.answer["satisfied_fraction"], bound)
    everywhere = grid.unit(grid.points(grid.unravel(torch.arange(grid.size)))).numpy()
    for count in _MONTE_CARLO:
        points = grid.random_points(count, stream(0, "plain", count, CPU))
        asked, told = folder / "points.csv", folder / "scores.csv"
        np.savetxt(asked, points.numpy(), delimiter=",", header=",".join(grid.names), comments="")
        run = timed("simulate", example, "--points", asked, "--out", told)
        passed = np.genfromtxt(told, delimiter=",", names=True, usecols=["robustness"])
        passed = passed["robustness"] > 0
        nearest = KDTree(grid.unit(points).numpy()).query(everywhere)[1]
        yield row("plain Monte Carlo", run, count, passed[nearest], passed.mean())


def growth(folder: Path, sizes: list[int], spaces: list[str]) -> Iterator[tuple[object, ...]]:
    """A cheap function of four parameters, with a target that no cap in `sizes` can meet."""
    (folder / "cheap.py").write_text(_CHEAP, encoding="utf-8")
    for space in spaces:
        points = ", points = 66" if space == "grid" else ""
        ranges = "".join(f"{name} = {{ low = -1, high = 1{points} }}\n" for name in "abcd")
        problem = folder / f"{space}.toml"
        problem.write_text(
            f'[model]\nfunction = "cheap.py:margin"\n[parameters]\n{ranges}[search]\nbudget = 60\n',
            encoding="utf-8",
        )
        for size in sizes:
            out = folder / f"{space}-{size}"
            run = timed("run", problem, "--out", out, "--certify", 1e-9, "--certify-budget", size)
            certificate, stored = run.answer["certificate"], (out / "bulk" / "scores.bin").stat()
            yield (
                space,
                f"{certificate['simulations']:,}",
                f"{run.seconds:.1f}",
                f"{run.cpu:.1f}",
                f"{run.peak / 1e9:.2f}",
                f"{stored.st_size / 1e6:,.0f}",
                f"{certificate['error_bound']:.1e}",
            )
