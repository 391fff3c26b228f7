"""A simulator that sleeps, on 8 local workers beside 1."""

import time

import torch

from benchmarks.speed.timing import Device, Row
from gpverify import Execution, Problem
from gpverify.data.samples import Samples
from gpverify.simulation.factory import open_simulator

WORKERS = 8


def measure(device: Device, quick: bool) -> list[Row]:
    """Throughput once the workers are up. The note gives the time that they take to start."""
    count, pause = (16, 0.1) if quick else (32, 0.4)

    def model(point: dict[str, float]) -> float:
        time.sleep(pause)
        return 0.5 - point["a"] ** 2

    problem = Problem(model, {"a": (0, 1)})
    points = torch.linspace(0, 1, count, dtype=torch.float64, device=device)[:, None]
    _, alone, expected = _run(problem, points, 1)
    start_up, together, samples = _run(problem, points, WORKERS)
    if not (samples.points.equal(expected.points) and samples.scores.equal(expected.scores)):
        raise AssertionError(f"{WORKERS} workers gave other samples than 1")
    note = (
        f"{count} simulations of {pause:g} s, the same samples; "
        f"starting the workers took {start_up - pause:.1f} s more"
    )
    return [Row(f"a sleeping simulator, {WORKERS} workers", "1 worker", together, alone, note)]


def _run(problem: Problem, points: torch.Tensor, workers: int) -> tuple[float, float, Samples]:
    """Seconds until each worker has run a point, seconds for `points`, and their samples."""
    began = time.perf_counter()
    with open_simulator(problem, Execution(workers=workers), points.device, print) as simulator:
        list(simulator.run(points[:workers]))
        ready = time.perf_counter()
        samples = Samples.concat(list(simulator.run(points)))
        seconds = time.perf_counter() - ready
    return ready - began, seconds, samples[samples.points[:, 0].argsort()]
