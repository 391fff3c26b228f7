"""How the grid's size tells on a batch, a full map and a whole run."""

import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.speed import cases
from benchmarks.speed.timing import Device, Row, median_seconds, once, peak_bytes
from gpverify import Problem, Verifier, verify
from gpverify.data.samples import Samples

_SAMPLES = 200
_BATCH = 5


def measure(device: Device, quick: bool) -> list[Row]:
    """A batch and a map are timed on the same samples at both sizes."""
    count, repeats = (50, 2) if quick else (_SAMPLES, 9)
    known = {
        dimension: cases.searched(cases.problem(dimension, 1e6), "lookahead", count, device).samples
        for dimension in (2, 3)
    }
    rows = [_batches(samples, repeats) for samples in known.values()]
    return [*rows, _maps(known[2], 1e6 if quick else 1e8), _runs(device, 30 if quick else 100)]


def _fitted(problem: Problem, samples: Samples) -> Verifier:
    budget, device = 2 * len(samples), samples.points.device
    verifier = Verifier(problem, budget=budget, batch=_BATCH, device=device)
    verifier.record(samples)
    verifier.ask()
    return verifier


def _batches(samples: Samples, repeats: int) -> Row:
    dimension, device = samples.points.shape[1], samples.points.device
    times = {_fitted(cases.problem(dimension, size), samples): [] for size in (1e9, 1e6)}
    for _ in range(repeats):
        for verifier, seconds in times.items():
            points = verifier.ask()
            verifier.tell(points, cases.robustness(points))
            seconds.append(median_seconds(verifier.ask, device, 1, warm_up=False))
    large, small = map(statistics.median, times.values())
    note = (
        f"the default method, from {len(samples)} samples; medians of {repeats} batches of "
        f"{_BATCH} between refits"
    )
    stage = f"choose a batch, 1e9 points, {dimension} parameters"
    return Row(stage, "1e6 points", large, small, note=note, scaling=True)


def _maps(samples: Samples, size: float) -> Row:
    small, _ = _map(samples, size / 10)
    large, peak = _map(samples, size)
    note = (
        f"2 parameters, the default method on {len(samples)} samples, once each; timed to the "
        "progress bar's last step, so without the summary's fixed cost"
    )
    stage, peer = f"a full map to disk, {size:,.0f} points", "a tenth of the points"
    return Row(stage, peer, large, small, note, peak, scaling=True)


def _map(samples: Samples, size: float) -> tuple[float, int]:
    problem = cases.problem(2, size)
    verifier, reached = _fitted(problem, samples), {}

    def progress(stage: str, done: int, total: int) -> None:
        reached[done] = time.perf_counter()

    with tempfile.TemporaryDirectory() as folder:
        path, start = Path(folder, "map.npy"), time.perf_counter()
        peak = peak_bytes(
            lambda: verifier.result(map_path=path, full_map=True, progress=progress),
            verifier.device,
        )
        if path.stat().st_size < 4 * problem.grid.size:
            raise AssertionError("the map on disk is not whole")
    return reached[problem.grid.size] - start, peak


def _runs(device: Device, budget: int) -> Row:
    def run(size: float, budget: int) -> tuple[float, int]:
        problem = cases.problem(4, size)
        with tempfile.TemporaryDirectory() as out:
            return once(lambda: verify(problem, budget=budget, device=device, out=out), device)

    run(1e4, 20)  # the first report of a process loads fonts and templates
    (large, peak), (small, _) = run(1e12, budget), run(1e6, budget)
    note = (
        f"the default method, 4 parameters, {budget} simulations that cost next to nothing, with "
        "folder and report, once each; the larger grid is summarised by sampling"
    )
    return Row("a whole run, 1e12 points", "1e6 points", large, small, note, peak, scaling=True)
