"""The program of one point: operations on numbers and on short arrays, each computed once.

A *value* is the index of a number in a graph. A tensor of the model is an integer array of values.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpverify.simulation.kernel.primitives import PRIMITIVES

Ids = NDArray[np.int64]

FOREIGN = -1
"""Stands for whatever depends on another point of the batch."""

LOOP = 24
"""From this many elements, an operation is a loop over an array. Fewer fit in registers, and more
would make the build slow."""

TILE = 5
"""Rows of a matrix product that are summed at once. Their sums take 10 of AVX2's 16 registers."""


class Node(NamedTuple):
    """One statement.

    Attributes:
        op: A key of `PRIMITIVES`, or literal, name, weights, pack, fold, dense, lookup or fault.
        args: Values. The first value of a run stands for the run, where an array is taken.
        size: The elements of an array, whose values are consecutive; 0 for a number.
        first: Its value, or that of its first element.
    """

    op: str
    args: tuple[int, ...]
    detail: Hashable
    size: int
    first: int


class Weights:
    """The constants that a model's methods read. They are data, and no part of the source."""

    def __init__(self) -> None:
        self.parts: list[NDArray[np.float64]] = [np.zeros(1)]
        self._size = 1

    def add(self, values: NDArray[np.float64]) -> int:
        """Keep a copy of `values`, and return its offset."""
        self.parts.append(values.flatten())
        self._size += values.size
        return self._size - values.size

    def copy(self) -> "Weights":
        """Weights that start as these, and grow apart from them."""
        other = Weights()
        other.parts, other._size = list(self.parts), self._size
        return other


class Graph:
    """The statements of one method, by the values that they define. Value 0 is the number 0.

    Attributes:
        faults: Values that must be computed for their own sake: they note an error.
    """

    def __init__(self, weights: Weights) -> None:
        self.nodes: list[Node] = []
        self.faults: list[int] = []
        self._weights = weights
        self._known: dict[Hashable, int] = {}
        self.literal(0.0)

    def add(self, op: str, args: Sequence[int] = (), detail: Hashable = None, size: int = 0) -> int:
        """The first value of a statement, which is new unless the same was made before."""
        if FOREIGN in args:
            return FOREIGN
        key = (op, tuple(args), detail, size)
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes += [Node(*key, len(self.nodes))] * max(1, size)
        return self._known[key]

    def array(self, op: str, args: Sequence[int], detail: Hashable, size: int) -> Ids:
        """The values `(size,)` of a statement that makes an array."""
        first = self.add(op, args, detail, size)
        return np.full(size, FOREIGN) if first == FOREIGN else first + np.arange(size)

    def literal(self, number: float) -> int:
        """A number that is written into the source."""
        return self.add("literal", detail=repr(float(number)))

    def constants(self, values: NDArray[np.float64]) -> Ids:
        """Numbers that the kernel is given when it runs."""
        return self.array("weights", (), self._weights.add(values), values.size).reshape(
            values.shape
        )

    def is_mask(self, value: int) -> bool:
        """Whether `value` is a truth, and not a number."""
        primitive = PRIMITIVES.get(self.nodes[value].op) if value != FOREIGN else None
        return primitive is not None and primitive.result == "m"

    def apply(self, op: str, *operands: Ids) -> Ids:
        """The primitive `op` of each element. Operands broadcast."""
        kinds = PRIMITIVES[op].operands
        converted = [self.convert(ids, kind) for ids, kind in zip(operands, kinds, strict=True)]
        return self._each(op, converted)

    def convert(self, ids: Ids, kind: str) -> Ids:
        """`ids` as masks if `kind` is "m", and else as numbers."""
        wrong = [v != FOREIGN and self.is_mask(v) != (kind == "m") for v in ids.ravel().tolist()]
        if not any(wrong):
            return ids
        places, ids = np.reshape(wrong, ids.shape), ids.copy()
        ids[places] = self._each("mask" if kind == "m" else "number", [ids[places]])
        return ids

    def _each(self, op: str, operands: Sequence[Ids]) -> Ids:
        table = np.stack(np.broadcast_arrays(*operands), -1)
        ours = (table != FOREIGN).all(-1)
        result, rows = np.full(ours.shape, FOREIGN), table[ours]
        if len(rows) >= LOOP and any(self.is_run(column) for column in rows.T):
            steps = tuple(bool((column != column[0]).any()) for column in rows.T)
            args = [self.pack(c) if s else int(c[0]) for c, s in zip(rows.T, steps, strict=True)]
            result[ours] = self.array(op, args, steps, len(rows))
        else:
            result[ours] = [self.add(op, row) for row in rows.tolist()]
        return result

    def is_run(self, ids: Ids) -> bool:
        """Whether `ids` `(n,)` are consecutive elements of one array."""
        first, last = self.nodes[ids[0]], self.nodes[ids[-1]]
        return first is last and first.size > 0 and bool((np.diff(ids) == 1).all())

    def pack(self, ids: Ids) -> int:
        """The first value of an array that holds `ids` `(n,)`."""
        if (ids == FOREIGN).any():
            return FOREIGN
        return int(ids[0]) if self.is_run(ids) else self.add("pack", ids.tolist(), size=len(ids))

    def fold(self, op: str, ids: Ids) -> Ids:
        """Combine the elements along the last axis by the primitive `op`."""
        ids = self.convert(ids, PRIMITIVES[op].operands[0])
        rows, count = ids.reshape(-1, ids.shape[-1]), ids.shape[-1]
        if count >= LOOP and PRIMITIVES[op].result != "m":
            folds = [self.add("fold", [self.pack(row)], (op, count)) for row in rows]
            return np.reshape(folds, ids.shape[:-1])
        if count > 4:  # in pairs, so that no chain is long
            return self._each(op, [self.fold(op, half) for half in np.array_split(ids, 2, -1)])
        result = ids[..., 0]
        for index in range(1, count):
            result = self._each(op, [result, ids[..., index]])
        return result

    def dense(self, matrix: NDArray[np.float64], ids: Ids) -> Ids:
        """The product `(..., m)` of a constant `matrix` `(m, n)` with each vector `(..., n)`."""
        bands = [matrix[row : row + TILE].T.ravel() for row in range(0, len(matrix), TILE)]
        detail = (self._weights.add(np.concatenate(bands)), matrix.shape[1])
        vectors = self.convert(ids, "v").reshape(-1, matrix.shape[1])
        products = [self.array("dense", [self.pack(v)], detail, len(matrix)) for v in vectors]
        return np.reshape(products, (*ids.shape[:-1], len(matrix)))

    def lookup(self, table: Ids, index: int) -> int:
        """The element of `table` `(n,)` at `index`, which is whole and within it."""
        return self.add("lookup", [self.pack(table), index])

    def fault(self, mask: Ids) -> None:
        """Note that torch would raise an error wherever `mask` holds."""
        noted = [self.add("fault", [value]) for value in self.convert(mask, "m").ravel().tolist()]
        self.faults += [value for value in noted if value != FOREIGN]
