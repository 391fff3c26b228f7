"""GPs that are above 0 where a random model's chance of passing reaches a level.

They are ordinary regressions on stand-in observations, so whatever maps or searches the sign of a
GP works on them unchanged. They can also give the chance itself, as a normal score z = Φ⁻¹(chance).
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from statistics import NormalDist
from typing import Self

import torch
from torch import Tensor

from gpverify.gp.ep import expectation_propagation, further_sites, inverse_mills
from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.gp.noisy.likelihood import TAIL_TOLERANCE
from gpverify.gp.noisy.scatter import Scatter, ScatterHyperparameters
from gpverify.gp.posterior import GaussianProcess, stable_cholesky

_GROWTH = 1.1  # of the runs, at which the stand-ins are all revised: that has a cubic cost
_LEAST_ALLOWANCE = 0.1  # of 1 - level: where other failures leave less, their own GP decides
_PROBES = 128  # of the latest runs, which lie at the boundary, to compare variances at


class LevelGP(GaussianProcess, ABC):
    """A GP that is above 0 where the chance of passing reaches a level."""

    @abstractmethod
    def score(self, points: Tensor) -> Tensor:
        """z `(m,)` at unit `points` `(m, d)`: its posterior median."""

    @abstractmethod
    def score_draws(self, points: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`(count, m)` joint draws of z from the posterior."""

    def if_recent(self, count: int) -> Self | None:
        """This GP, if its stand-ins may be kept for `count` runs."""
        return self if count < _GROWTH * (len(self.inputs) - self.provisional) else None


