"""All that a guarantee knows of the simulator. It knows nothing of files."""

from typing import Protocol

from torch import Tensor

from gpverify.data.samples import Samples


class Observes(Protocol):
    """Has points simulated and kept: see `Observer`."""

    def observe(self, points: Tensor, stage: str, ahead: int = 0) -> list[Samples]:
        """Simulate `points` `(n, d)` for the work `stage`, in which `ahead` more are to follow."""
