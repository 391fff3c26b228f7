"""What the loop asks of any simulator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

from torch import Tensor

from gpverify.data.figures import Trace
from gpverify.data.samples import Samples
from gpverify.simulation.file_watch import FileWatch
from gpverify.stl.agreement import Agreement

Item = TypeVar("Item")
Answer = TypeVar("Answer")


class Simulator(ABC):
    """Turns points `(n, d)`, float64 in the user's units, into samples on the same device.

    Attributes:
        files: The files that the model opens, in whichever process. Set by `open_simulator`.
    """

    files: FileWatch

    def expect(self, points: int, batches: int) -> None:  # noqa: B027
        """Learn how much work is coming, to weigh start-up costs against it."""

    @abstractmethod
    def run(self, points: Tensor) -> Iterator[Samples]:
        """Yield every point once, in pieces, as soon as each is finished and in any order.

        A point is simulated each time that it is asked for. A failure of the machine, rather
        than of the model, raises `SimulatorError` once the finished points have been yielded.
        """

    @abstractmethod
    def traces(self, points: Tensor) -> list[Trace]:
        """The points' signals. Empty where the model returns none."""

    def kept_traces(self, points: Tensor) -> list[Trace]:
        """Those of the points' traces that can be had without repeating a costly simulation."""
        return self.traces(points)

    @abstractmethod
    def check(self, samples: Samples) -> Agreement | None:
        """Recheck a few of `samples`, the worst among them.

        Warns of a step too long for the verdict, and raises `SimulatorError` where rtamt
        disagrees with the torch monitor. Returns `None` where there are no formulas.
        """

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """How the simulations ran, as JSON values."""

    def parallel_map(
        self, work: Callable[[Item], Answer], items: Iterable[Item]
    ) -> Iterator[Answer]:
        """`map`, in order, on whatever machines this simulator has."""
        return map(work, items)

    def close(self) -> None:  # noqa: B027
        """Release workers and files."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
        if hasattr(self, "files"):
            self.files.close()
