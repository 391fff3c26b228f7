"""What a verification found."""

from collections import Counter
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gpverify.analysis.boundary import boundary
from gpverify.analysis.counterexamples import closest_call, listed
from gpverify.analysis.gate import Assurance, assurance
from gpverify.analysis.safe_ranges.margins import Margin
from gpverify.analysis.safe_ranges.ranges import SafeRanges, safe_ranges
from gpverify.caveat import Caveat, in_order, texts
from gpverify.data.counts import Counts
from gpverify.data.dataset import Dataset
from gpverify.data.figures import (
    Audit,
    Certificate,
    ClosestCall,
    Counterexample,
    Estimate,
    Interval,
    Provenance,
    Summary,
    Trace,
)
from gpverify.data.samples import Samples
from gpverify.errors import InputError
from gpverify.guarantees.binomial import narrowed_blind_spot
from gpverify.guarantees.caveats import audit_caveats
from gpverify.maps.base import Map, Prediction
from gpverify.maps.gp_map import GPMap
from gpverify.maps.swept import SweptMap
from gpverify.numerics import plain_torch
from gpverify.report.figure import region_figure
from gpverify.report.terminal import summary_text
from gpverify.space.grid import Grid
from gpverify.space.points import as_points, check_inside
from gpverify.surrogate.model import Surrogate
from gpverify.surrogate.random_model import RandomSurrogate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The region of satisfaction, with a confidence at every point. `assess` makes it.

    Attributes:
        surrogate: The GPs of the search; `None` for a sweep.
        summary: Every figure, as plain data.
        map: The float32 probability of satisfaction, shaped like the grid; `None` where the grid
            was sampled. A map in a run folder is memory-mapped on the CPU.
        traces: Of the worst counterexamples, where the model has traces.
        reused: It was read from a run folder, and nothing was simulated.
        evidence: The simulations of the search, the certificate and the estimate.
        correction: The map that answers in place of the GPs' own, if one does.
    """

    surrogate: Surrogate | None
    summary: Summary
    map: Tensor | None
    provenance: Provenance = field(default_factory=Provenance)
    audit: Audit | None = None
    traces: tuple[Trace, ...] = ()
    reused: bool = False
    certificate: Certificate | None = None
    estimate: Estimate | None = None
    evidence: Dataset | None = None
    correction: Map | None = None
    _errors_mapped: InitVar[bool] = True  # unused, and kept as the released signature has it

    @cached_property
    def predictor(self) -> Map:
        """The map that gives every answer."""
        return self.correction or GPMap(self.fitted, self.map, self.evidence)

    @property
    def fitted(self) -> Surrogate:
        """`surrogate`, for what cannot do without it."""
        if self.surrogate is None:
            raise InputError("a sweep has no Gaussian process: use the result of a run for this")
        return self.surrogate

    @property
    def grid(self) -> Grid:
        """The grid that was mapped. A random model's seed is no part of it."""
        return self.predictor.grid

    @property
    def full_grid(self) -> Grid:
        """The grid of `samples`: `grid`, and last a random model's seed."""
        return self.grid if self.surrogate is None else self.surrogate.full_grid.coarse

    @property
    def device(self) -> torch.device:
        """Where predictions are computed."""
        return self.predictor.device if self.surrogate is None else self.surrogate.device

    @property
    def samples(self) -> Samples:
        """The simulations of the search or the sweep: their `points`, `robustness` and `status`."""
        return self.all_samples if self.surrogate is None else self.surrogate.runs

    @property
    def all_samples(self) -> Samples:
        """`samples` and then those of the certificate and the estimate, which are on the CPU."""
        return self.predictor.data.samples

    @property
    def robustness(self) -> Tensor | None:
        """Where every cell was simulated, their float64 robustness, shaped like the grid."""
        return self.predictor.cell_robustness if isinstance(self.predictor, SweptMap) else None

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
        """Chance of failure under the parameters' weights: the `estimate`'s, if there is one."""
        return (self.estimate or self.summary).failure_probability

    @property
    def failure_interval(self) -> Interval:
        """95 % interval on the true chance of failure, from the same source."""
        return (self.estimate or self.summary).failure_interval

    @property
    def by_chance(self) -> bool:
        """Whether the headline is the failure probability, and not the satisfied share."""
        return self.grid.weighted or self.summary.level is not None or self.estimate is not None

    @property
    def assurance(self) -> Assurance:
        """`assured_share`, with where it comes from."""
        return assurance(self.predictor, self.summary, self.certificate, self.estimate, self.audit)

    @property
    def assured_share(self) -> float:
        """The share that is satisfied at the least, which is what --require compares."""
        return self.assurance.share

    @property
    def caveats(self) -> tuple[Caveat, ...]:
        """What to know before trusting the figures. Every output shows these."""
        return in_order([*self.summary.caveats, *audit_caveats(self.summary, self.audit)])

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of `caveats`."""
        return texts(self.caveats)

    @property
    def counterexamples(self) -> list[Counterexample]:
        """The simulations that failed: the worst first, and those that diverged last."""
        return listed(self.full_grid, self.all_samples)

    @cached_property
    def leading_counterexamples(self) -> list[Counterexample]:
        """`counterexamples`, with only the worst of the many that come in bulk."""
        return listed(self.full_grid, self._notable)

    @cached_property
    def counts(self) -> Counts:
        """How many of `all_samples` ended in each way."""
        return self.predictor.data.counts()

    @property
    def counterexample_count(self) -> int:
        """How many simulations failed."""
        return self.counts.failed

    @property
    def error_counts(self) -> Counter[str]:
        """How often the simulator gave each error message."""
        return self.predictor.data.messages

    @cached_property
    def closest_call(self) -> ClosestCall | None:
        """The simulation that passed with the least robustness. Its trace is among `traces`."""
        return closest_call(self.full_grid, self._notable)

    @cached_property
    def _notable(self) -> Samples:
        return self.predictor.data.notable

    @cached_property
    def safe_ranges(self) -> SafeRanges:
        """`safe_box` and `margins`, with what they rest on."""
        with plain_torch(self.predictor.device):
            return safe_ranges(self.predictor, self.certificate)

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
        with plain_torch(self.predictor.device):
            return boundary(self.predictor)

    def predict(self, points: Any) -> Prediction:
        """Verdicts at `points`: `(n, d)` in the parameters' order, or values by name.

        The points need not be on the grid. One that was simulated gets the simulated verdict,
        unless the model is random: then the probability is that its `chance` reaches the level.
        One that is `unknown` is never satisfied, nor one that breaks a constraint, whose
        probability is NaN. A tensor's answer is on that tensor's device.
        """
        with plain_torch(self.predictor.device):
            answers = self.predictor.predict(self._inside(points))
        return Prediction(*(answer.to(self._device_of(points)) for answer in answers))

    def chance(self, points: Any) -> Tensor:
        """`(n,)`: the estimated chance that one run of a random model passes at `points`."""
        if not isinstance(surrogate := self.surrogate, RandomSurrogate):
            raise InputError("chance is for a random model, and this one has no seed: use predict")

        def chance(inside: Tensor) -> Tensor:
            return surrogate.log_chance(inside).exp().where(self.grid.feasible(inside), torch.nan)

        return self._answer(chance, points)

    def unknown(self, points: Any) -> Tensor:
        """`(n,)` bool: the simulator gave no verdict at `points`, or is predicted to give none."""
        return self._answer(self.predictor.unknown, points)

    def binding(self, points: Any) -> Tensor:
        """`(n,)` index into `summary.requirements` of the least robust one; -1 for divergence."""
        return self._answer(self.predictor.binding, points)

    def predicted_robustness(self, points: Any) -> Tensor:
        """`(n,)` best guess at the robustness at `points`, or its value where one was simulated.

        It is -inf where the loop diverges, and NaN where `unknown` or against the constraints.
        The GPs are fitted for the sign, so it is rough far from the boundary.
        """
        return self._answer(self.predictor.robustness, points)

    def _answer(self, question: Callable[[Tensor], Tensor], points: Any) -> Tensor:
        with plain_torch(self.predictor.device):
            return question(self._inside(points)).to(self._device_of(points))

    def _inside(self, points: Any) -> Tensor:
        table = as_points(self.grid, points, self.predictor.device)
        check_inside(self.grid, table)
        return table

    def _device_of(self, points: Any) -> torch.device:
        return points.device if isinstance(points, Tensor) else self.device

    def model(self) -> Any:
        """The GPs as a BoTorch model on the unit box. Satisfied is where all outputs are > 0."""
        return self.fitted.model()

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
