"""Simulating points that the user chose."""

from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gpverify.atomic import replacing
from gpverify.data.dataset import Purpose
from gpverify.data.figures import Trace
from gpverify.data.samples import OVERALL, STATUS_WORDS, Samples
from gpverify.errors import InputError, SimulatorError, suggest
from gpverify.execution import Execution
from gpverify.io.tables.table import write_table
from gpverify.problem import Problem
from gpverify.report.trace_figure import write_trace_picture
from gpverify.simulation.factory import open_simulator
from gpverify.space.grid import Grid
from gpverify.space.points import describe
from gpverify.store.folder import free_name
from gpverify.workflows.common import scattered
from gpverify.workflows.observer import Observer
from gpverify.workflows.progress import Display

TRACED_POINTS = 1_000


def point_from(assignments: Sequence[str], grid: Grid) -> list[float]:
    """The point that "name=value" texts give."""
    values: dict[str, float] = {}
    for assignment in assignments:
        name, equals, text = assignment.rpartition("=")
        first, _, rest = assignment.partition("=")
        if first.strip() in grid.names and not grid.parameters[first.strip()].ordered:
            name, text = first, rest  # a listed text may hold an equals sign
        name = name if name in grid.names else name.strip()
        if not equals:
            raise InputError(f'--at takes name=value, not "{assignment}"')
        if name not in grid.names and "=" in name:
            raise InputError(f'--at takes one name=value, not "{assignment}": repeat --at for each')
        if name not in grid.names:
            raise InputError(f'--at names no parameter "{name}"{suggest(name, grid.names)}')
        if name in values:
            raise InputError(f'--at gives "{name}" twice: use --points for several points')
        try:
            values[name] = grid.parameters[name].coordinate(text)
        except InputError as error:
            raise InputError(f"--at {error}") from None
    if missing := [name for name in grid.names if name not in values]:
        raise InputError(f"--at gives no value for {', '.join(missing)}: add --at {missing[0]}=...")
    return [values[name] for name in grid.names]


def simulate(
    problem: Problem,
    points: Tensor,
    *,
    execution: Execution,
    display: Display,
    device: str | torch.device | None = None,
    traced: bool = False,
    out: Path | None = None,
) -> tuple[Samples, list[Trace]]:
    """A row for each of `points` `(n, d)`, in order, and if `traced` their traces.

    The points may lie anywhere, and equal ones are simulated once. If the work is cut short, the
    finished rows are written beside `out`, the table that they were meant for.

    Args:
        device: Where to simulate, if not on the points' own device. It may be "auto".
    """
    device = device or points.device
    rows = [tuple(row) for row in points.tolist()]
    distinct = points.new_tensor(list(dict.fromkeys(rows)))
    for point in distinct[~problem.grid.feasible(distinct)][:1]:
        raise InputError(
            f"the point {describe(problem.grid, point)} breaks the problem's constraints: "
            "leave it out"
        )
    if traced and not problem.requirements:
        raise InputError(
            f"{problem.name} has no formulas, so there are no traces: leave out --traces and --plot"
        )
    if traced and len(distinct) > TRACED_POINTS:
        raise InputError(
            f"traces are kept for at most {TRACED_POINTS:,} points, not {len(distinct):,}: "
            "give fewer, or leave out --traces and --plot"
        )
    pieces: list[Samples] = []
    with display:
        display.progress("Checking the model")
        with open_simulator(problem, execution, device, display.notify) as simulator:
            simulator.expect(len(distinct), 1)
            observer = Observer(
                simulator, Purpose.INSPECTION, display, points.device, keep=pieces.append
            )
            # Scattered, so that a file that starts where the model fails is not given up.
            order = scattered(len(distinct), points.device)
            try:
                samples = Samples.concat(observer.observe(distinct[order], "Simulating"))
                display.progress("Checking the scores")
                simulator.check(samples)
                traces = simulator.traces(distinct) if traced else []
            except BaseException:
                if out is not None and any(p.judged.any() for p in pieces):
                    rescue = free_name(out, "partial")
                    rescue.parent.mkdir(parents=True, exist_ok=True)
                    write_table(rescue, sample_columns(problem, Samples.concat(pieces)))
                    display.note(f"The {observer.done:,} finished simulations are in {rescue}.")
                raise
    position = {tuple(point): row for row, point in enumerate(samples.points.tolist())}
    order = torch.tensor([position[row] for row in rows], device=points.device)
    return samples[order], traces


def sample_columns(problem: Problem, samples: Samples) -> dict[str, list[Any]]:
    """The columns of samples.csv, with one per formula even if no simulation has scores."""
    scores = dict.fromkeys(problem.requirements, samples.robustness)
    scores |= samples.by_requirement() | {OVERALL: samples.robustness}
    columns: dict[str, list[Any]] = problem.grid.columns(samples.points)
    columns |= {name: values.tolist() for name, values in scores.items()}
    return columns | {"status": [STATUS_WORDS[code] for code in samples.status.tolist()]}


def save_traces(
    traces: Sequence[Trace], problem: Problem, table: Path | None, picture: Path | None
) -> None:
    """Write `traces` as a `table` and as a `picture`, where these are given."""
    for path in filter(None, (table, picture)):
        if not traces:
            raise SimulatorError(f"the model returned no trace, so {path} was not written")
        path.parent.mkdir(parents=True, exist_ok=True)
    if table is not None:
        write_table(table, _trace_columns(traces))
    if picture is not None:
        with replacing(picture) as temporary:
            write_trace_picture(traces, problem.requirements, temporary, problem.grid)


def _trace_columns(traces: Sequence[Trace]) -> dict[str, Any]:
    """One long table: the time, each signal, and the point that the row belongs to."""
    signals = dict.fromkeys(name for trace in traces for name in trace.signals)
    columns: dict[str, Any] = {"time": chain.from_iterable(trace.time for trace in traces)}
    for name in signals:
        columns[name] = chain(*(t.signals.get(name, [None] * len(t.time)) for t in traces))
    for name in traces[0].point:
        heading = f"{name} (parameter)" if name in columns else name
        columns[heading] = chain(*([t.point[name]] * len(t.time) for t in traces))
    return columns
