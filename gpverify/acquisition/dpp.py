"""Exact sampling from a k-DPP: a subset S of k items, with probability proportional to det(L_S)."""

from collections.abc import Callable

import torch
from scipy.linalg import eigh_tridiagonal
from scipy.linalg.lapack import dpstrf, dsytrd
from torch import Tensor

from gpverify.numerics import uniform

_REJECTION_SIZE = 16
_REJECTION_TRIES = 512
_EIGENVALUE_FLOOR = 1e-13  # relative: below it an eigenvalue is round-off
_DUAL_RANK = 0.8  # share of the items past which the dual saves nothing
_CLEAR = 1e3  # times the floor: a pivot that is nowhere near round-off
_LAPACK_BLOCK = 32


def sample_k_dpp(kernel: Tensor, k: int, generator: torch.Generator) -> Tensor:
    """Positions `(k,)` of distinct items, given the positive semi-definite `kernel` `(m, m)`."""
    if k >= len(kernel):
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
    """A draw by Kulesza and Taskar's method: choose k eigenvectors, then k items by their span."""
    factor = thin_factor(kernel, k)
    # FᵀF is smaller than FFᵀ and has its eigenvalues, and F maps the eigenvectors across.
    values, vectors_at = spectrum(kernel if factor is None else factor.T @ factor)
    basis = vectors_at(_choose_eigenvectors(values, k, generator))
    if factor is not None:
        basis = torch.linalg.qr(factor @ basis).Q
    return _choose_items(basis.contiguous(), generator)


def spectrum(matrix: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Ascending eigenvalues `(m,)`, and a function from positions `(k,)` to eigenvectors `(m, k)`.

    Half of `eigh`'s time goes on carrying all m eigenvectors back from tridiagonal form. On a CPU
    only those that are asked for are carried back.
    """
    if not matrix.is_cpu or len(matrix) == 1:
        values, vectors = torch.linalg.eigh(matrix)
        return values, lambda positions: vectors[:, positions]
    work = _LAPACK_BLOCK * len(matrix)
    packed, diagonal, beside, scales, _ = dsytrd(matrix.numpy().T, lower=True, lwork=work)
    values, vectors = map(torch.from_numpy, eigh_tridiagonal(diagonal, beside))
    reflectors = torch.from_numpy(packed[1:, :-1]), torch.from_numpy(scales)

    def vectors_at(positions: Tensor) -> Tensor:
        chosen = vectors[:, positions]
        return torch.cat([chosen[:1], torch.ormqr(*reflectors, chosen[1:])])

    return values, vectors_at


def thin_factor(kernel: Tensor, k: int) -> Tensor | None:
    """F `(m, rank)` with FFᵀ = `kernel` to round-off, if the rank is low but at least k."""
    if not kernel.is_cpu:  # torch has no pivoted Cholesky
        return None
    tolerance = _EIGENVALUE_FLOOR * float(kernel.diagonal().max())
    # For an eighth of the work, every other item shows whether the rank is far from low.
    half = kernel[::2, ::2].numpy()
    if dpstrf(half, tol=_CLEAR * tolerance, lower=True)[2] == len(half):
        return None
    packed, pivots, rank, _ = dpstrf(kernel.numpy().T, tol=tolerance, lower=True)
    if not k <= rank <= _DUAL_RANK * len(kernel):
        return None
    return torch.from_numpy(packed[:, :rank]).tril()[torch.from_numpy(pivots).argsort()]


def _choose_items(basis: Tensor, generator: torch.Generator) -> Tensor:
    """A draw `(k,)` from the DPP that projects onto the orthonormal columns of `basis` `(m, k)`."""
    count, k = basis.shape
    mass = basis.square().sum(1)
    directions = basis.new_zeros((k, count))
    races = -uniform((k, count), generator).neg().log1p()
    chosen = []
    for step in range(k):
        item = (mass / races[step]).argmax()[None]
        column = basis @ basis[item][0] - directions.T @ directions[:, item][:, 0]
        directions[step] = column / mass[item].sqrt()
        mass = (mass - directions[step].square()).clamp(min=0).index_fill(0, item, 0)
        chosen.append(item)
    return torch.cat(chosen)


def _choose_eigenvectors(values: Tensor, k: int, generator: torch.Generator) -> Tensor:
    """k positions, with probability proportional to the product of their ascending `values`."""
    count = len(values)
    # The floor keeps k eigenvectors on offer where a smooth kernel's numerical rank is below k.
    log_values = values.clamp(min=_EIGENVALUE_FLOOR * values[-1]).log()
    # last[j][i]: log mass of the sets of j + 1 whose last position is i. These are the terms of
    # the elementary symmetric polynomials, which underflow outside log space.
    last = [log_values]
    for _ in range(k - 1):
        before = last[-1].logcumsumexp(0)[:-1]
        last.append(log_values + torch.nn.functional.pad(before, (1, 0), value=-torch.inf))
    gumbel = -(-uniform((k, count), generator).clamp(min=1e-300).log()).log()
    positions = torch.arange(count, device=log_values.device)
    chosen = [positions[-1] + 1]
    for scores in (torch.stack(last) + gumbel).flip(0):
        chosen.append(scores.masked_fill(positions >= chosen[-1], -torch.inf).argmax())
    return torch.stack(chosen[1:])
