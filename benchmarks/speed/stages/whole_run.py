"""A whole `mrac` run by the paper's method, beside a script of scipy, rtamt, BoTorch and DPPy."""

import tempfile
from dataclasses import replace

import numpy as np
import torch

from benchmarks.speed.peers import pointwise, script
from benchmarks.speed.timing import Device, Row, Stopwatch, peak_bytes
from gpverify import Execution, Problem, Result, load_problem, verify

_PARTS = {
    "trace, load and check the kernel": "gpverify.simulation.ode.simulator.compiled_path",
    "simulate": "gpverify.workflows.observer.Observer.observe",
    "store samples": "gpverify.workflows.observer.Observer.record",
    "check step and scores": "gpverify.simulation.ode.simulator.OdeSimulator.check",
    "fit": "gpverify.surrogate.training.Learner.updated",
    "select": "gpverify.verifier.Verifier._choose",
    "map": "gpverify.verifier.predicted_figures",
    "report": "gpverify.store.writer.Store.save",
}
_SAME_LABELS = 0.97  # two fits to the same samples stop at slightly different hyperparameters


def measure(device: Device, quick: bool) -> list[Row]:
    """Ours is timed whole, with its folder and report, which the script does without."""
    problem = load_problem("mrac")
    budget, initial, batch = problem.search(budget=70 if quick else None)
    problem, results = replace(problem, budget=budget), []

    def run(**options: object) -> None:
        with tempfile.TemporaryDirectory() as out:
            fused = Execution(fused=True)
            result = verify(
                problem, method="paper", device=device, execution=fused, out=out, **options
            )
            results.append(replace(result, map=result.map.clone()))

    run(budget=initial + batch)
    watch = Stopwatch(device)
    with watch.watching(_PARTS):
        peak = peak_bytes(watch.part("other")(run), device)
    parts = {name: watch.seconds.get(name, 0.0) for name in (*_PARTS, "other")}
    timed = 1 if quick else 4
    theirs = _script_seconds(problem, results[-1], timed)
    note = (
        f"{budget} simulations; ours is one whole run with its folder and "
        "report, after a short one has filled the kernel's cache; the script, which refits from "
        "its last fit and maps the grid before every batch and writes nothing, is scaled from "
        f"{timed} evenly spaced batches of {(budget - initial) // batch}, each on the samples "
        "that our run had by then"
    )
    stage, peer = "a whole `mrac` run, `--method paper`", "a script of scipy, rtamt, BoTorch, DPPy"
    ours, total = sum(parts.values()), sum(theirs.values())
    return [Row(stage, peer, ours, total, note, peak, parts=parts, peer_parts=theirs)]


def _script_seconds(problem: Problem, ours: Result, timed: int) -> dict[str, float]:
    """The script's time by part, scaled from `timed` batches to all of them."""
    grid, (budget, initial, batch) = problem.grid, problem.search()
    inputs, values = grid.unit(ours.samples.points), ours.samples.robustness
    inputs, values = inputs[values.isfinite()], values[values.isfinite()]
    everywhere = grid.points(grid.unravel(torch.arange(grid.size, device=inputs.device)))
    unit, random = grid.unit(everywhere), np.random.RandomState(0)
    batches = (budget - initial) // batch
    watch, gp, chunk = Stopwatch(inputs.device), None, 0
    pointwise.mrac(0.0, 0.0)  # compiles and parses
    for index in range(timed):
        known = initial + batch * int((index + 0.5) * batches / timed)
        gp = script.fit(inputs[: known - batch], values[: known - batch], gp)
        chunk = script.best_chunk(gp, unit)
        with watch.part("fit"):
            gp = script.fit(inputs[:known], values[:known], gp)
        with watch.part("select"):
            script.select(gp, unit, script.probability(gp, unit, chunk), batch, random)
        simulated = ours.samples[known : known + batch]
        with watch.part("simulate"):
            found = [pointwise.mrac(*point) for point in simulated.points.tolist()]
        if not np.median(np.abs(found - simulated.robustness.cpu().numpy())) < 0.02:
            raise AssertionError("the script simulates another system than ours")
    gp = script.fit(inputs, values, gp)
    with watch.part("map"):
        labels = script.probability(gp, unit, chunk).cpu() > 0.5
    same = float((labels == (ours.map.flatten().cpu() > 0.5)).double().mean())
    if same < _SAME_LABELS:
        raise AssertionError(f"the script's map has our label at only {same:.1%} of the grid")
    counts = {"simulate": budget / batch, "fit": batches + 1, "select": batches, "map": timed}
    return {name: watch.seconds[name] * count / timed for name, count in counts.items()}
