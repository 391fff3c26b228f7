"""Failed simulations as a list for people."""

import torch

from gpverify.grid import Grid
from gpverify.samples import Samples, Status
from gpverify.summary import Counterexample

_LEADING = 100  # of each requirement: more than any output lists


def listed(grid: Grid, samples: Samples) -> list[Counterexample]:
    """Those of `samples` that failed: the worst first, and those that diverged last."""
    failed = samples[samples.robustness <= 0]
    failed = failed[failed.robustness.nan_to_num(neginf=1).argsort(stable=True)]
    scores = {name: values.tolist() for name, values in failed.by_requirement().items()}
    rows = zip(failed.points.tolist(), failed.robustness.tolist(), failed.ok.tolist(), strict=True)
    found = []
    for row, (point, robustness, ok) in enumerate(rows):
        broken = {name: own[row] for name, own in scores.items() if ok and own[row] <= 0}
        names = sorted(broken, key=broken.__getitem__)
        found.append(
            Counterexample(
                grid.values(point),
                robustness,
                names[0] if ok else None,
                {name: broken[name] for name in names[1:]},
            )
        )
    return found


def leading(samples: Samples, searched: int) -> Samples:
    """The first `searched` rows, each requirement's worst, and a few that diverged."""
    kept = [
        torch.arange(searched, device=samples.points.device),
        (samples.status == Status.DIVERGED).nonzero()[:_LEADING, 0],
    ]
    for scores in samples.scores.T:
        worst = scores.nan_to_num(torch.inf).topk(min(_LEADING, len(samples)), largest=False)
        kept.append(worst.indices)
    return samples[torch.cat(kept).unique()]
