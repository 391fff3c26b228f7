"""What a verification found."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from gpverify.certification.bound import narrowed_blind_spot
from gpverify.certification.correction import Correction
from gpverify.certification.evidence import Evidence
from gpverify.errors import InputError
from gpverify.estimation.sensitivity import predicted_robustness
from gpverify.grid import Grid
from gpverify.numerics import plain_torch
from gpverify.points import as_points, check_inside, same_point
from gpverify.regions.boundary import boundary
from gpverify.regions.counterexamples import closest_call, leading, listed
from gpverify.regions.margins import Margin
from gpverify.regions.safe_ranges import SafeRanges, ranges_of_run
from gpverify.reliability.estimate import Estimate
from gpverify.report.figure import region_figure
from gpverify.report.terminal import summary_text
from gpverify.report.wording import cautions
from gpverify.samples import Samples
from gpverify.summary import (
    Audit,
    Certificate,
    ClosestCall,
    Counterexample,
    Interval,
    Provenance,
    Summary,
    Trace,
)
from gpverify.surrogate.error_region import nearest_is_error
from gpverify.surrogate.model import Surrogate
from gpverify.surrogate.random_model import RandomSurrogate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Prediction(NamedTuple):
    """Per point `(n,)`: the verdict (bool), and the probability of satisfaction (float64)."""

    satisfied: Tensor
    probability: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The region of satisfaction, with a confidence at every point.

    Attributes:
        summary: Every figure, as plain data.
        map: The float32 probability of satisfaction, shaped like the grid; `None` where the grid
            was sampled. A map in a run folder is memory-mapped on the CPU.
        traces: Of the worst counterexamples, where the model has traces.
        reused: It was read from a run folder, and nothing was simulated.
        evidence, correction: The simulations of a certificate or an estimate, and what they
            change in the surrogate's answers.
    """

    surrogate: Surrogate
    summary: Summary
    map: Tensor | None
    provenance: Provenance = field(default_factory=Provenance)
    audit: Audit | None = None
    traces: tuple[Trace, ...] = ()
    reused: bool = False
    certificate: Certificate | None = None
    estimate: Estimate | None = None
    evidence: Evidence | None = None
    correction: Correction | None = None
    _errors_mapped: bool = True  # formats 1 and 2 mapped over the simulator's errors

    @property
    def grid(self) -> Grid:
        """The grid that was mapped. A random model's seed is no part of it."""
        return self.surrogate.grid.coarse

    @property
    def full_grid(self) -> Grid:
        """The grid of `samples`: `grid`, and last a random model's seed."""
        return self.surrogate.full_grid.coarse

    @property
    def device(self) -> torch.device:
        """Where predictions are computed."""
        return self.surrogate.device

    @property
    def samples(self) -> Samples:
        """The simulations: their `points`, `robustness` and `status`."""
        return self.surrogate.runs

    @property
    def all_samples(self) -> Samples:
        """`samples` and then those of the certificate and the estimate, which are on the CPU."""
        return self.samples if self.evidence is None else self.evidence.samples

    @property
    def simulations(self) -> int:
        """How many simulations the search spent."""
        return self.summary.simulations

    @property
    def satisfied_fraction(self) -> float:
        """Share of the grid that is predicted to satisfy every requirement."""
        return self.summary.satisfied_fraction

    @property
    def satisfied_interval(self) -> Interval:
        """95 % interval on the true share."""
        return self.summary.satisfied_interval

    @property
    def expected_error(self) -> float:
        """Share of the grid that is expected to be mislabelled: the mean of min(p, 1 - p)."""
        return self.summary.expected_error

    @property
    def blind_spot(self) -> float:
        """Share that a failure region could cover and still have escaped every simulation."""
        return narrowed_blind_spot(self.summary.blind_spot, self.audit.samples if self.audit else 0)

    @property
    def failure_probability(self) -> float:
        """Chance of failure under the parameters' weights."""
        return self.summary.failure_probability

    @property
    def failure_interval(self) -> Interval:
        """95 % interval on the true chance of failure."""
        return self.summary.failure_interval

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the figures. Every output shows these."""
        return tuple(cautions(self))

    @property
    def counterexamples(self) -> list[Counterexample]:
        """The simulations that failed: the worst first, and those that diverged last."""
        return listed(self.full_grid, self.all_samples)

    @cached_property
    def leading_counterexamples(self) -> list[Counterexample]:
        """`counterexamples`, with only the worst of the many that come after the search."""
        return listed(self.full_grid, leading(self.all_samples, len(self.samples)))

    @cached_property
    def counterexample_count(self) -> int:
        """How many simulations failed."""
        return int((self.all_samples.robustness <= 0).sum())

    @cached_property
    def closest_call(self) -> ClosestCall | None:
        """The simulation that passed with the least robustness. Its trace is among `traces`."""
        return closest_call(self.full_grid, self.all_samples)

    @cached_property
    def safe_ranges(self) -> SafeRanges:
        """`safe_box` and `margins`, with what they rest on."""
        return ranges_of_run(self, self.surrogate, self.all_samples, self.certificate)

    @property
    def safe_box(self) -> dict[str, Any] | None:
        """By parameter, `[low, high]` or listed values: all points in it are surely satisfied."""
        return self.safe_ranges.box

    @property
    def margins(self) -> dict[str, Margin]:
        """How far each parameter with a nominal value can move on its own."""
        return self.safe_ranges.margins

    def boundary(self) -> dict[str, list[Any]]:
        """Satisfied points on the edge of the region, as a table's columns by name."""
        with plain_torch(self.device):
            return boundary(self)

    def predict(self, points: Any) -> Prediction:
        """Verdicts at `points`: `(n, d)` in the parameters' order, or values by name.

        The points need not be on the grid. One that was simulated gets the simulated verdict,
        unless the model is random: then the probability is that its `chance` reaches the level.
        One that is `unknown` is never satisfied, nor one that breaks a constraint, whose
        probability is NaN. A tensor's answer is on that tensor's device.
        """
        with plain_torch(self.surrogate.device):
            inside = self._inside(points)
            probability = self.surrogate.probability(inside)
            judged = self.surrogate.settled
            if not self._errors_mapped:  # the probability goes on matching the stored map
                judged = judged[~judged.robustness.isnan()]
            if len(judged):
                row = same_point(self.grid, inside, judged.points)
                probability = probability.where(row < 0, (judged.robustness[row] > 0).double())
            if self.correction is not None:
                corrected = self.correction.probability(inside)
                probability = probability.where(corrected.isnan(), corrected)
            probability = probability.masked_fill(~self.grid.feasible(inside), math.nan)
            satisfied = probability > 0.5
            if not self._errors_mapped and self.correction is None:
                satisfied &= ~self.unknown(inside)
            device = points.device if isinstance(points, Tensor) else inside.device
            return Prediction(satisfied.to(device), probability.to(device))

    def chance(self, points: Any) -> Tensor:
        """`(n,)`: the estimated chance that one run of a random model passes at `points`."""
        if not isinstance(self.surrogate, RandomSurrogate):
            raise InputError("chance is for a random model, and this one has no seed: use predict")
        with plain_torch(self.surrogate.device):
            inside = self._inside(points)
            chance = self.surrogate.log_chance(inside).exp()
            chance = chance.masked_fill(~self.grid.feasible(inside), math.nan)
            return chance.to(points.device) if isinstance(points, Tensor) else chance

    def unknown(self, points: Any) -> Tensor:
        """`(n,)` bool: the simulator gave no verdict at `points`, or is predicted to give none."""
        with plain_torch(self.surrogate.device):
            inside = self._inside(points)
            if self.summary.level is not None:
                unknown = self.surrogate.unknown(inside)
            elif self._errors_mapped:
                row = same_point(self.grid, inside, self.samples.points)
                seen = self.samples.robustness[row].isnan()
                unknown = self.surrogate.unknown(inside).where(row < 0, seen)
            else:
                unknown = nearest_is_error(self.grid, self.samples, inside)
            if self.correction is not None:
                unknown = self.correction.unknown(inside, unknown)
            return unknown.to(points.device) if isinstance(points, Tensor) else unknown

    def binding(self, points: Any) -> Tensor:
        """`(n,)` index into `summary.requirements` of the least robust one; -1 for divergence."""
        with plain_torch(self.surrogate.device):
            table = predicted_robustness(self.surrogate, inside := self._inside(points))
            if self.correction is not None:
                rows, simulated = self.correction.evidence.known(inside)
                table[rows, -1] = torch.inf
                table[rows[simulated.robustness.isneginf()], -1] = -torch.inf
                if simulated.scores.shape[1] == table.shape[1] - 1:
                    table[rows[simulated.ok], :-1] = simulated.scores[simulated.ok]
            return table.argmin(1).masked_fill(table[:, -1] <= 0, -1)

    def predicted_robustness(self, points: Any) -> Tensor:
        """`(n,)` best guess at the robustness at `points`, or its value where one was simulated.

        It is -inf where the loop diverges, and NaN where `unknown` or against the constraints.
        The GPs are fitted for the sign, so it is rough far from the boundary.
        """
        with plain_torch(self.device):
            inside, seen = self._inside(points), self.surrogate.samples
            least = predicted_robustness(self.surrogate, inside).amin(1)
            if self.summary.level is None:
                row = same_point(self.grid, inside, seen.points)
                least = least.where(row < 0, seen.robustness[row])
            if self.correction is not None:
                rows, simulated = self.correction.evidence.known(inside)
                least[rows] = simulated.robustness
            least = least.masked_fill(self.unknown(inside) | ~self.grid.feasible(inside), math.nan)
            return least.to(points.device) if isinstance(points, Tensor) else least

    def _inside(self, points: Any) -> Tensor:
        table = as_points(self.grid, points, self.surrogate.device)
        check_inside(self.grid, table)
        return table

    def model(self) -> Any:
        """The GPs as a BoTorch model on the unit box. Satisfied is where all outputs are > 0."""
        return self.surrogate.model()

    def plot(
        self,
        x: str | None = None,
        y: str | None = None,
        at: dict[str, Any] | None = None,
        show: str = "verdict",
    ) -> "Figure":
        """A matplotlib figure of the region over parameters `x` and `y`, with the others `at`.

        `show` is "verdict" or "robustness".
        """
        return region_figure(self, x=x, y=y, at=at, show=show)

    def __repr__(self) -> str:
        return summary_text(self)
