"""Tells errors that belong to a point from errors of the machine, which must cost no budget.

A model that fails in a region of its box still works where it has worked before, and one whose
licence server or network is down does not. So after many errors in a row, a point that gave a
verdict is simulated again.
"""

import select
from collections import Counter
from collections.abc import Callable

from torch import Tensor

from gpverify.data.samples import Samples
from gpverify.errors import SimulatorError

SEVERAL = 8  # a model that fails on half of the box has such a run once in 256 tries


class OutageError(SimulatorError):
    """The model cannot be simulated now, wherever the point lies."""


class OutageWatch:
    """Counts errors in a row, and says when they are the machine's.

    Args:
        failed_before: Simulations of an earlier attempt that all failed. This one tries more,
            in case the model works in only a small part of its box.

    Attributes:
        streak: How many of the latest simulations ended in an error, one after another.
        witness: `(1, d)`: the latest point with a verdict, if there is one.
    """

    def __init__(self, failed_before: int = 0) -> None:
        self.streak = 0
        self.witness: Tensor | None = None
        self._first_patience = max(SEVERAL, 4 * failed_before)
        self._vouched = 0  # the length of the streak when the model was last shown to work
        self._messages: Counter[str] = Counter()

    def restart(self) -> None:
        """Forget the streak, as its points are being simulated again."""
        self.streak = self._vouched = 0

    def note(self, samples: Samples) -> None:
        """Count finished simulations, such as stored ones, and draw no conclusion yet."""
        judged = samples.judged.nonzero()
        start = int(judged[-1]) + 1 if len(judged) else 0
        if start:
            self.witness = samples.points[start - 1 : start]
            self.streak = self._vouched = 0
            self._messages.clear()
        self.streak += len(samples) - start
        self._messages.update(samples.messages[start:])

    def check(self, works: Callable[[], bool], *, last: bool = False) -> None:
        """Raise `OutageError` if the streak is long, or is the `last`, and nothing `works`."""
        patience = self._first_patience if self.witness is None else SEVERAL
        if self.streak > self._vouched and (
            last or self.streak >= max(patience, 2 * self._vouched)
        ):
            if not works():
                raise self.outage()
            self._vouched = self.streak

    def outage(self) -> OutageError:
        """The error that ends the work, with the streak's commonest message."""
        count, message = self.streak, self._messages.most_common(1)[0][0]
        if self.witness is not None:
            return OutageError(
                f"the last {count:,} simulations failed, and so did a point that had worked "
                "before, so the machine is at fault and not the parameters. Once the cause is "
                f"mended, the same command simulates those points again.\n{message}"
            )
        which = f"the first {count:,} simulations all" if count > 1 else "the simulation"
        return OutageError(
            f"{which} failed. Once the cause is mended, the same command tries again. "
            f"If nothing has changed it tries more points, as some may work.\n{message}"
        )


def output_is_closed() -> bool:
    """Whether stdout or stderr is a pipe that has lost its reader, so that printing fails."""
    if not hasattr(select, "poll"):  # on Windows, such errors are found by their streak
        return False
    poll = select.poll()
    for descriptor in (1, 2):
        poll.register(descriptor, select.POLLOUT)
    return any(events & (select.POLLERR | select.POLLHUP) for _, events in poll.poll(0))
