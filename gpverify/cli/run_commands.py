"""Commands that fill a folder or read it whole: run, sweep, audit and report."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gpverify.cli import options
from gpverify.cli.output import apply_gate, assured_share, findings_keys, gate_keys, show_result
from gpverify.cli.streams import GATE_NOT_MET, claim_outputs, print_json, say, working
from gpverify.workflows.progress import Display, plain_console

_GO_ON = "Finished simulations are kept: the same command goes on from here."


def run(
    problem: options.Problem,
    out: options.Out = None,
    method: options.Method = None,
    budget: options.Budget = None,
    batch: options.Batch = None,
    initial: options.Initial = None,
    seed: options.Seed = None,
    target_error: options.TargetError = None,
    certify: options.Certify = None,
    certify_budget: options.CertifyBudget = None,
    estimate: options.Estimate = None,
    require: options.Require = None,
    full_map: options.FullMap = False,
    retry_errors: options.RetryErrors = False,
    device: options.Device = "auto",
    fused: options.Fused = None,
    monitor: options.Monitor = None,
    precision: options.Precision = None,
    workers: options.Workers = None,
    cluster: options.Cluster = None,
    timeout: options.Timeout = None,
    as_json: options.Json = False,
) -> None:
    """Map where the requirements hold, from few simulations.

    The same command again resumes the run, and a larger --budget extends it.
    """
    with working(_GO_ON):
        from gpverify.io.problem.loader import load_problem
        from gpverify.io.store.writer import execution_for
        from gpverify.workflows.verify import verify

        loaded, display = load_problem(problem), Display(shown=True)
        out = out or options.default_folder(loaded.name)
        result = verify(
            loaded,
            budget=budget,
            initial=initial,
            batch=batch,
            method=method,
            seed=seed,
            target_error=target_error,
            certify=certify,
            certify_budget=certify_budget,
            estimate=estimate,
            device=device,
            execution=execution_for(out, fused, monitor, precision, workers, cluster, timeout),
            out=out,
            full_map=full_map,
            retry_errors=retry_errors,
            progress=display,
        )
    if errors := result.summary.errors:
        display.note(f"If the machine caused any of the {errors:,} errors, add --retry-errors.")
    show_result(result, out, display, as_json=as_json, require=require)
    if result.certificate and not result.certificate.met:
        raise typer.Exit(GATE_NOT_MET)


def sweep(
    problem: options.Problem,
    out: Annotated[
        Path | None, options.file("--out", "DIR", "The folder. Default: runs/NAME-sweep.")
    ] = None,
    require: options.Require = None,
    retry_errors: options.RetryErrors = False,
    device: options.Device = "auto",
    fused: options.Fused = None,
    monitor: options.Monitor = None,
    precision: options.Precision = None,
    workers: options.Workers = None,
    cluster: options.Cluster = None,
    timeout: options.Timeout = None,
    as_json: options.Json = False,
) -> None:
    """Simulate every grid point: ground truth for cheap models.

    The same command again resumes the sweep.
    """
    with working(_GO_ON):
        from gpverify.io.problem.loader import load_problem
        from gpverify.io.store.folder import TABLE, RunFolder
        from gpverify.io.store.writer import execution_for
        from gpverify.report.terminal import print_summary
        from gpverify.workflows.load import load_result
        from gpverify.workflows.sweep import sweep

        loaded, display = load_problem(problem), Display(shown=True)
        out = out or options.default_folder(loaded.name, "-sweep")
        execution = execution_for(out, fused, monitor, precision, workers, cluster, timeout)
        found = sweep(
            loaded,
            out,
            device=device,
            execution=execution,
            retry_errors=retry_errors,
            progress=display,
        )
        result = found.result or load_result(out)
    for warning in result.warnings:
        display.notify(warning)
    assured, how = assured_share(result)
    if as_json:
        shares = {
            key: asdict(result.summary)[key]
            for key in (
                "requirements",
                "importance",
                "satisfied_interval",
                "failure_interval",
                "warnings",
            )
        }
        details = {"reused": found.reused, "out": out, "report": RunFolder(out).report}
        print_json(
            found.totals() | shares | findings_keys(result) | details | gate_keys(assured, require)
        )
    else:
        print_summary(result, plain_console())
        say(f"Table: {out / TABLE}")
        say(f"Report: {RunFolder(out).report}")
    apply_gate(assured, require, loaded.grid.weighted, how)


def audit(
    directory: options.Folder,
    samples: Annotated[int, options.count("How many fresh random simulations to run.")],
    problem: Annotated[
        str | None, options.file("--problem", "PROBLEM", "The run's problem file, if it has moved.")
    ] = None,
    device: options.Device = "auto",
    fused: options.Fused = None,
    workers: options.Workers = None,
    cluster: options.Cluster = None,
    timeout: options.Timeout = None,
    as_json: options.Json = False,
) -> None:
    """Bound the map's error without trusting the GP.

    Fresh random simulations are compared with the map, and never train it. A further audit of
    the same map draws new points and adds to the counts.
    """
    with working(_GO_ON):
        from gpverify.io.store.writer import execution_for
        from gpverify.report.wording import audited
        from gpverify.workflows.audit import audit

        display = Display(shown=True)
        execution = execution_for(directory, fused, None, None, workers, cluster, timeout)
        bounds = audit(
            directory,
            samples,
            problem=problem,
            device=device,
            execution=execution,
            progress=display,
        )
    if as_json:
        print_json(
            asdict(bounds)
            | {"new_samples": samples, "out": directory, "warnings": display.warnings}
        )
        return
    say("\n".join(audited(bounds)))
    if earlier := bounds.samples + bounds.errors - samples:
        say(f"These counts include {earlier:,} simulations of earlier audits.")
    say(f"Report: {directory / 'report.html'}")


def report(
    directory: options.Folder,
    boundary: Annotated[
        Path | None,
        options.file("--boundary", "FILE.csv", "Also save points on the region's boundary."),
    ] = None,
    require: options.Require = None,
    as_json: options.Json = False,
) -> None:
    """Write the report again, from the folder of a run or a sweep alone."""
    with working():
        from gpverify.io.store.folder import RunFolder
        from gpverify.io.store.result_files import write_pictures
        from gpverify.io.tables.table import write_table
        from gpverify.report.wording import counted
        from gpverify.workflows.load import load_result, repair

        claim_outputs({"--boundary": boundary}, [])
        folder, display = RunFolder(directory), Display(shown=True)
        repair(folder, display)
        result = load_result(directory)
        write_pictures(folder, result)
        if boundary is not None:
            boundary.parent.mkdir(parents=True, exist_ok=True)
            write_table(boundary, columns := result.boundary())
            display.note(f"Wrote {counted(len(columns['across']), 'point')} to {boundary}.")
    show_result(result, directory, display, as_json=as_json, require=require)
