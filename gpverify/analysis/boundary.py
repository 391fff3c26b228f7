"""Points on the boundary of the satisfied region, as the columns of a table."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpverify.maps.base import Map
from gpverify.numerics import sobol, stream

_MOST = 20_000  # rows; a longer boundary is thinned evenly
_LINES = 2**12  # random lines along the axes, where there is no stored map
_LINE_POINTS = 21


def boundary(mapped: Map) -> dict[str, list[Any]]:
    """Satisfied points whose neighbour along one parameter is not.

    After the parameters come that one's name and the requirement that breaks across it.
    """
    grid, fine = mapped.grid, mapped.grid.refined
    inside, outside = _sampled_pairs(mapped) if mapped.stored is None else _stored_pairs(mapped)
    if len(inside) > _MOST:
        kept = torch.linspace(0, len(inside) - 1, _MOST, device=mapped.device).round().long()
        inside, outside = inside[kept], outside[kept]
    ordered = inside.new_tensor([axis.ordered for axis in grid.axes]).bool()
    while len(rows := (((inside - outside).abs() > 1) & ordered).any(1).nonzero()[:, 0]):
        middle = (inside[rows] + outside[rows]) // 2
        passes = _probability(mapped, middle) > 0.5
        inside[rows[passes]], outside[rows[~passes]] = middle[passes], middle[~passes]
    columns: dict[str, list[Any]] = grid.columns(fine.points(inside))
    beyond = fine.points(outside)
    broken = mapped.binding_names(beyond) if len(beyond) else []
    unknown = mapped.unknown(beyond).tolist() if len(beyond) else []
    added = {
        "across": [grid.names[axis] for axis in (inside != outside).int().argmax(1).tolist()],
        "breaks": [
            "(unknown)" if lost else name or "(diverges)"
            for name, lost in zip(broken, unknown, strict=True)
        ],
    }
    return {
        f"{n} (parameter)" if n in added else n: values for n, values in columns.items()
    } | added


def _probability(mapped: Map, cells: Tensor) -> Tensor:
    return mapped.probability_in_blocks(mapped.grid.refined.points(cells))


def _stored_pairs(mapped: Map) -> tuple[Tensor, Tensor]:
    """Refined cells `(n, d)` of the map's satisfied points, and of their failing neighbours."""
    assert mapped.stored is not None
    grid, stored, pairs = mapped.grid, mapped.stored.cpu().numpy(), []
    passes, fails = stored > 0.5, stored <= 0.5
    ratios = (np.array(grid.refined.shape) - 1) // (np.array(grid.shape) - 1)
    for axis, step in enumerate(np.eye(grid.dimension, dtype=np.int64)):
        if not grid.axes[axis].ordered:
            continue
        lower, upper = ((slice(None),) * axis + (side,) for side in (slice(-1), slice(1, None)))
        rising, falling = (
            np.argwhere(a[lower] & b[upper]) for a, b in ((fails, passes), (passes, fails))
        )
        pairs += [np.stack([rising + step, rising]), np.stack([falling, falling + step])]
    both = np.concatenate([np.empty((2, 0, grid.dimension), np.int64), *pairs], 1) * ratios
    inside, outside = torch.from_numpy(both).to(mapped.device)
    return inside, outside


def _sampled_pairs(mapped: Map) -> tuple[Tensor, Tensor]:
    """The same, from random lines that take the ordered axes by turns."""
    fine, device = mapped.grid.refined, mapped.device
    uniforms = sobol(_LINES, fine.dimension, stream(0, "boundary", 0, device))
    cells = fine.quantiles(uniforms, widen=torch.inf)[:, None].repeat(1, _LINE_POINTS, 1)
    axes = [index for index, axis in enumerate(fine.axes) if axis.ordered]
    for turn, axis in enumerate(axes):
        along = torch.linspace(0, fine.shape[axis] - 1, _LINE_POINTS, device=device)
        cells[turn :: len(axes), :, axis] = along.round().long()
    probability = _probability(mapped, cells.flatten(0, 1)).view(_LINES, -1)
    passes, fails = probability > 0.5, probability <= 0.5
    rising, falling = fails[:, :-1] & passes[:, 1:], passes[:, :-1] & fails[:, 1:]
    lower, upper = cells[:, :-1], cells[:, 1:]
    return torch.cat([upper[rising], lower[falling]]), torch.cat([lower[rising], upper[falling]])
