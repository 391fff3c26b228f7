"""Exact sampling from a k-DPP: a subset S of k items, with probability proportional to det(L_S)."""

import torch
from torch import Tensor

from gpverify.numerics import uniform

_REJECTION_SIZE = 16
_REJECTION_TRIES = 512
_EIGENVALUE_FLOOR = 1e-13  # relative: below it an eigenvalue is round-off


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
    """A draw by Kulesza and Taskar's method: choose k eigenvectors, then k items from their span."""
    values, vectors = torch.linalg.eigh(kernel)
    # The floor keeps k eigenvectors on offer where a smooth kernel's numerical rank is below k.
    log_values = values.clamp(min=_EIGENVALUE_FLOOR * values[-1]).log()
    basis = vectors[:, _choose_eigenvectors(log_values, k, generator)].contiguous()
    mass = basis.square().sum(1)
    directions = basis.new_zeros((k, len(kernel)))
    races = -uniform((k, len(kernel)), generator).neg().log1p()
    chosen = []
    for step in range(k):
        item = (mass / races[step]).argmax()[None]
        column = basis @ basis[item][0] - directions.T @ directions[:, item][:, 0]
        directions[step] = column / mass[item].sqrt()
        mass = (mass - directions[step].square()).clamp(min=0).index_fill(0, item, 0)
        chosen.append(item)
    return torch.cat(chosen)


def _choose_eigenvectors(log_values: Tensor, k: int, generator: torch.Generator) -> Tensor:
    """k positions, with probability proportional to the product of their eigenvalues."""
    count = len(log_values)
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
