"""The command that compares two runs."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gpverify.cli import options
from gpverify.cli.output import caveat_keys, check_plot
from gpverify.cli.streams import GATE_NOT_MET, claim_outputs, print_json, say, working
from gpverify.workflows.progress import plain_console


def compare(
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help="The folder of a run or sweep.")],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help="One over the same parameters.")],
    plot: Annotated[
        Path | None, options.file("--plot", "FILE.png", "Draw where the verdict changed.")
    ] = None,
    max_loss: Annotated[
        float | None,
        options.share("Exit with 1 if more than this share is lost beyond doubt. 0 allows none."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Say where the second run gained and lost against the first.

    Nothing is simulated. Shares are weighted by the parameters' distributions.
    """
    with working():
        from gpverify.atomic import replacing
        from gpverify.comparison import compare
        from gpverify.report.terminal import print_table
        from gpverify.text import percent
        from gpverify.workflows.load import load_result

        claim_outputs({"--plot": plot}, [])
        check_plot(plot)
        comparison = compare(load_result(before), load_result(after))
        if plot is not None:
            from gpverify.report.canvas import save

            plot.parent.mkdir(parents=True, exist_ok=True)
            with replacing(plot) as temporary:
                save(comparison.plot(), temporary)
    met = max_loss is None or comparison.holds(max_loss)
    if as_json:
        shares = ("satisfied_fraction", "failure_probability")
        answer = {
            label: {"out": folder} | {key: getattr(result.summary, key) for key in shares}
            for label, folder, result in (
                ("before", before, comparison.before),
                ("after", after, comparison.after),
            )
        }
        answer |= {"gained": asdict(comparison.gained), "lost": asdict(comparison.lost)}
        gate = {} if max_loss is None else {"gate": {"max_loss": max_loss, "met": met}}
        print_json(answer | gate | {"picture": plot} | caveat_keys(comparison.caveats))
    else:
        print_table(f"{after} against {before}", comparison.rows, plain_console())
        if plot is not None:
            say(f"Picture: {plot}")
    if max_loss is not None:
        say(
            f"--max-loss {max_loss:.10g} is {'met' if met else 'not met'}: "
            f"{percent(comparison.lost.beyond_doubt, 4)} is lost beyond doubt.",
            err=True,
        )
    if not met:
        raise typer.Exit(GATE_NOT_MET)
