"""The simulations of a whole grid, counted as they go by, since they may not fit in memory."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from gpverify.data.counts import Counts, notable_rows
from gpverify.data.samples import Samples
from gpverify.numerics import CPU
from gpverify.space.grid import Grid

NO_VERDICT = 0.5
"""What `Tally.verdicts` holds where the simulation ended in an error."""

_SCATTERED = 1024  # failures from all over the grid, to choose varied ones from
_WAITING = 2**16  # rows: small pieces wait until they are worth a tensor operation


class Tally:
    """Takes each simulation once, in any order, and keeps what a result needs. Call `finish` last.

    Args:
        read: Gives all the simulations again.

    Attributes:
        verdicts: Flat float32: 1, 0 or `NO_VERDICT`, and NaN at a cell that was not simulated.
        binding: Flat: the position of the least robust of `requirements`; -1 for divergence.
        on_cells: The counts of the cells' own simulations.
        binds: By requirement, the failures at which it is the least robust.
    """

    def __init__(self, grid: Grid, read: Callable[[], Samples]) -> None:
        self.grid, self._read = grid, read
        self.verdicts = torch.full((grid.size,), torch.nan, dtype=torch.float32, device=CPU)
        self.binding = torch.zeros(grid.size, dtype=torch.int16, device=CPU)
        self.requirements: tuple[str, ...] = ()
        self.binds: Counter[str] = Counter()
        self.messages: Counter[str] = Counter()
        self.notable = Samples.empty(grid.dimension, CPU)
        self.on_cells = self._between = Counts()
        self._waiting: list[Samples] = []
        self._rows = 0

    @cached_property
    def samples(self) -> Samples:
        """Every simulation, read when first asked for."""
        return self._read()

    def counts(self) -> Counts:
        """How many ended in each way."""
        return self.on_cells + self._between

    def add(self, samples: Samples) -> None:
        """Count `samples`, which lie on the grid."""
        self._waiting.append(samples.to(CPU))
        self._rows += len(samples)
        if self._rows >= _WAITING:
            self.finish()

    def finish(self) -> None:
        """Bring the attributes up to date with all that was added."""
        samples = Samples.concat([self.notable[:0], *self._waiting])
        self._waiting, self._rows = [], 0
        self.add_at(samples, self._cells(samples))

    def add_at(self, samples: Samples, flat: Tensor) -> None:
        """Count at once `samples` on the CPU, which lie on the cells at the positions `flat`."""
        robustness = samples.robustness
        self.on_cells += Counts.of(samples)
        self.verdicts[flat] = (robustness > 0).float().masked_fill(robustness.isnan(), NO_VERDICT)
        worst = torch.zeros_like(flat)
        if samples.ok.any():
            scores, self.requirements = samples.by_requirement(), samples.requirements
            worst = torch.stack(list(scores.values()), 1).nan_to_num(0).argmin(1)
            binds = worst[samples.ok & (robustness <= 0)].bincount(minlength=len(scores))
            self.binds.update(dict(zip(scores, binds.tolist(), strict=True)))
        self.binding[flat] = worst.masked_fill(robustness.isneginf(), -1).short()
        if not samples.judged.all():
            self.messages.update(filter(None, samples.messages))
        self._keep_notable(samples, flat)

    def add_between(self, samples: Samples) -> None:
        """After `finish`, take simulations that lie between the cells, as a user may have told."""
        self._between += Counts.of(samples)
        self.notable = Samples.concat([self.notable, samples])

    def _keep_notable(self, samples: Samples, flat: Tensor) -> None:
        """Choose by the cells' own order, so that the order of arrival makes no difference."""
        flat, order = torch.cat([self._cells(self.notable), flat]).sort()
        pool = Samples.concat([self.notable, samples])[order]
        failed = (pool.robustness <= 0).nonzero()[:, 0]
        scrambled = failed[(flat[failed] * 0x9E3779B1 % 2**32).argsort()]
        self.notable = pool[torch.cat([notable_rows(pool), scrambled[:_SCATTERED]]).unique()]

    def _cells(self, samples: Samples) -> Tensor:
        return self.grid.keys(self.grid.nearest(samples.points)[0])
