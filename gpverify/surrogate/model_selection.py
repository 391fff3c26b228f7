"""The model for one group of clauses: of its values, or of their signs only."""

from dataclasses import replace

import torch
from torch import Tensor

from gpverify.gp.hyperparameters import Hyperparameters, typical_size, usual_lengthscales
from gpverify.gp.kernels import ORDERS
from gpverify.gp.listed import Listed
from gpverify.gp.marginal_likelihood import fit_verdicts
from gpverify.gp.paper_fit import fit_paper
from gpverify.surrogate.leave_one_out import passing_chances
from gpverify.surrogate.regression import fit_regression, smoothness_candidates
from gpverify.surrogate.settings import SETTINGS, Settings
from gpverify.surrogate.subsets import thin
from gpverify.surrogate.ties import regression_threshold


def fit_flexible(
    inputs: Tensor,
    values: Tensor,
    start: Hyperparameters | None,
    listed: Listed = (),
    settings: Settings = SETTINGS,
    *,
    turn: int = 0,
    settled: bool = False,
) -> Hyperparameters:
    """The best model of robustness `values` `(n,)` at unit `inputs` `(n, d)`.

    `turn` counts the refits. If the model is `settled`, a regression stays one.
    """
    mixed = bool(values.min() <= 0 < values.max())
    threshold = regression_threshold(values)
    if threshold is None or (mixed and len(values.unique()) == 2):
        return fit_classifier(inputs, values, start, listed, settings)
    values = values - threshold
    earlier = replace(start, threshold=0.0) if start and start.warp_scale else None
    regression = fit_regression(inputs, values, earlier, turn, listed, settings, settled)
    # Ties that hold beside failures that come ever closer leave a regression no room.
    tied = threshold < 0
    if mixed and (tied or not (settled and earlier)):
        rows = thin(values, settings.verdict_rows)
        inputs, values = inputs[rows], values[rows]
        chances = passing_chances(inputs, values, regression)
        if signs := classifier_if_better(inputs, values, chances, start, listed, settings, tied):
            return signs
    return replace(regression, threshold=threshold)


def fit_single(
    inputs: Tensor,
    values: Tensor,
    start: Hyperparameters | None,
    listed: Listed = (),
    settings: Settings = SETTINGS,
) -> Hyperparameters:
    """The paper's GP; or a classifier where ties recur and some simulation has failed."""
    threshold = regression_threshold(values)
    if threshold is None or (threshold and values.min() <= 0):
        return fit_classifier(inputs, values, start, listed, settings)
    return replace(fit_paper(inputs, values - threshold, start, listed), threshold=threshold)


def classifier_if_better(
    inputs: Tensor,
    values: Tensor,
    chances: Tensor,
    start: Hyperparameters | None,
    listed: Listed,
    settings: Settings,
    tied: bool = False,
) -> Hyperparameters | None:
    """A model of the signs, if it beats the leave-one-out `chances` `(n,)` of passing.

    It is tried only where robustness jumps across 0, or is `tied` there.
    """
    satisfied = values > 0
    misses = chances - satisfied.double()
    # Where robustness is continuous, the verdicts that are hard to guess have values near 0.
    hard = misses.abs() > settings.hard
    side = torch.where(satisfied, values.max(), -values.min()).clamp(min=1e-300)
    jumps = hard.sum() >= 3 and (values.abs() / side)[hard].quantile(0.75) >= settings.jump
    if not (jumps or tied):
        return None
    signs, _ = _fit_signs(inputs, values, _sign_guess(inputs, start, listed), settings)
    sign_misses = passing_chances(inputs, values, signs) - satisfied.double()
    margin = 1.0 if tied or (start and start.classifier) else settings.signs_win
    wins = sign_misses.square().sum() < margin * misses.square().sum()
    return best_classifier(inputs, values, signs, listed, settings) if wins else None


def fit_classifier(
    inputs: Tensor,
    values: Tensor,
    start: Hyperparameters | None,
    listed: Listed = (),
    settings: Settings = SETTINGS,
) -> Hyperparameters:
    """The `best_classifier` of `values` `(n,)`, fitted on about `settings.verdict_rows` of them."""
    rows = thin(values, settings.verdict_rows)
    return best_classifier(inputs[rows], values[rows], start, listed, settings)


def best_classifier(
    inputs: Tensor,
    values: Tensor,
    start: Hyperparameters | None,
    listed: Listed,
    settings: Settings,
) -> Hyperparameters:
    """The best model of the signs of all the `values` `(n,)` at unit `inputs` `(n, d)`."""
    fits = [_fit_signs(inputs, values, _sign_guess(inputs, start, listed), settings)]
    others = smoothness_candidates(fits[0][0])
    if len(values) < settings.ragged_from:
        others = [guess for guess in others if guess.kernel != "matern12"]
    fits += [_fit_signs(inputs, values, guess, settings) for guess in others]
    steps = {name: index for index, name in enumerate(ORDERS)}
    return min(fits, key=lambda fit: fit[1] + settings.smoothness_price * steps[fit[0].kernel])[0]


def _fit_signs(
    inputs: Tensor, values: Tensor, start: Hyperparameters, settings: Settings
) -> tuple[Hyperparameters, float]:
    start = replace(
        start,
        nugget=max(start.nugget, 1e-4),  # the evidence is flat in a tiny one
        amplitude=float(typical_size(values)),
        verdict_spread=settings.verdict_spread + settings.rough_spread / ORDERS[start.kernel],
    )
    least, most = settings.sign_nuggets
    ragged = len(values) >= settings.ragged_from
    return fit_verdicts(inputs, values > 0, start, (least, most if ragged else least))


def _sign_guess(inputs: Tensor, start: Hyperparameters | None, listed: Listed) -> Hyperparameters:
    if start and start.classifier:
        return start
    scales = usual_lengthscales(inputs.shape[1])
    return Hyperparameters(
        kernel="matern32", lengthscales=scales, listed=listed, nugget=0.0, classifier=True
    )
