"""What goes to stdout and to stderr, and with which exit status."""

import ctypes
import json
import math
import os
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NoReturn

import typer

from gpverify.errors import InputError, SimulatorError
from gpverify.workflows.progress import printable

GATE_NOT_MET, BAD_INPUT, FAILURE, INTERRUPTED = 1, 2, 3, 130


@contextmanager
def working(if_interrupted: str = "") -> Iterator[None]:
    """Do a command's work: stdout is kept for its answer, and a failure becomes one message."""
    from gpverify.io.store.folder import file_error

    try:
        with _stdout_to_stderr():
            try:
                yield
            except OSError as error:
                raise file_error(error) from error
    except InputError as error:
        _stop(f"Error: {error}", BAD_INPUT)
    except SimulatorError as error:
        _stop(f"Error: {error}", FAILURE)
    except MemoryError:
        _stop("Error: the machine ran out of memory", FAILURE)
    except KeyboardInterrupt:
        _stop(f"Interrupted. {if_interrupted}".strip(), INTERRUPTED)
    except (Exception, SystemExit):  # left alone, it might exit as if done, or as an unmet gate
        _stop(f"{traceback.format_exc()}Error: gpverify failed unexpectedly, as above", FAILURE)


def say(text: str, *, err: bool = False) -> None:
    """Print `text` as it is."""
    typer.echo(printable(text), err=err)


def print_json(content: Mapping[str, Any]) -> None:
    """Print one strict JSON object, with null for numbers that are not finite."""
    typer.echo(json.dumps(_strict(content), allow_nan=False))


def print_table(columns: Mapping[str, list[Any]]) -> None:
    """Print columns as CSV."""
    from gpverify.io.tables.cells import csv_line

    rows = [columns, *zip(*columns.values(), strict=True)]
    say("".join(map(csv_line, rows)).removesuffix("\n"))


def records(columns: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Columns as an object per row."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def claim_outputs(outputs: Mapping[str, Path | None], inputs: list[Path]) -> None:
    """Refuse, before any work, files to write that cannot be or that would destroy another."""
    taken = list(inputs)
    for flag, path in outputs.items():
        if path is None:
            continue
        if path.is_dir():
            raise InputError(f"{flag} {path} is a folder: name a file")
        for other in taken:
            if path.resolve() == other.resolve() or (
                path.is_file() and other.exists() and path.samefile(other)
            ):
                raise InputError(f"{flag} {path} would overwrite {other}: name another file")
        if _belongs_to_a_run(path):
            raise InputError(f"{flag} {path} is one of a run folder's own files: name another")
        taken.append(path)
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not (path.exists() or os.access(folder, os.W_OK)):
            raise InputError(f"{flag} {path} cannot be written in {folder}: name another place")


def stdout_to_stderr_for_good() -> None:
    """From now on, whatever this process prints goes to stderr."""
    _flush()
    with suppress(OSError):
        os.dup2(2, 1)


def _belongs_to_a_run(path: Path) -> bool:
    from gpverify.io.store.folder import RunFolder

    folder = RunFolder(path.resolve().parent)
    return folder.manifest.exists() and folder.owns(path.resolve())


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Also the descriptor, to which compiled models and child processes print."""
    _flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _flush()
        os.dup2(saved, 1)
        os.close(saved)


def _flush() -> None:
    for stream in (sys.stdout, sys.__stdout__):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()  # type: ignore[union-attr]
    with suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)


def _stop(message: str, status: int) -> NoReturn:
    say(message, err=True)
    raise typer.Exit(status)


def _strict(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _strict(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(member) for member in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
