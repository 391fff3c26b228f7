"""The base class of closed loops that are written as torch ODEs."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from torch import Tensor, nn

Named = Mapping[str, Tensor]
Values = Mapping[str, Tensor | float | Sequence[Tensor | float]]


class System(nn.Module):
    """A closed loop with named states, simulated for a batch of points at once.

    Define `initial` and `derivative`, and where they are needed `update` and `outputs`. With
    `update` and no `derivative` the system is in discrete time: sample 0 is the initial state, and
    `update` gives the states of a period later. In each method:

    - `t` is the time in seconds, a tensor with no dimensions;
    - `x` holds the states by name, each `(batch,)`, or `(batch, k)` for a vector;
    - `p` holds the parameters by name, each `(batch,)`.

    A returned value may leave out the batch axis if it is the same for every point. Rows must not
    depend on each other or on random numbers. Formulas can read every state and every output.

    Two optional class attributes add entries to `x`. With `delays = {"seen": ("y", "lag")}`,
    `x["seen"]` is the state y as it was `p["lag"]` seconds ago; a number serves too. With
    `noise = {"gust": "white", "errors": ("normal", 3)}`, these are drawn from the problem's seed:
    "white" has unit intensity, and "normal" and "uniform" are drawn anew for each update.

    Attributes:
        period: Seconds between calls of `update`: a multiple of the problem's step. In discrete
            time it is the step unless it is set.
    """

    period: float | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        system = super().__new__(cls)
        nn.Module.__init__(system)
        return system

    def __init__(self) -> None:
        """A subclass may call this at any point of its own `__init__`, or never."""

    def initial(self, p: Named) -> Values:
        """Every state at time 0. This fixes the states' names and shapes."""
        raise NotImplementedError

    def derivative(self, t: Tensor, x: Named, p: Named) -> Values:
        """The rate of change, per second, of each continuous state. The others are held."""
        return {}

    def update(self, t: Tensor, x: Named, p: Named) -> Values:
        """New values of sampled states. Called every `period` seconds from time 0."""
        return {}

    def outputs(self, t: Tensor, x: Named, p: Named) -> Values:
        """Further signals for formulas. Called at every sample, after `update`."""
        return {}
