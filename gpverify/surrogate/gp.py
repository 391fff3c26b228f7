"""The posterior of one exact GP, straight from its Cholesky factor."""

import math

import torch
from torch import Tensor

from gpverify.surrogate.hyperparameters import Hyperparameters
from gpverify.surrogate.kernel import correlation
from gpverify.surrogate.signs import propagate

_NEIGHBOURS = 8
_MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)
_CACHE_ENTRIES = 2**16  # of a kernel block, so that its elementwise passes stay in a CPU's cache
_BLOCK_ENTRIES = 2**19
_GPU_ENTRIES = 2**25


class GaussianProcess:
    """A GP given robustness `values` `(n,)` at unit `inputs` `(n, d)`, all float64.

    Means and standard deviations are of the warped robustness, in units of the prior's.
    `known` is the same GP on the first rows of this data: its factor is extended, not rebuilt.
    """

    def __init__(
        self,
        inputs: Tensor,
        values: Tensor,
        hyper: Hyperparameters,
        known: "GaussianProcess | None" = None,
    ) -> None:
        self.inputs, self.hyper = inputs, hyper
        self.lengthscales = inputs.new_tensor(hyper.lengthscales)
        self.targets = hyper.warp(values)
        self.noise = torch.full_like(values, hyper.nugget)
        if hyper.signs_only:
            sites = propagate(self.kernel(inputs), values > 0, hyper.nugget)
            self.targets, self.noise, known = sites.targets, sites.noise, None
        self.factor: Tensor = self._factor(known)
        self.weights = self.solve(self.targets[:, None])[:, 0]
        if hyper.calibrated:
            self._precisions: Tensor = self._precision_diagonal(known)
            self._surprises = self.weights.abs() / self._precisions.sqrt() / _MEAN_ABSOLUTE_NORMAL
            nearest = _squared_distances(inputs, inputs).topk(
                min(_NEIGHBOURS + 1, len(inputs)), largest=False
            )
            self._reach = nearest.values[:, -1].clamp(min=1e-12)

    def _factor(self, known: "GaussianProcess | None") -> Tensor:
        old = 0 if known is None else len(known.inputs)
        new = self.inputs[old:]
        factor = new.new_zeros((len(self.inputs), len(self.inputs)))
        block = self.kernel(new, new) + self.noise[old:].diag()
        if known is not None:
            factor[:old, :old] = known.factor
            factor[old:, :old] = known.whiten(known.kernel(new))
            block -= factor[old:, :old] @ factor[old:, :old].T
        factor[old:, old:] = stable_cholesky(block)
        return factor

    def _precision_diagonal(self, known: "GaussianProcess | None") -> Tensor:
        """The diagonal of the inverse kernel matrix: the inverse factor's squared column norms."""
        old, count = 0 if known is None else len(known.inputs), len(self.inputs)
        rows = self.factor.new_zeros((count - old, count))
        rows.diagonal(old).fill_(1)
        inverse = torch.linalg.solve_triangular(self.factor, rows, upper=False, left=False)
        diagonal: Tensor = inverse.square_().sum(0)
        if known is not None:
            diagonal[:old] += known._precisions
        return diagonal

    def kernel(self, left: Tensor, right: Tensor | None = None, axes: slice = slice(None)) -> Tensor:
        """`(m, n)` prior correlations along `axes` of `left` with `right`, or with the inputs."""
        right = self.inputs[:, axes] if right is None else right
        scales, name = self.lengthscales[axes], self.hyper.kernel
        entries = _CACHE_ENTRIES if left.is_cpu else _GPU_ENTRIES
        pieces = left.split(max(1, entries // max(1, len(right))))
        return torch.cat([correlation(piece, right, scales, name) for piece in pieces])

    def solve(self, targets: Tensor) -> Tensor:
        """The weights `(n, k)` that turn `kernel` into posterior means of `targets` `(n, k)`."""
        half = torch.linalg.solve_triangular(self.factor, targets, upper=False)
        solved: Tensor = torch.linalg.solve_triangular(self.factor.T, half, upper=True)
        return solved

    def whiten(self, kernel: Tensor) -> Tensor:
        """`(m, n)` rows whose inner products are the covariance that the data explain."""
        whitened: Tensor = torch.linalg.solve_triangular(self.factor, kernel.T, upper=False)
        return whitened.T

    def blocks(self, points: Tensor) -> tuple[Tensor, ...]:
        """`points` in pieces whose kernel matrices are of a good size for the device."""
        entries = _BLOCK_ENTRIES if points.is_cpu else _GPU_ENTRIES
        return points.split(max(256, entries // len(self.inputs)))

    def mean(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        """The posterior mean `(m,)` at unit `points`, or `(m, k)` with `weights` from `solve`."""
        weights = self.weights if weights is None else weights
        return torch.cat([self.kernel(block) @ weights for block in self.blocks(points)])

    def crossed_mean(self, leading: Tensor, trailing: Tensor) -> Tensor:
        """The mean `(r, a, b)` at every pairing of `leading` `(r, a, j)` and `trailing` axes."""
        split, count = leading.shape[-1], len(self.inputs)
        left = self.kernel(leading.flatten(0, 1), axes=slice(split)).mul_(self.weights)
        right = self.kernel(trailing.flatten(0, 1), axes=slice(split, None))
        return left.view(len(leading), -1, count) @ right.view(len(leading), -1, count).mT

    def latent(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior mean and variance `(m,)`, without nugget or calibration."""
        means, explained = [], []
        for block in self.blocks(points):
            kernel = self.kernel(block)
            means.append(kernel @ self.weights)
            explained.append(torch.linalg.vector_norm(self.whiten(kernel), dim=1))
        return torch.cat(means), (1 - torch.cat(explained) ** 2).clamp(min=0)

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation `(m,)` of what a simulation at `points` would give."""
        mean, variance = self.latent(points)
        sd = (variance + self.hyper.nugget).sqrt()
        if self.hyper.calibrated:
            sd *= torch.cat([self._calibration(block) for block in self.blocks(points)])
        return mean, sd

    def covariance(self, points: Tensor) -> Tensor:
        """`(m, m)` posterior covariance with the nugget, before calibration."""
        whitened = self.whiten(self.kernel(points))
        covariance = self.kernel(points, points).addmm_(whitened, whitened.T, alpha=-1)
        covariance.diagonal().clamp_(min=0).add_(self.hyper.nugget)
        return covariance

    def _calibration(self, points: Tensor) -> Tensor:
        """How much larger than claimed `(m,)` the leave-one-out errors near `points` are.

        One lengthscale cannot suit both a smooth region and a kink. This factor moves doubt,
        and with it the next simulations, to where the GP has been wrong.
        """
        nearness = _squared_distances(points, self.inputs).div_(self._reach).add_(1)
        nearness = nearness.square_().square_().reciprocal_()
        prior = _PRIOR
        return (nearness @ self._surprises + prior) / (nearness.sum(1) + prior) * _FACTOR

    @property
    def largest_calibration(self) -> float:
        """An upper bound on the calibration factor anywhere."""
        return max(1.0, float(self._surprises.max())) * _FACTOR if self.hyper.calibrated else 1.0


_PRIOR = 0.3
_FACTOR = 1.0


def _squared_distances(left: Tensor, right: Tensor) -> Tensor:
    cross = torch.addmm(right.square().sum(1), left, right.T, alpha=-2)
    return cross.add_(left.square().sum(1, keepdim=True)).clamp_(min=0)


def stable_cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, with the least jitter that round-off in a matrix of order 1 calls for."""
    identity = torch.ones_like(matrix.diagonal())
    factor: Tensor
    factor, failed = torch.linalg.cholesky_ex(matrix)
    for exponent in range(-12, 1, 2):
        if not failed:
            break
        factor, failed = torch.linalg.cholesky_ex(matrix + (10.0**exponent * identity).diag())
    if failed:
        raise torch.linalg.LinAlgError("the kernel matrix is not positive definite")
    return factor
