"""Checks time stamps, tells whether they are even, and resamples a trace for those who ask."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from gpverify import constants
from gpverify.errors import InputError, positive

# How far, in steps, a stamp may lie from an even grid and count as rounded rather than uneven.
_ROUNDED = 1e-2
_ROUNDED_GIVEN_STEP = 1e-3


def resample(
    time: Tensor, signals: Mapping[str, Tensor], step: float | None
) -> tuple[float, dict[str, Tensor]]:
    """The step in seconds and the evenly sampled signals, from `time` and signals, all `(n,)`.

    Even stamps keep their samples and give the step. Uneven ones are interpolated linearly at
    `step`, from the first stamp on; of samples that share a stamp, the last holds from then on.
    Rows between two steps are lost, so gpverify itself scores the rows instead (`recorded.py`).
    """
    step = None if step is None else positive(step, "step")
    time = elapsed(time)
    for name, values in signals.items():
        if values.shape != time.shape:
            raise InputError(
                f'signal "{name}" has shape {tuple(values.shape)}, but there are {len(time):,} '
                "time stamps: give one value for each"
            )
    if (even := even_step(time, step)) is not None:
        return even, dict(signals)
    if step is None:
        gaps = time.diff()
        raise InputError(
            f"the time stamps are uneven, from {float(gaps.min()):g} to {float(gaps.max()):g} s "
            "apart: give a step to resample at"
        )
    steps = float(time[-1]) / step + _ROUNDED_GIVEN_STEP
    _check_length(steps, "lengthen the step")
    grid = torch.arange(int(steps) + 1, dtype=time.dtype, device=time.device) * step
    # The nudge keeps a grid time that rounds to just before a stamp on that stamp.
    before = torch.searchsorted(time, grid + 1e-9 * step, right=True) - 1
    after = (before + 1).clamp(max=len(time) - 1)
    gap = time[after] - time[before]
    weight = ((grid - time[before]) / gap).where(gap > 0, 0.0).clamp(0, 1)
    after = after.where(weight > 1e-9, before)
    resampled = {}
    for name, values in signals.items():
        values = values.to(time)
        # A value that is not finite must not slip through between two grid times.
        broken = (~values.isfinite()).cumsum(0)[before]
        slipped = broken.diff(prepend=broken.new_zeros(1)) > 0
        resampled[name] = values[before].lerp(values[after], weight).masked_fill(slipped, torch.nan)
    return step, resampled


def elapsed(time: Tensor) -> Tensor:
    """Checked stamps as float64 seconds since the first."""
    if time.ndim != 1 or not len(time):
        raise InputError("time must be a sequence of at least one time stamp")
    _check_length(len(time) - 1, "shorten or thin it")
    time = time.detach().to(torch.float64)
    if not time.isfinite().all():
        index = int(time.isfinite().byte().argmin())
        raise InputError(f"time stamp {index + 1:,} is {float(time[index])}: it must be finite")
    if len(backwards := (time.diff() < 0).nonzero()):
        index = int(backwards[0])
        raise InputError(
            f"time goes back from {float(time[index]):g} to {float(time[index + 1]):g} s at "
            f"sample {index + 2:,}: sort the trace by time"
        )
    if len(time) > 1 and time[-1] == time[0]:
        raise InputError(f"every time stamp is {float(time[0]):g}: time must increase")
    return time - time[0]


def _check_length(steps: float, fix: str) -> None:
    if steps >= constants.MAX_TRACE_SAMPLES + 1:
        raise InputError(
            f"the trace has {steps:,.0f} steps, past the limit of "
            f"{constants.MAX_TRACE_SAMPLES:,}: {fix}"
        )


def even_step(time: Tensor, step: float | None) -> float | None:
    """Seconds between the `elapsed` stamps, if they are even. `step` is what the user expects."""
    if len(time) == 1:
        return step or 1.0
    even = _roundest_step(time, _ROUNDED if step is None else _ROUNDED_GIVEN_STEP)
    return step if step and even and math.isclose(step, even, rel_tol=1e-9) else even


def _roundest_step(time: Tensor, tolerance: float) -> float | None:
    """The step of even stamps, as the roundest period or rate that explains them."""
    index = torch.arange(len(time), dtype=time.dtype, device=time.device)

    def misfit(step: float) -> float:
        return float((time - index * step).abs().max()) / step

    mean = float(time[-1]) / (len(time) - 1)
    scatter = misfit(mean)
    if scatter > tolerance:
        return None
    for digits in range(9):
        for step in (float(f"{mean:.{digits}e}"), 1 / float(f"{1 / mean:.{digits}e}")):
            if misfit(step) <= 3 * scatter + 1e-9:
                return step
    return mean
