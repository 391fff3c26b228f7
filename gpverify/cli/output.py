"""A result on the terminal or as JSON, and the --require gate."""

from dataclasses import asdict
from decimal import ROUND_FLOOR
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from gpverify.cli.streams import GATE_NOT_MET, print_json, say
from gpverify.summary import SWEEP, disjoint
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
    from gpverify.io.store.folder import RunFolder
    from gpverify.report.terminal import print_summary

    summary, report = result.summary, RunFolder(out).report
    assured, how = assured_share(result)
    if as_json:
        for warning in result.warnings:
            display.notify(warning)
        details = findings_keys(result) | {
            "audit": result.audit and asdict(result.audit),
            "certificate": result.certificate and asdict(result.certificate),
            "estimate": result.estimate and asdict(result.estimate),
            "blind_spot": result.blind_spot,
            "provenance": asdict(result.provenance),
            "warnings": result.warnings,
            "reused": result.reused,
            "out": out,
            "report": report,
        }
        print_json(asdict(summary) | details | gate_keys(assured, require) | (more or {}))
    else:
        print_summary(result, plain_console())
        say(f"Report: {report}")
    apply_gate(assured, require, result.grid.weighted, how)


def findings_keys(result: "Result") -> dict[str, Any]:
    """What the JSON says of counterexamples, the closest call and safe ranges."""
    from gpverify.report.protocol import worst

    ranges = result.safe_ranges
    return {
        "counterexample_count": result.counterexample_count,
        "counterexamples": [asdict(example) for _, example in worst(result, _COUNTEREXAMPLES)],
        "closest_call": result.closest_call and asdict(result.closest_call),
        "safe_box": ranges.box,
        "safe_box_basis": ranges.basis,
        "safe_box_share": ranges.share,
        "nominal_verdict": ranges.nominal,
        "margins": {name: asdict(margin) for name, margin in ranges.margins.items()},
    }


def assured_share(result: "Result") -> tuple[float, str]:
    """The share that a gate may count on, and how it was found."""
    mapped, estimate = _by_map(result), result.estimate
    # A random model's estimate is of single runs, not of the share that reaches its level.
    if estimate is None or (result.summary.level is not None and not result.grid.weighted):
        return mapped
    estimated = 1 - estimate.failure_interval[1], "by the estimate's 95 % interval"
    if estimate.warnings:
        return min(mapped, estimated)
    if result.certificate is None:
        return estimated
    at_odds = disjoint(estimate.failure_interval, result.summary.failure_interval)
    return min(mapped, estimated) if at_odds else max(mapped, estimated)


def _by_map(result: "Result") -> tuple[float, str]:
    summary, audit = result.summary, result.audit
    assured = summary.satisfied_interval[0]
    if result.grid.weighted:
        assured = 1 - summary.failure_interval[1]
    if audit and audit.contradicts(summary.weighted_error):
        audited = (1 - summary.failure_probability) * (1 - audit.false_satisfied_interval[1])
        if audited < assured:
            return audited, "by the audit, which found more errors than the map expects"
    if summary.method == SWEEP:
        return assured, "at the least, by the whole grid"
    return assured, "at the lower end of its 95 % interval"


def gate_keys(assured: float, require: float | None) -> dict[str, Any]:
    """What the JSON says of the gate, if there is one."""
    if require is None:
        return {}
    return {"gate": {"required": require, "assured": assured, "met": assured >= require}}


def apply_gate(assured: float, require: float | None, weighted: bool, how: str) -> None:
    """Say whether the share `assured`, found `how`, reaches `require`, and exit if not."""
    from gpverify.report.wording import percent

    if require is None:
        return
    met = assured >= require
    what = "one minus the failure probability" if weighted else "the satisfied share"
    say(
        f"--require {require:.10g} is {'met' if met else 'not met'}: "
        f"{what} is {percent(assured, 4, ROUND_FLOOR)} {how}.",
        err=True,
    )
    if not met:
        raise typer.Exit(GATE_NOT_MET)
