"""Small exact GPs, one round each point, on its nearest simulations.

Each has a Matérn 5/2 kernel whose lengthscale follows the size of the neighbourhood, so the
resolution grows wherever samples gather, at a cost per point that does not (as in Gramacy and
Apley 2015). The global GPs' margin enters as a linear trend with a free coefficient: the local GP
only has to learn what they get wrong.
"""

import torch
from torch import Tensor

from gpverify.gp.kernels import decay

# Lengthscales, in radii of the neighbourhood, and nuggets. Robustness is smooth at this scale,
# unless it jumps or is flat. Then only the verdicts are learnt, which are a step.
_VALUES, _VERDICTS = (3.0, 1e-7), (1.0, 1e-3)
_NO_SCORE = -2.0  # stands in for a divergence or an error: a clear failure, after the asinh
_TINY = 1e-300


def local_scores(offsets: Tensor, robustness: Tensor, margins: Tensor) -> Tensor:
    """Mean over standard deviation `(m,)` at m points, which satisfy where it is above 0.

    Args:
        offsets: `(m, k, d)` from each point to its k nearest simulations.
        robustness: `(m, k)` of those.
        margins: `(m, k + 1)` the global prediction at those, and last at the point itself.
    """
    places = torch.cat([offsets, torch.zeros_like(offsets[:, :1])], 1)
    places = places / places.norm(dim=2).amax(1).clamp(min=_TINY)[:, None, None]
    distances = torch.cdist(places, places)
    passed = robustness > 0
    finite = robustness.nan_to_num(0.0, neginf=0.0)
    values = (finite / _typical(finite)).clamp(-1e6, 1e6).asinh()
    values = values.masked_fill(~robustness.isfinite(), _NO_SCORE)
    trend = (margins / _typical(margins[:, :-1])).clamp(-1e6, 1e6).asinh()
    scores, wrong = _posterior(distances, trend, values, passed, *_VALUES)
    rows = wrong.nonzero()[:, 0]
    signs = 2 * passed[rows].double() - 1
    by_verdict, also_wrong = _posterior(
        distances[rows], trend[rows], signs, passed[rows], *_VERDICTS
    )
    scores[rows] = by_verdict.where(also_wrong < wrong[rows], scores[rows])
    return scores


def _typical(values: Tensor) -> Tensor:
    """A positive size `(m, 1)` of each row of `values`."""
    size = values.abs().median(1, keepdim=True).values
    return size.maximum(1e-6 * values.abs().amax(1, keepdim=True)).clamp(min=_TINY)


def _posterior(
    distances: Tensor, trend: Tensor, targets: Tensor, passed: Tensor, length: float, nugget: float
) -> tuple[Tensor, Tensor]:
    """The scores `(m,)`, and how many neighbours `(m,)` the others would have mislabelled."""
    kernel = decay(distances * (5**0.5 / length), 2.5)
    kernel.addcmul_(trend[:, :, None], trend[:, None, :]).add_(1)
    kernel.diagonal(dim1=1, dim2=2).add_(nugget)
    factor = torch.linalg.cholesky(kernel[:, :-1, :-1])
    identity = torch.eye(targets.shape[1], dtype=kernel.dtype, device=kernel.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    whitened, row = (inverse @ torch.stack([targets, kernel[:, -1, :-1]], 2)).unbind(2)
    left_out = targets - (whitened[:, None] @ inverse)[:, 0] / inverse.square().sum(1)
    # The amplitude is the one of greatest likelihood.
    variance = (kernel[:, -1, -1] - row.square().sum(1)) * whitened.square().mean(1)
    scores = (whitened * row).sum(1) / variance.clamp(min=_TINY).sqrt()
    return scores, ((left_out > 0) != passed).sum(1)
