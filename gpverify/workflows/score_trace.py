"""Scoring one recorded trace."""

from contextlib import suppress
from pathlib import Path

import torch

from gpverify import constants
from gpverify.caveat import Caveat, Code
from gpverify.data.samples import Samples
from gpverify.errors import InputError
from gpverify.execution import Notify
from gpverify.io.tables.recorded_trace import components, is_held, read_signal, read_stamps
from gpverify.io.tables.table import read_table
from gpverify.stl import check_syntax
from gpverify.stl.recorded import specify
from gpverify.stl.specification import extent

_NAME = "formula"


def score_trace(
    formula: str,
    path: Path,
    *,
    step: float | None,
    monitor: str,
    notify: Notify,
    time: str | None = None,
    time_unit: str | None = None,
) -> float:
    """The score of the trace in the table at `path`; -inf if it is not finite."""
    requirements, spelled = {_NAME: formula}, tuple[str, ...]()
    with suppress(InputError):  # the table's names may settle it, or give a better message
        spelled = check_syntax(requirements)
    most = constants.MAX_TRACE_SAMPLES + 1
    table = read_table(path, expect=[time or "time", *spelled], most=most)
    stamps = read_stamps(table, time, time_unit)
    if len(table) > 1 and not stamps.seconds[-1]:
        raise InputError(f'{path}: "{stamps.column}" is the same in every row: it must increase')
    names = dict.fromkeys([*table.names, *components(table), *filter(table.has, spelled)])
    held = [name for name in spelled if table.has(name) and is_held(table, name)]
    try:
        specification = specify(
            requirements, stamps.seconds, step, held=held, signals=names, source=path.name
        )
    except InputError as error:  # a wrong unit makes the trace too short, or a window empty
        raise InputError("\n".join(filter(None, [str(error), stamps.guess]))) from None
    if stamps.guess and extent(requirements, names, ())[0]:  # without windows no unit matters
        notify(Caveat(Code.TIME_UNIT_GUESSED, stamps.guess))
    for warning in specification.warnings:
        notify(warning)
    signals = {
        name: torch.from_numpy(read_signal(table, name))[:, None] for name in specification.signals
    }
    if doubt := specification.interpolation_warning(signals, {}):
        notify(doubt)
    scores = specification.score(signals, {}, monitor=monitor)
    return float(Samples.scored(scores.new_empty((1, 0)), scores, specification.columns).robustness)
