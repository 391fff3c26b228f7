"""The default method's model for one group of clauses: of its values, or of their signs only."""

from dataclasses import replace

import torch
from torch import Tensor

from gpverify.gp.botorch_model import fit_paper
from gpverify.gp.hyperparameters import Hyperparameters, typical_size, usual_lengthscales
from gpverify.gp.kernels import ORDERS
from gpverify.gp.listed import Listed
from gpverify.gp.marginal_likelihood import fit_verdicts
from gpverify.surrogate.leave_one_out import passing_chances
from gpverify.surrogate.regression import fit_regression, smoothness_candidates
from gpverify.surrogate.ties import regression_threshold

_HARD = 0.3  # miss in a sample's leave-one-out chance of passing
_JUMP = 0.3  # share of its side's typical value that a sample at a jump still has
_SIGNS_WIN = 0.85  # share of the squared misses that signs may leave: they tell less from then on
_SIGN_NUGGET = 1e-6  # next to none: a deterministic simulator's verdict is never wrong
# Nats of evidence for each step of smoothness. Verdicts hide a boundary's corners until samples
# fall on both sides of them, and a smooth kernel never sends any there.
_SMOOTHNESS_PRICE = 4.0


def fit_flexible(
    inputs: Tensor,
    values: Tensor,
    start: Hyperparameters | None,
    turn: int = 0,
    frozen: bool = False,
    listed: Listed = (),
) -> Hyperparameters:
    """The best model of robustness `values` `(n,)` at unit `inputs` `(n, d)`.

    `turn` counts the refits, and picks the other kernel that this one tries. If `frozen`, a
    regression keeps its kernel and its warp's centre, and stays a regression.
    """
    mixed = bool(values.min() <= 0 < values.max())
    threshold = regression_threshold(values)
    if threshold is None or (mixed and len(values.unique()) == 2):
        return fit_classifier(inputs, values, start, listed)
    values = values - threshold
    earlier = replace(start, threshold=0.0) if start and start.warp_scale else None
    frozen = frozen and earlier is not None
    regression = fit_regression(inputs, values, earlier, turn, frozen, listed)
    # Ties that hold beside failures that come ever closer leave a regression no room.
    tied = threshold < 0
    if mixed and (tied or not frozen):
        chances = passing_chances(inputs, values, regression)
        if signs := classifier_if_better(inputs, values, chances, start, tied=tied, listed=listed):
            return signs
    return replace(regression, threshold=threshold)


def fit_single(
    inputs: Tensor, values: Tensor, start: Hyperparameters | None, listed: Listed = ()
) -> Hyperparameters:
    """The paper's GP; or a classifier where ties recur and some simulation has failed."""
    threshold = regression_threshold(values)
    if threshold is None or (threshold and values.min() <= 0):
        return fit_classifier(inputs, values, start, listed)
    return replace(fit_paper(inputs, values - threshold, start, listed), threshold=threshold)


def classifier_if_better(
    inputs: Tensor,
    values: Tensor,
    chances: Tensor,
    start: Hyperparameters | None,
    *,
    tied: bool = False,
    listed: Listed = (),
) -> Hyperparameters | None:
    """A model of the signs, if it beats the leave-one-out `chances` `(n,)` of passing.

    It is tried only where robustness jumps across 0, or is `tied` there.
    """
    satisfied = values > 0
    misses = chances - satisfied.double()
    # Where robustness is continuous, the verdicts that are hard to guess have values near 0.
    hard = misses.abs() > _HARD
    side = torch.where(satisfied, typical_size(values[satisfied]), typical_size(values[~satisfied]))
    jumps = hard.sum() >= 3 and (values.abs() / side)[hard].quantile(0.75) >= _JUMP
    if not (jumps or tied):
        return None
    signs, _ = fit_verdicts(inputs, satisfied, _sign_guess(inputs, values, start, listed))
    own = passing_chances(inputs, values, signs) - satisfied.double()
    margin = 1.0 if tied or (start and start.classifier) else _SIGNS_WIN
    wins = own.square().sum() < margin * misses.square().sum()
    return fit_classifier(inputs, values, signs) if wins else None


def fit_classifier(
    inputs: Tensor, values: Tensor, start: Hyperparameters | None, listed: Listed = ()
) -> Hyperparameters:
    """A model of the signs of `values` alone."""
    fits = [fit_verdicts(inputs, values > 0, _sign_guess(inputs, values, start, listed))]
    fits += [
        fit_verdicts(inputs, values > 0, candidate)
        for candidate in smoothness_candidates(fits[0][0])
    ]
    prices = {name: step * _SMOOTHNESS_PRICE for step, name in enumerate(ORDERS)}
    return min(fits, key=lambda fit: fit[1] + prices[fit[0].kernel])[0]


def _sign_guess(
    inputs: Tensor, values: Tensor, start: Hyperparameters | None, listed: Listed = ()
) -> Hyperparameters:
    if start is None or not start.classifier:
        scales = usual_lengthscales(inputs.shape[1])
        start = Hyperparameters(
            kernel="matern32",
            lengthscales=scales,
            listed=listed,
            nugget=_SIGN_NUGGET,
            classifier=True,
        )
    return replace(start, amplitude=float(typical_size(values)))
