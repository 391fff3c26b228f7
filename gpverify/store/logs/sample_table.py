"""samples.csv: the rows of a log, for people and their spreadsheets."""

import os
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpverify.data.samples import OVERALL, STATUS_WORDS, Samples, Status
from gpverify.io.tables.cells import csv_line
from gpverify.space.axis import Axis
from gpverify.space.grid import Grid

_CHUNK = 2**16  # bytes read at a time
_WORDS = np.array(STATUS_WORDS, dtype=object)


class SampleTable:
    """A column for each parameter and each requirement, then robustness and status."""

    def __init__(self, path: Path, grid: Grid) -> None:
        self.path, self._grid = path, grid

    def append(self, samples: Samples, requirements: Sequence[str]) -> None:
        """Add a line for each of `samples`, which are on the CPU."""
        with self.path.open("ab") as file:
            file.write(_lines(self._grid, samples, requirements))

    def complete(self, pieces: Iterable[Samples], requirements: Sequence[str]) -> bool:
        """Add the lines of `pieces` that are lacking. False, with no change, if it has others."""
        header = csv_line([*self._grid.names, *_named(requirements), OVERALL, "status"])
        texts = chain(
            [header.encode()], (_lines(self._grid, piece, requirements) for piece in pieces)
        )
        self.path.touch()
        left = whole = _whole_lines(self.path)
        lacking = b""
        with self.path.open("rb") as file:
            for text in texts:
                held = file.read(min(left, len(text)))
                left -= len(held)
                if not text.startswith(held):
                    return False
                if lacking := text[len(held) :]:
                    break
            file.seek(whole)
            if left or b"\r" in file.read():  # what follows the last line end is no torn line
                return False
        truncate(self.path, whole)
        if lacking:
            with self.path.open("ab") as file:
                file.writelines(chain([lacking], texts))
        return True

    def count_rows(self) -> int:
        """The number of whole lines below the header."""
        if not self.path.exists():
            return 0
        with self.path.open("rb") as file:
            ends = sum(chunk.count(b"\n") for chunk in iter(lambda: file.read(_CHUNK), b""))
        return max(0, ends - 1)


def truncate(path: Path, size: int) -> None:
    """Cut the file to `size` bytes, leaving it untouched if it has no more."""
    if path.stat().st_size > size:
        os.truncate(path, size)


def _named(requirements: Sequence[str]) -> list[str]:
    return [name for name in requirements if name != OVERALL]


def _lines(grid: Grid, samples: Samples, requirements: Sequence[str]) -> bytes:
    """Built a column at a time. Spelling a float is the main cost, so none is spelt twice."""
    status, rows = samples.status.numpy(), np.arange(len(samples))
    names = list(requirements) or [OVERALL]
    least = np.empty((len(names), len(samples)))
    least[:] = np.where(status == Status.DIVERGED, -np.inf, np.nan)
    if (ok := status == Status.OK).any():
        for values, name in zip(least, names, strict=True):
            belongs = [column.requirement == name for column in samples.columns]
            scores = samples.scores.numpy()[:, belongs]
            np.copyto(values, scores[rows, scores.argmin(1)], where=ok)
    spelt = np.stack([_spelt(values) for values in least])
    cells = [
        *map(_spelt, samples.points.numpy().T, map(_speller, grid.axes)),
        *(spelt[names.index(name)] for name in _named(requirements)),
        spelt[least.argmin(0), rows],
        _WORDS[status],
    ]
    lines = map(",".join, zip(*(column.tolist() for column in cells), strict=True))
    return ("\n".join(lines) + "\n").encode()


def _speller(axis: Axis) -> Callable[[float], str]:
    if axis.ordered and not axis.whole:
        return repr
    return lambda coordinate: csv_line([axis.value(coordinate)]).removesuffix("\n")


def _spelt(
    values: NDArray[np.float64], spell: Callable[[float], str] = repr
) -> NDArray[np.object_]:
    bits, positions = np.unique(values.view(np.int64), return_inverse=True)  # -0.0 is not 0.0
    return np.array(list(map(spell, bits.view(np.float64).tolist())), dtype=object)[positions]


def _whole_lines(path: Path) -> int:
    """The number of bytes up to and including the file's last line end."""
    with path.open("rb") as file:
        end = file.seek(0, os.SEEK_END)
        while end:
            start = file.seek(max(0, end - _CHUNK))
            if (newline := file.read(end - start).rfind(b"\n")) >= 0:
                return start + newline + 1
            end = start
    return 0
