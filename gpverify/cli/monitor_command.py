"""The command that scores a recorded trace."""

import math
from pathlib import Path
from typing import Annotated

import typer

from gpverify.caveat import Caveat
from gpverify.cli import options
from gpverify.cli.output import caveat_keys
from gpverify.cli.streams import print_json, say, working
from gpverify.constants import HOLDING_TIE


def monitor(
    formula: Annotated[
        str, typer.Argument(metavar="FORMULA", help='Such as "always[0, 5] (abs(x) < 1)".')
    ],
    trace: Annotated[
        Path, typer.Argument(metavar="TRACE.csv", help="A table with time and the signals.")
    ],
    step: Annotated[
        float | None, options.seconds("Also evaluate an uneven trace at this step.")
    ] = None,
    time: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column that holds the time.")
    ] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Its unit: s, ms, us, ns, min, h or d.")
    ] = None,
    monitor: options.Monitor = None,
    as_json: options.Json = False,
) -> None:
    """Score one recorded trace against a formula."""
    caveats: list[Caveat] = []
    with working():
        from gpverify.workflows.score_trace import score_trace

        robustness = score_trace(
            formula,
            trace,
            step=step,
            monitor=monitor or "torch",
            notify=caveats.append,
            time=time,
            time_unit=time_unit,
        )
    for caveat in caveats:
        say(f"Warning: {caveat}", err=True)
    status = "ok" if math.isfinite(robustness) else "diverged"
    satisfied = robustness > 0
    if robustness in (0, HOLDING_TIE):
        robustness = 0.0
    if as_json:
        verdict = {"robustness": robustness, "satisfied": satisfied, "status": status}
        print_json(verdict | caveat_keys(caveats))
    elif status == "ok":
        say(f"robustness {robustness:.12g}: {'' if satisfied else 'not '}satisfied")
    else:
        say("diverged: the trace or the formula's value is not finite, so it is not satisfied")
