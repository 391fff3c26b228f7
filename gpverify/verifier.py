"""The active-sampling loop, as ask and tell."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gpverify.acquisition.designs import farthest_first, with_fresh_seeds
from gpverify.acquisition.repeats import repeat_warnings
from gpverify.acquisition.strategies import STRATEGIES, AcquisitionContext, Batch, fill_at_random
from gpverify.analysis.predicted import SearchHistory, predicted_figures
from gpverify.analysis.shares import MapFn
from gpverify.assess import assess
from gpverify.caveat import Caveat, Code, texts
from gpverify.constants import DEFAULT_METHOD, METHODS
from gpverify.data.samples import Samples, Status
from gpverify.data.search_samples import SearchSamples, first_rows, told_samples
from gpverify.errors import InputError, one_of, positive, whole
from gpverify.execution import Progress, is_auto, resolve_device
from gpverify.maps.weighted_points import quick_sample
from gpverify.numerics import plain_torch, stream
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.space.points import as_asked, as_points, same_point
from gpverify.surrogate.distances import listed_axes, positions
from gpverify.surrogate.model import ComponentSpec
from gpverify.surrogate.training import Learner

_STEADY_BATCHES = 3  # for which the expected error must stay below the target


class Verifier:
    """Chooses points to simulate, and learns the region of satisfaction from their robustness.

        while not verifier.done:
            points = verifier.ask()
            verifier.tell(points, simulate(points))
        result = verifier.result()

    Args:
        method: "lookahead", "paper", "variance", "emc", "straddle", "random" or "sobol".
        budget, initial, batch: Simulations in all, at first and per batch; else the problem's.
        seed: Fixes the whole run. Every method draws the same initial set from the same seed.
        target_error: Stop once the expected error has stayed below this for three batches.
        previous: A result for the same parameters. Its hyperparameters start the fit, and half
            of the initial set is simulated anew along its boundary. Its scores are not used.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        method: str = DEFAULT_METHOD,
        budget: int | None = None,
        initial: int | None = None,
        batch: int | None = None,
        seed: int = 0,
        device: str | torch.device = "auto",
        target_error: float | None = None,
        previous: Result | None = None,
    ) -> None:
        self._grid = problem.grid.refined
        self._method = one_of(method, "method", METHODS)
        self._strategy = STRATEGIES[self._method]
        self._seed = whole(seed, "seed", least=0)
        self._target = None if target_error is None else positive(target_error, "target error")
        if self._target is not None and self._target >= 0.5:
            raise InputError(f"target error is a share: write 0.01 for 1 %, not {self._target:g}")
        self.search = problem.search(budget=budget, initial=initial, batch=batch)
        self.device, self._auto = resolve_device(device, problem.model), is_auto(device)
        with plain_torch(self.device):
            self._told = SearchSamples(self._grid, self.device)
            self._batch = self._unclear = self.samples.points
            self._boundary = self._batch[:, : self._grid.without_seed.dimension]
            self._learner = Learner(
                self._grid,
                per_clause=self._strategy.per_clause,
                level=problem.required_level,
                settings=self._strategy.settings,
            )
            if previous is not None:
                self._start_from(previous)
        self.reserved = 0  # the end of the budget, which `ask` leaves for repeats
        self._rounds: list[int] = []  # samples known when each batch was chosen
        self._history: list[tuple[int, float]] = []
        self._n_space_filling = 0
        self._failed_fits: list[Caveat] = []

    @property
    def samples(self) -> Samples:
        """The simulations told so far."""
        return self._told.samples

    @property
    def expected_error(self) -> float | None:
        """The estimate when the last batch was chosen."""
        return self._history[-1][1] if self._history else None

    @property
    def repeats(self) -> Samples:
        """The simulations that were run a second time, to check that the model is repeatable."""
        return self._told.repeats

    @property
    def spent(self) -> int:
        """How much of the budget is used."""
        return len(self.samples) + len(self.repeats)

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the target error is met."""
        return self.spent >= self.search.budget or (self._target_met() and not len(self.pending))

    def ask(self) -> Tensor:
        """The points `(q, d)` to simulate next: the same until told, and none once done."""
        with plain_torch(self.device):
            room = max(0, self.search.budget - self.spent - self.reserved)
            if room and not self.done and not len(self.pending):
                # One pass of the paper's Algorithm 1: train on all that is known, then select.
                self._told.settle()
                self._learner = self._learner.updated(self.samples, self._failed_fits.append)
                batch = self._choose()
                self._batch = self._grid.without_seed.points(batch.cells)
                if self._grid.seed is not None:
                    draws = stream(self._seed, "seeds", len(self._rounds), self.device)
                    used = self.samples.points[:, -1]
                    self._batch = with_fresh_seeds(self._grid, self._batch, used, draws)
                self._n_space_filling += batch.n_space_filling
                self._rounds.append(len(self.samples))
            return self.pending[:room]

    def tell(
        self, points: Any, robustness: Any = None, *, errors: Any = None, replace: bool = False
    ) -> None:
        """Record `robustness` `(n,)`, or a dict of it by requirement, at `points` `(n, d)`.

        Any points will do, in any order. A value that is not finite counts as diverged.

        Args:
            errors: Which simulations crashed or timed out, and so gave no verdict: a bool or a
                message for each point, or one for all. Their `robustness` is not read. A result
                that is told later takes an error's place.
            replace: Correct what was told for these points before. Without it, another result
                for a known point is refused.
        """
        with plain_torch(self.device):
            points = as_points(self._grid, points, self.device)
            points = as_asked(points, self.pending)
            samples, unclear = told_samples(points, robustness, errors)
            self.record(samples, replace=replace)
            self._unclear = torch.cat([self._unclear, points[unclear]])

    def record(self, samples: Samples, *, replace: bool = False, repeats: bool = False) -> None:
        """`tell`, for samples with clause scores and a status, as gpverify's simulators give.

        Args:
            repeats: A known point was simulated again on purpose, and counts in the budget.
        """
        with plain_torch(self.device):
            if self._told.add(samples.to(self.device), correct=replace, repeats=repeats):
                self.forget_fit()

    def forget_fit(self) -> None:
        """Fit the GPs afresh when they are next needed, as a sample that they saw has changed."""
        self._learner = replace(self._learner, components=(), fitted=0, surrogate=None)

    def repeat_warnings(self) -> list[Caveat]:
        """What the `repeats` show to be wrong with the model."""
        with plain_torch(self.device):
            return repeat_warnings(self._grid, self.samples, self.repeats)

    def result(
        self,
        *,
        map_path: Path | None = None,
        full_map: bool | None = None,
        progress: Progress | None = None,
        spread: MapFn = map,
    ) -> Result:
        """The map and its summary from the simulations so far. The loop may go on afterwards.

        Args:
            map_path: Stream the map to this .npy file instead of holding it in memory.
            full_map: Map every point, or summarise by sampling. By default the size decides.
            spread: A `map` that computes the map's blocks, perhaps on other machines.
        """
        with plain_torch(self.device):
            caveats = [*self.repeat_warnings(), *self._unclear_caveats(), *self._failed_fits]
            surrogate = self._learner.updated(self._told.in_order(), caveats.append).surrogate
            if surrogate is None:
                raise InputError("no simulation has a verdict yet: ask for points and tell them")
            early = self.done and self.spent < self.search.budget
            errors = int((self.samples.status == Status.ERROR).sum())
            filling = max(0, self._n_space_filling - len(self.pending) - errors)
            search = SearchHistory(
                self._method, self._seed, filling, self._history, early, self.spent, caveats
            )
            mapped, summary = predicted_figures(
                surrogate.final(), search, map_path, full_map, progress, spread, self._auto
            )
            return assess(mapped, summary)

    @property
    def pending(self) -> Tensor:
        """The points `(q, d)` of the last batch that are not told yet."""
        # A batch is chosen among points that are not simulated, so only later rows can be its.
        later = self.samples.points[self._rounds[-1] if self._rounds else 0 :]
        if not len(later):
            return self._batch.clone()
        return self._batch[same_point(self._grid, self._batch, later) < 0]

    def _unclear_caveats(self) -> list[Caveat]:
        diverged = self.samples.points[self.samples.status == Status.DIVERGED]
        if count := int((same_point(self._grid, diverged, self._unclear) >= 0).sum()):
            return [
                Caveat(
                    Code.TOLD_NOT_FINITE,
                    f"{count:,} results were told as NaN or +inf. They count as diverged, and so "
                    "as failed. If the simulator gave no verdict there, tell them with "
                    "errors=True.",
                )
            ]
        return []

    def _target_met(self) -> bool:
        recent = [error for _, error in self._history[-_STEADY_BATCHES:]]
        return len(recent) == _STEADY_BATCHES and max(recent) < (self._target or 0)

    def _choose(self) -> Batch:
        """The initial set at first; then the strategy's batch, until the target error is met."""
        grid, surrogate, taken = (
            self._grid.without_seed,
            self._learner.surrogate,
            self._told.keys(),
        )
        generator = stream(self._seed, "batch", len(self._rounds), self.device)
        boundary = grid.nearest(self._boundary)[0]
        if (missing := self.search.initial - len(self.samples)) > 0:
            return fill_at_random(grid, boundary, missing, taken, generator)
        if surrogate is None:  # no simulation has given a verdict yet
            return fill_at_random(grid, boundary[:0], self.search.batch, taken, generator)
        settings = self._learner.settings
        sample = quick_sample(
            surrogate, generator, self.expected_error or 0.0, settings.sample_points
        )
        self._history.append((len(self.samples), sample.expected_error))
        if self._target_met():
            return Batch(boundary[:0])
        context = AcquisitionContext(
            surrogate, sample, taken, generator, len(self._rounds), settings
        )
        return self._strategy.select(context, self.search.batch, self._seed)

    def _start_from(self, previous: Result) -> None:
        grid = self._grid.without_seed
        if previous.grid.names != grid.names:
            raise InputError(
                f"the previous result has the parameters {list(previous.grid.names)} and this "
                f"problem {list(grid.names)}: they must be the same"
            )
        alike = (
            listed_axes(previous.grid) == listed_axes(grid)
            and previous.fitted.level == self._learner.level
        )
        if alike and STRATEGIES[previous.summary.method].per_clause == self._strategy.per_clause:
            self._learner = replace(self._learner, components=previous.fitted.components)
        old, count = previous.fitted.samples.to(self.device), self.search.initial // 2
        near = old.points[old.ok][old.robustness[old.ok].abs().argsort()[: 3 * count]]
        unit = positions(grid, near)
        self._boundary = near[farthest_first(unit, unit[:0], count)]

    def state(self) -> dict[str, Any]:
        """What `restore` needs beside the samples, as JSON values."""
        return {
            "batch": self._batch.tolist(),
            "rounds": list(self._rounds),
            "history": [list(entry) for entry in self._history],
            "blind": self._n_space_filling,
            "fitted": self._learner.fitted,
            "parts": [spec.to_json() for spec in self._learner.components],
            "warnings": list(texts(self._failed_fits)),
        }

    def restore(self, state: dict[str, Any] | None, samples: Samples) -> None:
        """Go on from `state`. `samples` are all that were told, in the order of their arrival."""
        with plain_torch(self.device):
            samples = samples.to(self.device)
            first = first_rows(self._grid, samples.points)
        samples, repeats, known = samples[first], samples[~first], 0
        if state is not None:
            self._rounds, self._n_space_filling = list(state["rounds"]), state["blind"]
            self._history = [(count, error) for count, error in state["history"]]
            self._failed_fits = [Caveat(Code.FIT_FAILED, text) for text in state["warnings"]]
            components = tuple(ComponentSpec.from_json(spec) for spec in state["parts"])
            self._learner = replace(self._learner, components=components, fitted=state["fitted"])
            with plain_torch(self.device):
                self._batch = as_points(self._grid, state["batch"], self.device)
                # The same extensions as in the unbroken run give the same round-off, and batches.
                for count in self._rounds:
                    self.record(samples[known:count])
                    self._told.settle()
                    known = count
                    if 0 < self._learner.fitted <= count <= len(samples):
                        self._learner = self._learner.extended(self.samples)
        self.record(samples[known:])
        self.record(repeats, repeats=True)

    def replay(self, samples: Samples) -> None:
        """`restore` without a state: choose each batch again, and take its rows from `samples`."""
        while len(samples):
            self.ask()
            with plain_torch(self.device):
                rows = same_point(self._grid, self.pending, samples.points.to(self.device))
            count = int(rows.max()) + 1 if len(rows) and (rows >= 0).all() else len(samples)
            self.record(samples[:count], repeats=True)
            samples = samples[count:]
