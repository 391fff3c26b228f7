"""Correct the map, freeze it, test it; and again, until a test bounds its error.

Only the tests and `binomial.py` carry the guarantee. Everything else here decides what it costs.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpverify import constants
from gpverify.data.dataset import Purpose
from gpverify.guarantees.binomial import draws_needed, upper_bound
from gpverify.guarantees.certificate.cells import Cells
from gpverify.guarantees.certificate.refinement import propose
from gpverify.guarantees.observing import Observes
from gpverify.guarantees.state import BinomialTest, GuaranteeState
from gpverify.maps.corrected.corrected_map import CorrectedMap
from gpverify.maps.corrected.gp_margins import GPMargins
from gpverify.maps.corrected.neighbourhoods import Neighbourhoods
from gpverify.numerics import CPU, stream

_DRAW_BLOCK = 2**12  # a test's draws are one endless sequence, made this many at a time
_MOST_AT_ONCE = 2**18  # points in memory
_CLEAN = 0.05  # of the target: at this error, four tests in five see no miss
_NEXT_TEST = (
    3  # times the draws of one without a miss: what a map with a quarter of the error takes
)
_MOST_GROWTH = 3  # of a refinement over all before it: the misses may have had one simple cause
_CELL_BY_CELL = 100  # cells for each draw of a test: a boundary is some percent of the cells
_SWEEP_FROM = 3  # draws for each cell, by when they have met 95 % of them anyway
_ROUNDS = 8  # of local refinement between two tests: each reaches further into a new region
_LEAST_ROUND = 32


class Certifier:
    """Takes `state` as far as its target or its budget, from wherever it stands.

    Args:
        probability: The GPs' map, if there is one.
        expected_error: What they expect of it, under the problem's weights.
        observer: Adds what it simulates to the dataset of `base`.
        save: Stores `state`.
    """

    def __init__(
        self,
        base: GPMargins,
        probability: Tensor | None,
        expected_error: float,
        state: GuaranteeState,
        seed: int,
        observer: Observes,
        save: Callable[[], None],
    ) -> None:
        assert state.target is not None
        self._base, self._data, self._grid = base, base.data, base.data.grid
        self._state, self._target, self._seed = state, state.target, seed
        self._observer, self._save = observer, save
        self._expected = expected_error
        self._cells: Cells | None = None
        few = self._grid.listable or self._grid.size <= _CELL_BY_CELL * self._fresh_draws()
        if probability is not None and self._grid.discrete and (few or state.sweep):
            self._cells = Cells(self._data, probability)

    def run(self) -> None:
        """Simulate until the target is met or the budget is spent."""
        state, cells = self._state, self._cells
        self._data.begin(Purpose.CERTIFICATE)
        self._save()
        if state.sweep and cells is None:  # no map was made, since none is needed
            waiting = self._data.unsimulated_cells(self._data.on_cells()[1])
            self._simulate_cells(waiting, "Simulating every cell", 0)
            return
        while self._room() and not (state.best and state.best.bound <= self._target):
            if cells is not None and self._sweep_pays(left := cells.remaining()):
                self._simulate_cells(left, "Simulating every cell", 0)
                return
            if not state.trials or state.trials[-1].given_up:
                self._refine_locally() if cells is None else self._refine_cells(cells)
                trial = BinomialTest(state.begun + 1, len(self._data), cells is None)
                if trial.local:
                    trial.metrics = Neighbourhoods(self._base, trial.start, []).learn_metrics()
                state.begun += 1
                state.trials.append(trial)
                self._save()
            if not self._test(state.trials[-1]):
                break
        if cells is not None:  # a simulated verdict can only take an error away
            self._follow(cells, self._room, 0)

    def _simulate(self, points: Tensor, stage: str, ahead: int) -> None:
        self._observer.observe(points, stage, max(0, min(ahead, self._room() - len(points))))

    def _spent(self) -> int:
        return self._data.spent_on(Purpose.CERTIFICATE)

    def _room(self) -> int:
        storage = constants.MAX_BULK - self._data.bulk
        return max(0, min(storage, (self._state.budget or constants.MAX_BULK) - self._spent()))

    def _goal(self) -> float:
        """The target, or what the whole budget could show if that is less."""
        budget = self._state.budget or constants.MAX_BULK
        return max(self._target, upper_bound(0, budget, 1))

    def _fresh_draws(self) -> int:
        """What the next test takes if it sees no miss."""
        return draws_needed(self._goal(), 0, self._state.begun + 1)

    def _sweep_pays(self, left: Tensor) -> bool:
        many = draws_needed(self._target) >= _SWEEP_FROM * self._grid.feasible_size
        many |= self._state.sweep
        return not len(left) or (many and len(left) <= self._room())

    def _correction_size(self) -> int:
        """About how many simulations go before the next test. Each failed test justifies more."""
        trials, ahead = self._state.trials, self._fresh_draws()
        if self._cells is not None:
            return int(ahead * (0.5 + len(trials)))
        # At best the error falls as fast as the simulations grow, so a poor map needs a long step.
        growth = min(_MOST_GROWTH, max(1, _miss_rate(trials[-1]) / self._goal())) if trials else 1
        refined = self._spent() - sum(trial.draws for trial in trials)
        return max(ahead // 8, int(growth * refined), _ROUNDS * _LEAST_ROUND)

    def _is_hopeless(self, trial: BinomialTest) -> bool:
        """Whether a correction and a new test are likely to end sooner than `trial` would."""
        instead = self._correction_size() + _NEXT_TEST * self._fresh_draws()
        misses = trial.misses + round(_miss_rate(trial) * instead)
        return upper_bound(misses, trial.draws + instead, trial.number) > self._goal()

    def _refine_cells(self, cells: Cells) -> None:
        """The doubtful cells, the boundary if it is cheap beside the tests, and any mistakes."""
        ahead = self._fresh_draws()
        kept = min(ahead, self._room() // 2 + 1)  # for the test

        def room() -> int:
            return max(0, self._room() - kept)

        self._follow(cells, room, ahead)
        # Until both verdicts are seen, doubt is the same all over.
        most, surrogate = self._correction_size(), self._base.surrogate
        if surrogate.passes and surrogate.failures:
            doubtful = cells.still_open(cells.doubtful(_CLEAN * self._goal())[:most])
            self._simulate_cells(doubtful[: room()], "Correcting the map", ahead)
        self._follow(cells, room, ahead)
        # The boundary is where the GPs are most often wrong without knowing it.
        boundary = cells.at_boundary()
        if len(boundary) <= most:
            self._simulate_cells(cells.still_open(boundary)[: room()], "Correcting the map", ahead)
            self._follow(cells, room, ahead)

    def _follow(self, cells: Cells, room: Callable[[], int], ahead: int) -> None:
        """Simulate outwards from each mistake, to the edge of its region."""
        while room() and len(flat := cells.beside_mistakes()):
            self._simulate_cells(flat[: room()], "Correcting the map", ahead)

    def _simulate_cells(self, flat: Tensor, stage: str, ahead: int) -> None:
        for start in range(0, len(flat), _MOST_AT_ONCE):
            block = flat[start : start + _MOST_AT_ONCE]
            points = self._grid.points(self._grid.unravel(block))
            self._simulate(points, stage, ahead + len(flat) - start - len(block))

    def _refine_locally(self) -> None:
        """Rounds of simulations at the boundary, each aimed by all that came before it."""
        state, data, ahead = self._state, self._data, self._fresh_draws()
        if not state.rounds:
            if not state.trials and self._expected <= _CLEAN * self._goal():
                return
            size = self._correction_size()
            state.rounds = [data.bulk, *[min(size, self._room() // 2) // _ROUNDS] * _ROUNDS]
        metrics = state.trials[-1].metrics if state.trials else None
        while len(state.rounds) > 1:
            self._save()
            row, size, *later = state.rounds
            if size:
                known = data.searched + min(row, data.bulk)
                local = Neighbourhoods(self._base, known, metrics or [])
                points = propose(local, size, stream(self._seed, "refinement", row, CPU))
                del local
                points = points[data.unseen(points)][: self._room() // 2]
                self._simulate(points, "Correcting the map", ahead + sum(later))
            state.rounds = [data.bulk, *later]
        state.rounds = []

    def _test(self, trial: BinomialTest) -> bool:
        """Draw until `trial` meets the target or is given up. False if it can do neither."""
        correction = trial.labels(self._base)
        while trial.bound > self._target:
            # Even a test that will fail goes on for a while, as it finds what is to be corrected.
            least = max(self._fresh_draws() // 8, (trial.start - self._data.searched) // 4, 1)
            if least <= trial.draws <= self._room() // 2 and self._is_hopeless(trial):
                trial.given_up = True
                self._save()
                return True
            if not self._room() or trial.draws >= _SWEEP_FROM * constants.MAX_BULK:
                return False
            left = draws_needed(self._target, trial.misses, trial.number) - trial.draws
            count = min(left, max(least - trial.draws, trial.draws // 2), _MOST_AT_ONCE)
            self._judge(trial, correction, self._draws(trial, max(1, count)), left)
            self._save()
        return True

    def _draws(self, trial: BinomialTest, count: int) -> Tensor:
        """The next `count` of the test's own sequence, which nothing before it has seen."""
        first, skipped = divmod(trial.draws, _DRAW_BLOCK)
        blocks = [
            self._grid.random_points(
                _DRAW_BLOCK, stream(self._seed, f"test {trial.number}", block, CPU)
            )
            for block in range(first, (trial.draws + count - 1) // _DRAW_BLOCK + 1)
        ]
        return torch.cat(blocks)[skipped : skipped + count]

    def _judge(
        self, trial: BinomialTest, correction: CorrectedMap, points: Tensor, left: int
    ) -> None:
        """Count `points` in `trial`, as far as the budget reaches."""
        data = self._data
        unseen = data.unseen(points)
        afforded = unseen.cumsum(0) <= self._room()
        points, unseen = points[afforded], unseen[afforded]
        ahead = int((left - len(points)) * float(unseen.double().mean()))
        self._simulate(points[unseen], f"Certifying, test {trial.number}", ahead)
        rows = data.find(points)
        assert (rows >= 0).all()
        robustness = data.robustness(rows)
        labels = correction.labels(points, trial.start)
        trial.draws += len(points)
        trial.misses += int((labels != (robustness > 0)).sum())
        trial.errors += int(robustness.isnan().sum())


def _miss_rate(trial: BinomialTest) -> float:
    """The share of misses with one left out, so that an early miss ends no good map's test."""
    return max(0, trial.misses - 1) / max(1, trial.draws)
