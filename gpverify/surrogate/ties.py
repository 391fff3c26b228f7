"""Fitting scores that sit exactly on the boundary, as modes and saturations give.

A tie that fails scores 0, and one that holds scores `HOLDING_TIE`. To a regression the two are the
same number, and it would leave a whole plateau of either to the toss of a coin. So the boundary is
moved off the plateau, or the verdicts alone are learnt.
"""

from torch import Tensor

from gpverify.constants import HOLDING_TIE
from gpverify.gp.hyperparameters import typical_size


def scaled(scores: Tensor, sizes: Tensor) -> Tensor:
    """`scores` `(n, k)` over positive `sizes` `(k,)`. Ties stay ties, and no pass underflows."""
    ratios = (scores / sizes).masked_fill(scores == HOLDING_TIE, HOLDING_TIE)
    return ratios.where(scores <= 0, ratios.clamp(min=HOLDING_TIE))


def regression_threshold(values: Tensor) -> float | None:
    """Where a regression of `values` `(n,)` should put the boundary; `None` if nowhere will do.

    It is 0 unless ties recur: a single one is a point that happens to lie on the boundary.
    """
    holding, failing = int((values == HOLDING_TIE).sum()), int((values == 0).sum())
    if holding < 2 and failing < 2:
        return 0.0
    above, below = values[values > HOLDING_TIE], values[values < 0]
    if not len(below) and not failing:
        # A saturation that has never failed. The margin is hidden, so it is taken to be ordinary.
        return -float(typical_size(values)) / 2
    if (holding and failing) or not len(above) or not len(below):
        return None
    return float(below.max() if holding else above.min()) / 2
