"""The default method's choice of model for one group of clauses: smoothness, warp, or signs only.

The likelihood sets each rival's hyperparameters. It weighs every sample alike, though, so the
winner is the rival with the least leave-one-out error near the boundary.
"""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from gpverify.surrogate.gp import GaussianProcess
from gpverify.surrogate.hyperparameters import Hyperparameters, typical_size, usual_lengthscales
from gpverify.surrogate.kernel import ORDERS
from gpverify.surrogate.likelihood import fit_values, fit_verdicts

# Ranges of the nugget and the slack. A simulator is deterministic, so the exact model is favoured:
# left to the likelihood, a kink turns into noise and the search stops resolving it.
_EXACT = ((1e-10, 1e-6), (1e-12, 1e-3))
_LOOSE = ((1e-8, 1.0), (0.02, 0.6))
_CAUTION = 1.15  # factor by which the loose model must be better
_EXCUSED = 0.2  # share of the clear failures that the loose model may call satisfied
_SETBACK = 3.0  # a refit that is this many times worse than the last is not taken
_ROUGH = 0.02  # boundary error above which the loose model is worth trying
_SMOOTHNESS_ROWS = 350  # past this many samples the choice of kernel stands
_ALIKE = {"matern32": 2.0, "matern52": 1.0, "squared-exponential": 0.4}  # lengthscales
_PLATEAU = 0.05  # a sixth of the values lie within this share of a plateau's level
_JUMP = 0.3  # share of its side's typical value that a sample at a jump still has
_SIGN_NUGGET = 1e-6


def fit_flexible(inputs: Tensor, values: Tensor, start: Hyperparameters | None) -> Hyperparameters:
    """The best model of robustness `values` `(n,)` at unit `inputs` `(n, d)`."""
    satisfied = values > 0
    mixed = bool(satisfied.any() and not satisfied.all())
    # A regression leaves a plateau at exactly 0 to the toss of a coin, though all of it fails.
    clipped = (values == 0).sum() > 1 and (values.min() == 0 or values.max() == 0)
    if clipped or (mixed and len(values.unique()) == 2):
        return fit_signs(inputs, values, start)
    regression = _fit_regression(inputs, values, start if start and start.knee else None)
    if not mixed:
        return regression
    # Where robustness is continuous, the verdicts that are hard to guess have values near 0.
    chances = _verdict_chances(inputs, values, regression)
    hard = chances < 0.7
    side = torch.where(satisfied, typical_size(values[satisfied]), typical_size(values[~satisfied]))
    if hard.sum() < 3 or (values.abs() / side)[hard].quantile(0.75) < _JUMP:
        return regression
    signs = fit_signs(inputs, values, start)
    misses = [
        (1 - own).square().sum() for own in (chances, _verdict_chances(inputs, values, signs))
    ]
    return signs if misses[1] < misses[0] else regression


def fit_signs(inputs: Tensor, values: Tensor, start: Hyperparameters | None) -> Hyperparameters:
    """A model of the signs of `values` alone."""
    warm = start is not None and start.signs_only
    guess = Hyperparameters(
        kernel="matern52",
        lengthscales=start.lengthscales if start and warm else usual_lengthscales(inputs.shape[1]),
        nugget=_SIGN_NUGGET,
        amplitude=float(typical_size(values)),
        signs_only=True,
    )
    return fit_verdicts(inputs, values > 0, guess)


