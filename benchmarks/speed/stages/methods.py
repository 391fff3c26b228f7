"""The default method's own computation beside the paper's, on each example."""

import torch

from benchmarks.speed.timing import Device, Row, Stopwatch
from gpverify import Execution, Problem, Verifier, load_problem
from gpverify.data.samples import Samples
from gpverify.simulation.ode.simulator import OdeSimulator


def measure(device: Device, quick: bool) -> list[Row]:
    """One run of each, at the paper's budget."""
    rows = []
    for name in ("mrac",) if quick else ("mrac", "mrac-temporal", "autopilot"):
        problem, budget = load_problem(name), 70 if quick else None
        simulator = OdeSimulator(problem, Execution(fused=True), torch.device(device), print)
        if not rows:  # a process's first fit loads libraries
            _own_seconds(problem, simulator, "paper", 55, device)
        ours, paper = (
            _own_seconds(problem, simulator, method, budget, device)
            for method in ("lookahead", "paper")
        )
        note = "everything but simulating, the map and summary included; seed 0, once each"
        stage = f"the default method on `{name}`"
        rows.append(Row(stage, "`--method paper`", ours, paper, note=note, scaling=True))
    return rows


def _own_seconds(
    problem: Problem, simulator: OdeSimulator, method: str, budget: int | None, device: Device
) -> float:
    watch = Stopwatch(device)
    with watch.part("own"):
        verifier = Verifier(problem, method=method, budget=budget, device=device)
        while len(points := verifier.ask()):
            with watch.part("simulating"):
                samples = Samples.concat(list(simulator.run(points)))
            verifier.record(samples)
        verifier.result()
    return watch.seconds["own"]
