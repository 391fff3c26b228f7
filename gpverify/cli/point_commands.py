"""Commands on points that the user brings: simulate and predict."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from gpverify.caveat import Caveat, Code
from gpverify.cli import options
from gpverify.cli.output import caveat_keys, check_plot
from gpverify.cli.streams import claim_outputs, print_json, print_table, records, say, working
from gpverify.errors import InputError, SimulatorError
from gpverify.workflows.progress import Display

_POINTS = options.file("--points", "IN.csv", "A table with a column per parameter.")
_Table = Annotated[
    Path | None, options.file("--out", "OUT.csv", "The table to write. Default: print it.")
]


def simulate(
    problem: options.Problem,
    points: Annotated[Path | None, _POINTS] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="One point instead: repeat for each parameter."),
    ] = None,
    out: _Table = None,
    traces: Annotated[
        Path | None, options.file("--traces", "FILE.csv", "Save the signals against time.")
    ] = None,
    plot: Annotated[
        Path | None, options.file("--plot", "FILE.png", "Draw the traces and their bounds.")
    ] = None,
    device: options.Device = "auto",
    fused: options.Fused = None,
    monitor: options.Monitor = None,
    precision: options.Precision = None,
    workers: options.Workers = None,
    cluster: options.Cluster = None,
    timeout: options.Timeout = None,
    as_json: options.Json = False,
) -> None:
    """Simulate given points.

    Adds a column per requirement, robustness and status. Rows keep their order.
    """
    with working():
        if (points is None) == (not at):
            raise InputError("give either --points IN.csv, or --at NAME=VALUE for each parameter")
        import torch

        from gpverify.io.problem.loader import load_problem
        from gpverify.io.tables.table import read_table
        from gpverify.io.tables.told_results import read_points
        from gpverify.store.options import execution_for
        from gpverify.workflows import simulate as given
        from gpverify.workflows.common import device_for

        loaded, display = load_problem(problem), Display(shown=True)
        grid, inputs = loaded.grid, [*loaded.files, *([points] if points else [])]
        claim_outputs({"--out": out, "--traces": traces, "--plot": plot}, inputs)
        check_plot(plot)
        table = read_table(points, expect=grid.names) if points else None
        rows = [given.point_from(at or [], grid)] if table is None else read_points(table, grid)
        if not len(rows):
            raise InputError(f"{points} has column names but no rows: add a line per point")
        samples, signals = given.simulate(
            loaded,
            torch.tensor(rows, dtype=torch.float64, device=device_for(loaded, device)),
            execution=execution_for(None, fused, monitor, precision, workers, cluster, timeout),
            display=display,
            device=device,
            traced=bool(traces or plot),
            out=out,
        )
        columns = given.sample_columns(loaded, samples)
        if table is not None:
            columns |= table.others(columns, display.notify)
        _save(columns, out)
        counts = Counter(columns["status"])
        for message, count in Counter(filter(None, samples.messages)).most_common(1):
            failed = f"{counts['error']:,} of {len(samples):,} simulations ended in an error"
            if counts["error"] == len(samples):
                raise SimulatorError(f"{failed}:\n{message}")
            display.notify(
                Caveat(Code.SIMULATOR_ERRORS, f"{failed}, {count:,} of them with:\n{message}")
            )
        given.save_traces(signals, loaded, table=traces, picture=plot)
    satisfied = sum(value > 0 for value in columns["robustness"])
    totals = {"simulations": len(samples), "satisfied": satisfied}
    totals |= {"diverged": counts["diverged"], "errors": counts["error"]}
    _answer(columns, totals, out, display, as_json)
    for path in filter(None, (traces, plot)):
        say(f"Wrote {path}", err=True)


def predict(
    directory: options.Folder,
    points: Annotated[Path, _POINTS],
    out: _Table = None,
    device: options.Device = "auto",
    as_json: options.Json = False,
) -> None:
    """Look points up in a run's map, with no simulation.

    Adds satisfied (0 or 1), the probability of satisfaction and predicted_robustness. Rows keep
    their order.
    """
    with working():
        from gpverify.workflows.predict import predict

        claim_outputs({"--out": out}, [points])
        display = Display(shown=True)
        columns = predict(directory, points, device=device, notify=display.notify)
        _save(columns, out)
    verdicts = columns["satisfied"]
    _answer(columns, {"points": len(verdicts), "satisfied": sum(verdicts)}, out, display, as_json)


def _save(columns: dict[str, list[Any]], out: Path | None) -> None:
    from gpverify.io.tables.table import write_table

    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_table(out, columns)


def _answer(
    columns: dict[str, list[Any]],
    totals: dict[str, int],
    out: Path | None,
    display: Display,
    as_json: bool,
) -> None:
    if as_json:
        table = {"out": out} if out else {"rows": records(columns)}
        print_json(totals | table | caveat_keys(display.caveats))
    elif out is None:
        print_table(columns)
    else:
        counts = ", ".join(f"{key} {value:,}" for key, value in totals.items())
        say(f"Wrote {out}: {counts}")
