"""The simulations that failed, and the one that nearly did, for people."""

import torch

from gpverify.constants import HOLDING_TIE
from gpverify.data.figures import ClosestCall, Counterexample
from gpverify.data.samples import Samples
from gpverify.space.grid import Grid


def listed(grid: Grid, samples: Samples) -> list[Counterexample]:
    """Those of `samples` that failed: the worst first, and those that diverged last."""
    failed = samples[samples.robustness <= 0]
    failed = failed[failed.robustness.nan_to_num(neginf=1).argsort(stable=True)]
    scores = {name: values.tolist() for name, values in failed.by_requirement().items()}
    rows = zip(failed.points.tolist(), failed.robustness.tolist(), failed.ok.tolist(), strict=True)
    examples = []
    for row, (point, robustness, ok) in enumerate(rows):
        broken = {name: values[row] for name, values in scores.items() if ok and values[row] <= 0}
        names = sorted(broken, key=broken.__getitem__)
        examples.append(
            Counterexample(
                grid.values(point),
                robustness,
                names[0] if ok else None,
                {name: broken[name] for name in names[1:]},
            )
        )
    return examples


def closest_call(grid: Grid, samples: Samples) -> ClosestCall | None:
    """The one of `samples` that passed with the least to spare, if any passed."""
    robustness = samples.robustness
    if not (passed := robustness > 0).any():
        return None
    closest = samples[robustness.where(passed, torch.inf).argmin()[None]]
    scores = {name: float(values[0]) for name, values in closest.by_requirement().items()}
    name = min(scores, key=scores.__getitem__)
    margin = 0.0 if scores[name] == HOLDING_TIE else scores[name]
    return ClosestCall(grid.values(closest.points[0].tolist()), margin, name)
