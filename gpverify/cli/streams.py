"""What goes to stdout and to stderr, and with which exit status."""

import ctypes
import errno
import io
import json
import math
import os
import sys
import traceback
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NoReturn

import typer

from gpverify.errors import InputError, SimulatorError
from gpverify.workflows.progress import printable

GATE_NOT_MET, BAD_INPUT, FAILURE, INTERRUPTED = 1, 2, 3, 130

_READER_GONE = (errno.EPIPE, errno.ECONNRESET, errno.EINVAL)  # Windows says the last
_SOURCES = (".toml", ".py", ".fmu", ".onnx")  # no output is one, so to name one is a slip


@contextmanager
def working(if_interrupted: str = "") -> Iterator[None]:
    """Do a command's work: stdout is kept for its answer, and a failure becomes one message."""
    from gpverify.store.folder import file_error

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
        if path.suffix.lower() in _SOURCES and path.is_file():
            raise InputError(
                f"{flag} {path} would overwrite a model or a problem: name another file"
            )
        if _belongs_to_a_run(path):
            raise InputError(f"{flag} {path} is one of a run folder's own files: name another")
        taken.append(path)
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not (path.exists() or os.access(folder, os.W_OK)):
            raise InputError(f"{flag} {path} cannot be written in {folder}: name another place")


def outlive_readers() -> None:
    """Make stdout and stderr drop what nobody reads any more, as after `| head`.

    Otherwise a model's print would fail its simulation, and the libraries that print for us would
    exit with 1, which is the status of an unmet gate. So the work goes on, and decides the status.
    """
    # An answer that a full disk has lost is a failure; a lost line of progress is none.
    for descriptor, name, ignored in ((1, "stdout", _READER_GONE), (2, "stderr", None)):
        stream = getattr(sys, name)
        if stream is None:  # closed from the start, so the next file opened would get its number
            null = os.open(os.devnull, os.O_WRONLY)
            if null != descriptor:
                os.dup2(null, descriptor)
                os.close(null)
        elif stream is not getattr(sys, f"__{name}__"):
            continue
        elif stream.isatty():
            stream.reconfigure(errors="backslashreplace")  # not every terminal can show θ
            continue
        buffer = io.BufferedWriter(_Forgiving(descriptor, ignored))
        encoding = stream.encoding if stream else "utf-8"
        text = io.TextIOWrapper(buffer, encoding, "backslashreplace", line_buffering=True)
        setattr(sys, name, text)


class _Forgiving(io.FileIO):
    """A descriptor that drops writes which fail with an errno in `ignored`, or with any."""

    def __init__(self, descriptor: int, ignored: Collection[int] | None) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._ignored = ignored

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if self._ignored is not None and error.errno not in self._ignored:
                self._ignored = None  # reported once, and not again as Python exits
                raise
            return len(data)


def stdout_to_stderr_for_good() -> None:
    """From now on, whatever this process prints goes to stderr."""
    _flush()
    with suppress(OSError):
        os.dup2(2, 1)


def _belongs_to_a_run(path: Path) -> bool:
    from gpverify.store.folder import RunFolder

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
