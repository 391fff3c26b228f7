"""Commands that fill a folder or read it whole: run, sweep, audit and report."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gpverify.cli import options
from gpverify.cli.output import caveat_keys, show_result
from gpverify.cli.streams import GATE_NOT_MET, claim_outputs, print_json, say, working
from gpverify.workflows.progress import Display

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
        from gpverify.store.options import execution_for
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
    if errors := result.counts.errors:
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
        from gpverify.store.options import execution_for
        from gpverify.workflows.sweep import sweep

        loaded, display = load_problem(problem), Display(shown=True)
        out = out or options.default_folder(loaded.name, "-sweep")
        execution = execution_for(out, fused, monitor, precision, workers, cluster, timeout)
        result = sweep(
            loaded,
            out,
            device=device,
            execution=execution,
            retry_errors=retry_errors,
            progress=display,
        )
    show_result(result, out, display, as_json=as_json, require=require)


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
        from gpverify.report.wording import audited
        from gpverify.store.options import execution_for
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
        details = {"new_samples": samples, "out": directory}
        print_json(asdict(bounds) | details | caveat_keys(display.caveats))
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
        from gpverify.io.tables.table import write_table
        from gpverify.store.folder import RunFolder
        from gpverify.store.result_files import write_pictures
        from gpverify.text import counted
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
