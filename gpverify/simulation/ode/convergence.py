"""Simulate a few points again with shorter steps, to see whether the verdict rests on the step."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.data.samples import Samples, Status
from gpverify.simulation.ode.time_grid import Clock

Rerun = Callable[[Tensor, Clock], tuple[Tensor, Tensor | None]]
"""Gives signals `(signals, samples, n)` and, if it reaches the horizon, robustness `(n,)`."""

# Shares of the samples' range of robustness. The points nearest the boundary flip with any change
# at all, so a flip counts only if it is more than slight.
_FLIP, _SHIFT = 0.02, 0.1
_APART = 0.25
_RUNAWAY = 100.0
_FINEST, _AFTER = 32, 8


def suspects(samples: Samples) -> Samples:
    """The worst finite sample first, then the nearest to the boundary and a few that diverged."""
    robustness = samples.robustness
    ok = samples.ok.nonzero()[:, 0]
    worst, nearest = (ok[key[ok].argsort(stable=True)] for key in (robustness, robustness.abs()))
    diverged = (samples.status == Status.DIVERGED).nonzero()[:, 0]
    spread = diverged[:: max(1, len(diverged) // 8)][:8]
    rows = dict.fromkeys(torch.cat([worst[:2], nearest[:6], spread]).tolist())
    return samples[torch.tensor(list(rows), dtype=torch.long, device=robustness.device)]


def step_warning(
    samples: Samples, chosen: Samples, signals: Tensor, clock: Clock, rerun: Rerun
) -> str | None:
    """A warning if the step is too long. `signals` are those of `chosen` at the full step."""
    before = chosen.robustness
    halved, after = rerun(chosen.points, replace(clock, split=2))
    assert after is not None
    scale = _scale(samples.robustness[samples.ok])
    change = (after - before).abs().nan_to_num(0, torch.inf)
    flipped = ((before > 0) != (after > 0)) & (change > _FLIP * scale)
    shifted = (before.abs().minimum(after.abs()) < scale) & (change > _SHIFT * scale)
    advice = f"the step ({clock.step:g}) is too long for the verdict, so shorten it: "
    if (flipped | shifted).any():
        row = int(change.where(flipped if flipped.any() else shifted, 0).argmax())
        first, second = (_worded(float(values[row])) for values in (before, after))
        return f"{advice}at half the step, a point's robustness goes from {first} to {second}"
    failing = before <= 0
    if _unstable(chosen.points[failing], signals[..., failing], halved[..., failing], clock, rerun):
        return f"{advice}a trajectory blows up because the model is stiff"
    return None


def precision_warning(chosen: Samples, in_float64: Tensor) -> str | None:
    """A warning if a verdict of `chosen`, from float32, is not that of the robustness `(n,)`."""
    flipped = (chosen.robustness > 0) != (in_float64 > 0)
    if not flipped.any():
        return None
    first, second = (_worded(float(both[flipped][0])) for both in (chosen.robustness, in_float64))
    return (
        "float32 is too coarse for some verdicts, so use the precision float64: with it, a "
        f"point's robustness goes from {first} to {second}"
    )


def _scale(robustness: Tensor) -> float:
    """The size of robustness. Failures can be astronomically large, so margins are preferred."""
    if (robustness > 0).any():
        return float(robustness.max())
    return float(robustness.abs().median()) if len(robustness) else 0.0


def _worded(robustness: float) -> str:
    return "diverged" if robustness == -torch.inf else f"{robustness:.3g}"


def _unstable(points: Tensor, full: Tensor, halved: Tensor, clock: Clock, rerun: Rerun) -> bool:
    """Whether a point that fails at both steps blows up only because both are too long."""
    size = full.abs().maximum(halved.abs()).cummax(1).values
    noise = torch.finfo(full.dtype).eps ** 0.5 * (1 + size[:, :1].amax(0))
    apart = ~((full - halved).abs() <= _APART * size + noise).all(0)
    if not apart.any():
        return False
    parting = int(apart.any(1).long().argmax())
    row = int(apart[parting].long().argmax())
    count = min(parting + _AFTER, clock.samples)
    coarse = full[:, :count, row].abs().nan_to_num(torch.inf).amax(1)
    # A true escape shows at any step. Follow it past the parting, as finely as is cheap.
    split = min(_FINEST, max(2 * clock.samples, 1000) // count)
    if split <= 2 or parting == 0:
        return False
    finer, _ = rerun(points[row, None], replace(clock, samples=count, split=split))
    fine = finer[..., 0].abs().nan_to_num(torch.inf).amax(1)
    if bool(((coarse > _RUNAWAY * fine) & (coarse > 1)).any() and finer.isfinite().all()):
        return True
    # Too stiff even for the finest step: it leaps at once, which no resolved trajectory does.
    start = full[:, 0, row].abs().max().clamp(min=1)
    return parting <= 2 and bool(coarse.max() > _RUNAWAY**2 * start and fine.max() > coarse.max())
