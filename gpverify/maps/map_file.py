"""A value for each grid point as a .npy file, written in pieces so that none must fit in memory."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpverify.atomic import replacing
from gpverify.errors import DamagedFileError, SimulatorError

_IN_MEMORY = 2**28  # bytes: a smaller map is read in a fraction of a second


@contextmanager
def writing_map(
    path: Path, shape: tuple[int, ...], dtype: str = "<f4"
) -> Iterator[Callable[[Tensor], None]]:
    """Yield a function that appends flat pieces. The file appears once it is whole."""
    needed, free = np.dtype(dtype).itemsize * prod(shape), shutil.disk_usage(path.parent).free
    if needed > free:
        raise SimulatorError(
            f"{path.name} needs {needed / 1e9:,.2f} GB and the disk has {free / 1e9:,.2f} GB "
            "free: make room, or do without the full map"
        )
    with replacing(path) as temporary, temporary.open("wb") as file:
        header = {"descr": dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)

        def append(piece: Tensor) -> None:
            file.write(piece.cpu().numpy().astype(dtype, copy=False).data)

        yield append


def check_map(path: Path, shape: tuple[int, ...]) -> NDArray[Any]:
    """The file, mapped for a moment's use. Raises `DamagedFileError` unless it is whole."""
    try:
        stored: NDArray[Any] = np.load(path, mmap_mode="c", allow_pickle=False)
    except (ValueError, EOFError):
        raise DamagedFileError(path) from None
    if stored.shape != shape:
        raise DamagedFileError(path)
    return stored


def open_map(path: Path, shape: tuple[int, ...]) -> Tensor:
    """The stored map on the CPU, memory-mapped if it is large.

    The tensor and the file are independent: either may be changed, and the file may be replaced.
    """
    stored = check_map(path, shape)
    if stored.nbytes <= _IN_MEMORY:
        stored = np.array(stored)
    elif sys.platform == "win32":
        # Windows lets nobody replace a mapped file. This copy vanishes with its mapping.
        with tempfile.TemporaryFile() as copy:
            stored.tofile(copy)
            stored = np.memmap(copy, stored.dtype, mode="c", shape=shape)
    return torch.from_numpy(stored)


def kept_in(path: Path | None, stored: Tensor) -> Tensor:
    """The float32 map `stored` as it is read back from `path`, or itself without one."""
    if path is None:
        return stored
    with writing_map(path, tuple(stored.shape)) as append:
        append(stored.view(-1))
    return open_map(path, tuple(stored.shape))
