"""Commands for getting started: init and examples."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from gpverify.cli import options
from gpverify.cli.streams import print_json, say, working
from gpverify.io.problem.examples import copy_example, list_examples


def init(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write into.")],
    example: Annotated[
        str, typer.Option("--from", metavar="EXAMPLE", help="The example to start from.")
    ] = "pendulum",
    as_json: options.Json = False,
) -> None:
    """Write a working problem and its model, to edit."""
    with working():
        problem = copy_example(example, directory)
    if as_json:
        print_json({"problem": problem})
    else:
        say(f"Wrote {problem} and its model. Edit them, and then:")
        say(f"  {shlex.join(['gpverify', 'run', str(problem)])}")


def examples(as_json: options.Json = False) -> None:
    """List the examples, which any command takes as its PROBLEM."""
    examples_by_name = list_examples()
    if as_json:
        print_json({"examples": examples_by_name})
        return
    width = max(map(len, examples_by_name), default=0)
    for name, description in examples_by_name.items():
        say(f"{name:{width}}  {description}")
