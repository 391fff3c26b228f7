"""Exact sampling from a k-DPP: a subset S of k items, with probability proportional to det(L_S).

A determinantal point process (DPP) favours items that are unlike each other under the kernel L.
With λ the eigenvalues of L and e_k the k-th elementary symmetric polynomial (Kulesza and Taskar
2011, and 2012, chapter 5):

    P(S) = det(L_S) / e_k(λ)

That is a mixture: choose k eigenvectors V with probability ∏ λ / e_k(λ), then S with probability
det(V_S)².
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import blas, eigh_tridiagonal, lapack, qr
from torch import Tensor

from gpverify.errors import InputError, whole
from gpverify.numerics import uniform

Array = NDArray[np.float64]
Positions = NDArray[np.intp]

_REJECTION_SIZE = 16  # the chance of acceptance falls quickly with the size of the subset
_REJECTION_TRIES = 512  # all made at once, for less than an eigendecomposition costs
_EIGENVALUE_FLOOR = 1e-13  # relative: below it an eigenvalue is round-off
_DUAL_RANK = 0.8  # share of the items past which the dual saves nothing
_HALF_RANK = 0.9  # share of every other item that foretells as much
_SEPARATE = 1e-9  # relative gap at which an eigenvalue has an eigenvector of its own
_LAPACK_BLOCK = 32  # columns of workspace, for LAPACK's blocked routines


def sample_k_dpp(kernel: Tensor, k: int, generator: torch.Generator) -> Tensor:
    """Positions `(k,)` of distinct items, given the positive semi-definite `kernel` `(m, m)`.

    If k is m or more, they are all m.
    """
    if not isinstance(kernel, Tensor) or kernel.ndim != 2 or len(kernel) != kernel.shape[1]:
        raise InputError("kernel must be a square tensor: call to_dense() on a GPyTorch kernel's")
    kernel = kernel.detach().double()
    if not (kernel.isfinite().all() and (kernel.diagonal() > 0).all()):
        raise InputError("kernel must be finite, with a positive diagonal: drop items of no weight")
    if whole(k, "k", least=1) >= len(kernel):
        return torch.arange(len(kernel), device=kernel.device)
    # Both samplers are exact, and whether the first gives up is independent of what it would give.
    chosen = by_rejection(kernel, k, generator) if k <= _REJECTION_SIZE else None
    return by_spectrum(kernel, k, generator) if chosen is None else chosen


def by_rejection(kernel: Tensor, k: int, generator: torch.Generator) -> Tensor | None:
    """A draw with no eigendecomposition, or `None` if every try was rejected.

    Items are proposed in proportion to the diagonal. By Hadamard's inequality the determinant
    over the diagonal's product is at most 1, so it serves as the chance of acceptance.
    """
    diagonal = kernel.diagonal()
    tries = torch.multinomial(diagonal, _REJECTION_TRIES * k, True, generator=generator).view(-1, k)
    sign, log_volume = torch.linalg.slogdet(kernel[tries[:, :, None], tries[:, None]])
    log_chance = log_volume - diagonal[tries].log().sum(1)
    distinct = (tries.sort(1).values.diff(dim=1) > 0).all(1)
    accepted = tries[distinct & (sign > 0) & (uniform(sign.shape, generator).log() < log_chance)]
    return accepted[0] if len(accepted) else None


def by_spectrum(kernel: Tensor, k: int, generator: torch.Generator) -> Tensor:
    """A draw by Kulesza and Taskar's method: choose k eigenvectors, then k items by their span.

    The two choices are k short steps each, which the host takes faster than a GPU. On a CPU all
    of it is scipy's LAPACK, whose threads and torch's would otherwise wait for each other.
    """
    first, second = uniform((2, k, len(kernel)), generator).clamp(min=1e-300).cpu().numpy()
    if not kernel.is_cpu:
        values, vectors = torch.linalg.eigh(kernel)
        basis = vectors[:, _choose_eigenvectors(values.cpu().numpy(), first).tolist()].cpu().numpy()
    elif (factor := thin_factor(kernel.numpy(), k)) is None:
        values, vectors_at = spectrum(kernel.numpy())
        basis = vectors_at(_choose_eigenvectors(values, first))
    else:  # FᵀF is smaller than FFᵀ and has its eigenvalues, and F maps the eigenvectors across.
        values, vectors_at = spectrum(blas.dgemm(1, factor.T, factor.T, trans_b=True))
        mapped = blas.dgemm(1, factor, vectors_at(_choose_eigenvectors(values, first)))
        basis = qr(mapped, mode="economic")[0]
    return torch.tensor(_choose_items(basis, second), device=kernel.device)


def spectrum(matrix: Array) -> tuple[Array, Callable[[Positions], Array]]:
    """Ascending eigenvalues `(m,)`, and a function from ascending positions to their eigenvectors.

    Most of `eigh`'s time goes on all m eigenvectors. Here only those asked for are found.
    """
    count = len(matrix)
    if count == 1:
        return matrix[0], lambda positions: np.ones((1, 1))
    work = _LAPACK_BLOCK * count
    packed, diagonal, beside, scales, _ = lapack.dsytrd(matrix.T, lower=True, lwork=work)
    values: Array = lapack.dsterf(diagonal, beside)[0]
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)

    def vectors_at(positions: Positions) -> Array:
        # Of a repeated eigenvalue, inverse iteration gives one vector whichever copy was chosen.
        failed = min(gaps[positions].min(), gaps[positions + 1].min()) <= _SEPARATE * values[-1]
        if not failed:
            whole = np.ones(count, np.int32), np.full(count, count, np.int32)
            chosen, failed = lapack.dstein(diagonal, beside, values[positions], *whole)
        if failed:
            chosen = eigh_tridiagonal(diagonal, beside)[1][:, positions]
        rest = lapack.dormqr("L", "N", packed[1:, :-1], scales, chosen[1:], work)[0]
        return np.concatenate([chosen[:1], rest])

    return values, vectors_at


def thin_factor(kernel: Array, k: int) -> Array | None:
    """F `(m, rank)` with FFᵀ = `kernel` to round-off, if the rank is low but at least k."""
    tolerance = _EIGENVALUE_FLOOR * kernel.diagonal().max()
    # For an eighth of the work, every other item shows whether the rank is far from low.
    half = kernel[::2, ::2]
    if lapack.dpstrf(half, tol=tolerance, lower=True)[2] > _HALF_RANK * len(half):
        return None
    packed, pivots, rank, _ = lapack.dpstrf(kernel.T, tol=tolerance, lower=True)
    if not k <= rank <= _DUAL_RANK * len(kernel):
        return None
    factor: Array = np.tril(packed[:, :rank])[pivots.argsort()]
    return factor


def _choose_items(basis: Array, uniforms: Array) -> list[int]:
    """A draw from the DPP that projects onto the orthonormal columns of `basis` `(m, k)`."""
    mass, races = np.square(basis).sum(1), -np.log1p(-uniforms)
    directions = np.zeros((basis.shape[1], basis.shape[1]))
    chosen = []
    for direction, race in zip(directions, races, strict=True):
        item = int((mass / race).argmax())
        new = basis[item] - (directions @ basis[item]) @ directions
        new -= (directions @ new) @ directions  # twice, to be orthogonal to round-off
        direction[:] = new / np.sqrt(new @ new)
        mass = (mass - np.einsum("mk,k->m", basis, direction) ** 2).clip(min=0)
        mass[item] = 0
        chosen.append(item)
    return chosen


def _choose_eigenvectors(values: Array, uniforms: Array) -> Positions:
    """k ascending positions, with probability proportional to the product of their `values`.

    `values` `(m,)` ascend, and `uniforms` is at least `(k, m)`.
    """
    # The floor keeps k eigenvectors on offer where a smooth kernel's numerical rank is below k.
    log_values = np.log(values.clip(min=_EIGENVALUE_FLOOR * values[-1]))
    # last[j, i]: log mass of the sets of j + 1 whose last position is i. These are the terms of
    # the elementary symmetric polynomials, which underflow outside log space.
    last = np.full((len(uniforms), len(values)), -np.inf)
    last[0] = log_values
    for before, row in pairwise(last):
        row[1:] = log_values[1:] + np.logaddexp.accumulate(before[:-1])
    chosen = [len(values)]
    for scores in (last - np.log(-np.log(uniforms[:, : len(values)])))[::-1]:
        chosen.append(int(scores[: chosen[-1]].argmax()))
    return np.array(chosen[:0:-1])
