"""The closed loop: choose a batch, simulate it, learn from it."""

from dataclasses import replace
from pathlib import Path

import torch

from gpverify.execution import Execution
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.simulation.factory import open_simulator
from gpverify.store.options import execution_for, scoring_options
from gpverify.workflows.audit import audit_result, audit_size, unaudited
from gpverify.workflows.common import as_problem, device_for, reuse_notice
from gpverify.workflows.progress import Display
from gpverify.workflows.recheck import confirm_model
from gpverify.workflows.runs.after_search import Guarantees
from gpverify.workflows.runs.run import open_run
from gpverify.workflows.runs.search import Search


def verify(
    problem: Problem | Path | str,
    *,
    budget: int | None = None,
    initial: int | None = None,
    batch: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    target_error: float | None = None,
    certify: float | None = None,
    certify_budget: int | None = None,
    estimate: int | None = None,
    audit: int | None = None,
    previous: Result | None = None,
    device: str | torch.device = "auto",
    execution: Execution | None = None,
    out: Path | str | None = None,
    full_map: bool = False,
    retry_errors: bool = False,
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
        certify: Go on after the search until the map's error, under the problem's weights, is at
            most this share with 95 % confidence. See `Result.certificate`.
        certify_budget: The most simulations that certifying may take.
        estimate: Simulations for a failure probability that does not rest on the map. See
            `Result.estimate`.
        audit: Random simulations that judge the final map, counting those of earlier audits of it.
            See `Result.audit`.
        previous: A result for an earlier version of the model, to start from its
            hyperparameters and boundary. Its scores are not used.
        device: "cpu", "cuda", "cuda:N", or "auto": the GPU of a live model's weights, else the
            CPU, with a GPU for large batches and maps if there is one.
        execution: Where and how simulations run.
        out: A run folder to write, resume or extend. Without it, no file is written.
        full_map: Compute the probability of every grid point, however large the grid.
        retry_errors: Simulate again the points in `out` that ended in an error. The new results
            take their place, and cost no further budget.
        progress: Show a progress bar and warnings on stderr.
    """
    problem = as_problem(problem)
    device_for(problem, device)  # refuses a missing device before any file is written
    execution = execution or execution_for(out)
    search = {"budget": budget, "initial": initial, "batch": batch, "method": method}
    given = search | {"seed": seed, "target_error": target_error} | scoring_options(execution)
    display = progress if isinstance(progress, Display) else Display(shown=progress)
    wanted = Guarantees(certify, certify_budget, estimate, retry_errors)
    audited = 0 if audit is None else audit_size(audit, problem.grid, "audit")
    with display, open_run(problem, out, given, device, display, previous, wanted) as run:
        if run.store is not None:
            confirm_model(run.store, problem, execution, device, display)
        retry_search = retry_errors and not run.stored().judged.all()
        result = None if retry_search else run.stored_result(full_map)
        if result is None or unaudited(result, audited):
            display.progress("Checking the model")
            with open_simulator(
                problem, execution, device, run.notify, watch_files=out is not None
            ) as simulator:
                if result is None:
                    with run.watching(simulator):
                        agreement = Search(run, simulator, display).spend(retry_errors=retry_search)
                    result = run.finish(simulator, agreement, full_map or None)
                if count := unaudited(result, audited):
                    result = audit_result(result, problem, count, simulator, run.store, display)
                    return replace(result, reused=False)
        if run.changed:
            return result
        display.note(reuse_notice(out))
        return replace(result, reused=True)
