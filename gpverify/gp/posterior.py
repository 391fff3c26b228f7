"""The posterior of one exact GP, straight from its Cholesky factor.

With A = K + diag(noise) = L Lᵀ, targets y and the kernel row k of a point (Rasmussen and Williams
2006, algorithm 2.1 and section 5.4.2):

    mean = k A⁻¹ y                            variance = 1 - |L⁻¹ k|²
    left-out mean = yᵢ - [A⁻¹ y]ᵢ / [A⁻¹]ᵢᵢ     left-out variance = 1 / [A⁻¹]ᵢᵢ
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpverify.gp.calibration import Calibration
from gpverify.gp.ep import further_sites
from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.gp.listed import embedded
from gpverify.gp.lone_failures import SURE_Z, verdict_sites
from gpverify.gp.radial_kernels import radial_product
from gpverify.numerics import in_blocks

_SITE_GROWTH = 1.1  # of the verdicts, at which every site is revised: that has a cubic cost
_BLOCK_ENTRIES = 2**20  # 8 MB of kernel rows at a time
_GPU_ENTRIES = 2**25  # 256 MB: a GPU needs large blocks to be busy


class GaussianProcess:
    """A GP given robustness `values` `(n,)` at unit `inputs` `(n, d)`, all float64.

    Means and standard deviations are of the warped robustness, in units of the prior's.
    `known` is the same GP on the first rows of this data: its factor is extended, not rebuilt.
    `noise` `(n,)` takes the place of the variances that `hyper` gives the targets.

    Attributes:
        provisional: Where the targets are stand-ins, how many came after the others were last
            revised. While there are any, it is close to the GP made afresh, and not the same.
    """

    def __init__(
        self,
        inputs: Tensor,
        values: Tensor,
        hyper: Hyperparameters,
        known: "GaussianProcess | None" = None,
        *,
        noise: Tensor | None = None,
    ) -> None:
        self.inputs, self.hyper = inputs, hyper
        self._embedded = embedded(inputs, hyper.listed)
        self.lengthscales = inputs.new_tensor(hyper.lengthscales)
        self.targets = hyper.warp(values)
        self.noise = hyper.noise(values) if noise is None else noise
        self.provisional: int = 0
        if hyper.classifier:
            known = known if known and known._may_extend(inputs, values > 0) else None
            self.targets, self.noise = self._sites(values > 0, known)
        if known and (hyper.classifier or noise is not None):
            self.provisional = known.provisional + len(inputs) - len(known.inputs)
        self.factor: Tensor = self._factor(known)
        self.weights = self.solve(self.targets[:, None])[:, 0]
        # A classifier has this factor in place of a calibration.
        self.spread = hyper.verdict_spread if hyper.classifier else 1.0
        self._calibration: Calibration | None = None
        if hyper.calibrated:
            self._precisions: Tensor = self._precision_diagonal(known)
            earlier = None if known is None else known._calibration
            self._calibration = Calibration(
                self._embedded, self._loo_z(), hyper.calibrated, earlier
            )

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation `(n,)` at each input, given all the other samples."""
        calibration = self._calibration
        precisions = self._precisions if calibration else self._precision_diagonal(None)
        sd = self._left_out_variance(precisions).sqrt()
        mean = self.targets - self.weights / precisions
        return mean, sd * calibration.by_others(self._embedded) if calibration else sd

    def _loo_z(self) -> Tensor:
        """`(n,)` size of each leave-one-out error, in the standard deviations the GP claims."""
        errors, variance = self.weights / self._precisions, 1 / self._precisions
        # The extra noise far from 0 excuses a wrong value, never a wrong verdict.
        wrong = (self.targets > errors) != (self.targets > 0)
        strict = self._left_out_variance(self._precisions)
        return errors.abs() / strict.where(wrong, variance).sqrt()

    def _left_out_variance(self, precisions: Tensor) -> Tensor:
        """The variance `(n,)` at each input given the others, with no noise but the nugget."""
        variance: Tensor = (1 / precisions - self.noise).clamp(min=0) + self.hyper.nugget
        return variance

    def _may_extend(self, inputs: Tensor, satisfied: Tensor) -> bool:
        """Whether the GP of these verdicts may keep this one's sites, and with them its factor."""
        old = len(self.inputs)
        if len(inputs) >= _SITE_GROWTH * (old - self.provisional):
            return False
        # Sites that a verdict contradicts must give way, or the mean swings wildly around them.
        mean, sd = self.moments(inputs[old:])
        return bool((mean.where(satisfied[old:], -mean) > -SURE_Z * sd / self.spread).all())

    def _sites(self, satisfied: Tensor, known: "GaussianProcess | None") -> tuple[Tensor, Tensor]:
        """Targets and noise `(n,)`. New verdicts take the posterior of `known` as their prior."""
        if known is None:
            return verdict_sites(self.kernel(self.inputs), satisfied, self.hyper)
        new, verdicts = self.inputs[len(known.inputs) :], satisfied[len(known.inputs) :]
        if not len(new):
            return known.targets, known.noise
        covariance = known.covariance(new)
        covariance.diagonal().sub_(self.hyper.nugget)
        targets, noise = further_sites(known.mean(new), covariance, verdicts, self.hyper.nugget)
        return torch.cat([known.targets, targets]), torch.cat([known.noise, noise])

    def _factor(self, known: "GaussianProcess | None") -> Tensor:
        old = 0 if known is None else len(known.inputs)
        new = self.inputs[old:]
        factor = new.new_empty((len(self.inputs), len(self.inputs)))
        factor[:old, old:] = 0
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

    def kernel(
        self, left: Tensor, right: Tensor | None = None, axes: slice = slice(None)
    ) -> Tensor:
        """`(m, n)` prior correlations along `axes` of `left` with `right`, or with the inputs."""
        right = self.inputs[:, axes] if right is None else right
        return self.hyper.correlation(left, right, axes)

    def solve(self, targets: Tensor) -> Tensor:
        """The weights `(n, k)` that turn `kernel` into posterior means of `targets` `(n, k)`."""
        half = torch.linalg.solve_triangular(self.factor, targets, upper=False)
        solved: Tensor = torch.linalg.solve_triangular(self.factor.T, half, upper=True)
        return solved

    def whiten(self, kernel: Tensor) -> Tensor:
        """`(m, n)` rows whose inner products are the covariance that the data explain."""
        whitened: Tensor = torch.linalg.solve_triangular(self.factor, kernel.T, upper=False)
        return whitened.T

    def _in_blocks(self, work: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        """`work` on the kernel rows of `points`, in pieces of a good size for the device."""
        return in_blocks(lambda block: work(self.kernel(block)), points, self._block_rows)

    @property
    def _block_rows(self) -> int:
        return max(
            256, (_BLOCK_ENTRIES if self.inputs.is_cpu else _GPU_ENTRIES) // len(self.inputs)
        )

    def mean(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        """The posterior mean `(m,)` at unit `points`, or `(m, k)` with `weights` from `solve`."""
        weights = self.weights if weights is None else weights
        if self.hyper.radial and points.is_cpu:
            metric = self.hyper.metric(points)
            points = embedded(points, self.hyper.listed)
            return radial_product(points, self._embedded, metric, self.hyper.kernel, weights)
        return self._in_blocks(lambda kernel: kernel @ weights, points)

    def subgrid_mean(self, leading: Tensor, trailing: Tensor) -> Tensor:
        """The mean `(r, a, b)` at every pairing of `leading` `(r, a, j)` and `trailing` axes.

        It needs a product kernel.
        """
        split, count = leading.shape[-1], len(self.inputs)
        left = self.kernel(leading.flatten(0, 1), axes=slice(split)).mul_(self.weights)
        right = self.kernel(trailing.flatten(0, 1), axes=slice(split, None))
        return left.view(len(leading), -1, count) @ right.view(len(leading), -1, count).mT

    def latent(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior mean and variance `(m,)`, without nugget or calibration."""

        def both(kernel: Tensor) -> Tensor:
            return torch.stack([kernel @ self.weights, _unexplained(self.factor, kernel)], 1)

        mean, variance = self._in_blocks(both, points).unbind(1)
        return mean, variance

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation `(m,)` of what a simulation at `points` would give."""
        mean, variance = self.latent(points)
        return mean, (variance + self.hyper.nugget).sqrt() * self.calibration(points)

    def covariance(self, points: Tensor) -> Tensor:
        """`(m, m)` posterior covariance with the nugget, before calibration."""
        whitened = self.whiten(self.kernel(points))
        covariance = self.kernel(points, points).addmm_(whitened, whitened.T, alpha=-1)
        covariance.diagonal().clamp_(min=0).add_(self.hyper.nugget)
        return covariance

    def run_noise(self, points: Tensor) -> Tensor:
        """The variance `(m,)` of a new target at `points` about the GP, beyond the nugget."""
        return torch.zeros_like(points[:, 0])

    def calibration(self, points: Tensor, radius: float = 0.0) -> Tensor:
        """The factor `(m,)` on the standard deviation at `points`, or a bound within `radius`."""
        if self._calibration is None:
            return torch.full_like(points[:, 0], self.spread)
        points = embedded(points, self.hyper.listed)
        if radius:
            return self._calibration.most_near(points, radius)
        return self._calibration.at(points)


def _unexplained(factor: Tensor, kernel: Tensor) -> Tensor:
    """The variance `(m,)` that the samples of `factor` `(n, n)` leave at `kernel` rows `(m, n)`."""
    whitened = torch.linalg.solve_triangular(factor, kernel.T, upper=False)
    variance: Tensor = 1 - torch.linalg.vector_norm(whitened.T, dim=1).square()
    return variance.clamp(min=0)


def stable_cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, with the least jitter that round-off in a matrix of order 1 calls for."""
    factor: Tensor
    factor, failed = torch.linalg.cholesky_ex(matrix)
    for exponent in range(-12, 3, 2):
        if not failed:
            return factor
        jitter = torch.full_like(matrix.diagonal(), 10.0**exponent)
        factor, failed = torch.linalg.cholesky_ex(matrix + jitter.diag())
    raise FloatingPointError("the kernel matrix is not positive definite")
