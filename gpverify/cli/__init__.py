"""The command line. Commands import what they need when they run, so that help is instant."""

import atexit
import sys
from typing import Annotated

import typer

from gpverify import __version__
from gpverify.cli import (
    ask_tell_commands,
    compare_command,
    doctor_command,
    example_commands,
    monitor_command,
    point_commands,
    run_commands,
)
from gpverify.cli.streams import FAILURE, outlive_readers, say, stdout_to_stderr_for_good

app = typer.Typer(
    name="gpverify",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # markup would swallow the brackets of [search] and always[0, 5]
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"gpverify {__version__}")
        raise typer.Exit


@app.callback(
    epilog="Exit status: 0 done, 1 a gate was not met, 2 bad input, "
    "3 the simulator or the machine failed."
)
def _about(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Map where a closed loop meets its requirements, from few simulations.

    To see it work: gpverify run pendulum
    """


app.command()(run_commands.run)
app.command()(run_commands.sweep)
app.command()(point_commands.simulate)
app.command()(point_commands.predict)
# So that a formula may start with a minus.
app.command(context_settings={"ignore_unknown_options": True})(monitor_command.monitor)
app.command()(ask_tell_commands.ask)
app.command()(ask_tell_commands.tell)
app.command()(run_commands.audit)
app.command()(run_commands.report)
app.command()(compare_command.compare)
app.command()(example_commands.init)
app.command()(example_commands.examples)
app.command()(doctor_command.doctor)


def main() -> None:
    """The `gpverify` program."""
    outlive_readers()
    try:
        app(prog_name="gpverify")
    except OSError as error:
        say(f"Error: the answer could not be printed: {error.strerror}", err=True)
        sys.exit(FAILURE)
    finally:
        # Registered last, so it runs before whatever a model has set to print at exit.
        atexit.register(stdout_to_stderr_for_good)
