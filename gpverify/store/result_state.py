"""A run's result as JSON values."""

from dataclasses import asdict, replace
from pathlib import Path

from gpverify.assess import assess, recounted
from gpverify.data.dataset import Dataset
from gpverify.data.figures import Certificate, Estimate, Summary
from gpverify.data.samples import Samples
from gpverify.maps.base import Map
from gpverify.maps.corrected.corrected_map import CorrectedMap
from gpverify.maps.corrected.gp_margins import GPMargins
from gpverify.maps.gp_map import GPMap
from gpverify.maps.map_file import open_map
from gpverify.maps.swept import SweptMap
from gpverify.numerics import plain_torch
from gpverify.result import Result
from gpverify.store.folder import Json
from gpverify.store.migrations.early_maps import upgraded_map
from gpverify.surrogate.model import ComponentSpec
from gpverify.surrogate.random_model import surrogate_for


def state_of(result: Result) -> Json:
    """What `restored` needs beside the grid and the simulations."""
    components = [spec.to_json() for spec in result.fitted.components]
    state: Json = {"summary": asdict(result.summary), "parts": components}
    mapped, bulk = result.predictor, result.evidence.bulk if result.evidence is not None else 0
    corrected = mapped.between if isinstance(mapped, SweptMap) else mapped
    local = {"frozen": None, "metrics": None}
    if isinstance(corrected, CorrectedMap):
        local = {key: getattr(corrected, key) for key in local}
    if bulk or result.certificate or result.estimate:
        state["bulk"] = local | {
            "simulations": bulk,
            "certificate": result.certificate and asdict(result.certificate),
            "estimate": result.estimate and asdict(result.estimate),
        }
    return state


def restored(state: Json, samples: Samples, data: Dataset, map_path: Path | None = None) -> Result:
    """The result that `state` was taken from, on the device of the search's `samples`."""
    grid, bulk = data.grid, state.get("bulk", {})
    cells = open_map(map_path, grid.without_seed.shape) if map_path and map_path.exists() else None
    certificate = Certificate(**bulk["certificate"]) if bulk.get("certificate") else None
    estimate = Estimate.from_json(bulk["estimate"]) if bulk.get("estimate") else None
    mapped: Map
    with plain_torch(samples.points.device):
        components = [ComponentSpec.from_json(spec) for spec in state["parts"]]
        surrogate = surrogate_for(grid.refined, samples, components)
        summary = Summary.from_json(state["summary"])
        mapped, summary = upgraded_map(GPMap(surrogate, cells, data), summary, state)
        if bulk.get("frozen") is not None:
            base = GPMargins(surrogate, data)
            mapped = CorrectedMap(base, bulk["frozen"], bulk["metrics"], cells)
            if (swept := SweptMap.if_complete(mapped)) is not None:
                mapped, summary = swept, recounted(swept, summary)
        # The map's file is given as it is, also where a migrated map answers otherwise.
        return replace(assess(mapped, summary, certificate, estimate), map=cells)
