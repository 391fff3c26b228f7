"""The closed loop: choose a batch, simulate it, learn from it."""

from pathlib import Path

import torch

from gpverify.execution import Execution
from gpverify.io.store.writer import execution_for, scoring_options
from gpverify.problem import Problem
from gpverify.report.wording import percent
from gpverify.result import Result
from gpverify.samples import Samples, Status
from gpverify.simulation.base import Simulator
from gpverify.simulation.factory import open_simulator
from gpverify.summary import Agreement
from gpverify.workflows.common import ErrorWatch, as_problem, device_for, simulate_each
from gpverify.workflows.progress import Display
from gpverify.workflows.run import Run, open_run


def verify(
    problem: Problem | Path | str,
    *,
    budget: int | None = None,
    initial: int | None = None,
    batch: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    target_error: float | None = None,
    previous: Result | None = None,
    device: str | torch.device = "auto",
    execution: Execution | None = None,
    out: Path | str | None = None,
    full_map: bool = False,
    progress: bool | Display = False,
) -> Result:
    """Find where `problem`'s requirements hold, from at most `budget` simulations.

    An option that is left out comes from the run in `out`, else from the problem or a default.

    Args:
        problem: A `Problem`, a problem file, or an example's name.
        budget, initial, batch: Simulations in all, in the random initial set, and per batch.
        method: The rule that chooses batches, "lookahead" by default.
        seed: Fixes the whole run; 0 by default.
        target_error: Stop early once the expected error has stayed below this share.
        previous: A result for an earlier version of the model, to start from its
            hyperparameters and boundary. Its scores are not used.
        device: "cpu", "cuda", "cuda:N", or "auto": that of a live model's weights, else a GPU
            if there is one.
        execution: Where and how simulations run.
        out: A run folder to write, resume or extend. Without it, no file is written.
        full_map: Compute the probability of every grid point, however large the grid.
        progress: Show a progress bar and warnings on stderr.
    """
    problem = as_problem(problem)
    device = device_for(problem, device)
    execution = execution or execution_for(out)
    search = {"budget": budget, "initial": initial, "batch": batch, "method": method}
    given = search | {"seed": seed, "target_error": target_error} | scoring_options(execution)
    display = progress if isinstance(progress, Display) else Display(shown=progress)
    with display, open_run(problem, out, given, device, display, previous) as run:
        if (result := run.stored_result(full_map)) is not None:
            return result
        display.progress("Checking the model")
        with open_simulator(problem, execution, device, display.notify) as simulator:
            agreement = _search(run, simulator, display)
            return run.finish(simulator, agreement, full_map or None)


def _search(run: Run, simulator: Simulator, display: Display) -> Agreement | None:
    """Spend the budget. Returns how well rtamt agrees with the scores."""
    verifier, watch = run.verifier, ErrorWatch()
    budget, initial, batch = verifier.search
    watch.working = bool((verifier.samples.status != Status.ERROR).any())

    def show() -> None:
        error = verifier.expected_error
        note = "" if error is None else f"expected error {percent(error, 2)}"
        display.progress("Simulating", len(verifier.samples), budget, note)

    def learn(samples: Samples) -> None:
        run.record(samples)
        watch.see(samples)
        show()

    # The whole budget even when resuming, so that the simulator takes the same path again.
    simulator.expect(budget, 1 + -(-(budget - initial) // batch))
    run.begin()
    show()
    checked = False
    while len(points := run.ask()):
        simulate_each(simulator, points, learn)
        if watch.working and not checked and not verifier.done:
            simulator.check(verifier.samples)  # early, while the budget can still be saved
            checked = True
    watch.require_verdict()
    display.progress("Checking the scores")
    return simulator.check(verifier.samples)
