"""A result on the terminal or as JSON, and the exit status of --require."""

from collections.abc import Iterable
from dataclasses import asdict
from decimal import ROUND_FLOOR
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from gpverify.caveat import Caveat, texts
from gpverify.cli.streams import GATE_NOT_MET, print_json, say
from gpverify.text import percent
from gpverify.workflows.progress import Display, plain_console

if TYPE_CHECKING:
    from gpverify.result import Result

_COUNTEREXAMPLES = 20


def show_result(
    result: "Result",
    out: Path,
    display: Display,
    *,
    as_json: bool,
    require: float | None = None,
    more: dict[str, Any] | None = None,
) -> None:
    """Print `result`, with `more` keys if as JSON, and then apply the gate."""
    from gpverify.report.protocol import swept
    from gpverify.report.terminal import print_summary
    from gpverify.store.folder import TABLE, RunFolder

    report, (assured, basis) = RunFolder(out).report, result.assurance
    met = require is None or assured >= require
    if as_json:
        for caveat in result.caveats:
            display.notify(caveat)
        gate = (
            {}
            if require is None
            else {"gate": {"required": require, "assured": assured, "met": met}}
        )
        print_json(_keys(result) | {"out": out, "report": report} | gate | (more or {}))
    else:
        print_summary(result, plain_console())
        if swept(result):
            say(f"Table: {out / TABLE}")
        say(f"Report: {report}")
    if require is not None:
        say(gate_sentence(require, assured, basis, weighted=result.grid.weighted), err=True)
    if not met:
        raise typer.Exit(GATE_NOT_MET)


def gate_sentence(require: float, assured: float, basis: str, *, weighted: bool) -> str:
    """Whether the share `assured` reaches `require`. It is rounded down."""
    what = "one minus the failure probability" if weighted else "the satisfied share"
    return (
        f"--require {require:.10g} is {'met' if assured >= require else 'not met'}: "
        f"{what} is {percent(assured, 4, ROUND_FLOOR)} {basis}."
    )


def check_plot(path: Path | None) -> None:
    """Refuse a --plot that cannot be written, before any work is done for it."""
    if path is not None:  # matplotlib is slow to import
        from gpverify.report.canvas import check_picture

        check_picture(path)


def caveat_keys(caveats: Iterable[Caveat]) -> dict[str, Any]:
    """What the JSON of every command says of `caveats`."""
    caveats = list(caveats)
    return {"caveats": [asdict(caveat) for caveat in caveats], "warnings": texts(caveats)}


def _keys(result: "Result") -> dict[str, Any]:
    from gpverify.report.protocol import worst

    ranges, agreement = result.safe_ranges, result.provenance.agreement
    details = {
        "assured_share": result.assured_share,
        "blind_spot": result.blind_spot,
        "counterexample_count": result.counterexample_count,
        "counterexamples": [asdict(example) for _, example in worst(result, _COUNTEREXAMPLES)],
        "closest_call": result.closest_call and asdict(result.closest_call),
        "safe_box": ranges.box,
        "safe_box_basis": ranges.basis,
        "safe_box_share": ranges.share,
        "nominal_verdict": ranges.nominal,
        "margins": {name: asdict(margin) for name, margin in ranges.margins.items()},
        "audit": result.audit and asdict(result.audit),
        "certificate": result.certificate and asdict(result.certificate),
        "estimate": result.estimate and asdict(result.estimate),
        "agreement": agreement and asdict(agreement),
        "provenance": asdict(result.provenance),
        "reused": result.reused,
    }
    return asdict(result.summary) | details | caveat_keys(result.caveats)
