"""Tells errors that belong to a point from errors of the machine, which must cost no budget.

A model that fails in a region of its box still works where it has worked before, and one whose
licence server or network is down does not. So after many errors in a row, a point that gave a
verdict is simulated again.
"""

import errno
import re
import select
import time
from collections import Counter
from collections.abc import Callable, Generator

import torch
from torch import Tensor

from gpverify.errors import SimulatorError
from gpverify.io.store.sample_log import SampleLog
from gpverify.samples import Samples, Status
from gpverify.simulation.base import Simulator

SEVERAL = 8  # a model that fails on half of the box has such a run once in 256 tries

Keep = Callable[[Samples], None]

# A disk, a quota or the table of open files that is full says nothing about a point.
_EXHAUSTED = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE)
_MACHINE = re.compile(
    "|".join([*(rf"\[Errno {code}\]" for code in _EXHAUSTED), "No space left on device"])
)


class OutageError(SimulatorError):
    """The model cannot be simulated now, wherever the point lies."""


class ErrorWatch:
    """Simulates points, and stops once the errors are the machine's.

    Args:
        failed_before: Simulations of an earlier attempt that all failed. This one tries more,
            in case the model works in only a small part of its box.

    Attributes:
        streak: How many of the latest simulations ended in an error, one after another.
        witness: `(1, d)`: the latest point with a verdict, if there is one.
        pace: The least seconds a simulation that any batch has taken, if one has run. The least,
            since small batches and the first one are slowed by what does not recur.
    """

    def __init__(self, simulator: Simulator, failed_before: int = 0) -> None:
        self.simulator = simulator
        self.streak = 0
        self.witness: Tensor | None = None
        self.pace: float | None = None
        self._first_patience = max(SEVERAL, 4 * failed_before)
        self._vouched = 0  # the length of the streak when the model was last shown to work
        self._messages: Counter[str] = Counter()

    def simulate(self, points: Tensor, keep: Keep, *, judge: bool = True) -> None:
        """Hand each finished piece to `keep`. If anything raises, work in flight is given up.

        Args:
            judge: Whether a run of errors is looked into. It is expected where errors are retried.
        """
        pieces, left = self.simulator.run(points), len(points)
        seconds, judged, since = 0.0, 0, time.perf_counter()
        try:
            for piece in pieces:
                seconds += time.perf_counter() - since
                left, judged = left - len(piece), judged + int(piece.judged.sum())
                usable, fault = _without_faults(piece)
                if len(usable):
                    keep(usable)
                    self.note(usable)
                if fault:
                    raise OutageError(
                        f"{fault}\nThat error is not the model's, so it was not counted. Once "
                        "its cause is mended, the same command goes on."
                    )
                if judge and left:
                    self.check()
                since = time.perf_counter()
            if judged:
                self.pace = min(seconds / judged, self.pace or seconds)
        finally:
            if isinstance(pieces, Generator):
                pieces.close()

    def retry(
        self,
        log: SampleLog,
        first: int,
        device: torch.device,
        form: Callable[[Samples], Samples] = lambda samples: samples,
    ) -> None:
        """Simulate the errors in `log` again, from the row `first` on, and replace them there.

        Args:
            form: Gives finished simulations the form in which the log holds them.
        """
        rows: dict[tuple[float, ...], list[int]] = {}
        start = 0
        for piece in log.pieces():
            failed = (piece.status == Status.ERROR).nonzero()[:, 0]
            failed = failed[failed + start >= first]
            for row, point in zip(failed.tolist(), piece.points[failed].tolist(), strict=True):
                rows.setdefault(tuple(point), []).append(start + row)
            start += len(piece)

        def replace(piece: Samples) -> None:
            log.append(form(piece), [rows[tuple(point)].pop() for point in piece.points.tolist()])

        if waiting := [point for point, own in rows.items() for _ in own]:
            self.streak = self._vouched = 0
            points = torch.tensor(waiting, dtype=torch.float64, device=device)
            self.simulate(points, replace, judge=False)
            log.complete_table()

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

    def check(self, *, last: bool = False) -> None:
        """Raise `OutageError` if the streak is long, or is the `last`, and nothing works."""
        patience = self._first_patience if self.witness is None else SEVERAL
        if self.streak > self._vouched and (
            last or self.streak >= max(patience, 2 * self._vouched)
        ):
            if not self.works():
                raise self.outage()
            self._vouched = self.streak

    def works(self) -> bool:
        """Whether the model can be simulated at all just now."""
        return self.witness is not None and self.probe(self.witness).status.item() != Status.ERROR

    def probe(self, point: Tensor) -> Samples:
        """Simulate `point` `(1, d)` outside the count."""
        return Samples.concat(list(self.simulator.run(point)))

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


def _without_faults(samples: Samples) -> tuple[Samples, str]:
    """`samples` without the errors that are plainly the machine's, and what one of those was."""
    failed = samples.status == Status.ERROR
    if not failed.any():
        return samples, ""
    if _output_is_closed():
        message = samples.messages[int(failed.nonzero()[0])]
        return samples[~failed], f"a simulation failed while its output was closed: {message}"
    faults = {message for message in set(samples.messages) if _MACHINE.search(message)}
    if not faults:
        return samples, ""
    return samples[failed.new_tensor([text not in faults for text in samples.messages])], min(
        faults
    )


def _output_is_closed() -> bool:
    """Whether stdout or stderr is a pipe that has lost its reader, so that printing fails."""
    if not hasattr(select, "poll"):  # on Windows, such errors are found by their streak
        return False
    poll = select.poll()
    for descriptor in (1, 2):
        poll.register(descriptor, select.POLLOUT)
    return any(events & (select.POLLERR | select.POLLHUP) for _, events in poll.poll(0))
