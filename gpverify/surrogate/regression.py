"""The best regression of one group of clauses: its kernel, its warp, and how closely it fits.

The likelihood sets each candidate's hyperparameters. It weighs every sample alike, though, so the
winner is the candidate with the least leave-one-out error near the boundary.

The candidates differ in:

- smoothness: Matérn 3/2, Matérn 5/2, squared-exponential, for kinks.
- shape: radial, or a product over the axes, for oblique features and for sums of effects.
- warp: an asinh centred at 0, or on a plateau, for any scale and signals that settle.
- noise: interpolating, or noisy far from 0, for cliffs away from the boundary.
"""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from gpverify.gp.calibration import NEWEST_RULE
from gpverify.gp.hyperparameters import Hyperparameters, typical_size, usual_lengthscales
from gpverify.gp.kernels import ORDERS
from gpverify.gp.listed import Listed, ordered_count
from gpverify.gp.marginal_likelihood import fit_values
from gpverify.gp.posterior import GaussianProcess
from gpverify.gp.radial_kernels import offdiag_count
from gpverify.surrogate.leave_one_out import boundary_error

# Ranges of the nugget and the noise coefficient. A simulator is deterministic, so interpolation
# is favoured: left to the likelihood, a kink turns into noise and is resolved no further.
_INTERPOLATING = ((1e-10, 1e-6), (1e-12, 1e-3))
_NOISY = ((1e-8, 1.0), (0.02, 0.6))
_CAUTION = 1.15  # factor by which the noisy model must be better
_CLEAR = 0.3  # share of the median failure's size that makes a failure clear
_EXCUSED = 0.2  # share of the clear failures that the noisy model may call satisfied
_ROUGH = 0.02  # boundary error above which the noisy model is worth trying
_COLLAPSED = 0.5  # boundary error from which a fit is little better than a coin, which has about 1
# Lengthscales at which the kernels fit the same data about alike, to start one from another.
_ALIKE = {"matern32": 2.0, "matern52": 1.0, "squared-exponential": 0.4}
_PLATEAU = 0.05  # a sixth of the values lie within this share of a plateau's level
_SAMPLES_PER_OFFDIAG = 8  # there is one for each pair of axes, and fewer samples overfit them
_SUM_SCALE = 3.0  # a lengthscale so long that a product kernel is nearly a sum over the axes
_SUM_ROWS = 250  # a sum has shown itself by then, and fits get dear


def fit_regression(
    inputs: Tensor,
    values: Tensor,
    start: Hyperparameters | None,
    turn: int,
    frozen: bool,
    listed: Listed = (),
) -> Hyperparameters:
    """The best model of `values` `(n,)` at unit `inputs` `(n, d)`.

    A first fit tries every kernel that is one step from its own. A refit tries one, by `turn`,
    or none if it is `frozen`.
    """
    size, level = float(typical_size(values)), _plateau(values)
    sides = [
        float(typical_size(side)) for side in (values[values > 0], values[values < 0]) if len(side)
    ]

    def fit(guess: Hyperparameters) -> Hyperparameters:
        finest = 1e-3 * abs(guess.centre) if guess.centre else 1e-2 * min([size, *sides])
        nuggets, noise_coefs = _NOISY if _is_noisy(guess) else _INTERPOLATING
        # The typical size shrinks as samples crowd at the boundary; the largest value does not.
        warp_scales = (finest, max(finest, 100 * size, 30 * float(values.abs().max())))
        return fit_values(
            inputs, values, _with_offdiag(guess, len(inputs)), [nuggets, warp_scales, noise_coefs]
        )

    @cache
    def error(hyper: Hyperparameters) -> float:
        if not _is_noisy(hyper):
            return boundary_error(inputs, values, hyper)
        if _excuses_failures(inputs, values, hyper):
            return math.inf
        return _CAUTION * boundary_error(inputs, values, hyper)

    interpolating = Hyperparameters(
        kernel="matern52",
        lengthscales=usual_lengthscales(inputs.shape[1]),
        listed=listed,
        radial=True,
        nugget=1e-6,
        noise_scale=size,
        calibrated=NEWEST_RULE,
    )
    if start is None:
        best = fit(interpolating)
    else:
        centre = level if start.centre else 0.0
        best = fit(replace(start, noise_scale=size, centre=centre, calibrated=NEWEST_RULE))
        if not level and values.min() > values.std(correction=0):
            return best  # far from failure, any fair fit will do
        # Once most samples crowd at 0, the likelihood can prefer to call all the others noise.
        if math.inf > error(best) > _COLLAPSED and error(start) < error(best) / 2:
            best = start
    if level and not frozen:
        centre = 0.0 if best.centre else level
        best = min(
            best, fit(replace(interpolating, centre=centre, warp_scale=abs(level) / 10)), key=error
        )
    if _is_noisy(best):
        rough = replace(best, kernel="matern32", nugget=interpolating.nugget, noise_coef=0.0)
        if not frozen or math.isinf(error(best)):
            best = min(best, fit(rough), key=error)
    elif error(best) > _ROUGH:
        noisy = replace(
            interpolating,
            nugget=1e-3,
            noise_coef=0.2,
            centre=best.centre,
            warp_scale=best.warp_scale,
        )
        best = min(best, fit(noisy), key=error)
    if frozen:
        return best
    candidates = smoothness_candidates(best) + _shape_candidates(best)
    tried = candidates if start is None else [candidates[turn % len(candidates)]]
    if best.radial and turn % 2 and len(inputs) <= _SUM_ROWS and error(best) > _ROUGH:
        # A rough product with long lengthscales is near a sum of one function for each axis. Its
        # optimum is a separate one, which no step from a short kernel reaches.
        scales = (_SUM_SCALE,) * inputs.shape[1]
        tried.append(replace(interpolating, kernel="matern32", radial=False, lengthscales=scales))
    return min([best, *map(fit, tried)], key=error)


