"""What a verification found."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from torch import Tensor

from gpverify.estimation.map_file import open_map
from gpverify.estimation.sensitivity import predicted_robustness
from gpverify.grid import Grid
from gpverify.numerics import plain_torch
from gpverify.points import as_points, check_inside, same_point
from gpverify.report.figure import region_figure
from gpverify.report.terminal import summary_text
from gpverify.samples import Samples
from gpverify.summary import (
    Audit,
    Counterexample,
    Interval,
    Provenance,
    RequirementSummary,
    Summary,
    Trace,
)
from gpverify.surrogate.model import ComponentSpec, Surrogate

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
    """

    surrogate: Surrogate
    summary: Summary
    map: Tensor | None
    provenance: Provenance = field(default_factory=Provenance)
    audit: Audit | None = None
    traces: tuple[Trace, ...] = ()
    reused: bool = False

    @property
    def grid(self) -> Grid:
        """The grid that was mapped."""
        return self.surrogate.grid

    @property
    def samples(self) -> Samples:
        """The simulations: their `points`, `robustness` and `status`."""
        return self.surrogate.samples

    @property
    def simulations(self) -> int:
        """How many simulations were spent."""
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
    def failure_probability(self) -> float:
        """Chance of failure under the parameters' weights."""
        return self.summary.failure_probability

    @property
    def failure_interval(self) -> Interval:
        """95 % interval on the true chance of failure."""
        return self.summary.failure_interval

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the figures."""
        return self.summary.warnings

    @property
    def counterexamples(self) -> list[Counterexample]:
        """The simulations that failed: the worst first, and those that diverged last."""
        failed = self.samples[self.samples.robustness <= 0]
        failed = failed[failed.robustness.nan_to_num(neginf=1).argsort(stable=True)]
        scores = {name: values.tolist() for name, values in failed.by_requirement().items()}
        rows = zip(
            failed.points.tolist(), failed.robustness.tolist(), failed.ok.tolist(), strict=True
        )
        found = []
        for row, (point, robustness, ok) in enumerate(rows):
            broken = {name: own[row] for name, own in scores.items() if ok and own[row] <= 0}
            names = sorted(broken, key=broken.__getitem__)
            found.append(
                Counterexample(
                    dict(zip(self.grid.names, point, strict=True)),
                    robustness,
                    names[0] if ok else None,
                    {name: broken[name] for name in names[1:]},
                )
            )
        return found

    def predict(self, points: Any) -> Prediction:
        """Verdicts at `points`: `(n, d)` in the parameters' order, or values by name.

        The points need not be on the grid. One that was simulated gets the simulated verdict.
        A tensor's answer is on that tensor's device.
        """
        with plain_torch(self.surrogate.device):
            inside = self._inside(points)
            probability = self.surrogate.probability(inside)
            judged = self.samples[~self.samples.robustness.isnan()]
            row = same_point(self.grid, inside, judged.points)
            probability = probability.where(row < 0, (judged.robustness[row] > 0).double())
            if isinstance(points, Tensor):
                probability = probability.to(points.device)
            return Prediction(probability > 0.5, probability)

    def binding(self, points: Any) -> Tensor:
        """`(n,)` index into `summary.requirements` of the least robust one; -1 for divergence."""
        with plain_torch(self.surrogate.device):
            table = predicted_robustness(self.surrogate, self._inside(points))
            return table.argmin(1).masked_fill(table[:, -1] <= 0, -1)

    def _inside(self, points: Any) -> Tensor:
        table = as_points(self.grid, points, self.surrogate.device)
        check_inside(self.grid, table)
        return table

    def model(self) -> Any:
        """The GPs as a BoTorch model on the unit box. Satisfied is where all outputs are > 0."""
        return self.surrogate.model()

    def plot(
        self, x: str | None = None, y: str | None = None, at: dict[str, float] | None = None
    ) -> "Figure":
        """A matplotlib figure of the region over parameters `x` and `y`, with the others `at`."""
        return region_figure(self, x=x, y=y, at=at)

    def __repr__(self) -> str:
        return summary_text(self)

    def state(self) -> dict[str, Any]:
        """What `restore` needs beside the grid and the samples, as JSON values."""
        components = [spec.to_json() for spec in self.surrogate.components]
        return {"summary": asdict(self.summary), "parts": components}

    @classmethod
    def restore(
        cls, grid: Grid, samples: Samples, state: dict[str, Any], *, map_path: Path | None = None
    ) -> Self:
        """The result that `state` was taken from, on the device of `samples`."""
        stored = dict(state["summary"])
        stored["history"] = [tuple(entry) for entry in stored["history"]]
        stored = {key: tuple(v) if isinstance(v, list) else v for key, v in stored.items()}
        stored["requirements"] = {
            name: RequirementSummary(**entry) for name, entry in stored["requirements"].items()
        }
        with plain_torch(samples.points.device):
            surrogate = Surrogate(
                grid, samples, [ComponentSpec.from_json(spec) for spec in state["parts"]]
            )
        stored_map = open_map(map_path, grid.shape) if map_path and map_path.exists() else None
        return cls(surrogate, Summary(**stored), stored_map)
