"""What a user should know before trusting a result. docs/troubleshooting.md explains each code."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self


class Code(StrEnum):
    """The kinds of caveat, in the order in which they are shown. A released code never changes."""

    # The work
    UNFINISHED = "unfinished"
    SIMULATOR_ERRORS = "simulator-errors"
    MAPPED_OVER_ERRORS = "mapped-over-errors"
    TOLD_NOT_FINITE = "told-not-finite"
    MODEL_MAY_HAVE_CHANGED = "model-may-have-changed"

    # The simulations
    NOT_REPEATABLE = "not-repeatable"
    STEP_TOO_LONG = "step-too-long"
    LOW_PRECISION = "low-precision"
    FORMULA_GAP = "formula-gap"
    INTERPOLATED_MODES = "interpolated-modes"
    TRACE_CUT_SHORT = "trace-cut-short"
    TRACE_ENDED_EARLY = "trace-ended-early"
    TRACE_STARTS_LATE = "trace-starts-late"
    SQUARE_SIGNAL = "square-signal"
    FMU_STEP = "fmu-step"
    FMU_UNIT = "fmu-unit"
    FMU_RANGE = "fmu-range"
    MIXED_LIST = "mixed-list"
    EMPTY_DERIVATIVE = "empty-derivative"
    TRAINING_MODE = "training-mode"

    # The map
    CUT_TAILS = "cut-tails"
    COARSE_GRID = "coarse-grid"
    BOUNDARY_TIES = "boundary-ties"
    NO_FAILURE_SEEN = "no-failure-seen"
    NO_PASS_SEEN = "no-pass-seen"
    MISSED_BY_SEARCH = "missed-by-search"
    UNCONFIRMED_FAILURES = "unconfirmed-failures"
    FLAT_ROBUSTNESS = "flat-robustness"
    ROUGH_MAP = "rough-map"
    TOO_FEW_RUNS = "too-few-runs"
    LEVEL_CONTRADICTED = "level-contradicted"
    UNCALIBRATED_METHOD = "uncalibrated-method"
    FIT_FAILED = "fit-failed"

    # Certificates, estimates and audits
    CERTIFICATE_NOT_MET = "certificate-not-met"
    ESTIMATE_SAW_NO_FAILURE = "estimate-saw-no-failure"
    ESTIMATE_UNEVEN = "estimate-uneven"
    ESTIMATE_ERRORS = "estimate-errors"
    ESTIMATE_CONTRADICTS_MAP = "estimate-contradicts-map"
    AUDIT_CONTRADICTS_MAP = "audit-contradicts-map"
    AUDITS_POOLED = "audits-pooled"

    # Predictions and comparisons
    BETWEEN_GRID_POINTS = "between-grid-points"
    UNKNOWN_POINTS = "unknown-points"
    REQUIREMENTS_DIFFER = "requirements-differ"
    GRIDS_DIFFER = "grids-differ"

    # Files, options and speed
    FILE_EDITED = "file-edited"
    ENCODING_GUESSED = "encoding-guessed"
    TIME_UNIT_GUESSED = "time-unit-guessed"
    TIME_STAMP_CHANGED = "time-stamp-changed"
    OPTION_IGNORED = "option-ignored"
    SLOW_PATH = "slow-path"
    NO_WORKERS = "no-workers"
    EARLIER_RELEASE = "earlier-release"


@dataclass(frozen=True)
class Caveat:
    """A `code` that programs can rely on, and a `text` for people, whose wording may change."""

    code: Code
    text: str

    def __str__(self) -> str:
        """The text, and then the code by which the manual lists it."""
        return f"{self.text} [{self.code}]"

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `asdict`."""
        return cls(Code(stored["code"]), stored["text"])


def in_order(caveats: Iterable[Caveat]) -> tuple[Caveat, ...]:
    """Each of `caveats` once, in the order of their codes."""
    codes = list(Code)
    return tuple(sorted(dict.fromkeys(caveats), key=lambda caveat: codes.index(caveat.code)))


def texts(caveats: Iterable[Caveat]) -> tuple[str, ...]:
    """What is called `warnings` wherever there are `caveats`."""
    return tuple(caveat.text for caveat in caveats)
