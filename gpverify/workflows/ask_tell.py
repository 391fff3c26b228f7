"""The loop by files: `ask` writes points to simulate elsewhere, and `tell` reads their results."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from gpverify.errors import InputError
from gpverify.execution import resolve_device
from gpverify.io.store.fingerprint import without_model
from gpverify.io.store.folder import Json, RunFolder, free_name
from gpverify.io.store.writer import Store, open_store
from gpverify.io.tables.matching import new_samples
from gpverify.io.tables.table import read_table, write_table
from gpverify.io.tables.told_results import Told, read_results
from gpverify.points import same_point
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.samples import Samples
from gpverify.workflows.load import run_manifest
from gpverify.workflows.progress import Display
from gpverify.workflows.run import Run


@dataclass(frozen=True)
class AskTellStatus:
    """Where a run by files stands.

    Attributes:
        pending: The points that were asked for and are not told yet, a column per parameter.
        result: `None` until the budget is spent or the target error is met.
        recorded, repeated, blank: The told table's rows that were new, known, and not filled in.
        unasked: The new rows that were no pending point.
    """

    simulations: int
    budget: int
    pending: dict[str, list[float]]
    result: Result | None
    recorded: int = 0
    repeated: int = 0
    blank: int = 0
    unasked: int = 0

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
        run = Run(problem, store, given, resolve_device(device), display)
        run.begin()
        display.progress("Choosing points")
        run.ask()
        path = store.folder.pending
        if _holds_untold_results(path, problem, run):
            kept = path.rename(free_name(path, "edited"))
            display.notify(f"{path} had changes that were never told: it is now {kept.name}.")
        write_table(path, _pending(problem, run))
        store.mark_asked()
        return _standing(problem, run)


def tell(
    directory: Path, results: Path, *, device: str, full_map: bool, display: Display
) -> AskTellStatus:
    """Record a table of results, all of it or none. The last one also writes the report."""
    folder = RunFolder(directory)
    run_manifest(folder)
    with display, folder.locked():
        description = run_manifest(folder)["problem"]
        problem, store = (
            without_model(description),
            Store(folder, "run", description, display.notify),
        )
        if not store.earlier:
            raise InputError(f"nothing has been asked for in {folder.path}: use gpverify ask first")
        run = Run(problem, store, {}, resolve_device(device), display)
        told, fresh = _read(results, problem, run)
        unasked = same_point(problem.grid, fresh.points, run.pending.cpu()) < 0
        run.verifier.record(fresh)  # it may still refuse, and then nothing must be on disk
        run.begin()
        if len(fresh):
            run.record(fresh)
        return replace(
            _standing(problem, run, full_map),
            recorded=len(fresh),
            repeated=len(told.samples) - len(fresh),
            blank=told.blank,
            unasked=int(unasked.sum()),
        )


def _standing(problem: Problem, run: Run, full_map: bool = False) -> AskTellStatus:
    verifier, result = run.verifier, None
    if verifier.done:
        result = run.stored_result(full_map) or run.finish(full_map=full_map or None)
    return AskTellStatus(
        len(verifier.samples), verifier.search.budget, _pending(problem, run), result
    )


def _pending(problem: Problem, run: Run) -> dict[str, list[float]]:
    """As many of the pending points as the budget has room for."""
    verifier = run.verifier
    points = run.pending[: max(0, verifier.search.budget - len(verifier.samples))]
    return dict(zip(problem.grid.names, points.T.tolist(), strict=True))


def _read(path: Path, problem: Problem, run: Run) -> tuple[Told, Samples]:
    """The table at `path`, and those of its rows that `run` does not know yet."""
    known = run.verifier.samples.to(torch.device("cpu"))
    scored = known.requirements if known.ok.any() else ()
    told = read_results(path, problem.grid, tuple(problem.requirements), scored)
    return told, new_samples(told, problem.grid, run.pending, known)


def _holds_untold_results(path: Path, problem: Problem, run: Run) -> bool:
    """Whether someone has typed into pending.csv something that the run does not have."""
    if not path.exists():
        return False
    with suppress(InputError):
        columns = read_table(path, expect=problem.grid.names).names
        return len(columns) > problem.grid.dimension and len(_read(path, problem, run)[1]) > 0
    return True
