"""Computes each block of a map on the device that is quicker for it."""

import io
import pickle
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from gpverify.execution import map_repays_gpu, spare_gpu
from gpverify.maps.on_grid.grid_map import Block, block_probability
from gpverify.numerics import plain_torch
from gpverify.space.grid import Grid
from gpverify.surrogate.model import Surrogate

Item = TypeVar("Item")


@dataclass
class BlockMapper:
    """Gives a block's probabilities, flat and float32, and a warning if a GPU failed at it.

    It may be sent to a cluster's workers, each of which then looks for a GPU of its own.

    Attributes:
        auto: A large map may be computed on a GPU, from a copy of `surrogate`.
    """

    surrogate: Surrogate
    auto: bool = False

    def __call__(self, block: Block) -> tuple[Tensor, str | None]:
        surrogate, warning = self.surrogate, None
        sizes = surrogate.grid.coarse.size, len(surrogate.samples), len(surrogate.gps)
        wanted = self.auto and surrogate.device.type == "cpu" and map_repays_gpu(*sizes)
        if wanted and (gpu := spare_gpu()):
            try:
                return _probability(moved(surrogate, gpu), block).to(surrogate.device), None
            except Exception as error:  # a full or faulty GPU must not cost the run its result
                self.auto = False
                reason = str(error).strip().partition("\n")[0][:200] or type(error).__name__
                warning = f"The map was computed on the CPU and not on {gpu}: {reason}"
        return _probability(surrogate, block), warning


def _probability(surrogate: Surrogate, block: Block) -> Tensor:
    with plain_torch(surrogate.device):
        return block_probability(surrogate, block).float()


def moved(item: Item, device: torch.device) -> Item:
    """A copy of `item` with every tensor on `device`. Grids, which serve any device, are shared.

    Copying a GP costs samples², where building it again would cost samples³.
    """
    swapped: list[Any] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if isinstance(part, Tensor):
                swapped.append(part.to(device))
            elif isinstance(part, torch.device | Grid):
                swapped.append(part if isinstance(part, Grid) else device)
            else:
                return None
            return len(swapped) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return swapped[place]

    buffer = io.BytesIO()
    Writer(buffer).dump(item)
    return cast(Item, Reader(io.BytesIO(buffer.getvalue())).load())
