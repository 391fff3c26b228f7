"""The loop by files: ask and tell."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpverify.cli import options
from gpverify.cli.output import show_result
from gpverify.cli.streams import print_json, print_table, records, say, working
from gpverify.workflows.progress import Display

if TYPE_CHECKING:
    from gpverify.workflows.ask_tell import AskTellStatus

_REPEAT = "Nothing is lost: repeat the command."


def ask(
    problem: options.Problem,
    out: options.Out = None,
    method: options.Method = None,
    budget: options.Budget = None,
    batch: options.Batch = None,
    initial: options.Initial = None,
    seed: options.Seed = None,
    target_error: options.TargetError = None,
    device: options.Device = "auto",
    as_json: options.Json = False,
) -> None:
    """Write the points to simulate next to DIR/pending.csv.

    They are also printed, and stay the same until they are told. The problem needs no [model].
    Once the budget is spent there are no points.
    """
    with working(_REPEAT):
        from gpverify.io.problem.loader import load_problem
        from gpverify.io.store.folder import RunFolder
        from gpverify.workflows.ask_tell import ask

        loaded = load_problem(problem)
        folder = RunFolder(out or options.default_folder(loaded.name))
        sizes = {"budget": budget, "batch": batch, "initial": initial}
        given = sizes | {"method": method, "seed": seed, "target_error": target_error}
        standing = ask(loaded, folder.path, given, device=device, display=Display(shown=True))
    if as_json:
        points = {"path": folder.pending, "points": records(standing.pending)}
        print_json(_keys(standing) | points)
        return
    print_table(standing.pending)
    if standing.result is None:
        command = shlex.join(["gpverify", "tell", str(folder.path), "RESULTS.csv"])
        say(
            f"{_count(standing)}, in {folder.pending}. Simulate them, add a column "
            f'"robustness", and run: {command}',
            err=True,
        )
    else:
        why = "target error is met" if standing.result.summary.stopped_early else "budget is spent"
        say(f"The {why}, so there are no more points. Report: {folder.report}", err=True)


def tell(
    directory: options.Folder,
    results: Annotated[
        Path,
        typer.Argument(
            metavar="RESULTS.csv",
            help="The parameters, robustness or a column per requirement, and perhaps status.",
        ),
    ],
    full_map: options.FullMap = False,
    device: options.Device = "auto",
    as_json: options.Json = False,
) -> None:
    """Record simulations that were run elsewhere.

    Rows may come in any order, cover part of a batch, be rounded, or be earlier simulations off
    the grid. Once the budget is spent, the map and the report are written.
    """
    with working(_REPEAT):
        from gpverify.workflows.ask_tell import tell

        display = Display(shown=True)
        standing = tell(directory, results, device=device, full_map=full_map, display=display)
    rows = {key: getattr(standing, key) for key in ("recorded", "unasked", "repeated", "blank")}
    if not as_json:
        words = ("recorded", "of them not asked for", "known already", "without a result")
        counts = zip(rows.values(), words, strict=True)
        parts = [f"{count:,} {word}" for count, word in counts if count or word == "recorded"]
        say(f"Rows: {', '.join(parts)}.")
    if standing.result is not None:
        show_result(
            standing.result, directory, display, as_json=as_json, more=_keys(standing) | rows
        )
    elif as_json:
        print_json(_keys(standing) | rows)
    else:
        say(f"{_count(standing)}." + ("" if standing.waiting else " Ask for the next batch."))


def _keys(standing: "AskTellStatus") -> dict[str, Any]:
    return {
        "done": standing.result is not None,
        "simulations": standing.simulations,
        "budget": standing.budget,
        "pending": standing.waiting,
    }


def _count(standing: "AskTellStatus") -> str:
    return (
        f"{standing.simulations:,} of {standing.budget:,} simulations are told and "
        f"{standing.waiting:,} pending"
    )
