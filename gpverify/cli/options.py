"""Arguments and options that commands share."""

import math
from collections.abc import Callable, Collection
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Annotated, Any

import typer

from gpverify.constants import DEFAULT_METHOD, METHODS, MONITORS, PRECISIONS
from gpverify.errors import suggest


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise typer.BadParameter(f'"{text}" is not a finite number')
    return number


def _whole(text: str) -> int:
    """Takes 1e6, which typer's int refuses, and keeps every digit of a long seed."""
    _number(text)
    try:
        if (number := Decimal(text)) == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise typer.BadParameter(f'"{text}" is not a whole number')


def _share(text: str) -> float:
    if not 0 <= (number := _number(text)) <= 1:
        raise typer.BadParameter(f"{text} is not a share from 0 to 1: write 0.95 for 95 %")
    return number


def _among(choices: Collection[str]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text not in choices:
            raise typer.BadParameter(f'"{text}" is unknown{suggest(text, choices)}')
        return text

    return parse


def count(help: str) -> Any:
    """An option that takes a whole number."""
    return typer.Option(parser=_whole, metavar="N", help=help)


def share(help: str) -> Any:
    """An option that takes a share from 0 to 1."""
    return typer.Option(parser=_share, metavar="SHARE", help=help)


def seconds(help: str) -> Any:
    """An option that takes a finite number of seconds."""
    return typer.Option(parser=_number, metavar="SECONDS", help=help)


def file(flag: str, metavar: str, help: str) -> Any:
    """An option that takes a path."""
    return typer.Option(flag, metavar=metavar, help=help)


def _choice(choices: Collection[str], help: str) -> Any:
    return typer.Option(parser=_among(choices), metavar="NAME", help=help)


Problem = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A TOML problem file, or an example's name.")
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]
Out = Annotated[Path | None, file("--out", "DIR", "The run folder. Default: runs/NAME.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Device = Annotated[str, typer.Option(metavar="NAME", help="auto, cpu, cuda or cuda:N.")]

Method = Annotated[
    str | None,
    _choice(METHODS, f"How batches are chosen: {', '.join(METHODS)}. Default: {DEFAULT_METHOD}."),
]
Budget = Annotated[int | None, count("Simulations in all. Default: from the problem's [search].")]
Initial = Annotated[int | None, count("Simulations in the random initial set.")]
Batch = Annotated[int | None, count("Simulations in each later batch.")]
Seed = Annotated[int | None, count("Fixes the whole run. Default: 0.")]
TargetError = Annotated[
    float | None,
    typer.Option(
        parser=_share, metavar="SHARE", help="Stop once the expected error has stayed below this."
    ),
]
Certify = Annotated[
    float | None,
    typer.Option(
        parser=_share,
        metavar="SHARE",
        help="Go on after the search until random simulations show the map's error to be at most "
        "this, with 95 % confidence. Takes at least 4.4 / SHARE simulations, or the whole grid.",
    ),
]
CertifyBudget = Annotated[
    int | None, count("The most simulations for --certify. Exit with 1 if they do not suffice.")
]
Estimate = Annotated[
    int | None, count("Estimate the failure probability, however small, from N more simulations.")
]
Require = Annotated[
    float | None,
    typer.Option(
        parser=_share,
        metavar="FRACTION",
        help="Exit with 1 unless the satisfied share, at its interval's lower end, reaches this. "
        "The share is weighted by the parameters' distributions.",
    ),
]
FullMap = Annotated[
    bool, typer.Option("--full-map", help="Write probability.npy however large the grid is.")
]
RetryErrors = Annotated[
    bool,
    typer.Option("--retry-errors", help="Simulate again the stored points that ended in an error."),
]

Fused = Annotated[
    bool | None,
    typer.Option(
        "--fused/--no-fused",
        help="Compile an ODE's integration step, or do not. Default: where that is quicker.",
        show_default=False,
    ),
]
Monitor = Annotated[
    str | None, _choice(MONITORS, "What scores formulas: torch (default) or rtamt.")
]
Precision = Annotated[
    str | None, _choice(PRECISIONS, "For simulating an ODE: float64 (default) or float32.")
]
Workers = Annotated[int | None, count("Simulate in this many local processes.")]
Cluster = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Simulate on this Dask scheduler's workers.")
]
Timeout = Annotated[
    float | None, seconds("A function's or FMU's simulation that takes longer is an error.")
]


def default_folder(problem_name: str, suffix: str = "") -> Path:
    """Where a problem's run goes if --out is not given."""
    return Path("runs") / f"{Path(problem_name).stem}{suffix}"
