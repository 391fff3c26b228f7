"""The times at which a simulation steps, samples and updates."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import torch
from torch import Tensor

from gpverify.errors import InputError, positive

_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Clock:
    """Ticks from time 0. The solver takes one step from each tick to the next.

    Attributes:
        step: Seconds between samples.
        samples: How many there are, the one at time 0 included.
        stride: Samples between updates; 0 where there are none.
        split: Ticks per sample.
    """

    step: float
    samples: int
    stride: int = 0
    split: int = 1

    @classmethod
    def spanning(cls, duration: float, step: float, period: object = None) -> "Clock":
        """Every sample within `duration`, with an update every `period` seconds."""
        clock = cls(step, math.floor(duration / step * (1 + _ROUND_OFF)) + 1)
        if period is None:
            return clock
        ratio = positive(period, "the model's period") / step
        if not math.isclose(ratio, round(ratio), rel_tol=1e-6):
            raise InputError(
                f"the model's period ({ratio * step:g}) must be a whole multiple of step "
                f"({step:g}): set step to {ratio * step / math.ceil(ratio):.12g}, for one"
            )
        return replace(clock, stride=round(ratio))

    @property
    def last(self) -> int:
        """The tick of the last sample."""
        return (self.samples - 1) * self.split

    def updates(self, tick: int) -> bool:
        """Whether sampled states are set at `tick`."""
        return self.stride > 0 and tick % (self.stride * self.split) == 0

    def times(self, first: int, last: int, device: torch.device) -> Tensor:
        """The float64 seconds of the ticks from `first` to `last`, both included."""
        ticks = torch.arange(first, last + 1, dtype=torch.float64, device=device)
        # 3 * 0.1 is not 0.3, and a model that switches at 0.3 would do so a stage early.
        ratio = Fraction(self.step).limit_denominator(10**9)
        if float(ratio) != self.step:
            return ticks * (self.step / self.split)
        return ticks * ratio.numerator / ticks.new_full((1,), ratio.denominator * self.split)
