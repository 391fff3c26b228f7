"""A problem of the accuracy study."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from gpverify import Parameter, Problem


@dataclass(frozen=True)
class Case:
    """A problem whose true map can be had.

    Attributes:
        formula: Maps points `(n, d)` to robustness, where there is no ODE to sweep.
        published: The literature's failure probability, or satisfied area if unweighted.
        verdicts_of: Another problem, of whose sweep this one is told only pass or fail.
    """

    problem: Problem
    formula: Callable[[Tensor], Tensor] | None = None
    published: float | None = None
    verdicts_of: str | None = None


def normal(mean: float, sd: float, points: int) -> Parameter:
    """A normal parameter over five standard deviations each way."""
    return Parameter(mean - 5 * sd, mean + 5 * sd, points, normal=(mean, sd))
