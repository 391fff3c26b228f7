"""Spending a run's budget on a simulator."""

from torch import Tensor

from gpverify.report.wording import percent
from gpverify.samples import Samples, Status
from gpverify.simulation.base import Simulator
from gpverify.summary import Agreement
from gpverify.workflows.error_watch import SEVERAL, ErrorWatch, OutageError
from gpverify.workflows.progress import Display
from gpverify.workflows.run import Run

# A repeat that fails after this many errors in a row is an outage, and no chance mishap.
_SUSPECT = 2


class SearchLoop(ErrorWatch):
    """Asks, simulates and records. Whatever it simulates twice is counted in the budget."""

    def __init__(self, run: Run, simulator: Simulator, display: Display) -> None:
        super().__init__(simulator, run.failed_before)
        self._run, self._display = run, display
        self._spare = 0  # the budget that is left once the points in flight are done

    def spend(self, *, retry_errors: bool) -> Agreement | None:
        """Spend the budget. Returns how well rtamt agrees with the scores."""
        run = self._run
        budget, initial, batch = run.search
        # The whole budget even when resuming, so that the simulator takes the same path again.
        points, batches = run.bulk.expected()
        self.simulator.expect(budget + points, 1 + -(-(budget - initial) // batch) + batches)
        run.begin()
        self._show()
        try:
            self._resume(retry_errors)
            self._search()
        except OutageError:
            if self.witness is not None and self.streak:
                run.mark_retry(run.spent - self.streak)
            raise
        run.pace = self.pace
        self._display.progress("Checking the scores")
        return self.simulator.check(run.samples)

    def _resume(self, retry_errors: bool) -> None:
        run = self._run
        self.note(run.stored())
        if retry_errors:
            run.mark_retry(0)
        elif self.streak >= SEVERAL and not run.done:  # stopped before these were looked into
            run.mark_retry(run.spent - self.streak)
        if run.retry(self):
            self.streak = 0
            self.note(run.stored())

    def _search(self) -> None:
        run, checked, weighed = self._run, False, False
        while True:
            self._spare = run.search.budget - run.spent
            self.check()
            if self.witness is not None and run.spent >= run.search.initial and not run.done:
                if not checked:
                    self.simulator.check(run.samples)  # early, while the budget can be saved
                    checked = True
                if not run.repeated and run.repeats_owed > 1:
                    self._repeat(run.next_repeat(rough=False))
            if not weighed and len(run.samples) >= run.search.initial:
                run.bulk.consider_sweep(run.search.budget, run.spent, self)
                weighed = True
            if len(points := run.ask()):
                self._spare = run.search.budget - run.spent - len(points)
                self.simulate(points, self._record)
            elif self.witness is None:
                raise self.outage()
            elif run.repeats_owed:  # these also show whether the run has ended in an outage
                self._repeat(run.next_repeat(rough=run.repeats_owed % 2 == 1))
            else:
                return

    def works(self) -> bool:
        if self.witness is None:
            return False
        if self._spare > 0:
            self._spare -= 1
            self._repeat(self._run.next_repeat(rough=False))
        return True

    def _repeat(self, point: Tensor) -> None:
        def record(sample: Samples) -> None:
            if sample.status.item() == Status.ERROR and self.streak >= _SUSPECT:
                raise self.outage()
            self._record(sample)

        self.simulate(point, record, judge=False)

    def _record(self, samples: Samples) -> None:
        self._run.record(samples)
        self._show()

    def _show(self) -> None:
        error = self._run.expected_error
        note = "" if error is None else f"expected error {percent(error, 2)}"
        self._display.progress("Simulating", self._run.spent, self._run.search.budget, note)
