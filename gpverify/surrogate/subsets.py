"""Which samples a GP can do without, as its costs grow with their square and their cube."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.gp.posterior import GaussianProcess

# Stored runs are rebuilt with these, so they are part of the format.
_ALWAYS_KEPT = 4  # one sample in this many, which is enough to foretell the plain ones
_FEW = 200  # samples, up to which leaving some out saves less than finding them costs


class Subset(NamedTuple):
    """The positions `chosen` `(k,)` among the first `considered` rows of a GP's data."""

    chosen: Tensor
    considered: int

    def rows(self, count: int) -> Tensor:
        """The positions to use among `count` rows: the chosen ones, and all that came later."""
        later = torch.arange(self.considered, count, device=self.chosen.device)
        return torch.cat([self.chosen, later])


def thin(values: Tensor, most: int) -> Tensor:
    """Positions of about `most` evenly spread rows, with the least and the greatest value."""
    count = len(values)
    spread = torch.arange(min(count, most), device=values.device) * count // min(count, most)
    kept: Tensor = torch.cat([spread, values.argmin()[None], values.argmax()[None]]).unique()
    return kept


def informative(
    inputs: Tensor, values: Tensor, hyper: Hyperparameters, sure: float | None
) -> Tensor:
    """Positions of a quarter of the samples, and of all whose verdict those do not foretell.

    Most samples lie at some other clause's boundary, and say nothing new about this one's. A
    verdict is foretold if it is predicted rightly by `sure` standard deviations. The choice does
    not depend on the order of the samples.
    """
    if sure is None or hyper.classifier or len(values) <= _FEW:
        return torch.arange(len(values), device=values.device)
    # No two grid points are level along a direction whose components are unrelated irrationals.
    direction = torch.arange(1, inputs.shape[1] + 1, dtype=inputs.dtype, device=inputs.device).cos()
    some = (inputs @ direction).argsort()[::_ALWAYS_KEPT]
    mean, sd = GaussianProcess(inputs[some], values[some], hyper).moments(inputs)
    kept = mean.where(values > 0, -mean) < sure * sd
    return kept.index_fill_(0, some, True).nonzero()[:, 0]
