"""Products, and the small linear systems of a mass matrix or a filter."""

import math
import string
from typing import Any

import torch
from torch import Tensor

from gpverify.simulation.kernel.tracer import Call

_DENSE = 64  # entries from which a constant matrix is multiplied in a loop


def matmul(call: Call, a: Tensor, b: Tensor) -> Any:
    """As `torch.matmul`."""
    left, right = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b

    def is_dense(matrix: Tensor) -> bool:
        return matrix.ndim == 2 and matrix.numel() >= _DENSE and not call.varies(matrix)

    if is_dense(right):
        product = call.graph.dense(call.tracer.numbers(right.T), call.ids(left))
    elif is_dense(left):
        product = call.graph.dense(call.tracer.numbers(left), call.ids(right.mT)).swapaxes(-1, -2)
    else:
        terms = call.apply("mul", left[..., :, None, :], right.mT[..., None, :, :])
        product = call.graph.fold("add", terms)
    return product.reshape(call.out.shape)


def einsum(equation: str, *operands: Any) -> Tensor:
    """As `torch.einsum`, unless an operand repeats a letter."""
    tensors = list(operands[0] if isinstance(operands[0], list | tuple) else operands)
    inputs, arrow, output = equation.replace(" ", "").partition("->")
    if not arrow:
        once = (letter for letter in inputs if letter.isalpha() and inputs.count(letter) == 1)
        output = "..." + "".join(sorted(once))
    # Digits name the axes that "..." stands for, counted from the last.
    terms = [
        term.replace("...", string.digits[: max(0, tensor.ndim + 3 - len(term))][::-1])
        for term, tensor in zip(inputs.split(","), tensors, strict=True)
    ]
    if any(len(set(term)) < len(term) for term in terms):
        raise NotImplementedError
    output = output.replace("...", "".join(sorted(set(string.digits) & set("".join(terms))))[::-1])
    if len(terms) == 2 and (product := _by_matrix(terms, tensors, output)) is not None:
        return product
    axes = list(dict.fromkeys(output + "".join(terms)))
    aligned = [
        tensor.permute([term.index(axis) for axis in axes if axis in term])[
            tuple(slice(None) if axis in term else None for axis in axes)
        ]
        for term, tensor in zip(terms, tensors, strict=True)
    ]
    result: Tensor = math.prod(aligned[1:], start=aligned[0])
    return result.sum(list(range(len(output), len(axes)))) if len(axes) > len(output) else result


def _by_matrix(terms: list[str], tensors: list[Tensor], output: str) -> Tensor | None:
    """A layer's product as `matmul`, whose loop builds far sooner than its terms one by one."""
    for (factor, other), (matrix, x) in ((terms, tensors), (terms[::-1], tensors[::-1])):
        shared = set(factor) & set(other)
        if len(factor) == 2 and len(shared) == 1 and set(factor) ^ set(other) == set(output):
            (axis,) = shared
            if x.shape[other.index(axis)] == matrix.shape[factor.index(axis)]:
                product = x.movedim(other.index(axis), -1) @ matrix.movedim(factor.index(axis), 0)
                return product.permute([*map((other + factor).replace(axis, "").index, output)])
    return None


def cross(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    """As `torch.linalg.cross`."""
    (a1, a2, a3), (b1, b2, b3) = a.unbind(dim), b.unbind(dim)
    return torch.stack([a2 * b3 - a3 * b2, a3 * b1 - a1 * b3, a1 * b2 - a2 * b1], dim)


def _eliminate(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Gaussian elimination with partial pivoting, of `a` `(..., n, n)` and `b` `(..., n, k)`.

    Returns a matrix whose upper triangle, with the new `b`, is the same system, and the sign
    `(...)` of the permutation.
    """
    rows, sides, sign = list(a.unbind(-2)), list(b.unbind(-2)), torch.ones_like(a[..., 0, :1])
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swap = rows[i][..., k, None].abs() > rows[k][..., k, None].abs()
            sign = sign.where(~swap, -sign)
            for part in (rows, sides):
                part[k], part[i] = part[i].where(swap, part[k]), part[k].where(swap, part[i])
        pivot = rows[k][..., k, None]
        for i in range(k + 1, len(rows)):
            factor = rows[i][..., k, None] / pivot.masked_fill(pivot == 0, 1)
            rows[i], sides[i] = rows[i] - factor * rows[k], sides[i] - factor * sides[k]
    return torch.stack(rows, -2), torch.stack(torch.broadcast_tensors(*sides), -2), sign[..., 0]


def solve_triangular(a: Tensor, b: Tensor, *, upper: bool) -> Tensor:
    """By substitution. The other triangle is not read."""
    size, solved = a.shape[-1], dict[int, Tensor]()
    for i in reversed(range(size)) if upper else range(size):
        rest = b[..., i, :]
        for j, known in solved.items():
            rest = rest - a[..., i, j, None] * known
        solved[i] = rest / a[..., i, i, None]
    return torch.stack([solved[i] for i in range(size)], -2)


def solve(call: Call, a: Tensor, b: Tensor) -> Tensor:
    """As `torch.linalg.solve`, which raises an error for a singular matrix."""
    vector = b.ndim == 1 or b.shape == a.shape[:-1]
    with call.tracer:
        triangle, sides, _ = _eliminate(a, b[..., None] if vector else b)
        singular = triangle.diagonal(0, -2, -1) == 0
        x = solve_triangular(triangle, sides, upper=True)
    call.graph.fault(call.ids(singular))
    return x[..., 0] if vector else x


def inverse(call: Call, a: Tensor) -> Tensor:
    """As `torch.linalg.inv`."""
    return solve(call, a, torch.eye(a.shape[-1], dtype=a.dtype, device=a.device).expand_as(a))


def determinant(a: Tensor) -> Tensor:
    """As `torch.linalg.det`."""
    triangle, _, sign = _eliminate(a, a[..., :1])
    return sign * triangle.diagonal(0, -2, -1).prod(-1)


def cholesky(call: Call, a: Tensor) -> Tensor:
    """The lower factor. torch raises an error unless the matrix is positive definite."""
    with call.tracer:
        columns: list[Tensor] = []
        for j in range(a.shape[-1]):
            column = a[..., j]
            for earlier in columns:
                column = column - earlier * earlier[..., j, None]
            columns.append(column / column[..., j, None].sqrt())
        factor = torch.stack(columns, -1).tril()
        failed = ~(factor.diagonal(0, -2, -1) > 0)
    call.graph.fault(call.ids(failed))
    return factor


def cholesky_solve(b: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    """As `torch.cholesky_solve`."""
    lower = factor.mT if upper else factor
    return solve_triangular(lower.mT, solve_triangular(lower, b, upper=False), upper=True)
