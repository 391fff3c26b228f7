"""The command that checks an installation: doctor."""

from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from gpverify.cli import options
from gpverify.cli.streams import FAILURE, print_json, say, working

if TYPE_CHECKING:
    from gpverify.doctor.checks import Check
    from gpverify.doctor.machine import Machine


def doctor(
    quick: Annotated[
        bool, typer.Option("--quick", help="Leave out torch.compile, which is slow to build.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Show versions, compiler and GPUs, and check each path that this machine has."""
    with working():
        from gpverify.doctor.checks import run_checks
        from gpverify.doctor.machine import this_machine

        machine = this_machine()
    if not as_json:
        _describe(machine)
    checks, pending = [], run_checks(machine, quick=quick)
    while True:
        # Each line is printed at once, so that a crash of the process shows where it was.
        with working():
            check = next(pending, None)
        if check is None:
            break
        checks.append(check)
        if not as_json:
            say(_line(check))
    counts = Counter(check.status for check in checks)
    if as_json:
        print_json(
            {"ok": not counts["failed"], **asdict(machine), "checks": [*map(asdict, checks)]}
        )
    else:
        say(f"\n{counts['ok']} agree, {counts['failed']} failed, {counts['skipped']} skipped.")
        if machine.compiler is None:
            say("Without a compiler a System is simulated eagerly, which is right but much slower.")
    if counts["failed"]:
        raise typer.Exit(FAILURE)


def _describe(machine: "Machine") -> None:
    gpus = [
        f"{gpu.device} {gpu.name}, capability {gpu.capability}, {gpu.memory / 2**30:.0f} GiB"
        for gpu in machine.gpus
    ]
    lines = {
        "versions": ", ".join(f"{name} {version}" for name, version in machine.versions.items()),
        "system": f"{machine.system}, torch threads: {machine.threads}",
        "compiler": machine.compiler or f"none: {machine.notes['compiler']}",
        "cache": machine.cache,
        "GPU": "; ".join(gpus) or f"none: {machine.notes['gpu']}",
    }
    say("".join(f"{name:9} {text}\n" for name, text in lines.items()))


def _line(check: "Check") -> str:
    outcome = check.detail or f"differs from {check.reference} by at most {check.difference:.1g}"
    status = "FAILED" if check.status == "failed" else check.status
    return f"{status:8} {check.device:7} {check.name:28} {outcome}"
