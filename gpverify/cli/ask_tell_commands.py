"""The loop by files: ask and tell."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpverify.caveat import Caveat, Code
from gpverify.cli import options
from gpverify.cli.output import caveat_keys, show_result
from gpverify.cli.streams import print_json, print_table, records, say, working
from gpverify.workflows.progress import Display

if TYPE_CHECKING:
    from gpverify.workflows.ask_tell import AskTellStatus

_REPEAT = "Nothing is lost: repeat the command."
_ROWS = {
    "recorded": "recorded",
    "unasked": "of them not asked for",
    "replaced": "replaced",
    "repeated": "known already",
    "blank": "without a result",
}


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
        from gpverify.store.folder import RunFolder
        from gpverify.workflows.ask_tell import ask

        loaded = load_problem(problem)
        folder = RunFolder(out or options.default_folder(loaded.name))
        sizes = {"budget": budget, "batch": batch, "initial": initial}
        given = sizes | {"method": method, "seed": seed, "target_error": target_error}
        display = Display(shown=True)
        status = ask(loaded, folder.path, given, device=device, display=display)
    if as_json:
        points = {"path": folder.pending, "points": records(status.pending)}
        caveats = status.result.caveats if status.result else display.caveats
        print_json(_keys(status) | points | caveat_keys(caveats))
        return
    print_table(status.pending)
    if status.result is None:
        command = shlex.join(["gpverify", "tell", str(folder.path), "RESULTS.csv"])
        say(
            f"{_count(status)}, in {folder.pending}. Simulate them, add a column "
            f'"robustness", and run: {command}',
            err=True,
        )
    else:
        why = "target error is met" if status.result.summary.stopped_early else "budget is spent"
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
    replace: Annotated[
        bool, typer.Option("--replace", help="Correct earlier results that these rows contradict.")
    ] = False,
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
        status = tell(
            directory, results, device=device, full_map=full_map, correct=replace, display=display
        )
    rows = {key: getattr(status, key) for key in _ROWS}
    if not as_json:
        parts = [f"{n:,} {_ROWS[key]}" for key, n in rows.items() if n or key == "recorded"]
        say(f"Rows: {', '.join(parts)}.")
    if status.told_diverged:
        display.notify(
            Caveat(
                Code.TOLD_NOT_FINITE,
                f"{status.told_diverged:,} diverged, which counts as failed; nan and inf mean that "
                "too. If those results were only missing, tell the true ones with --replace.",
            )
        )
    if status.told_errors:
        display.notify(
            Caveat(
                Code.SIMULATOR_ERRORS,
                f"{status.told_errors:,} ended in an error, and gave no verdict. Results that are "
                "told for those points later take their place.",
            )
        )
    if status.result is not None:
        show_result(status.result, directory, display, as_json=as_json, more=_keys(status) | rows)
    elif as_json:
        print_json(_keys(status) | rows | caveat_keys(display.caveats))
    else:
        say(f"{_count(status)}." + ("" if status.waiting else " Ask for the next batch."))


def _keys(status: "AskTellStatus") -> dict[str, Any]:
    return {
        "done": status.result is not None,
        "simulations": status.simulations,
        "budget": status.budget,
        "pending": status.waiting,
    }


def _count(status: "AskTellStatus") -> str:
    return (
        f"{status.simulations:,} of {status.budget:,} simulations are told and "
        f"{status.waiting:,} pending"
    )
