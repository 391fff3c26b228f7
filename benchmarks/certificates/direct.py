"""Certifying a function of whole tensors, without a simulator or a folder, so that it is cheap."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpverify import Problem, Result, Verifier
from gpverify.data.dataset import Dataset
from gpverify.data.samples import OVERALL, Samples
from gpverify.guarantees.certificate.procedure import Certifier
from gpverify.guarantees.state import GuaranteeState
from gpverify.maps.corrected.corrected_map import CorrectedMap
from gpverify.maps.corrected.gp_margins import GPMargins
from gpverify.stl.clauses import Column

Model = Callable[[Tensor], Tensor]
"""From points `(n, d)` to their robustness `(n,)`."""


def search(problem: Problem, model: Model, seed: int, *, full_map: bool | None = None) -> Result:
    """The search's result."""
    verifier = Verifier(problem, seed=seed, device="cpu")
    while not verifier.done:
        points = verifier.ask()
        verifier.tell(points, model(points))
    return verifier.result(full_map=full_map)


class _Observer:
    def __init__(self, data: Dataset, model: Model) -> None:
        self._data, self._model = data, model

    def observe(self, points: Tensor, stage: str, ahead: int = 0) -> list[Samples]:
        scores = self._model(points) if len(points) else points[:, 0]
        self._data.add(samples := Samples.scored(points, scores[:, None], [Column(OVERALL)]))
        return [samples]


def certify(result: Result, model: Model, record: GuaranteeState, seed: int) -> CorrectedMap:
    """Take `record` to its end from the search's `result`, and return the certified labels."""
    base = GPMargins(result.surrogate, Dataset(result.grid, result.samples), result.map)
    observer, expected = _Observer(base.data, model), result.summary.weighted_error
    Certifier(base, result.map, expected, record, seed, observer, save=lambda: None).run()
    return record.best.labels(base) if record.best else CorrectedMap(base, 0)


def wrong(correction: CorrectedMap, model: Model, points: Tensor) -> Tensor:
    """`(n,)` bool: the certified label of each of `points` is not the model's verdict."""
    return torch.ne(correction.labels(points), model(points) > 0)
