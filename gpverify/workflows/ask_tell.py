"""The loop by files: `ask` writes points to simulate elsewhere, and `tell` reads their results."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from gpverify.caveat import Caveat, Code
from gpverify.data.samples import Samples, Status
from gpverify.errors import InputError
from gpverify.io.tables.matching import Matched, match_rows
from gpverify.io.tables.table import read_table, write_table
from gpverify.io.tables.told_results import ResultRows, read_results
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.space.parameter import Value
from gpverify.space.points import same_point
from gpverify.store.fingerprint.description import without_model
from gpverify.store.folder import Json, RunFolder, free_name
from gpverify.store.writer import Store, open_store
from gpverify.workflows.load import run_manifest
from gpverify.workflows.progress import Display
from gpverify.workflows.runs.run import Run


@dataclass(frozen=True)
class AskTellStatus:
    """Where a run by files has got to.

    Attributes:
        pending: The points that were asked for and are not told yet, a column per parameter.
        result: `None` until the budget is spent or the target error is met.
        recorded, repeated, blank: The told table's rows that were new, known, and not filled in.
        replaced: The rows that took the place of another result.
        unasked: The new rows that were no pending point.
        told_diverged, told_errors: The new and the replacing rows that had that status.
    """

    simulations: int
    budget: int
    pending: dict[str, list[Value]]
    result: Result | None
    recorded: int = 0
    repeated: int = 0
    blank: int = 0
    replaced: int = 0
    unasked: int = 0
    told_diverged: int = 0
    told_errors: int = 0

    @property
    def waiting(self) -> int:
        """How many points are pending."""
        return len(next(iter(self.pending.values())))


def ask(
    problem: Problem, out: Path, given: Json, *, device: str, display: Display
) -> AskTellStatus:
    """Write the points to simulate next to `out/pending.csv`: the same until they are told.

    Args:
        given: `verify`'s options of the search by name; `None` where not given.
    """
    with display, open_store(out, "run", problem, display.notify) as store:
        run = Run(problem, store, given, device, display)
        if store.unchecked_values:
            store.note(store.reused_despite("That was not checked, as ask simulates nothing"))
        run.begin()
        display.progress("Choosing points")
        run.ask()
        path = store.folder.pending
        if _holds_untold_results(path, problem, run):
            kept = path.rename(free_name(path, "edited"))
            display.notify(
                Caveat(
                    Code.FILE_EDITED,
                    f"{path} had changes that were never told: it is now {kept.name}.",
                )
            )
        write_table(path, _pending(problem, run))
        store.mark_asked()
        return _status(problem, run, display)


def tell(
    directory: Path, results: Path, *, device: str, full_map: bool, correct: bool, display: Display
) -> AskTellStatus:
    """Record a table of results, all of it or none. The last one also writes the report.

    Args:
        correct: Let rows take the place of other results that were told for their points.
    """
    folder = RunFolder(directory)
    run_manifest(folder)
    with display, folder.locked():
        store = Store(folder, "run", None, display.notify)
        problem = without_model(store.description)
        if not store.earlier:
            raise InputError(f"nothing has been asked for in {folder.path}: use gpverify ask first")
        run = Run(problem, store, {}, device, display)
        told, (fresh, corrected, refined) = _read(results, problem, run, correct)
        unasked = same_point(problem.grid, fresh.points, run.verifier.pending.cpu()) < 0
        run.tell(fresh, Samples.concat([corrected, refined]))
        news = Samples.concat([fresh, corrected])
        return replace(
            _status(problem, run, display, full_map),
            recorded=len(fresh),
            replaced=len(corrected),
            repeated=len(told.samples) - len(news),
            blank=told.blank,
            unasked=int(unasked.sum()),
            told_diverged=int((news.status == Status.DIVERGED).sum()),
            told_errors=int((~news.judged).sum()),
        )


def _status(problem: Problem, run: Run, display: Display, full_map: bool = False) -> AskTellStatus:
    result = None
    if run.done and run.verifier.samples.judged.any():
        result = run.stored_result(full_map) or run.finish(full_map=full_map or None)
    elif run.done:
        display.notify(
            Caveat(
                Code.SIMULATOR_ERRORS,
                "The budget is spent and every simulation was an error, so there is no map: tell "
                "results for those points, or ask with a larger --budget.",
            )
        )
    return AskTellStatus(
        run.verifier.spent, run.verifier.search.budget, _pending(problem, run), result
    )


def _pending(problem: Problem, run: Run) -> dict[str, list[Value]]:
    """As many of the pending points as the budget has room for."""
    points = run.verifier.pending[: max(0, run.verifier.search.budget - run.verifier.spent)]
    return problem.grid.columns(points)


def _read(path: Path, problem: Problem, run: Run, correct: bool) -> tuple[ResultRows, Matched]:
    """The table at `path`, and what it would change in `run`."""
    known = run.verifier.samples.to(torch.device("cpu"))
    scored = known.requirements if known.ok.any() else ()
    told = read_results(path, problem.grid, tuple(problem.requirements), scored)
    return told, match_rows(told, problem.grid, run.verifier.pending, known, correct=correct)


def _holds_untold_results(path: Path, problem: Problem, run: Run) -> bool:
    """Whether someone has typed into pending.csv something that the run does not have."""
    if not path.exists():
        return False
    with suppress(InputError):
        columns = read_table(path, expect=problem.grid.names).names
        return len(columns) > problem.grid.dimension and any(
            map(len, _read(path, problem, run, False)[1])
        )
    return True
