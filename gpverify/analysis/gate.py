"""The share that a result can vouch for, which is what --require compares."""

from typing import NamedTuple

from gpverify.data.figures import Audit, Certificate, Estimate, Summary, disjoint
from gpverify.maps.base import Map
from gpverify.maps.swept import SweptMap


class Assurance(NamedTuple):
    """A lower bound on the share that is satisfied, and a phrase that says where it comes from."""

    share: float
    basis: str


def assurance(
    mapped: Map,
    summary: Summary,
    certificate: Certificate | None,
    estimate: Estimate | None,
    audit: Audit | None,
) -> Assurance:
    """On a weighted grid, the share is one minus the failure probability."""
    by_map = _by_map(mapped, summary, audit)
    # A random model's estimate is of single runs, not of the share that reaches its level.
    if estimate is None or (mapped.level is not None and not mapped.grid.weighted):
        return by_map
    estimated = Assurance(1 - estimate.failure_interval[1], "by the estimate's 95 % interval")
    if estimate.caveats:
        return min(by_map, estimated)
    if certificate is None:
        return estimated
    at_odds = disjoint(estimate.failure_interval, summary.failure_interval)
    return min(by_map, estimated) if at_odds else max(by_map, estimated)


def _by_map(mapped: Map, summary: Summary, audit: Audit | None) -> Assurance:
    share = summary.satisfied_interval[0]
    if mapped.grid.weighted:
        share = 1 - summary.failure_interval[1]
    if audit and audit.contradicts(summary.weighted_error):
        audited = (1 - summary.failure_probability) * (1 - audit.false_satisfied_interval[1])
        if audited < share:
            return Assurance(audited, "by the audit, which found more errors than the map expects")
    if isinstance(mapped, SweptMap):
        return Assurance(share, "at the least, by the whole grid")
    return Assurance(share, "at the lower end of its 95 % interval")
