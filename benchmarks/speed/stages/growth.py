"""Ten times the trace length, and ten times the sweep, of `pendulum`."""

import tempfile
from dataclasses import replace

import torch

from benchmarks.speed.timing import Device, Row, median_seconds, once, peak_bytes
from gpverify import Execution, Parameter, Problem, load_problem
from gpverify.simulation.ode.simulator import OdeSimulator
from gpverify.workflows.sweep import sweep

_FUSED = Execution(fused=True)


def measure(device: Device, quick: bool) -> list[Row]:
    """The traces come first, so that the sweeps find the kernel's cache full."""
    problem, device = load_problem("pendulum"), torch.device(device)
    batch, repeats, side = (256, 1, 20) if quick else (4096, 3, 200)
    short, _ = _trace(problem, 20, batch, repeats, device)
    long, peak = _trace(problem, 200, batch, repeats, device)
    note = f"{batch:,} points, with nested windows that grow with the trace; medians of {repeats}"
    stage = f"simulate and score {round(200 / problem.step):,} steps"
    traces = Row(stage, "a tenth of the steps", long, short, note, peak, scaling=True)

    small, _ = _sweep(problem, side, side, device)
    large, peak = _sweep(problem, 10 * side, side, device)
    note = "to a folder, once each; both include loading the kernel and the checks"
    stage = f"sweep {10 * side**2:,} points"
    sweeps = Row(stage, "a tenth of the points", large, small, note, peak, scaling=True)
    return [traces, sweeps]


def _trace(
    problem: Problem, duration: int, batch: int, repeats: int, device: torch.device
) -> tuple[float, int]:
    half = duration // 2
    formula = f"always[0, {half}] ((abs(angle) <= 2) until[0, {half}] (abs(angle) <= 0.05))"
    problem = replace(problem, duration=duration, requirements={"recovers": formula})
    simulator, grid = OdeSimulator(problem, _FUSED, device, print), problem.grid
    points = grid.points(grid.unravel(torch.arange(batch, device=device) * (grid.size // batch)))
    list(simulator.run(points[:1]))
    peak = peak_bytes(lambda: list(simulator.run(points)), device)
    return median_seconds(lambda: list(simulator.run(points)), device, repeats, warm_up=False), peak


def _sweep(problem: Problem, rows: int, columns: int, device: torch.device) -> tuple[float, int]:
    axes = zip(problem.grid.parameters.items(), (rows, columns), strict=True)
    parameters = {name: Parameter(axis.low, axis.high, points) for (name, axis), points in axes}
    resized = replace(problem, parameters=parameters)
    with tempfile.TemporaryDirectory() as out:
        return once(lambda: sweep(resized, out, device=device, execution=_FUSED), device)
