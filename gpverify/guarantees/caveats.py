"""The caveats that a certificate, an estimate or an audit calls for."""

from collections.abc import Iterator
from decimal import ROUND_CEILING

from gpverify import constants
from gpverify.caveat import Caveat, Code
from gpverify.data.figures import Audit, Certificate, Estimate, Summary, disjoint
from gpverify.text import interval, percent

CODES = frozenset(
    {
        *(Code.CERTIFICATE_NOT_MET, Code.ESTIMATE_CONTRADICTS_MAP),
        *(Code.ESTIMATE_SAW_NO_FAILURE, Code.ESTIMATE_UNEVEN, Code.ESTIMATE_ERRORS),
    }
)
"""Those that `guarantee_caveats` can give."""


def guarantee_caveats(
    summary: Summary, certificate: Certificate | None, estimate: Estimate | None, bulk: int
) -> Iterator[Caveat]:
    """For a run that holds `bulk` simulations beyond its search."""
    if certificate and not certificate.met:
        if bulk >= constants.MAX_BULK:
            remedy = "A run holds no more simulations: ask for a larger error."
        elif certificate.simulations >= (certificate.budget or constants.MAX_BULK):
            remedy = "Raise --certify-budget to go on."
        else:
            remedy = "It is unfinished."
        yield Caveat(
            Code.CERTIFICATE_NOT_MET,
            "The certificate is not met: the map's error is only shown to be at most "
            f"{percent(certificate.error_bound, 2, ROUND_CEILING)}, not "
            f"{percent(certificate.target, 2)}. {remedy}",
        )
    if estimate is None:
        return
    yield from estimate.caveats
    if disjoint(estimate.failure_interval, summary.failure_interval):
        advice = "Rely on the estimate, which does not depend on the map being right."
        if certificate or estimate.caveats:
            advice = "Rely on the higher of the two."
        yield Caveat(
            Code.ESTIMATE_CONTRADICTS_MAP,
            "The estimate's interval on the failure probability, "
            f"{interval(estimate.failure_interval)}, contradicts the map's, "
            f"{interval(summary.failure_interval)}. {advice}",
        )


def audit_caveats(summary: Summary, audit: Audit | None) -> Iterator[Caveat]:
    """An audit comes after the map is stored, so these are no part of its summary."""
    if audit and audit.contradicts(summary.weighted_error):
        yield Caveat(
            Code.AUDIT_CONTRADICTS_MAP,
            "The audit found more errors than the map expects of itself: "
            "rely on the audit's bounds rather than on the expected error.",
        )
