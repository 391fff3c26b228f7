"""Progress and warnings on stderr."""

import sys
import time
from contextlib import suppress
from typing import Self

from rich import progress
from rich.console import Console

from gpverify.caveat import Caveat

# Where the output is no terminal:
_LOG_SECONDS = 30.0  # between lines of progress
_LOG_WIDTH = 120


class _Console(Console):
    def on_broken_pipe(self) -> None:
        self.quiet = True  # rich would end the program, with the status of an unmet gate


def plain_console(*, stderr: bool = False) -> Console:
    """A console that shows users' text as it is written."""
    console = _Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _LOG_WIDTH
    return console


def printable(text: str) -> str:
    """`text` without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def time_left(seconds: float) -> str:
    """A rough duration, as a note beside a progress bar."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"about {seconds / size:,.0f} {unit} left"
    return f"about {max(1.0, seconds):.0f} s left"


class Display:
    """Collects caveats and, if `shown`, prints them and a progress bar while it is entered.

    Attributes:
        caveats: Each distinct caveat so far, in order.
    """

    def __init__(self, *, shown: bool) -> None:
        self.caveats: list[Caveat] = []
        self._console = plain_console(stderr=True) if shown else None
        self._said: set[Caveat] = set()
        self._bar: progress.Progress | None = None
        self._stage: str | None = None
        self._logged = time.monotonic()

    def __enter__(self) -> Self:
        if self._console is not None and self._console.is_interactive:
            self._bar = progress.Progress(
                progress.SpinnerColumn(),
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TextColumn("{task.fields[count]}", markup=False),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.fields[note]}", markup=False),
                console=self._console,
                transient=True,
                redirect_stdout=sys.stdout.isatty(),  # to print above the bar
            )
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar = self._stage = None

    def notify(self, caveat: Caveat, *, kept: bool = True) -> None:
        """Take a caveat. One that the result will state for itself need not be `kept`."""
        if kept and caveat not in self.caveats:
            self.caveats.append(caveat)
        if caveat not in self._said:
            self._said.add(caveat)
            self._print(f"Warning: {caveat}", "yellow")

    def note(self, text: str) -> None:
        """Show a remark that is no warning about the result, and so is not kept with it."""
        self._print(text)

    def progress(self, stage: str, done: int = 0, total: int = 0, note: str = "") -> None:
        """Show how far `stage` has come. Without a total, only that it is under way."""
        count = f"{done:,}/{total:,}" if total else ""
        if self._bar is not None:
            if stage != self._stage:
                for task in self._bar.task_ids:
                    self._bar.remove_task(task)
                self._bar.add_task(stage, total=total or None, count=count, note=note)
                self._stage = stage
            task = self._bar.task_ids[0]
            self._bar.update(task, total=total or None, completed=done, count=count, note=note)
        elif time.monotonic() - self._logged >= _LOG_SECONDS:
            self._print(" ".join(filter(None, [stage, count, note])))
            self._logged = time.monotonic()

    def _print(self, text: str, style: str | None = None) -> None:
        if self._console is not None:
            with suppress(OSError):  # a log on a full disk is no reason to stop the work
                self._console.print(printable(text), style=style, soft_wrap=True)
