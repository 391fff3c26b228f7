"""The surrogate at the points that a batch is chosen from, as a BoTorch model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from gpverify.gp import quiet_import  # noqa: F401

# isort: split
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.posteriors.torch import TorchPosterior
from torch import Tensor
from torch.distributions import Normal

from gpverify.gp.ep import inverse_mills
from gpverify.gp.posterior import GaussianProcess


class FantasyPosterior:
    """One GP's covariance among unit `points` `(m, d)`, as the points of a batch are added.

    It does not depend on what the simulations will give, so each addition is a rank-one update.
    `z` `(m,)` is the mean over the standard deviation.
    """

    def __init__(self, gp: GaussianProcess, points: Tensor, z: Tensor) -> None:
        self.z = z
        self.covariance = gp.covariance(points)
        self.variance = self.covariance.diagonal().clone()
        self.noise = gp.run_noise(points)
        self.floor = gp.hyper.nugget / 2
        # A verdict tells less than a value, and a foregone verdict tells nothing.
        self.told = (
            inverse_mills(z) * inverse_mills(-z) if gp.hyper.classifier else torch.ones_like(z)
        )

    @property
    def left(self) -> Tensor:
        """`(m,)` share of each point's variance that the batch so far leaves."""
        return (self.covariance.diagonal() / self.variance).clamp(0, 1)

    def explained(self) -> Tensor:
        """`(m, m)` float32 share of each row's variance explained with each column added."""
        gain = self.told / (self.covariance.diagonal() + self.noise).clamp(min=self.floor)
        extra = self.covariance.square().mul_(gain).div_(self.variance[:, None]).float()
        return extra.add_(1 - self.left[:, None].float()).clamp_(max=1)

    def add(self, point: Tensor) -> None:
        """Put in the batch the point at which `point` `(m,)` is 1; none if it is all zeros."""
        column = self.covariance @ point
        gain = self.told @ point / ((column + self.noise) @ point).clamp(min=self.floor)
        self.covariance.addr_(column * -gain, column)


class Candidates(Model):  # type: ignore[misc]
    """The `gps` at unit `points` `(m, d)`, where they have `mean` and `sd` `(m, gps)`.

    The space is finite, so an input is a row number, and no moment is computed twice.

    Args:
        cutoff: A GP's variance falls as the batch grows only where its verdict is in doubt by this
            many standard deviations, and no other GP is as sure of failure.
    """

    def __init__(
        self,
        gps: Sequence[GaussianProcess],
        points: Tensor,
        mean: Tensor,
        sd: Tensor,
        cutoff: float = torch.inf,
    ) -> None:
        super().__init__()
        self.gps, self.points, self.mean, self.cutoff = gps, points, mean, cutoff
        self.z, self._first_sd, self._sd = mean / sd, sd, sd.clone()

    @property
    def num_outputs(self) -> int:
        return len(self.gps)

    @property
    def inputs(self) -> Tensor:
        """Every candidate, as the `(m, 1, 1)` that an acquisition function takes."""
        return torch.arange(len(self.points), device=self.points.device)[:, None, None]

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        """Independent normals `(batch, q, gps)` at the rows `X` `(batch, q, 1)`."""
        rows = X[..., 0]
        return TorchPosterior(Normal(self.mean[rows], self._sd[rows], validate_args=False))

    @cached_property
    def fantasies(self) -> list[tuple[Tensor, FantasyPosterior]]:
        """For each GP, the rows that it leaves in doubt and its covariance among them."""
        doubts = self.z.abs().maximum(-self.z.amin(1, keepdim=True)) <= self.cutoff
        rows = [in_doubt.nonzero()[:, 0] for in_doubt in doubts.T]
        return [
            (gp_rows, FantasyPosterior(gp, self.points[gp_rows], z[gp_rows]))
            for gp, gp_rows, z in zip(self.gps, rows, self.z.T, strict=True)
        ]

    def add(self, row: Tensor) -> None:
        """Take out the variance that simulating the candidate `row` `(1,)` will remove."""
        for index, (rows, fantasy) in enumerate(self.fantasies):
            fantasy.add((rows == row).double())
            left = fantasy.left.clamp(min=1e-12)
            self._sd[rows, index] = self._first_sd[rows, index] * left.sqrt()


def greedy_batch(acquisition: AcquisitionFunction, count: int) -> Tensor:
    """Rows `(count,)` of its `Candidates`: each the best, given those before it."""
    model = acquisition.model
    inputs = model.inputs
    chosen: Tensor = inputs[:0, 0, 0]
    for _ in range(min(count, len(inputs))):
        if len(chosen):
            model.add(chosen[-1:])
        best = acquisition(inputs).index_fill(0, chosen, -torch.inf).argmax()
        chosen = torch.cat([chosen, best[None]])
    return chosen
