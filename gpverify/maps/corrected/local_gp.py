"""Small exact GPs, one round each point, on its nearest simulations.

Each has a Matérn 5/2 kernel whose lengthscale follows the size of the neighbourhood, so the
resolution grows wherever samples gather, at a cost per point that does not (as in Gramacy and
Apley 2015). The global GPs' margin enters as a linear trend with a free coefficient: the local GP
only has to learn what they get wrong.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from gpverify.gp.kernels import decay

# Lengthscales, in radii of the neighbourhood, and nuggets. Robustness is smooth at this scale,
# unless it jumps or is flat. Then only the verdicts are learnt, which are a step.
_VALUES, _VERDICTS, _DETAIL = (2.0, 1e-5), (3.0, 1e-2), (0.3, 1e-2)
_ERRORS = (4.0, 1e-6)  # the margins' errors are smoother still, as the slope is taken out
_ROUGH = 0.1  # of the values' variance, left unexplained by the other neighbours
_JUMP = 0.8  # between the passes and the failures, after the asinh: about a typical value
_THIN = 0.2  # of the neighbours mislabelled: one straight boundary would not leave so many
_FLAT = 0.05  # of the other side's values: a smooth GP swings by as much beside such a kink
_NO_SCORE = -2.0  # stands in for a divergence or an error: a clear failure, after the asinh
_LINEAR = 30.0  # typical values, up to which `residual_moments` leaves robustness as it is
_TINY = 1e-300


class Moments(NamedTuple):
    """The mean and the standard deviation `(m,)` of robustness."""

    mean: Tensor
    sd: Tensor

    def or_surer(self, other: Self) -> "Moments":
        """At each point, whichever has the smaller standard deviation."""
        return Moments(other.mean.where(other.sd < self.sd, self.mean), self.sd.minimum(other.sd))


def residual_moments(
    offsets: Tensor, robustness: Tensor, margins: Tensor
) -> tuple[Moments, Tensor]:
    """By a GP of the margins' errors; and `(m,)` bool: it fails, as robustness jumps or is flat.

    The errors are far smaller than robustness, whose slope the margins have right. So both must be
    compressed alike, and only where they are outliers. The arguments are those of `local_scores`.
    """
    finite = robustness.nan_to_num(0.0, neginf=0.0)
    typical = _typical(finite)
    size = _LINEAR * typical.maximum(_typical(margins[:, :-1]))
    values, prior = ((raw / size).clamp(-1e6, 1e6).asinh() for raw in (finite, margins))
    trend = prior - prior.mean(1, keepdim=True)
    trend = trend / trend.abs().amax(1, keepdim=True).clamp(min=_TINY)
    errors = values - prior[:, :-1]
    prior = prior + errors.mean(1, keepdim=True)
    distances = _distances(offsets)
    factor = torch.linalg.cholesky(_kernel(distances, trend, *_ERRORS))
    whitened = torch.linalg.solve_triangular(
        factor[:, :-1, :-1], (values - prior[:, :-1])[:, :, None], upper=False
    )[:, :, 0]
    mean = prior[:, -1] + (whitened * factor[:, -1, :-1]).sum(1)
    sd = factor[:, -1, -1] * whitened.square().mean(1).sqrt()
    passed = robustness > 0
    flat = _has_flat_side(finite, passed)
    jumps = _gap((finite / typical).clamp(-1e6, 1e6).asinh(), passed) > _JUMP
    jumps &= ~flat & (passed != (mean > 0)[:, None]).any(1)
    if len(rows := jumps.nonzero()[:, 0]):  # seldom, and this costs as much as all the rest
        left_out = _posterior(distances[rows], trend[rows], values[rows], *_ERRORS, prior[rows])[1]
        jumps[rows] = _is_rough(values[rows], left_out) & ((left_out > 0) != passed[rows]).any(1)
    jumps |= flat | ~robustness.isfinite().all(1) | ~(finite != 0).any(1)
    return Moments(mean * size[:, 0], (sd * size[:, 0]).clamp(min=_TINY)), jumps


def local_scores(offsets: Tensor, robustness: Tensor, margins: Tensor) -> Tensor:
    """Mean over standard deviation `(m,)` at m points, which satisfy where it is above 0.

    Args:
        offsets: `(m, k, d)` from each point to its k nearest simulations.
        robustness: `(m, k)` of those.
        margins: `(m, k + 1)` the global prediction at those, and last at the point itself.
    """
    distances, passed = _distances(offsets), robustness > 0
    finite = robustness.nan_to_num(0.0, neginf=0.0)
    values = (finite / _typical(finite)).clamp(-1e6, 1e6).asinh()
    values = values.masked_fill(~robustness.isfinite(), _NO_SCORE)
    trend = (margins / _typical(margins[:, :-1])).clamp(-1e6, 1e6).asinh()
    scores, left_out = _posterior(distances, trend, values, *_VALUES)
    # A kink is rough too, but its values still say where the boundary lies.
    gap = _gap(values, passed)
    rough = _is_rough(values, left_out) & (gap > _JUMP) & gap.isfinite()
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


def _distances(offsets: Tensor) -> Tensor:
    """`(m, k + 1, k + 1)` among the neighbours and the point, in radii of the neighbourhood."""
    places = torch.cat([offsets, torch.zeros_like(offsets[:, :1])], 1)
    places = places / places.norm(dim=2).amax(1).clamp(min=_TINY)[:, None, None]
    return torch.cdist(places, places)


def _is_rough(values: Tensor, left_out: Tensor) -> Tensor:
    return (left_out - values).square().mean(1) > _ROUGH * values.var(1, correction=0)


def _has_flat_side(values: Tensor, passed: Tensor) -> Tensor:
    """`(m,)` bool: many neighbours share a verdict, and all their values are next to nothing."""
    sides = torch.stack([passed, ~passed])
    sizes = (values.abs() * sides).amax(2)
    return ((sizes < _FLAT * sizes.flip(0)) & (sides.double().mean(2) > _THIN)).any(0)


def _gap(values: Tensor, passed: Tensor) -> Tensor:
    """`(m,)` from the highest failure to the lowest pass; infinite if either is lacking."""
    lowest = values.masked_fill(~passed, torch.inf).amin(1)
    return lowest - values.masked_fill(passed, -torch.inf).amax(1)


def _typical(values: Tensor) -> Tensor:
    """A positive size `(m, 1)` of each row of `values`."""
    size = values.abs().sort(1).values[:, (values.shape[1] - 1) // 2, None]
    return size.maximum(1e-6 * values.abs().amax(1, keepdim=True)).clamp(min=_TINY)


def _kernel(distances: Tensor, trend: Tensor | None, length: float, nugget: float) -> Tensor:
    kernel = decay(distances * (5**0.5 / length), 2.5)
    if trend is not None:
        kernel.addcmul_(trend[:, :, None], trend[:, None, :]).add_(1)
    kernel.diagonal(dim1=1, dim2=2).add_(nugget)
    return kernel


def _posterior(
    distances: Tensor,
    trend: Tensor | None,
    targets: Tensor,
    length: float,
    nugget: float,
    prior: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The scores `(m,)`, and the mean `(m, k)` at each neighbour given the others.

    The prior mean is `prior`, and a free multiple of `trend` plus a constant: both `(m, k + 1)`.
    """
    kernel = _kernel(distances, trend, length, nugget)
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
