"""Checks time stamps, and tells whether they are even."""

import math

import torch
from torch import Tensor

from gpverify import constants
from gpverify.errors import InputError

# How far, in steps, a stamp may lie from an even grid and count as rounded rather than uneven.
_ROUNDED = 1e-2
_ROUNDED_GIVEN_STEP = 1e-3


def elapsed(time: Tensor) -> Tensor:
    """Checked stamps as float64 seconds since the first."""
    if time.ndim != 1 or not len(time):
        raise InputError("time must be a sequence of at least one time stamp")
    if len(time) - 1 > constants.MAX_TRACE_SAMPLES:
        raise InputError(
            f"the trace has {len(time) - 1:,} steps, past the limit of "
            f"{constants.MAX_TRACE_SAMPLES:,}: shorten or thin it"
        )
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
