"""What must be remembered of certificates and estimates, beside their simulations."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from gpverify.certification.bound import upper_bound
from gpverify.reliability.estimate import Estimate
from gpverify.surrogate.model import Surrogate


@dataclass
class Trial:
    """One test of frozen labels by fresh random draws.

    Attributes:
        number: Its place among all the tests of the run, from 1, which sets its risk.
        start: The rows of the evidence that its labels rest on.
        local: Local GPs take part in those labels.
        misses: Draws whose label was wrong.
        errors: Draws that gave no verdict, for which "not satisfied" is the right label.
        given_up: It takes no more draws, since the map has been corrected further.
        metrics: The further ones of its local GPs. `None` in format 3, whose rule it then keeps.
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
        """On the error of its labels."""
        return upper_bound(self.misses, self.draws, self.number)


@dataclass
class Record:
    """What was asked for, and how far the work has come. Rows count bulk simulations from 0.

    Attributes:
        target, budget, estimate: The last values of --certify, --certify-budget and --estimate.
        estimated: The fields of the `Estimate`, once it is finished.
        basis: The `digest` of what `trials` are about.
        begun: How many tests there ever were, also of earlier maps.
        turns: From which row on the simulations were the "certificate"'s or the "estimate"'s.
        rounds: Of local refinement, still to finish: the first's row, then the size of each.
        retry_from: The row from which on errors are to be simulated again.
        sweep: Simulating every cell has proved quicker than asking the GPs which ones to.
    """

    target: float | None = None
    budget: int | None = None
    estimate: int | None = None
    estimated: dict[str, Any] | None = None
    basis: str = ""
    begun: int = 0
    trials: list[Trial] = field(default_factory=list)
    turns: list[tuple[str, int]] = field(default_factory=list)
    rounds: list[int] = field(default_factory=list)
    retry_from: int | None = None
    sweep: bool = False

    @property
    def best(self) -> Trial | None:
        """The test with the lowest bound. All the bounds hold at once, so any may be chosen."""
        return min(reversed(self.trials), key=lambda trial: trial.bound, default=None)

    def rest_on(self, basis: str, rows: int) -> None:
        """Forget the tests of another map, or of more than `rows` rows. Their risk stays spent."""
        if basis != self.basis or any(trial.start > rows for trial in self.trials):
            self.basis, self.trials, self.rounds, self.estimated = basis, [], [], None

    def take_turn(self, purpose: str, row: int) -> None:
        """Count the simulations from `row` on for `purpose`."""
        self.turns = [turn for turn in self.turns if turn[1] < row]
        if not self.turns or self.turns[-1][0] != purpose:
            self.turns.append((purpose, row))

    def spent_on(self, purpose: str, rows: int) -> int:
        """How many of the first `rows` simulations were for `purpose`."""
        ends = [min(rows, start) for _, start in self.turns[1:]] + [rows]
        spans = zip(self.turns, ends, strict=False)
        return sum(max(0, end - start) for (own, start), end in spans if own == purpose)

    def to_json(self) -> dict[str, Any]:
        """The form that run.json holds."""
        stored: dict[str, Any] = json.loads(json.dumps(asdict(self)))
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_json`. An empty object is a run that has asked for neither."""
        trials = [Trial(**trial) for trial in stored.get("trials", ())]
        turns = [(purpose, row) for purpose, row in stored.get("turns", ())]
        rounds = list(stored.get("rounds", ()))
        return replace(cls(**stored), trials=trials, turns=turns, rounds=rounds)


def estimate_from_json(stored: dict[str, Any]) -> Estimate:
    """The inverse of `asdict`, after JSON has made its tuples into lists."""
    low, high = stored["failure_interval"]
    return replace(
        Estimate(**stored), failure_interval=(low, high), warnings=tuple(stored["warnings"])
    )


def digest(surrogate: Surrogate, replaced: int) -> str:
    """Names the GPs, and the version of a bulk log in which `replaced` errors were retried."""
    parts = [spec.to_json() for spec in surrogate.components]
    content = hashlib.sha256(json.dumps([parts, replaced]).encode())
    content.update(surrogate.samples.robustness.nan_to_num().cpu().numpy().tobytes())
    return content.hexdigest()[:16]
