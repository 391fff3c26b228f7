"""What audits have counted, and the bounds that follow."""

from dataclasses import asdict, astuple, dataclass
from pathlib import Path

from torch import Tensor

from gpverify.io.store.folder import RunFolder, read_json, reading, write_json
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


def read_audit_counts(folder: RunFolder, logged: int) -> AuditCounts | None:
    """The counts for the map of the log's version `logged`, if that map was audited."""
    stored = read_json(folder.audit)
    with reading(folder.audit):
        if stored is None or stored["simulations"] != logged:
            return None
        return AuditCounts(*(int(stored["tally"][key]) for key in asdict(AuditCounts())))


def write_audit_counts(folder: RunFolder, logged: int, counts: AuditCounts) -> None:
    """Store `counts`, with their bounds for other programs to read."""
    content = {"simulations": logged, "tally": asdict(counts), "bounds": asdict(counts.bounds())}
    write_json(folder.audit, content)


def audit_place(folder: RunFolder, logged: int, number: int) -> Path:
    """The folder of the simulations of audit `number`, counted from 1, of that version's map."""
    return folder.audits / f"{logged}-{number}"


def _either_way(hits: int, unknown: int, trials: int) -> Interval:
    """An interval that holds whatever the `unknown` ones among the trials would have shown."""
    return (
        clopper_pearson(hits, trials, CONFIDENCE)[0],
        clopper_pearson(hits + unknown, trials, CONFIDENCE)[1],
    )