class ProbitGP(LevelGP):
    """Learns from the verdicts `passed` `(n,)` alone: z = Φ⁻¹(level) + amplitude g.

    `known` is the same GP on the first runs.
    """

    def __init__(
        self,
        inputs: Tensor,
        passed: Tensor,
        hyper: Hyperparameters,
        level: float,
        known: "ProbitGP | None" = None,
    ) -> None:
        self._threshold, variance = NormalDist().inv_cdf(level), hyper.amplitude**2
        known = known and known.if_recent(len(inputs))
        if known is None:
            prior = variance * hyper.correlation(inputs, inputs)
            self._stand_ins: tuple[Tensor, Tensor] = expectation_propagation(
                prior, passed, 1.0, None, self._threshold, TAIL_TOLERANCE
            )[:2]
        elif len(new := inputs[len(known.inputs) :]):
            verdicts = passed[len(known.inputs) :]
            more = further_sites(known.score(new), variance * known.covariance(new), verdicts, 1.0)
            self._stand_ins = (
                torch.cat([known._stand_ins[0], more[0]]),
                torch.cat([known._stand_ins[1], more[1]]),
            )
        else:
            self._stand_ins = known._stand_ins
        targets, noise = self._stand_ins
        super().__init__(inputs, targets - self._threshold, hyper, known, noise=noise / variance)

    def score(self, points: Tensor) -> Tensor:
        return self._threshold + self.hyper.amplitude * self.mean(points)

    def score_draws(self, points: Tensor, count: int, generator: torch.Generator) -> Tensor:
        errors = _normal_draws(self.covariance(points), count, generator)
        return self.score(points) + self.hyper.amplitude * errors

    def score_moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation `(m,)` of z."""
        mean, sd = self.moments(points)
        return self._threshold + self.hyper.amplitude * mean, self.hyper.amplitude * sd

    def run_noise(self, points: Tensor) -> Tensor:
        mean, sd = self.score_moments(points)
        z = mean / (1 + sd.square()).sqrt()
        told = (inverse_mills(z) * inverse_mills(-z)).clamp(min=1e-12)
        return ((1 + sd.square()) / told - sd.square()) / self.hyper.amplitude**2

    @property
    def left_out(self) -> Tensor:
        """`(n,)` the chance that each run passes, given the others."""
        mean, sd = (self.hyper.amplitude * part for part in self.leave_one_out())
        chances: Tensor = torch.special.ndtr((self._threshold + mean) / (1 + sd.square()).sqrt())
        return chances


class QuantileGP(LevelGP):
    """Learns the quantile q = μ + k σ of the robustness `values` `(n,)`, where k is that of ε.

    A run's stand-in is its value plus k σ, with the noise σ². The GP's own variance then lacks the
    doubt about σ and k, which `spread` and `covariance` put back.

    Args:
        others: The GP of the other ways to fail, which these runs have escaped. It leaves them the
            chance 1 - level / Φ(z) of failing, in place of 1 - level.
        known: The same GP on the first runs.
    """

    def __init__(
        self,
        inputs: Tensor,
        values: Tensor,
        hyper: Hyperparameters,
        scatter: ScatterHyperparameters,
        level: float,
        others: ProbitGP | None = None,
        known: "QuantileGP | None" = None,
    ) -> None:
        known = known and known.if_recent(len(inputs))
        values = compressed(values, hyper)
        self._level = level
        self._others: ProbitGP | None = known._others if known else others
        self.scatter: Scatter = known.scatter if known else Scatter(inputs, values, scatter, level)
        sd = self.scatter.sd(inputs)
        self.stand_ins = values + sd * self.scatter.shape.quantile(self._tail(inputs)), sd.square()
        noise = sd.square() / hyper.amplitude**2 + hyper.nugget
        plain = replace(hyper, warp_scale=None)
        super().__init__(inputs, self.stand_ins[0], plain, known, noise=noise)
        if known:
            self.spread: float = known.spread
        else:
            latest = inputs[-_PROBES:]
            variance = self.latent(latest)[1] + hyper.nugget
            self.spread = max(
                1.0, float((self._full(latest).diagonal() / variance).median().sqrt())
            )

    def _tail(self, points: Tensor, others: Tensor | None = None) -> Tensor:
        """`(m,)` the normal score of the chance of failing that is allowed, given others' z."""
        allowed = torch.full_like(points[:, 0], 1 - self._level)
        if self._others is not None:
            chance = torch.special.ndtr(self._others.score(points) if others is None else others)
            allowed = (1 - self._level / chance).maximum(_LEAST_ALLOWANCE * allowed)
        scores: Tensor = torch.special.ndtri(allowed)
        return scores

    def _full(self, points: Tensor) -> Tensor:
        """`(m, m)` covariance of q, to first order in the errors of μ, log σ and k."""
        shape, sd, tail = self.scatter.shape, self.scatter.sd(points), self._tail(points)
        doubt = shape.doubt(tail)
        if self._others is not None:
            mean, error = self._others.score_moments(points)
            change = self._tail(points, mean + error) - self._tail(points, mean - error)
            doubt = doubt.hypot(change / 2)
        by_spread = sd * shape.quantile(tail)
        by_shape = sd * (shape.quantile(tail + doubt) - shape.quantile(tail - doubt)) / 2
        mean, spread = self.scatter.covariances(points)
        total = mean + by_spread.outer(by_spread) * spread + by_shape.outer(by_shape)
        return total / self.hyper.amplitude**2

    def covariance(self, points: Tensor) -> Tensor:
        # The error of k is the same everywhere, which an interval on a share must know.
        return self._full(points) / self.spread**2

    def run_noise(self, points: Tensor) -> Tensor:
        return (self.scatter.sd(points) / self.hyper.amplitude).square()

    def _critical(self, points: Tensor) -> Tensor:
        """`(m,)` the ε at which the robustness is 0."""
        margin = self.hyper.amplitude * self.mean(points) / self.scatter.sd(points)
        return self.scatter.shape.quantile(self._tail(points)) - margin

    def score(self, points: Tensor) -> Tensor:
        return -self.scatter.shape.score(self._critical(points))

    def score_draws(self, points: Tensor, count: int, generator: torch.Generator) -> Tensor:
        mean, spread = (
            _normal_draws(c, count, generator) for c in self.scatter.covariances(points)
        )
        critical = (self._critical(points) - mean / self.scatter.sd(points)) / spread.exp()
        scores = self.scatter.shape.score(critical)
        shared = _normal_draws(points.new_ones((1, 1)), count, generator)
        return shared * self.scatter.shape.doubt(scores) - scores


def compressed(values: Tensor, hyper: Hyperparameters) -> Tensor:
    """`values` under the warp's asinh. A quantile's sign is the same under any such warp."""
    return replace(hyper, amplitude=1.0).warp(values)


def _normal_draws(covariance: Tensor, count: int, generator: torch.Generator) -> Tensor:
    sd = covariance.diagonal().sqrt()
    normals = covariance.new_empty((count, len(sd))).normal_(generator=generator)
    return normals @ stable_cholesky(covariance / sd.outer(sd)).T * sd
