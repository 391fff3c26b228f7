"""Certifying a function of whole tensors, without a simulator or a folder, so that it is cheap."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpverify import Problem, Result, Verifier
from gpverify.certification.correction import Correction
from gpverify.certification.evidence import Evidence
from gpverify.certification.global_map import GlobalMap
from gpverify.certification.procedure import Certifier
from gpverify.certification.record import Record
from gpverify.samples import OVERALL, Column, Samples

Model = Callable[[Tensor], Tensor]
"""From points `(n, d)` to their robustness `(n,)`."""


def search(problem: Problem, model: Model, seed: int, *, full_map: bool | None = None) -> Result:
    """The search's result."""
    verifier = Verifier(problem, seed=seed, device="cpu")
    while not verifier.done:
        points = verifier.ask()
        verifier.tell(points, model(points))
    return verifier.result(full_map=full_map)


class _Bench:
    def __init__(self, evidence: Evidence, model: Model) -> None:
        self._evidence, self._model = evidence, model

    def simulate(self, points: Tensor, stage: str, ahead: int) -> None:
        if len(points):
            scores = self._model(points)[:, None]
            self._evidence.add(Samples.scored(points, scores, [Column(OVERALL)]))

    def save(self) -> None:
        """There is no folder."""


def certify(result: Result, model: Model, record: Record, seed: int) -> Correction:
    """Take `record` to its end from the search's `result`, and return the certified labels."""
    base = GlobalMap(result.surrogate, Evidence(result.grid, result.samples), result.map)
    bench = _Bench(base.evidence, model)
    Certifier(base, result.map, result.summary.weighted_error, record, seed, bench).run()
    return Correction.tested_by(base, record.best)


def wrong(correction: Correction, model: Model, points: Tensor) -> Tensor:
    """`(n,)` bool: the certified label of each of `points` is not the model's verdict."""
    return torch.ne(correction.labels(points), model(points) > 0)
