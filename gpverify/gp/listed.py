"""Axes of listed values, which have no order: any two different values are a distance of 1 apart.

That is the distance between the corners of a regular simplex. So a kernel of it is a kernel of
ordinary points, and stays positive definite.
"""

import math

import torch
from torch import Tensor

Listed = tuple[int, ...]
"""For each axis, how many values it lists, or 0 if it is ordered. Empty if all are ordered."""


def columns_of(listed: Listed) -> list[int]:
    """The axis behind each column of `embedded`: the ordered ones, and then the listed ones."""
    ordered = [axis for axis, count in enumerate(listed) if not count]
    return ordered + [axis for axis, count in enumerate(listed) for _ in range(count)]


def embedded(units: Tensor, listed: Listed) -> Tensor:
    """Unit points `(..., d)` as `(..., columns)`, between which Euclidean distances are right."""
    if not listed:
        return units
    parts = [units[..., [axis for axis, count in enumerate(listed) if not count]]]
    for axis, count in enumerate(listed):
        if count:
            cells = (units[..., axis, None] * (count - 1)).round()
            corners = cells == torch.arange(count, device=units.device)
            parts.append(corners.to(units.dtype) / math.sqrt(2))
    return torch.cat(parts, -1)


def ordered_count(dimension: int, listed: Listed) -> int:
    """How many of the axes are ordered."""
    return listed.count(0) if listed else dimension
