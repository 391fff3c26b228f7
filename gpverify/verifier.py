"""The active-sampling loop, as ask and tell."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gpverify.acquisition.designs import distinct, farthest_first, random_cells, sobol_cells
from gpverify.acquisition.strategies import RULES, Choice
from gpverify.constants import DEFAULT_METHOD, METHODS
from gpverify.dataset import Dataset
from gpverify.errors import InputError, one_of, positive, whole
from gpverify.estimation.importance_sample import quick_survey
from gpverify.estimation.summarise import SearchHistory, conclude
from gpverify.estimation.totals import MapFn
from gpverify.execution import Progress, resolve_device
from gpverify.numerics import plain_torch, stream
from gpverify.points import as_numbers, as_points, same_point
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.samples import OVERALL, Column, Samples, Status
from gpverify.surrogate.model import Part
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
        self._grid = problem.grid
        self._method = one_of(method, "method", METHODS)
        self._seed = whole(seed, "seed", least=0)
        self._target = None if target_error is None else positive(target_error, "target error")
        if self._target is not None and self._target >= 0.5:
            raise InputError(f"target error is a share: write 0.01 for 1 %, not {self._target:g}")
        self.search = problem.search(budget=budget, initial=initial, batch=batch)
        self.device = resolve_device(device)
        with plain_torch(self.device):
            self._ledger = Dataset(self._grid, self.device)
            self._batch = self._boundary = self.samples.points
            self._learner = Learner(self._grid, per_clause=method == "lookahead")
            if previous is not None:
                self._start_from(previous)
        self._rounds: list[int] = []  # samples known when each batch was chosen
        self._history: list[tuple[int, float]] = []
        self._blind = 0
        self._warnings: list[str] = []

    @property
    def samples(self) -> Samples:
        """The simulations told so far."""
        return self._ledger.samples

    @property
    def expected_error(self) -> float | None:
        """The estimate when the last batch was chosen."""
        return self._history[-1][1] if self._history else None

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the target error is met."""
        return len(self.samples) >= self.search.budget or (
            self._target_met() and not len(self.pending)
        )

    def ask(self) -> Tensor:
        """The points `(q, d)` to simulate next: the same until told, and none once done."""
        with plain_torch(self.device):
            if not self.done and not len(self.pending):
                self._ledger.settle()
                self._learner = self._learner.updated(self.samples, self._warnings.append)
                self._batch = self._grid.points(self._choose())
                self._rounds.append(len(self.samples))
            return self.pending[: max(0, self.search.budget - len(self.samples))]

    def tell(self, points: Any, robustness: Any) -> None:
        """Record `robustness` `(n,)`, or a dict of it by requirement, at `points` `(n, d)`.

        Any points will do, in any order. A value that is not finite counts as diverged.
        """
        with plain_torch(self.device):
            points = as_points(self._grid, points, self.device)
            named = robustness if isinstance(robustness, Mapping) else {OVERALL: robustness}
            scores = [_scores(values, name, points) for name, values in named.items()]
            if not scores:
                raise InputError("robustness is an empty dict: give a value for each requirement")
            columns = [Column(str(name)) for name in named]
            self.record(Samples.scored(points, torch.stack(scores, 1), columns))

    def record(self, samples: Samples) -> None:
        """`tell`, for samples with clause scores and a status, as gpverify's simulators give."""
        with plain_torch(self.device):
            self._ledger.add(samples.to(self.device))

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
            warnings = list(self._warnings)
            surrogate = self._learner.updated(self._ledger.in_order(), warnings.append).surrogate
            if surrogate is None:
                raise InputError("no simulation has a verdict yet: ask for points and tell them")
            early = self.done and len(self.samples) < self.search.budget
            errors = int((self.samples.status == Status.ERROR).sum())
            blind = max(0, self._blind - len(self.pending) - errors)
            course = SearchHistory(self._method, self._seed, blind, self._history, early, warnings)
            return conclude(surrogate.final(), course, map_path, full_map, progress, spread)

    @property
    def pending(self) -> Tensor:
        """The points `(q, d)` of the last batch that are not told yet."""
        return self._batch[same_point(self._grid, self._batch, self.samples.points) < 0]

    def _target_met(self) -> bool:
        recent = [error for _, error in self._history[-_STEADY_BATCHES:]]
        return len(recent) == _STEADY_BATCHES and max(recent) < (self._target or 0)

    def _choose(self) -> Tensor:
        """The next batch's cells: the initial set, then the method's rule."""
        grid, surrogate, taken = self._grid, self._learner.surrogate, self._ledger.keys()
        generator = stream(self._seed, "batch", len(self._rounds), self.device)
        cells, count = grid.nearest(self._boundary[:0])[0], self.search.batch
        if len(self.samples) < self.search.initial:
            cells, count = grid.nearest(self._boundary)[0], self.search.initial - len(self.samples)
        elif surrogate is not None:
            found = quick_survey(surrogate, generator, self.expected_error or 0.0)
            self._history.append((len(self.samples), found.expected_error))
            if self._target_met():
                return cells
            # Until both verdicts are seen, the GP's hunches get only every other simulation.
            wary = self._method == "lookahead" and not (surrogate.passes and surrogate.failures)
            guided = (count + len(self._rounds) % 2) // 2 if wary else count
            if self._method in RULES and guided:
                cells = RULES[self._method](Choice(surrogate, found, taken, generator), guided)
        cells = cells[distinct(grid, cells, taken)[:count]]
        guided = len(cells)
        if len(cells) < count and self._history and self._method in ("lookahead", "sobol"):
            sequence = stream(self._seed, "sobol", 0, self.device)
            others = torch.cat([taken, grid.keys(cells)])
            cells = torch.cat([cells, sobol_cells(grid, count - len(cells), others, sequence)])
        if len(cells) < count:
            others = torch.cat([taken, grid.keys(cells)])
            cells = torch.cat([cells, random_cells(grid, count - len(cells), others, generator)])
        self._blind += len(cells) - guided
        return cells

    def _start_from(self, previous: Result) -> None:
        if previous.grid.names != self._grid.names:
            raise InputError(
                f"the previous result has the parameters {list(previous.grid.names)} and this "
                f"problem {list(self._grid.names)}: they must be the same"
            )
        if (previous.summary.method == "lookahead") == self._learner.per_clause:
            self._learner = replace(self._learner, parts=previous.surrogate.parts)
        old, count = previous.samples.to(self.device), self.search.initial // 2
        near = old.points[old.ok][old.robustness[old.ok].abs().argsort()[: 3 * count]]
        unit = self._grid.unit(near)
        self._boundary = near[farthest_first(unit, unit[:0], count)]

    def state(self) -> dict[str, Any]:
        """What `restore` needs beside the samples, as JSON values. Only `ask` changes it."""
        return {
            "batch": self._batch.tolist(),
            "rounds": list(self._rounds),
            "history": [list(entry) for entry in self._history],
            "blind": self._blind,
            "fitted": self._learner.fitted,
            "parts": [asdict(part) for part in self._learner.parts],
            "warnings": list(self._warnings),
        }

    def restore(self, state: dict[str, Any] | None, samples: Samples) -> None:
        """Go on from `state`. `samples` are all that were told, in the order of their arrival."""
        known = 0
        if state is not None:
            self._rounds, self._blind = list(state["rounds"]), state["blind"]
            self._history = [(count, error) for count, error in state["history"]]
            self._warnings = list(state["warnings"])
            parts = tuple(Part.from_json(part) for part in state["parts"])
            self._learner = replace(self._learner, parts=parts, fitted=state["fitted"])
            with plain_torch(self.device):
                self._batch = as_points(self._grid, state["batch"], self.device)
                # The same extensions as in the unbroken run give the same round-off, and batches.
                for count in self._rounds:
                    self.record(samples[known:count])
                    self._ledger.settle()
                    known = count
                    if 0 < self._learner.fitted <= count <= len(samples):
                        self._learner = self._learner.extended(self.samples)
        self.record(samples[known:])


def _scores(values: Any, name: object, points: Tensor) -> Tensor:
    scores = as_numbers(values, str(name), points.device)
    if scores.numel() != len(points):
        raise InputError(
            f"{name} must have one value for each of the {len(points)} points, "
            f"not the shape {tuple(scores.shape)}"
        )
    return scores.flatten()
