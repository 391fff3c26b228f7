"""The map as a .npy file, written in pieces so that it never has to fit in memory."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gpverify.atomic import replacing
from gpverify.errors import InputError, SimulatorError


@contextmanager
def writing_map(path: Path, shape: tuple[int, ...]) -> Iterator[Callable[[Tensor], None]]:
    """Yield a function that appends flat float32 pieces. The file appears once it is whole."""
    needed, free = 4 * prod(shape), shutil.disk_usage(path.parent).free
    if needed > free:
        raise SimulatorError(
            f"the full map needs {needed / 1e9:,.2f} GB and the disk has {free / 1e9:,.2f} GB "
            "free: make room, or do without the full map"
        )
    with replacing(path) as temporary, temporary.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)

        def append(piece: Tensor) -> None:
            file.write(piece.cpu().numpy().astype("<f4", copy=False).data)

        yield append


def open_map(path: Path, shape: tuple[int, ...]) -> Tensor:
    """The stored map, memory-mapped on the CPU. Changing the tensor leaves the file alone."""
    try:
        stored = np.load(path, mmap_mode="c", allow_pickle=False)
    except (ValueError, EOFError):
        stored = None
    if stored is None or stored.shape != shape:
        raise InputError(f"{path} is damaged: delete it and repeat the run's command to map again")
    return torch.from_numpy(stored)
