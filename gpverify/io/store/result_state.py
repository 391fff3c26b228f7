"""A result as JSON values, and the migration of those that formats 1 and 2 stored."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from gpverify.certification.correction import Correction
from gpverify.certification.evidence import Evidence
from gpverify.certification.global_map import GlobalMap
from gpverify.certification.record import estimate_from_json
from gpverify.estimation.interval import blind_spot
from gpverify.estimation.map_file import open_map
from gpverify.estimation.unknown import share_where
from gpverify.grid import Grid
from gpverify.numerics import plain_torch
from gpverify.report.wording import no_verdict, percent
from gpverify.result import Result
from gpverify.samples import Samples
from gpverify.summary import (
    Certificate,
    RequirementSummary,
    Summary,
)
from gpverify.surrogate.error_region import nearest_is_error
from gpverify.surrogate.model import ComponentSpec
from gpverify.surrogate.random_model import surrogate_for


def state_of(result: Result) -> dict[str, Any]:
    """What `restored` needs beside the grid and the samples, as JSON values."""
    components = [spec.to_json() for spec in result.surrogate.components]
    state: dict[str, Any] = {"summary": asdict(result.summary), "parts": components}
    if result.evidence is not None:
        state["bulk"] = {
            "simulations": result.evidence.bulk,
            "frozen": result.correction and result.correction.frozen,
            "metrics": result.correction and result.correction.metrics,
            "certificate": result.certificate and asdict(result.certificate),
            "estimate": result.estimate and asdict(result.estimate),
        }
    return state if result._errors_mapped else state | {"errors_mapped": False}


def restored(
    grid: Grid,
    samples: Samples,
    state: dict[str, Any],
    *,
    map_path: Path | None = None,
    evidence: Evidence | None = None,
) -> Result:
    """The result that `state` was taken from, on the device of `samples`."""
    stored = dict(state["summary"])
    stored["history"] = [tuple(entry) for entry in stored["history"]]
    stored = {key: tuple(v) if isinstance(v, list) else v for key, v in stored.items()}
    stored["requirements"] = {
        name: RequirementSummary(**entry) for name, entry in stored["requirements"].items()
    }
    with plain_torch(samples.points.device):
        surrogate = surrogate_for(
            grid.refined, samples, [ComponentSpec.from_json(spec) for spec in state["parts"]]
        )
    stored_map = (
        open_map(map_path, grid.without_seed.shape) if map_path and map_path.exists() else None
    )
    # Formats 1 and 2 have no blind spot. Their history starts at the random initial set.
    stored.setdefault("blind_spot", blind_spot(surrogate, stored["history"][0][0]))
    result = Result(surrogate, Summary(**stored), stored_map)
    if evidence is not None:
        bulk, base = state["bulk"], GlobalMap(surrogate, evidence)
        frozen, metrics = bulk["frozen"], bulk.get("metrics")  # format 3 has no metrics
        result = replace(
            result,
            certificate=bulk["certificate"] and Certificate(**bulk["certificate"]),
            estimate=bulk["estimate"] and estimate_from_json(bulk["estimate"]),
            evidence=evidence,
            correction=None if frozen is None else Correction(base, frozen, metrics),
        )
    if result.summary.errors and "unknown_fraction" not in stored:
        return replace(result, summary=_allowing_for_errors(result), _errors_mapped=False)
    return replace(result, _errors_mapped=state.get("errors_mapped", True))


def _allowing_for_errors(result: Result) -> Summary:
    """The summary of a map that was drawn over simulator errors, less what is nearest to them."""
    old, grid, device = result.summary, result.grid, result.surrogate.device

    def unknown(points: Tensor) -> Tensor:
        return nearest_is_error(grid, result.samples, points)

    def overstated(points: Tensor) -> Tensor:
        return unknown(points) & (result.surrogate.probability(points) > 0.5)

    with plain_torch(device):
        share, lost = (share_where(f, grid, device, weighted=False) for f in (unknown, overstated))
        chance, risk = share, lost
        if grid.weighted:
            chance, risk = (
                share_where(f, grid, device, weighted=True) for f in (unknown, overstated)
            )
    (low, high), (least, most) = old.satisfied_interval, old.failure_interval
    warning = (
        f"{no_verdict(old)} An earlier release mapped over them. The {percent(share, 2)} of the "
        "space that is nearest to them is now left out of the satisfied share, but not out of the "
        "stored probabilities. Run again with a larger budget to map that region."
    )
    return replace(
        old,
        unknown_fraction=share,
        satisfied_fraction=max(0.0, old.satisfied_fraction - lost),
        satisfied_interval=(max(0.0, low - share), min(1.0, high + share - lost)),
        failure_probability=min(1.0, old.failure_probability + risk),
        failure_interval=(max(0.0, least - chance + risk), min(1.0, most + chance)),
        warnings=(warning, *old.warnings),
    )
