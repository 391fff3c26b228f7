"""Spending a run's budget on a simulator."""

from gpverify.data.dataset import Purpose
from gpverify.simulation.base import Simulator
from gpverify.stl.agreement import Agreement
from gpverify.text import percent
from gpverify.workflows.observer import Observer
from gpverify.workflows.outage import SEVERAL, OutageError, OutageWatch
from gpverify.workflows.progress import Display
from gpverify.workflows.runs.run import Run

# A repeat that fails after this many errors in a row is an outage, and no chance mishap.
_SUSPECT = 2
_STAGE = "Simulating"


class Search:
    """Asks and observes. Whatever it simulates twice is counted in the budget."""

    def __init__(self, run: Run, simulator: Simulator, display: Display) -> None:
        self._run, self._simulator, self._display = run, simulator, display
        self._watch = OutageWatch(run.store.failed_before if run.store else 0)
        self._observer = Observer(
            simulator,
            Purpose.SEARCH,
            display,
            run.device,
            log=run.store.log if run.store else None,
            keep=run.learn,
            changing=run.change,
            works=self._works,
            remark=self._remark,
            watch=self._watch,
            done=run.verifier.spent,
        )
        self._spare = 0  # the budget that is left once the points in flight are done

    def spend(self, *, retry_errors: bool) -> Agreement | None:
        """Spend the budget. Returns how well rtamt agrees with the scores."""
        run, watch = self._run, self._watch
        budget, initial, batch = run.verifier.search
        # The whole budget even when resuming, so that the simulator takes the same path again.
        points, batches = run.after_search.expected()
        self._simulator.expect(budget + points, 1 + -(-(budget - initial) // batch) + batches)
        run.begin()
        self._observer.show(_STAGE, budget)
        try:
            self._resume(retry_errors)
            self._search()
        except OutageError:
            if watch.witness is not None and watch.streak:
                run.mark_retry(run.verifier.spent - watch.streak)
            raise
        run.pace = self._observer.pace
        self._display.progress("Checking the scores")
        return self._simulator.check(run.verifier.samples)

    def _resume(self, retry_errors: bool) -> None:
        run, watch = self._run, self._watch
        watch.note(run.stored())
        if retry_errors:
            run.mark_retry(0)
        elif watch.streak >= SEVERAL and not run.done:  # stopped before these were looked into
            run.mark_retry(run.verifier.spent - watch.streak)
        if run.retry(self._observer):
            watch.restart()
            watch.note(run.stored())

    def _search(self) -> None:
        run, verifier, watch = self._run, self._run.verifier, self._watch
        budget, initial, _ = verifier.search
        checked = weighed = False
        while True:
            self._spare = budget - verifier.spent
            self._observer.check()
            if watch.witness is not None and verifier.spent >= initial and not run.done:
                if not checked:
                    self._simulator.check(verifier.samples)  # early, while the budget can be saved
                    checked = True
                if not len(verifier.repeats) and run.repeats_owed > 1:
                    self._repeat(rough=False)
            if not weighed and len(verifier.samples) >= initial:
                run.after_search.consider_sweep(budget, verifier.spent, self._observer)
                weighed = True
            if len(points := run.ask()):
                self._spare = budget - verifier.spent - len(points)
                self._observer.observe(points, _STAGE, self._spare)
            elif watch.witness is None:
                raise watch.outage()
            elif run.repeats_owed:  # these also show whether the run has ended in an outage
                self._repeat(rough=run.repeats_owed % 2 == 1)
            else:
                return

    def _works(self) -> bool:
        """The test for an outage is a repeat, since nothing is simulated outside the budget."""
        if self._watch.witness is None:
            return False
        if self._spare > 0:
            self._spare -= 1
            self._repeat(rough=False)
        return True

    def _repeat(self, *, rough: bool) -> None:
        sample = self._observer.probe(self._run.next_repeat(rough=rough))
        if not sample.judged.all() and self._watch.streak >= _SUSPECT:
            raise self._watch.outage()
        self._observer.record(sample)

    def _remark(self) -> str:
        error = self._run.verifier.expected_error
        return "" if error is None else f"expected error {percent(error, 2)}"