def smoothness_candidates(hyper: Hyperparameters) -> list[Hyperparameters]:
    """`hyper` with the next rougher and the next smoother kernel, where there is one."""
    names = list(ORDERS)
    neighbours = names[::2] if hyper.kernel == names[1] else names[1:2]
    ratios = {name: _ALIKE[name] / _ALIKE[hyper.kernel] for name in neighbours}
    return [
        replace(hyper, kernel=name, lengthscales=tuple(ratio * s for s in hyper.lengthscales))
        for name, ratio in ratios.items()
    ]


def _shape_candidates(hyper: Hyperparameters) -> list[Hyperparameters]:
    """A radial kernel for a product, and the reverse."""
    if len(hyper.lengthscales) == 1:
        return []
    if hyper.radial and math.isinf(ORDERS[hyper.kernel]):  # which includes its own product
        (hyper,) = smoothness_candidates(hyper)
    return [replace(hyper, radial=not hyper.radial, metric_offdiag=())]


def _with_offdiag(hyper: Hyperparameters, count: int) -> Hyperparameters:
    """`hyper`, with a full metric to fit if it is radial and `count` samples are enough."""
    n_offdiag = offdiag_count(ordered_count(len(hyper.lengthscales), hyper.listed))
    if hyper.radial and 0 < _SAMPLES_PER_OFFDIAG * n_offdiag <= count:
        return replace(hyper, metric_offdiag=hyper.metric_offdiag or (0.0,) * n_offdiag)
    # Where the two are the same kernel, the product has the faster map.
    differs = len(hyper.lengthscales) > 1 and math.isfinite(ORDERS[hyper.kernel])
    return replace(hyper, radial=hyper.radial and differs, metric_offdiag=())


def _is_noisy(hyper: Hyperparameters) -> bool:
    return hyper.noise_coef > 2 * _INTERPOLATING[1][1]


def _excuses_failures(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> bool:
    """Whether the model takes clear failures for noise, as a noisy one may a lone island's."""
    failing = values <= 0
    if not failing.any():
        return False
    gp = GaussianProcess(inputs, values, replace(hyper, calibrated=0))
    clear = values <= -_CLEAR * values[failing].abs().median()
    fitted = gp.targets - gp.noise * gp.weights
    return bool((fitted[clear] > 0).double().mean() > _EXCUSED)


def _plateau(values: Tensor) -> float:
    """The level that a sixth of the values crowd at, if the others stray far from it; else 0."""
    ordered, count = values.sort().values, max(4, len(values) // 6)
    if len(values) < 2 * count:
        return 0.0
    runs = ordered.unfold(0, count, 1)
    levels = runs[:, (count - 1) // 2]  # their medians
    widths = (runs[:, -1] - runs[:, 0]) / levels.abs().clamp(min=1e-300)
    width, run = widths.masked_fill(levels == 0, torch.inf).min(0)
    crowded = width < _PLATEAU * ((ordered[-1] - ordered[0]) / levels[run].abs()).clamp(max=1) / 2
    return float(levels[run]) if crowded else 0.0