def _fit_regression(
    inputs: Tensor, values: Tensor, start: Hyperparameters | None
) -> Hyperparameters:
    size, level = float(typical_size(values)), _plateau(values)
    sides = [
        float(typical_size(side)) for side in (values[values > 0], values[values < 0]) if len(side)
    ]

    def fit(guess: Hyperparameters) -> Hyperparameters:
        finest = 1e-3 * abs(guess.centre) if guess.centre else 1e-2 * min([size, *sides])
        nuggets, slacks = _LOOSE if _is_loose(guess) else _EXACT
        knees = (finest, max(finest, 100 * size))  # a plateau may lie far beyond the other values
        return fit_values(inputs, values, guess, [nuggets, knees, slacks])

    @cache
    def error(hyper: Hyperparameters) -> float:
        if not _is_loose(hyper):
            return _boundary_error(inputs, values, hyper)
        if _excuses_failures(inputs, values, hyper):
            return math.inf
        return _CAUTION * _boundary_error(inputs, values, hyper)

    scales = usual_lengthscales(inputs.shape[1])
    exact = Hyperparameters(
        kernel="matern52", lengthscales=scales, nugget=1e-6, size=size, calibrated=True
    )
    best = fit(replace(start, size=size, centre=level if start.centre else 0.0) if start else exact)
    if start and not level and values.min() > values.std(correction=0):
        return best  # far from failure, any fair fit will do
    if level:
        centre = 0.0 if best.centre else level
        best = min(best, fit(replace(exact, centre=centre, knee=abs(level) / 10)), key=error)
    if _is_loose(best):
        rough = replace(exact, kernel="matern32", lengthscales=best.lengthscales)
        best = min(best, fit(replace(rough, centre=best.centre, knee=best.knee)), key=error)
    elif error(best) > _ROUGH:
        loose = replace(exact, nugget=1e-3, slack=0.2, centre=best.centre, knee=best.knee)
        best = min(best, fit(loose), key=error)
    if start is None or len(inputs) <= _SMOOTHNESS_ROWS:
        names, fitted = list(ORDERS), best
        for name in names[::2] if fitted.kernel == names[1] else names[1:2]:
            ratio = _ALIKE[name] / _ALIKE[fitted.kernel]
            scales = tuple(scale * ratio for scale in fitted.lengthscales)
            best = min(best, fit(replace(fitted, kernel=name, lengthscales=scales)), key=error)
    # The knee's range follows the samples' size, which shrinks as they crowd at the boundary.
    return start if start and error(best) > _SETBACK * error(start) else best


def _is_loose(hyper: Hyperparameters) -> bool:
    return hyper.slack > 2 * _EXACT[1][1]


def _excuses_failures(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> bool:
    """Whether the model takes clear failures for noise, as a loose one may a lone island's."""
    failing = values <= 0
    if not failing.any():
        return False
    gp = GaussianProcess(inputs, values, replace(hyper, calibrated=False))
    clear = values <= -_JUMP * values[failing].abs().median()
    fitted = gp.targets - gp.noise * gp.weights
    return bool((fitted[clear] > 0).double().mean() > _EXCUSED)


def _plateau(values: Tensor) -> float:
    """The level that a sixth of the values crowd at, if the others stray far from it; else 0."""
    ordered, count = values.sort().values, max(4, len(values) // 6)
    if len(values) < 2 * count:
        return 0.0
    runs = ordered.unfold(0, count, 1)
    levels = runs.median(1).values
    widths = (runs[:, -1] - runs[:, 0]) / levels.abs().clamp(min=1e-300)
    width, run = widths.masked_fill(levels == 0, torch.inf).min(0)
    crowded = width < _PLATEAU * ((ordered[-1] - ordered[0]) / levels[run].abs()).clamp(max=1) / 2
    return float(levels[run]) if crowded else 0.0


def _leave_one_out(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation `(n,)` of each warped value, given all the others."""
    gp = GaussianProcess(inputs, values, replace(hyper, calibrated=False))
    diagonal = torch.cholesky_inverse(gp.factor).diagonal()
    variance = (1 / diagonal - gp.noise).clamp(min=0) + hyper.nugget
    return gp.targets - gp.weights / diagonal, variance.sqrt()


def _boundary_error(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> float:
    """The mean leave-one-out error, on a scale that flattens out away from robustness 0."""
    guesses = hyper.unwarp(_leave_one_out(inputs, values, hyper)[0])
    width = values.abs().quantile(0.15).clamp(min=1e-6 * hyper.size)
    return float(((guesses / width).tanh() - (values / width).tanh()).abs().mean())


def _verdict_chances(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> Tensor:
    """`(n,)` probability of each sample's verdict, given all the others."""
    mean, sd = _leave_one_out(inputs, values, hyper)
    chances: Tensor = torch.special.ndtr(mean.where(values > 0, -mean) / sd)
    return chances
