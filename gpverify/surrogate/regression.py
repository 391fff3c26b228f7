"""The best regression of one group of clauses: its kernel, its warp, and how closely it fits.

The likelihood sets each rival's hyperparameters. It weighs every sample alike, though, so the
winner is the rival with the least leave-one-out error near the boundary.
"""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from gpverify.gp.calibration import NEWEST_RULE
from gpverify.gp.hyperparameters import Hyperparameters, typical_size, usual_lengthscales
from gpverify.gp.kernels import ORDERS
from gpverify.gp.marginal_likelihood import fit_values
from gpverify.gp.posterior import GaussianProcess
from gpverify.gp.radial_kernels import tilt_count
from gpverify.surrogate.leave_one_out import boundary_error

# Ranges of the nugget and the slack. A simulator is deterministic, so the exact model is favoured:
# left to the likelihood, a kink turns into noise and the search stops resolving it.
_EXACT = ((1e-10, 1e-6), (1e-12, 1e-3))
_LOOSE = ((1e-8, 1.0), (0.02, 0.6))
_CAUTION = 1.15  # factor by which the loose model must be better
_CLEAR = 0.3  # share of the median failure's size that makes a failure clear
_EXCUSED = 0.2  # share of the clear failures that the loose model may call satisfied
_ROUGH = 0.02  # boundary error above which the loose model is worth trying
_ALIKE = {"matern32": 2.0, "matern52": 1.0, "squared-exponential": 0.4}  # lengthscales
_PLATEAU = 0.05  # a sixth of the values lie within this share of a plateau's level
_SAMPLES_PER_TILT = 8
_SUM_SCALE = 3.0
_SUM_ROWS = 250  # a sum has shown itself by then, and fits get dear


def fit_regression(
    inputs: Tensor, values: Tensor, start: Hyperparameters | None, turn: int, settled: bool
) -> Hyperparameters:
    """The best model of `values` `(n,)` at unit `inputs` `(n, d)`.

    A first fit tries every kernel that is one step from its own. A refit tries one, by `turn`,
    or none if it is `settled`.
    """
    size, level = float(typical_size(values)), _plateau(values)
    sides = [
        float(typical_size(side)) for side in (values[values > 0], values[values < 0]) if len(side)
    ]

    def fit(guess: Hyperparameters) -> Hyperparameters:
        finest = 1e-3 * abs(guess.centre) if guess.centre else 1e-2 * min([size, *sides])
        nuggets, slacks = _LOOSE if _is_loose(guess) else _EXACT
        # The typical size shrinks as samples crowd at the boundary; the largest value does not.
        knees = (finest, max(finest, 100 * size, 30 * float(values.abs().max())))
        return fit_values(inputs, values, _tilted(guess, len(inputs)), [nuggets, knees, slacks])

    @cache
    def error(hyper: Hyperparameters) -> float:
        if not _is_loose(hyper):
            return boundary_error(inputs, values, hyper)
        if _excuses_failures(inputs, values, hyper):
            return math.inf
        return _CAUTION * boundary_error(inputs, values, hyper)

    exact = Hyperparameters(
        kernel="matern52",
        lengthscales=usual_lengthscales(inputs.shape[1]),
        radial=True,
        nugget=1e-6,
        size=size,
        calibrated=NEWEST_RULE,
    )
    if start is None:
        best = fit(exact)
    else:
        centre = level if start.centre else 0.0
        best = fit(replace(start, size=size, centre=centre, calibrated=NEWEST_RULE))
        if not level and values.min() > values.std(correction=0):
            return best  # far from failure, any fair fit will do
    if level and not settled:
        centre = 0.0 if best.centre else level
        best = min(best, fit(replace(exact, centre=centre, knee=abs(level) / 10)), key=error)
    if _is_loose(best):
        rough = replace(best, kernel="matern32", nugget=exact.nugget, slack=0.0)
        if not settled or math.isinf(error(best)):
            best = min(best, fit(rough), key=error)
    elif error(best) > _ROUGH:
        loose = replace(exact, nugget=1e-3, slack=0.2, centre=best.centre, knee=best.knee)
        best = min(best, fit(loose), key=error)
    if settled:
        return best
    rivals = smoothness_rivals(best) + _shape_rivals(best)
    tried = rivals if start is None else [rivals[turn % len(rivals)]]
    if best.radial and turn % 2 and len(inputs) <= _SUM_ROWS and error(best) > _ROUGH:
        # A rough product with long lengthscales is near a sum of one function for each axis. Its
        # optimum is a separate one, which no step from a short kernel reaches.
        scales = (_SUM_SCALE,) * inputs.shape[1]
        tried.append(replace(exact, kernel="matern32", radial=False, lengthscales=scales))
    return min([best, *map(fit, tried)], key=error)


def smoothness_rivals(hyper: Hyperparameters) -> list[Hyperparameters]:
    """`hyper` with the next rougher and the next smoother kernel, where there is one."""
    names = list(ORDERS)
    neighbours = names[::2] if hyper.kernel == names[1] else names[1:2]
    ratios = {name: _ALIKE[name] / _ALIKE[hyper.kernel] for name in neighbours}
    return [
        replace(hyper, kernel=name, lengthscales=tuple(ratio * s for s in hyper.lengthscales))
        for name, ratio in ratios.items()
    ]


def _shape_rivals(hyper: Hyperparameters) -> list[Hyperparameters]:
    """A radial kernel for a product, and the reverse."""
    if len(hyper.lengthscales) == 1:
        return []
    if hyper.radial and math.isinf(ORDERS[hyper.kernel]):  # which includes its own product
        (hyper,) = smoothness_rivals(hyper)
    return [replace(hyper, radial=not hyper.radial, tilt=())]


def _tilted(hyper: Hyperparameters, count: int) -> Hyperparameters:
    """`hyper`, with a tilt to fit if it is radial and `count` samples are enough."""
    tilts = tilt_count(len(hyper.lengthscales))
    if hyper.radial and 0 < _SAMPLES_PER_TILT * tilts <= count:
        return replace(hyper, tilt=hyper.tilt or (0.0,) * tilts)
    # Where the two are the same kernel, the product has the faster map.
    differs = tilts > 0 and math.isfinite(ORDERS[hyper.kernel])
    return replace(hyper, radial=hyper.radial and differs, tilt=())


def _is_loose(hyper: Hyperparameters) -> bool:
    return hyper.slack > 2 * _EXACT[1][1]


def _excuses_failures(inputs: Tensor, values: Tensor, hyper: Hyperparameters) -> bool:
    """Whether the model takes clear failures for noise, as a loose one may a lone island's."""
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
    levels = runs.median(1).values
    widths = (runs[:, -1] - runs[:, 0]) / levels.abs().clamp(min=1e-300)
    width, run = widths.masked_fill(levels == 0, torch.inf).min(0)
    crowded = width < _PLATEAU * ((ordered[-1] - ordered[0]) / levels[run].abs()).clamp(max=1) / 2
    return float(levels[run]) if crowded else 0.0
