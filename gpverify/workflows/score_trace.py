"""Scoring one recorded trace."""

from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from gpverify.errors import InputError
from gpverify.io.tables.table import Table, read_table
from gpverify.samples import Samples
from gpverify.stl import Specification, check_syntax, resample

_NAME = "formula"


def score_trace(formula: str, path: Path, *, step: float | None, monitor: str) -> float:
    """The robustness of the trace in the table at `path`; -inf if it is not finite."""
    requirements, spelled = {_NAME: formula}, tuple[str, ...]()
    with suppress(InputError):  # the table's names may settle it, or give a better message
        spelled = check_syntax(requirements)
    table = read_table(path, expect=["time", *spelled])
    time = torch.from_numpy(table.numbers("time"))
    if not len(time):
        raise InputError(f"{path} has column names but no rows: add a line per sample")
    names = dict.fromkeys([*table.names, *filter(table.has, spelled)])
    try:
        even_step, even = resample(time, {"time": time}, step)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    specification = Specification(
        requirements, signals=names, step=even_step, samples=len(even["time"]), source=path.name
    )
    signals = resample(time, {name: _signal(table, name) for name in specification.signals}, step)
    batch = {name: values[:, None] for name, values in signals[1].items()}
    scores = specification.score(batch, {}, monitor=monitor)
    return float(Samples.scored(time.new_empty((1, 0)), scores, specification.columns).robustness)


def _signal(table: Table, name: str) -> Tensor:
    """A column, in which nan and inf are a divergence but a blank is a gap in the record."""
    values = torch.from_numpy(table.numbers(name, finite=False))
    if values.isnan().any() and "" in (cells := table.texts(name)):
        raise InputError(
            f'{table.path}, line {table.lines[cells.index("")]}: the cell in column "{name}" is '
            "blank: write a number there, or delete the row"
        )
    return values
