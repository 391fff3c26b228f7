"""Fresh random simulations that bound a map's error without trusting the GP."""

from collections import Counter
from dataclasses import astuple, dataclass

from torch import Tensor

from gpverify.data.figures import Audit, Interval
from gpverify.data.samples import Samples, Status
from gpverify.guarantees.binomial import CONFIDENCE
from gpverify.guarantees.observing import Observes
from gpverify.maps.base import Map
from gpverify.numerics import CPU, clopper_pearson, plain_torch, stream
from gpverify.space.grid import Grid


@dataclass(frozen=True)
class AuditCounts:
    """Counts over the finished audits of one map. The names are those of `Audit`.

    Attributes:
        errors_called_satisfied: Simulations without a verdict where the map says satisfied.
    """

    audits: int = 0
    samples: int = 0
    errors: int = 0
    wrong: int = 0
    predicted_satisfied: int = 0
    false_satisfied: int = 0
    errors_called_satisfied: int = 0

    def plus(self, samples: Samples, predicted: Tensor) -> "AuditCounts":
        """These counts and one more audit, whose points the map labelled `predicted` `(n,)`."""
        judged, satisfied = samples.status != Status.ERROR, samples.robustness > 0
        masks = (
            judged,
            ~judged,
            judged & (predicted != satisfied),
            judged & predicted,
            judged & predicted & ~satisfied,
            ~judged & predicted,
        )
        counts = (1, *(int(mask.sum()) for mask in masks))
        return AuditCounts(*(old + new for old, new in zip(astuple(self), counts, strict=True)))

    def bounds(self) -> Audit:
        """The counts with their Clopper-Pearson bounds.

        An error is never a pass, so one where the map says satisfied counts against the map.
        """
        unearned = self.errors_called_satisfied
        return Audit(
            samples=self.samples,
            errors=self.errors,
            wrong=self.wrong,
            predicted_satisfied=self.predicted_satisfied,
            false_satisfied=self.false_satisfied,
            confidence=CONFIDENCE,
            error_interval=_either_way(
                self.wrong + unearned, self.errors - unearned, self.samples + self.errors
            ),
            false_satisfied_interval=_either_way(
                self.false_satisfied + unearned, 0, self.predicted_satisfied + unearned
            ),
        )


def one_more_audit(
    mapped: Map, observer: Observes, points: Tensor, stored: Samples, earlier: AuditCounts
) -> AuditCounts:
    """The `earlier` counts, and those of one more audit at `points` `(n, d)`, which may repeat.

    Args:
        stored: The simulations of this audit so far. One at another point stands in for a draw.
    """
    spare = Counter(map(tuple, stored.points.tolist()))
    waiting = []
    for row, point in enumerate(map(tuple, points.tolist())):
        spare[point] -= 1
        if spare[point] < 0:
            waiting.append(row)
    fresh = observer.observe(points[waiting[: max(0, len(points) - len(stored))]], "Auditing")
    drawn = Samples.concat([stored, *fresh]).to(mapped.device)
    with plain_torch(mapped.device):
        return earlier.plus(drawn, mapped.predict(drawn.points).satisfied)


def audit_points(grid: Grid, count: int, seed: int, version: int, number: int) -> Tensor:
    """The draws `(count, d)` of audit `number`, counted from 0, of that `version` of a run's map.

    Their stream makes them independent of the run's and of every other audit's. It is on the CPU,
    so that an audit that goes on elsewhere draws the same points.
    """
    return grid.random_points(count, stream(seed, f"audit of {version}", number, CPU))


def _either_way(hits: int, unknown: int, trials: int) -> Interval:
    """An interval that holds whatever the `unknown` ones among the trials would have shown."""
    return (
        clopper_pearson(hits, trials, CONFIDENCE)[0],
        clopper_pearson(hits + unknown, trials, CONFIDENCE)[1],
    )
