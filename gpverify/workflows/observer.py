"""The one loop that simulates. Commands differ only in which points they ask it for."""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field

import torch
from torch import Tensor

from gpverify.data.dataset import Purpose, by_requirement
from gpverify.data.samples import Samples
from gpverify.simulation.base import Simulator
from gpverify.store.logs.sample_log import SampleLog
from gpverify.workflows.outage import OutageError, OutageWatch, output_is_closed
from gpverify.workflows.progress import Display, time_left


@dataclass(eq=False)
class Observer:
    """Simulates points for one `purpose`: it logs them, shows progress and stops at an outage.

    Attributes:
        device: Of the points that the simulator is given.
        keep: Gets each finished piece, once that is in the `log`.
        changing: Called before any simulation is added or replaced.
        works: Says whether the model can be simulated at all just now, in place of the usual test.
        remark: Gives the text beside the progress bar, in place of the time that is left.
        done: The simulations for this purpose so far, stored ones included.
        pace: The least seconds a simulation that any batch has taken, if one has run. The least,
            since small batches and the first one are slowed by what does not recur.
    """

    simulator: Simulator
    purpose: Purpose
    display: Display
    device: torch.device
    log: SampleLog | None = None
    keep: Callable[[Samples], None] = lambda samples: None
    changing: Callable[[], None] = lambda: None
    works: Callable[[], bool] | None = None
    remark: Callable[[], str] | None = None
    watch: OutageWatch = field(default_factory=OutageWatch)
    done: int = 0
    pace: float | None = None
    _fresh: int = 0  # of `done`, those that were simulated since `_began`
    _began: float = field(default_factory=time.monotonic)

    def observe(self, points: Tensor, stage: str, ahead: int = 0) -> list[Samples]:
        """Simulate and keep `points` `(n, d)`. Returns the pieces in which they finished.

        If anything raises, the work in flight is given up.

        Args:
            stage: What the progress bar calls this work.
            ahead: About how many simulations are to follow these.
        """
        pieces = []
        left, total = len(points), self.done + len(points) + ahead
        if left:
            self.show(stage, total)
            with closing(self._pieces(points)) as finished:
                for piece in finished:
                    self.record(piece)
                    pieces.append(piece)
                    self.show(stage, total)
                    if left := left - len(piece):
                        self.check()
            if self.purpose in (Purpose.CERTIFICATE, Purpose.ESTIMATE):
                self.check()  # before any of them is counted
        return pieces

    def probe(self, points: Tensor) -> Samples:
        """Simulate `points` `(n, d)` without keeping or counting them."""
        return Samples.concat(list(self._pieces(points)))

    def record(self, samples: Samples) -> None:
        """Log, keep and count finished simulations."""
        self.changing()
        if self.log is not None:
            self.log.append(samples)
        self.keep(samples)
        self.watch.note(samples)
        self.done, self._fresh = self.done + len(samples), self._fresh + len(samples)

    def retry(self, first: int) -> bool:
        """Simulate again the errors in the log from the row `first` on, and replace them there.

        Returns whether there were any. A run of errors is expected here, and is not looked into.
        """
        rows: dict[tuple[float, ...], list[int]] = {}
        start = 0
        for piece in self.log.pieces() if self.log else ():
            failed = (~piece.judged).nonzero()[:, 0]
            failed = failed[failed + start >= first]
            for row, point in zip(failed.tolist(), piece.points[failed].tolist(), strict=True):
                rows.setdefault(tuple(point), []).append(start + row)
            start += len(piece)
        if self.log is None or not rows:
            return False
        self.changing()
        self.display.progress("Retrying errors")
        self.watch.restart()
        waiting = [point for point, places in rows.items() for _ in places]
        points = torch.tensor(waiting, dtype=torch.float64, device=self.device)
        with closing(self._pieces(points)) as finished:
            for piece in finished:
                self.log.append(piece, [rows[tuple(at)].pop() for at in piece.points.tolist()])
                self.watch.note(piece)
        self.log.complete_table()
        return True

    def check(self, *, last: bool = False) -> None:
        """Raise `OutageError` if the latest errors, many or the `last`, are the machine's."""
        self.watch.check(self.works or self.witness_works, last=last)

    def witness_works(self) -> bool:
        """Whether a point that has given a verdict gives one again."""
        witness = self.watch.witness
        return witness is not None and bool(self.probe(witness).judged.all())

    def show(self, stage: str, total: int) -> None:
        """Show how many of `total` simulations are done."""
        remark = self.remark() if self.remark else ""
        if self.remark is None and self._fresh:
            each = (time.monotonic() - self._began) / self._fresh
            remark = time_left(each * (total - self.done))
        self.display.progress(stage, self.done, total, remark)

    def _pieces(self, points: Tensor) -> Generator[Samples, None, None]:
        pieces: Iterator[Samples] = self.simulator.run(points.to(self.device))
        seconds, judged, since = 0.0, 0, time.perf_counter()
        try:
            for piece in pieces:
                seconds += time.perf_counter() - since
                judged += int(piece.judged.sum())
                piece = by_requirement(piece) if self.purpose.in_bulk else piece
                if piece.judged.all() or not output_is_closed():
                    yield piece
                else:  # the model may have failed only in printing
                    yield from filter(len, [piece[piece.judged]])
                    raise OutageError(
                        "a simulation failed while its output was closed: "
                        f"{piece[~piece.judged].messages[0]}\nThat error is not the model's, so it "
                        "was not counted. Once its cause is mended, the same command goes on."
                    )
                since = time.perf_counter()
            if judged:
                self.pace = min(seconds / judged, self.pace or seconds)
        finally:
            if isinstance(pieces, Generator):
                pieces.close()
