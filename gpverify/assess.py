"""The one place where a `Result` is made, whichever command asked for its simulations."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from gpverify.analysis import caveats as of_map
from gpverify.analysis.counted import counted_figures
from gpverify.caveat import Caveat, Code, in_order
from gpverify.data.counts import Counts
from gpverify.data.dataset import Dataset
from gpverify.data.figures import Certificate, Estimate, Summary
from gpverify.guarantees import caveats as of_guarantees
from gpverify.guarantees.certificate.figures import certificate_of, corrected_figures
from gpverify.guarantees.state import GuaranteeState
from gpverify.maps.base import Map
from gpverify.maps.corrected.corrected_map import CorrectedMap
from gpverify.maps.corrected.gp_margins import GPMargins
from gpverify.maps.gp_map import GPMap
from gpverify.maps.map_file import kept_in
from gpverify.maps.swept import SweptMap
from gpverify.numerics import plain_torch
from gpverify.result import Result

# What a summary says of the search itself, and not of the map.
_OF_THE_SEARCH = ("method", "seed", "simulations", "history", "stopped_early", "caveats")


def assess(
    mapped: Map,
    summary: Summary,
    certificate: Certificate | None = None,
    estimate: Estimate | None = None,
) -> Result:
    """The result of `mapped`, whose figures are in `summary`.

    The caveats that follow from the figures are derived afresh. The others of `summary`, which
    were noted along the way, stay.
    """
    searched = mapped.between if isinstance(mapped, SweptMap) else mapped
    assert searched is None or isinstance(searched, GPMap)
    bulk = searched.data.bulk if searched else 0
    with plain_torch(mapped.device):
        caveats = in_order(
            [
                *of_map.map_caveats(mapped, summary, certificate, estimate),
                *of_guarantees.guarantee_caveats(summary, certificate, estimate, bulk),
                *(c for c in summary.caveats if c.code not in of_map.CODES | of_guarantees.CODES),
            ]
        )
    return Result(
        searched.surrogate if searched else None,
        replace(summary, caveats=caveats),
        mapped.stored,
        certificate=certificate,
        estimate=estimate,
        evidence=searched.data if searched else None,
        correction=None if type(mapped) is GPMap else mapped,
    )


def assess_sweep(swept: SweptMap, noted: Iterable[Caveat]) -> Result:
    """The result of a sweep, with the caveats that were `noted` along the way."""
    return assess(swept, replace(counted_figures(swept), caveats=tuple(noted)))


def assess_guarantees(
    searched: Result, data: Dataset, state: GuaranteeState, map_path: Path | None
) -> Result:
    """The search's result, as the rest of `data` corrects it. Its map is written to `map_path`."""
    summary, counts = searched.summary, data.counts()
    summary = replace(summary, diverged=counts.diverged, errors=counts.errors)
    if state.estimate is not None and state.estimated is None:
        unfinished = Caveat(Code.UNFINISHED, "The estimate is unfinished: go on with gpverify run.")
        summary = replace(summary, caveats=(*summary.caveats, unfinished))
    if data.grid.seed is not None:  # one run of a random model settles no point
        mapped = GPMap(searched.fitted, searched.map, data)
        return assess(mapped, _with_failures(summary, counts), None, state.estimated)
    base = GPMargins(searched.fitted, data)
    corrected = state.best.labels(base) if state.best else CorrectedMap(base, 0)
    if (swept := SweptMap.if_complete(corrected)) is not None:
        swept.stored = kept_in(map_path, swept.stored)
        summary, bound = recounted(swept, summary), 0.0
    else:
        if searched.map is not None:
            corrected.store(searched.map, map_path)
        summary, bound = corrected_figures(corrected, summary, state)
        summary = _with_failures(summary, counts)
    return assess(swept or corrected, summary, certificate_of(state, data, bound), state.estimated)


def recounted(swept: SweptMap, summary: Summary) -> Summary:
    """The `summary` of a run that has simulated every cell, with the figures of a sweep."""
    kept = {name: getattr(summary, name) for name in _OF_THE_SEARCH}
    return replace(counted_figures(swept), **kept)


def with_caveats(result: Result, noted: Iterable[Caveat]) -> Result:
    """`result` with further caveats, which were `noted` along the way."""
    caveats = in_order([*result.summary.caveats, *noted])
    return replace(result, summary=replace(result.summary, caveats=caveats))


def _with_failures(summary: Summary, counts: Counts) -> Summary:
    requirements = {
        name: replace(requirement, failures=counts.breaking(name))
        for name, requirement in summary.requirements.items()
    }
    return replace(summary, requirements=requirements)
