"""What must be remembered of certificates and estimates, beside their simulations."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from gpverify.data.dataset import Purpose, Turn
from gpverify.data.figures import Estimate
from gpverify.guarantees.binomial import upper_bound
from gpverify.maps.corrected.corrected_map import CorrectedMap
from gpverify.maps.corrected.gp_margins import GPMargins
from gpverify.surrogate.model import Surrogate


@dataclass
class BinomialTest:
    """One test of frozen labels by fresh random draws.

    Attributes:
        number: Its place among all the tests of the run, from 1, which sets its risk.
        start: The rows of the dataset that its labels rest on.
        local: Local GPs take part in those labels.
        misses: Draws whose label was wrong.
        errors: Draws that gave no verdict, for which "not satisfied" is the right label.
        given_up: It takes no more draws, since the map has been corrected further.
        metrics: Those of its local GPs, as `Neighbourhoods` takes them.
    """

    number: int
    start: int
    local: bool
    draws: int = 0
    misses: int = 0
    errors: int = 0
    given_up: bool = False
    metrics: list[list[float]] | None = None

    @property
    def bound(self) -> float:
        """The most that the error of its labels can be."""
        return upper_bound(self.misses, self.draws, self.number)

    def labels(self, base: GPMargins) -> CorrectedMap:
        """The map that it is a test of."""
        return CorrectedMap(base, self.start, self.metrics) if self.local else CorrectedMap(base, 0)


@dataclass
class GuaranteeState:
    """What was asked for, and how far the work has come. Rows count bulk simulations from 0.

    Attributes:
        target, budget, estimate: The last values of --certify, --certify-budget and --estimate.
        estimated: The estimate, once it is finished.
        basis: The `digest` of what `trials` are about.
        begun: How many tests there ever were, also of earlier maps.
        trials: The tests of the present map.
        turns: The purposes of the rows, as `Dataset` takes them.
        rounds: Of local refinement, still to finish: the first's row, then the size of each.
        retry_from: The row from which on errors are to be simulated again.
        sweep: Simulating every cell has proved quicker than asking the GPs which ones to.
    """

    target: float | None = None
    budget: int | None = None
    estimate: int | None = None
    estimated: Estimate | None = None
    basis: str = ""
    begun: int = 0
    trials: list[BinomialTest] = field(default_factory=list)
    turns: list[Turn] = field(default_factory=list)
    rounds: list[int] = field(default_factory=list)
    retry_from: int | None = None
    sweep: bool = False

    @property
    def best(self) -> BinomialTest | None:
        """The test with the lowest bound. All the bounds hold at once, so any may be chosen."""
        return min(reversed(self.trials), key=lambda trial: trial.bound, default=None)

    def reset_if_changed(self, basis: str, rows: int) -> None:
        """Forget the tests of another map, or of more than `rows` rows. Their risk stays spent."""
        if basis != self.basis or any(trial.start > rows for trial in self.trials):
            self.basis, self.trials, self.rounds, self.estimated = basis, [], [], None

    def to_json(self) -> dict[str, Any]:
        """The form that run.json holds."""
        stored: dict[str, Any] = json.loads(json.dumps(asdict(self)))
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_json`. An empty object is a run that has asked for neither."""
        trials = [BinomialTest(**trial) for trial in stored.get("trials", ())]
        turns = [(Purpose(purpose), row) for purpose, row in stored.get("turns", ())]
        rounds = list(stored.get("rounds", ()))
        estimated = Estimate.from_json(stored["estimated"]) if stored.get("estimated") else None
        return replace(
            cls(**stored), trials=trials, turns=turns, rounds=rounds, estimated=estimated
        )


def digest(surrogate: Surrogate, replaced: int) -> str:
    """Names the GPs, and the version of a bulk log in which `replaced` errors were retried."""
    parts = [spec.to_json() for spec in surrogate.components]
    content = hashlib.sha256(json.dumps([parts, replaced]).encode())
    content.update(surrogate.samples.robustness.nan_to_num().cpu().numpy().tobytes())
    return content.hexdigest()[:16]
