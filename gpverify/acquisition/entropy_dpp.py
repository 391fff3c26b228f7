"""The batch of the paper's Algorithm 1: draws by entropy, thinned by a k-DPP."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpverify.acquisition.dpp import sample_k_dpp
from gpverify.acquisition.scores import BinaryEntropy
from gpverify.errors import InputError, whole
from gpverify.numerics import in_blocks, plain_torch

ENTROPY_DRAWS = 1000  # the paper's M_T
_BLOCK = 2048  # candidates that a model is asked about at a time


def entropy_dpp_batch(
    model: Any,
    candidates: Tensor,
    count: int,
    *,
    generator: torch.Generator,
    threshold: float | Tensor = 0.0,
    kernel: Callable[[Tensor], Any] | None = None,
) -> Tensor:
    """Rows `(count,)` of `candidates` `(m, d)` whose verdicts are in doubt, and that lie apart.

    Args:
        model, threshold: As for `BinaryEntropy`.
        generator: On the device of `candidates`.
        kernel: From points `(n, d)` to their similarities `(n, n)`, as a GPyTorch kernel gives.
            The default is a squared-exponential of the distance in the candidates' box, with the
            median distance between the draws as its lengthscale.
    """
    if not isinstance(candidates, Tensor) or candidates.ndim != 2:
        raise InputError("candidates must be a tensor with a row for each point")
    if whole(count, "count", least=1) > len(candidates):
        raise InputError(f"a batch of {count} needs as many candidates, not {len(candidates)}")

    def similarity(rows: Tensor) -> Tensor:
        if kernel is not None:
            matrix: Tensor = kernel(candidates[rows]).to_dense().double()
            return matrix
        spans = candidates.amax(0) - candidates.amin(0)
        points = ((candidates[rows] - candidates[0]) / spans.where(spans > 0, 1)).double()
        distances = torch.cdist(points, points)
        return (-(distances / distances.quantile(0.5).clamp(min=1e-12)).square() / 2).exp()

    with plain_torch(candidates.device):
        entropy = in_blocks(BinaryEntropy(model, threshold), candidates[:, None], _BLOCK)
        if not entropy.isfinite().all():
            raise InputError("the model's posterior is not finite at every candidate")
        return ranked(entropy.double() + 1e-300, similarity, count, generator)[:count]


def ranked(
    mass: Tensor, similarity: Callable[[Tensor], Tensor], count: int, generator: torch.Generator
) -> Tensor:
    """All m rows: the batch, and then the others by their `mass` `(m,)`, the paper's P_H.

    The batch is short only where the draws hold fewer than `count` distinct rows.
    """
    draws = torch.multinomial(mass, max(ENTROPY_DRAWS, 2 * count), True, generator=generator)
    rows, repeats = draws.unique(return_counts=True)
    # Repeated draws are one item with a larger quality: the same k-DPP, on a smaller matrix.
    quality = repeats.double().sqrt()
    batch = rows[sample_k_dpp(similarity(rows) * quality.outer(quality), count, generator)]
    others = mass.argsort(descending=True, stable=True)
    return torch.cat([batch, others[~torch.isin(others, batch)]])
