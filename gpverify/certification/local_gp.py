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
_VALUES, _VERDICTS, _DETAIL = (2.0, 1e-5), (3.0, 1e-2), (0.3, 1e-2)
_ROUGH = 0.1  # of the values' variance, left unexplained by the other neighbours
_JUMP = 0.8  # between the passes and the failures, after the asinh: about a typical value
_THIN = 0.2  # of the neighbours mislabelled: one straight boundary would not leave so many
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
    scores, left_out = _posterior(distances, trend, values, *_VALUES)
    rough = (left_out - values).square().mean(1) > _ROUGH * values.var(1, correction=0)
    # A kink is rough too, but its values still say where the boundary lies.
    gap = values.masked_fill(~passed, torch.inf).amin(1) - values.masked_fill(
        passed, -torch.inf
    ).amax(1)
    rough &= (gap > _JUMP) & gap.isfinite()
    rows = (rough | ((left_out > 0) != passed).any(1)).nonzero()[:, 0]
    wrong = ((left_out > 0) != passed).sum(1).masked_fill(rough, passed.shape[1])[rows]
    distances, signs = distances[rows], 2 * passed[rows].double() - 1
    by_verdict, left_out = _posterior(distances, trend[rows], signs, *_VERDICTS)
    scores[rows] = by_verdict.where(((left_out > 0) != passed[rows]).sum(1) < wrong, scores[rows])
    # Where that too fails its neighbours, the region is thinner than the neighbourhood.
    thin = rough[rows] & (((left_out > 0) != passed[rows]).double().mean(1) > _THIN)
    prior = margins[rows[thin]].sign()
    scores[rows[thin]] = _posterior(distances[thin], None, signs[thin], *_DETAIL, prior)[0]
    return scores


def _typical(values: Tensor) -> Tensor:
    """A positive size `(m, 1)` of each row of `values`."""
    size = values.abs().sort(1).values[:, (values.shape[1] - 1) // 2, None]
    return size.maximum(1e-6 * values.abs().amax(1, keepdim=True)).clamp(min=_TINY)


def _posterior(
    distances: Tensor,
    trend: Tensor | None,
    targets: Tensor,
    length: float,
    nugget: float,
    prior: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The scores `(m,)`, and the mean `(m, k)` at each neighbour given the others.

    The mean is a free multiple of `trend` plus a constant, or else `prior`. Both are `(m, k + 1)`.
    """
    kernel = decay(distances * (5**0.5 / length), 2.5)
    if trend is not None:
        kernel.addcmul_(trend[:, :, None], trend[:, None, :]).add_(1)
    kernel.diagonal(dim1=1, dim2=2).add_(nugget)
    residuals = targets if prior is None else targets - prior[:, :-1]
    factor = torch.linalg.cholesky(kernel[:, :-1, :-1])
    identity = torch.eye(targets.shape[1], dtype=kernel.dtype, device=kernel.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    whitened, row = (inverse @ torch.stack([residuals, kernel[:, -1, :-1]], 2)).unbind(2)
    left_out = targets - (whitened[:, None] @ inverse)[:, 0] / inverse.square().sum(1)
    # The amplitude is the one of greatest likelihood.
    variance = (kernel[:, -1, -1] - row.square().sum(1)) * whitened.square().mean(1)
    mean = (whitened * row).sum(1) + (0 if prior is None else prior[:, -1])
    return mean / variance.clamp(min=_TINY).sqrt(), left_out
