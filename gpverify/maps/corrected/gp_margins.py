"""The search's GPs as a certificate reads them: a margin and a label at any point."""

import torch
from torch import Tensor

from gpverify.data.dataset import Dataset
from gpverify.gp.hyperparameters import typical_size
from gpverify.numerics import CPU, in_blocks
from gpverify.surrogate.model import Surrogate

_BLOCK = 2**15
_MAP_ERROR = 1e-3  # far more than a stored probability differs from one computed afresh


class GPMargins:
    """The GPs' own opinion, from their means where those suffice. Tensors are on the CPU.

    Args:
        mapped: Their probability at the grid's cells, if it has been computed.

    Attributes:
        size: A typical size of robustness.
    """

    def __init__(self, surrogate: Surrogate, data: Dataset, mapped: Tensor | None = None) -> None:
        self.surrogate, self.data = surrogate, data
        self._mapped = None if mapped is None else mapped.to(CPU)
        scored = surrogate.samples.robustness[surrogate.samples.ok]
        self.size = float(typical_size(scored)) if len(scored) else 1.0
        self._known = data.points.new_empty(0)

    def margins(self, points: Tensor) -> Tensor:
        """`(m,)` the predicted robustness, or a classifier's mean in about the same units."""
        return in_blocks(self._margins, points, _BLOCK) if len(points) else points[:, 0]

    def _margins(self, points: Tensor) -> Tensor:
        surrogate = self.surrogate
        unit, margins = surrogate.grid.unit(points.to(surrogate.device)), []
        for spec, gp in zip(surrogate.components, surrogate.gps, strict=True):
            mean, hyper = gp.mean(unit), gp.hyper
            if hyper.classifier or not spec.columns:
                margins.append(mean * self.size)
            else:
                size = (hyper.unwarp(mean) - hyper.threshold).abs() * min(spec.sizes)
                margins.append(size.clamp(1e-30, 1e30) * mean.sign())
        return torch.stack(margins).amin(0).to(CPU)

    def at_rows(self, count: int) -> Tensor:
        """The `margins` `(count,)` at the first rows of the dataset."""
        if len(self._known) < count:
            fresh = self.margins(self.data.points[len(self._known) : count])
            # Rounded, as the last bits depend on the block, which a resumed run cuts otherwise.
            self._known = torch.cat([self._known, fresh.float().double()])
        return self._known[:count]

    def labels(self, points: Tensor) -> Tensor:
        """`(m,)` bool: the probability of satisfaction is above a half."""
        if self._mapped is None:
            return self._labels(points)
        cells, on_grid = self.data.grid.nearest(points)
        probability = self._mapped[cells.unbind(1)]
        labels, unsure = probability > 0.5, ~(on_grid & ((probability - 0.5).abs() > _MAP_ERROR))
        labels[unsure] = self._labels(points[unsure])
        return labels

    def _labels(self, points: Tensor) -> Tensor:
        labels = self.margins(points) > 0
        if len(self.surrogate.gps) > 1 and labels.any():  # several doubts can add up to a half
            passing = points[labels].to(self.surrogate.device)
            labels[labels.clone()] = (self.surrogate.probability(passing) > 0.5).to(CPU)
        return labels
