"""Codes for the warnings of formats 1 to 4, which stored their texts alone."""

import re
from collections.abc import Iterable

from gpverify.caveat import Code

# The first pattern that is found in a text decides.
_PATTERNS = {
    Code.MAPPED_OVER_ERRORS: "An earlier release mapped over",
    Code.ESTIMATE_ERRORS: r"^[\d,]+ of the estimate's simulations gave no verdict",
    Code.SIMULATOR_ERRORS: r"^[\d,]+ (of [\d,]+ )?simulations? (ended in|after the search)",
    Code.UNFINISHED: "^(This run|The estimate) is unfinished",
    Code.TOLD_NOT_FINITE: "were told as NaN",
    Code.MODEL_MAY_HAVE_CHANGED: "^The model reads|did not watch data files",
    Code.NOT_REPEATABLE: "^The model is not repeatable|^Nothing was certified",
    Code.STEP_TOO_LONG: "is too long for the verdict",
    Code.LOW_PRECISION: "^float32 is too coarse",
    Code.FORMULA_GAP: 'one sample, because|"always" without an end|its nested windows',
    Code.INTERPOLATED_MODES: "^A verdict rests on interpolating",
    Code.TRACE_CUT_SHORT: "^A trace ended after",
    Code.TRACE_ENDED_EARLY: "^The FMU ended a simulation|^A terminal event",
    Code.TRACE_STARTS_LATE: "^A trace starts at",
    Code.SQUARE_SIGNAL: "as many components as time stamps",
    Code.FMU_STEP: "^The FMU advances in steps",
    Code.FMU_UNIT: "^The FMU has ",
    Code.FMU_RANGE: "that the FMU declares",
    Code.MIXED_LIST: "lists texts beside numbers",
    Code.EMPTY_DERIVATIVE: "returns nothing, so update runs",
    Code.TRAINING_MODE: "is in training mode",
    Code.CUT_TAILS: "^The ranges of .* cut off",
    Code.BOUNDARY_TIES: "^Some grid points lie exactly",
    Code.NO_FAILURE_SEEN: r"^None of the [\d,]+ simulations failed",
    Code.NO_PASS_SEEN: r"^None of the [\d,]+ simulations satisfied",
    Code.UNCONFIRMED_FAILURES: "^The map predicts",
    Code.FLAT_ROBUSTNESS: "^The robustness is flat",
    Code.ROUGH_MAP: "^The map is too rough",
    Code.TOO_FEW_RUNS: "runs are too few to show",
    Code.LEVEL_CONTRADICTED: "runs in the satisfied region did not pass",
    Code.UNCALIBRATED_METHOD: "does not calibrate its GP",
    Code.FIT_FAILED: "^A GP fit failed",
    Code.CERTIFICATE_NOT_MET: "^The certificate is not met",
    Code.ESTIMATE_SAW_NO_FAILURE: "^None of the estimate's",
    Code.ESTIMATE_UNEVEN: "^The estimate's interval cannot be trusted",
    Code.ESTIMATE_CONTRADICTS_MAP: "^The estimate's interval on",
    Code.FILE_EDITED: "That table is not used|had changes that were never told",
    Code.OPTION_IGNORED: "^The timeout has no effect|but the run keeps",
    Code.SLOW_PATH: "^simulating |on the CPU|^compiled kernels cannot",
    Code.NO_WORKERS: "^The cluster has no workers",
}


def coded(warnings: Iterable[str]) -> list[dict[str, str]]:
    """`warnings` as caveats are stored."""
    return [{"code": _code_of(text), "text": text} for text in warnings]


def _code_of(text: str) -> Code:
    matching = (code for code, pattern in _PATTERNS.items() if re.search(pattern, text))
    return next(matching, Code.EARLIER_RELEASE)
