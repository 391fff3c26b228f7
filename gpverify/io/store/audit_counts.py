"""What audits have counted, and the bounds that follow."""

from dataclasses import asdict, astuple, dataclass

from torch import Tensor

from gpverify.io.store.folder import RunFolder, read_json, write_json
from gpverify.numerics import clopper_pearson
from gpverify.samples import Samples, Status
from gpverify.summary import Audit, Interval

CONFIDENCE = 0.95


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
        """This tally and one more audit, whose points the map labelled `predicted` `(n,)`."""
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
        """The counts with their Clopper-Pearson bounds."""
        return Audit(
            samples=self.samples,
            errors=self.errors,
            wrong=self.wrong,
            predicted_satisfied=self.predicted_satisfied,
            false_satisfied=self.false_satisfied,
            confidence=CONFIDENCE,
            error_interval=_either_way(self.wrong, self.samples, self.errors),
            false_satisfied_interval=_either_way(
                self.false_satisfied, self.predicted_satisfied, self.errors_called_satisfied
            ),
        )


def read_audit_counts(folder: RunFolder, simulations: int) -> AuditCounts | None:
    """The tally for the map that was made from `simulations` simulations, if it was audited."""
    stored = read_json(folder.audit)
    return (
        AuditCounts(**stored["tally"]) if stored and stored["simulations"] == simulations else None
    )


def write_audit_counts(folder: RunFolder, simulations: int, tally: AuditCounts) -> None:
    """Store `tally`, with its bounds for other programs to read."""
    content = {"simulations": simulations, "tally": asdict(tally)}
    write_json(folder.audit, content | {"bounds": asdict(tally.bounds())})


def _either_way(hits: int, judged: int, unjudged: int) -> Interval:
    """An interval that holds whatever the simulations without a verdict would have shown."""
    trials = judged + unjudged
    return (
        clopper_pearson(hits, trials, CONFIDENCE)[0],
        clopper_pearson(hits + unjudged, trials, CONFIDENCE)[1],
    )
