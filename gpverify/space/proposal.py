"""The densities that importance sampling draws from.

All of this is in *standard normal space*: a parameter with distribution function F has the
coordinate z = Φ⁻¹(F(x)), so that the problem's own density is φ(z), the standard normal one,
whatever the parameters are. A draw z from a proposal q has the weight φ(z) / q(z).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gpverify.numerics import in_blocks, uniform
from gpverify.space.grid import Grid

_CENTRES = 128  # enough to trace a curved boundary, and the density costs in proportion
_NEIGHBOUR = 8  # a narrow kernel reaches this many other centres, so that the kernels overlap
# Noise alone leaves the eigenvalues of a sample covariance within (1 ± √(d / n))², by the
# Marchenko-Pastur law. Directions count as real past this multiple of that spread.
_NOISE_MARGIN = 1.25
_SLIGHT = 0.25  # a spread that is off by less than this share costs the weights next to nothing
_FEW_DIMENSIONS = 6  # the kernels can cover this many, whether or not they all matter
_LEAST_VARIANCE = 0.6  # outside those directions: below 1/2, weights have no finite variance
_BLOCK = 2**11


@dataclass(frozen=True)
class GaussianMixture:
    """A mixture of equally likely normals that differ within a subspace and agree outside it.

    Attributes:
        basis: `(d, r)` orthonormal columns.
        centres: `(k, r)` in that basis.
        widths: `(k,)` standard deviations within the subspace.
        outside: The standard deviation in the other directions.
    """

    basis: Tensor
    centres: Tensor
    widths: Tensor
    outside: float

    def draw(self, choices: Tensor, normals: Tensor) -> Tensor:
        """Draws `(n, d)` from uniform `choices` `(n,)` and standard `normals` `(n, d)`."""
        chosen = (choices * len(self.centres)).long().clamp(max=len(self.centres) - 1)
        along = normals @ self.basis
        within = self.centres[chosen] + (self.widths[chosen, None] - self.outside) * along
        return self.outside * normals + within @ self.basis.T

    def log_density(self, z: Tensor) -> Tensor:
        """`(n,)`, leaving out the factor (2π)^(-d/2) that every density here shares."""
        dimension, rank = self.basis.shape

        def mixed(along: Tensor) -> Tensor:
            # Not by a matrix product, whose round-off would swamp the narrowest kernels.
            gaps = torch.cdist(along, self.centres, compute_mode="donot_use_mm_for_euclid_dist")
            return (-(gaps / self.widths).square() / 2 - rank * self.widths.log()).logsumexp(1)

        along = z @ self.basis
        across = (z.square().sum(1) - along.square().sum(1)) / self.outside**2
        constant = math.log(len(self.centres)) + (dimension - rank) * math.log(self.outside)
        return in_blocks(mixed, along, _BLOCK) - across / 2 - constant


class Proposal:
    """A mixture of `parts`, each of them with its share of the draws."""

    def __init__(self, parts: Sequence[tuple[float, GaussianMixture]]) -> None:
        total = sum(share for share, _ in parts)
        self.parts = [(share / total, kernels) for share, kernels in parts]

    def draw(self, uniforms: Tensor) -> Tensor:
        """Draws `(n, d)` from `uniforms` `(n, d + 1)`, whose first column chooses the kernel."""
        choices, normals = uniforms[:, 0], torch.special.ndtri(uniforms[:, 1:].clamp(min=1e-300))
        z: Tensor = normals.clone()
        start = 0.0
        for share, kernels in self.parts:
            rows = (choices >= start) & (choices < start + share)
            z[rows] = kernels.draw((choices[rows] - start) / share, normals[rows])
            start += share
        return z

    def log_weights(self, z: Tensor) -> Tensor:
        """log(φ / q) `(n,)` at `z` `(n, d)`."""
        terms = [math.log(share) + kernels.log_density(z) for share, kernels in self.parts]
        log_density: Tensor = torch.stack(terms).logsumexp(0)
        return -z.square().sum(1) / 2 - log_density


def centred(like: Tensor, width: float = 1.0) -> GaussianMixture:
    """The normal about 0 with the standard deviation `width`, for coordinates `like` `(n, d)`."""
    basis = like.new_zeros((like.shape[1], 0))
    return GaussianMixture(basis, like.new_zeros((1, 0)), like.new_ones(1), width)


def reaching(z: Tensor, weights: Tensor) -> GaussianMixture:
    """The normal about 0 that is wide enough to meet other failures as far out as `z`."""
    mean_square = float(weights @ z.square().mean(1) / weights.sum())
    return centred(z, math.sqrt(max(1.0, mean_square)))


def defended(
    parts: Sequence[tuple[float, GaussianMixture]],
    wide: GaussianMixture,
    wide_share: float,
    plain_share: float,
) -> Proposal:
    """`parts`, with shares for draws that ignore them: `wide` ones, and standard normal ones.

    The first can meet a region that `parts` miss. The second keep every weight below one over
    their share (Hesterberg's defensive mixture).
    """
    aimed = [((1 - wide_share - plain_share) * share, kernels) for share, kernels in parts]
    return Proposal([*aimed, (wide_share, wide), (plain_share, centred(wide.basis.T))])


def fitted(z: Tensor, weights: Tensor, generator: torch.Generator) -> GaussianMixture:
    """Kernels round the draws `z` `(n, d)`, in proportion to their `weights` `(n,)`.

    In many dimensions a kernel on each sample would repeat that sample's noise, and give useless
    weights. So the kernels differ only in the directions in which the sample differs from the
    standard normal by more than noise. Each centre has a kernel of width 1, which keeps the
    weights bounded, and one as narrow as its neighbours are near, which suits a small region.
    """
    weights = weights / weights.sum()
    count, dimension = effective_size(weights), z.shape[1]
    mean = weights @ z
    variances, directions = torch.linalg.eigh((z - mean).T * weights @ (z - mean))
    noise = _NOISE_MARGIN * (math.sqrt(dimension) + 1) / math.sqrt(count)
    spreads = variances.clamp(min=0).sqrt()
    # Among many directions most are alike, and one width outside the subspace serves them all.
    usual = float(spreads.median()) if dimension > _FEW_DIMENSIONS else 1.0
    usual = max(usual, math.sqrt(_LEAST_VARIANCE)) if noise < 1 else 1.0
    basis = directions[:, (spreads / usual - 1).abs() > max(noise, _SLIGHT)]
    rest = mean - basis @ (basis.T @ mean)
    if float(rest.norm()) > noise:
        basis = torch.cat([basis, (rest / rest.norm())[:, None]], 1)
    along, rank = z @ basis, basis.shape[1]
    across = float(weights @ (z.square().sum(1) - along.square().sum(1)))
    outside = (
        math.sqrt(max(_LEAST_VARIANCE, across / (dimension - rank))) if rank < dimension else 1.0
    )
    if not rank:
        return centred(z, outside)
    # Systematic resampling in order, so that nearby uniforms choose nearby kernels.
    order = along[:, -1].argsort(stable=True)
    cumulative = weights[order].cpu().cumsum(0).to(weights.device)  # not deterministic on a GPU
    marks = (torch.arange(_CENTRES, device=z.device) + uniform((), generator)) / _CENTRES
    centres = along[order[torch.searchsorted(cumulative, marks).clamp(max=len(order) - 1)]]
    distinct = centres.unique(dim=0)
    narrow = torch.ones_like(marks)
    if len(distinct) > _NEIGHBOUR:
        gaps = torch.cdist(centres, distinct, compute_mode="donot_use_mm_for_euclid_dist")
        narrow = gaps.topk(_NEIGHBOUR + 1, largest=False).values[:, -1].clamp(1e-12, 1)
    widths = torch.cat([torch.ones_like(narrow), narrow])
    return GaussianMixture(basis, centres.repeat(2, 1), widths, outside)


def effective_size(weights: Tensor) -> float:
    """How many equally weighted draws would say as much as these: (Σw)² / Σw² (Kish)."""
    if not len(weights) or not weights.max() > 0:
        return 0.0
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / relative.square().sum())


def points_at(grid: Grid, z: Tensor) -> Tensor:
    """The points `(n, d)` that have the standard normal coordinates `z`."""
    return grid.draw(torch.special.ndtr(z).clamp(max=1 - 2**-53))
