"""Which simulations count as near a point: a metric weights the axes, and leaves some out.

Where robustness depends on two parameters of four, simulations that differ only in the other two
are as good as neighbours, and there are many more of them. Which parameters matter changes along
the boundary, with the saturation or the time that decides there. So several metrics are learnt,
and each point is judged in the one whose local GP is surest.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpverify.gp.hyperparameters import typical_size
from gpverify.maps.corrected.local_gp import Moments
from gpverify.numerics import CPU
from gpverify.surrogate.model import Surrogate

Metrics = list[list[float]]
"""For each metric, the weight of every parameter's range in distances."""

_MOST_AXES = 8  # a tree search among more is no quicker than going through every point
_LEAST_WEIGHT = 0.25  # of an axis in the first metric: the GPs may be wrong that it has no effect
_FELLOWS = 16  # neighbours whose differences show which axes matter
_MOST_METRICS = 3  # learnt ones: each costs another local GP at every doubtful point
_STEP, _STEPS = 4.0, 3  # the factor on a weight, and how often it may be applied
_GAIN = 0.97  # a smaller fall of the loss is within what chance gives among some hundred points


class Index:
    """A search for the nearest of `places` `(n, axes)`, which are weighted already."""

    def __init__(self, places: Tensor) -> None:
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        self.places = places
        self._tree = KDTree(places.numpy(), leafsize=32, balanced_tree=False)

    def nearest(self, places: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Distances and positions, both `(m, count)`, the nearest first."""
        neighbours = self._tree.query(places.numpy(), count, workers=torch.get_num_threads())
        distances, positions = (
            torch.from_numpy(np.reshape(part, (-1, count))) for part in neighbours
        )
        return distances, positions.long()


def first_metric(
    surrogate: Surrogate, points: Tensor, robustness: Tensor, margins: Tensor
) -> tuple[Tensor, Tensor]:
    """The axes that matter most, and weights for them of which the greatest is 1.

    An axis matters if the GPs vary fast along it, or if their errors at `points` do. For the
    latter, the squared differences between neighbours are fitted by a sum over the axes.
    """
    from scipy.optimize import nnls  # slow to import, and seldom needed

    failing = [gp for gp in surrogate.gps if (gp.targets <= 0).any()] or surrogate.gps
    rates = torch.stack([1 / gp.lengthscales for gp in failing]).amax(0).to(CPU)
    rates, units = rates / rates.max(), surrogate.grid.unit(points)
    if len(points) > _FELLOWS:
        size = float(typical_size(margins))
        errors = (robustness.nan_to_num(-size, neginf=-size) / size).asinh()
        errors = (errors - (margins / size).asinh()).nan_to_num(0, 0, 0)
        near = torch.cdist(units, units).topk(_FELLOWS, largest=False).indices[:, 1:]
        steps = (units[near] - units[:, None]).square().flatten(0, 1)
        changes = (errors[near] - errors[:, None]).square().flatten()
        changes = changes.clamp(max=float(changes.quantile(0.9)))  # jumps have no direction
        fitted = torch.from_numpy(nnls(steps.numpy(), changes.numpy())[0]).sqrt()
        rates = rates.maximum(fitted / fitted.max().clamp(min=1e-300))
    axes = rates.argsort(descending=True, stable=True)[:_MOST_AXES]
    return axes, rates[axes].clamp(min=_LEAST_WEIGHT)


def further_metrics(
    weights: Tensor, first: Moments, predict: Callable[[Tensor], Moments], truth: Tensor
) -> Metrics:
    """The metrics that, added one by one, most improve the predictions of `truth` `(m,)`.

    Args:
        weights: `(d,)` of the first metric, from which each is searched for axis by axis.
        first: The predictions in that metric.
        predict: Gives those in another.
    """

    def loss(moments: Moments) -> float:  # with the root, a few kinks do not decide it
        return float((moments.mean - truth).abs().sqrt().mean())

    tried: dict[tuple[int, ...], Moments] = {(0,) * len(weights): first}

    def scaled(steps: tuple[int, ...]) -> Tensor:
        return weights * _STEP ** -weights.new_tensor(steps)

    def loss_with(steps: tuple[int, ...]) -> float:
        if steps not in tried:
            tried[steps] = predict(scaled(steps))
        return loss(first.or_surer(tried[steps]))

    metrics: Metrics = []
    axes = weights.nonzero()[:, 0].tolist()
    while len(metrics) < _MOST_METRICS:
        best, moved = min(tried, key=loss_with), True
        while moved:
            moved = False
            for axis, change in ((axis, change) for axis in axes for change in (1, -1)):
                steps = [count + change * (place == axis) for place, count in enumerate(best)]
                least = min(steps[place] for place in axes)  # only the ratios matter
                other = tuple(
                    (count - least) * (place in axes) for place, count in enumerate(steps)
                )
                if max(other) <= _STEPS and loss_with(other) < _GAIN**0.5 * loss_with(best):
                    best, moved = other, True
        if loss_with(best) >= _GAIN * loss(first):
            break
        metrics.append(scaled(best).tolist())
        first = first.or_surer(tried[best])
    return metrics
