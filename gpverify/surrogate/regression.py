"""The best regression of one group of clauses: its kernel, and how closely it fits.

The likelihood sets each candidate's hyperparameters, on a thinned set if there are many samples. It
weighs every sample alike, though, so the winner is the candidate with the least leave-one-out error
near the boundary, on all of them.

Each candidate differs from the model so far in one respect:

- noise: interpolating, or noisy far from 0, for cliffs away from the boundary.
- smoothness: Matérn 3/2, Matérn 5/2, squared-exponential, for kinks.
- shape: radial, a product over the axes or nearly their sum, for oblique or separate effects.
"""

import math
from dataclasses import replace
from functools import cache

from torch import Tensor

from gpverify.gp.calibration import NEWEST_RULE
from gpverify.gp.hyperparameters import Hyperparameters, Range, typical_size, usual_lengthscales
from gpverify.gp.kernels import ORDERS
from gpverify.gp.listed import Listed, ordered_count
from gpverify.gp.marginal_likelihood import fit_values
from gpverify.gp.posterior import GaussianProcess
from gpverify.gp.radial_kernels import offdiag_count
from gpverify.surrogate.leave_one_out import boundary_error
from gpverify.surrogate.settings import Settings
from gpverify.surrogate.subsets import thin

# Lengthscales at which the kernels fit the same data about alike, to start one from another.
_ALIKE = {"matern12": 6.0, "matern32": 2.0, "matern52": 1.0, "squared-exponential": 0.4}


def fit_regression(
    inputs: Tensor,
    values: Tensor,
    start: Hyperparameters | None,
    turn: int,
    listed: Listed,
    settings: Settings,
    settled: bool = False,
) -> Hyperparameters:
    """The best model of `values` `(n,)` at unit `inputs` `(n, d)`.

    Once fits are dear, a refit tries just one other kernel, which `turn` picks. A noisy model that
    is `settled` stays noisy.
    """
    rows = thin(values, settings.fit_rows)
    some, usual = values[rows], usual_lengthscales(inputs.shape[1])
    size, *sides = (
        float(typical_size(part)) for part in (some, some[some > 0], some[some < 0]) if len(part)
    )
    # The typical size shrinks as samples crowd at the boundary; the largest value does not.
    warp_scales = (1e-2 * min([size, *sides]), max(100 * size, 30 * float(some.abs().max())))

    def is_noisy(hyper: Hyperparameters) -> bool:
        return hyper.noise_coef > 2 * settings.interpolating_coefs[1]

    def fit(guess: Hyperparameters, coefs: Range = settings.interpolating_coefs) -> Hyperparameters:
        noisy = is_noisy(guess)
        ranges = {
            "nugget": settings.noisy_nuggets if noisy else settings.interpolating_nuggets,
            "warp_scale": warp_scales,
            "noise_coef": settings.noisy_coefs if noisy else coefs,
        }
        guess = _with_offdiag(guess, len(rows) // settings.samples_per_offdiag)
        return fit_values(inputs[rows], some, guess, ranges, settings.autograd)

    @cache
    def error(hyper: Hyperparameters) -> float:
        return boundary_error(inputs, values, hyper) * (settings.caution if is_noisy(hyper) else 1)

    fresh = Hyperparameters(
        kernel="matern52",
        lengthscales=usual,
        listed=listed,
        radial=True,
        nugget=1e-6,
        noise_scale=size,
        calibrated=NEWEST_RULE if settings.calibrated else 0,
    )
    if start is None:
        best = fit(fresh)
    else:
        best = fit(replace(start, noise_scale=size, calibrated=fresh.calibrated))
        if values.min() > values.std(correction=0):
            return best  # far from failure, any fair fit will do
    if is_noisy(best) and not settled:
        # An axis that was put down to noise gets another hearing, as the likelihood is flat there.
        scales = tuple(min(scale, 2 * usual[0]) for scale in best.lengthscales)
        exact = replace(best, kernel="matern32", lengthscales=scales, nugget=1e-6, noise_coef=0.0)
        best = min(best, fit(exact), key=error)
    elif not is_noisy(best) and error(best) > settings.rough:
        noisy = replace(fresh, nugget=1e-3, noise_coef=0.2, warp_scale=best.warp_scale)
        best = min(best, fit(noisy), key=error)
    others = smoothness_candidates(best) + _shape_candidates(best, fresh, settings)
    if start is not None and len(values) > settings.all_kernels_rows:
        others = [others[turn % len(others)]]
    best = min([best, *map(fit, others)], key=error)
    if math.isinf(error(best)):  # every candidate takes a lone failure for noise
        least = settings.interpolating_coefs[0]
        best = fit(replace(fresh, kernel="matern32"), (least, 10 * least))
    # More samples must not make the model much worse, as a likelihood's other optimum can.
    if start and error(best) > settings.setback * error(start):
        gp = GaussianProcess(inputs[rows], some, replace(start, calibrated=0))
        return replace(
            start, amplitude=start.amplitude * float(gp.targets @ gp.weights / len(rows)) ** 0.5
        )
    return best


def smoothness_candidates(hyper: Hyperparameters) -> list[Hyperparameters]:
    """`hyper` with the next rougher and the next smoother kernel, where there is one."""
    # Matérn 1/2 is for ragged boundaries. A ragged margin has the noisy model.
    names = list(ORDERS)[0 if hyper.classifier else 1 :]
    neighbours = [name for i, name in enumerate(names) if abs(i - names.index(hyper.kernel)) == 1]
    ratios = {name: _ALIKE[name] / _ALIKE[hyper.kernel] for name in neighbours}
    return [
        replace(hyper, kernel=name, lengthscales=tuple(ratio * s for s in hyper.lengthscales))
        for name, ratio in ratios.items()
    ]


def _shape_candidates(
    hyper: Hyperparameters, fresh: Hyperparameters, settings: Settings
) -> list[Hyperparameters]:
    """A radial kernel for a product; or else a product, and one that is nearly a sum."""
    if (dimension := len(hyper.lengthscales)) == 1:
        return []
    if not hyper.radial:
        return [replace(hyper, radial=True)]
    if math.isinf(ORDERS[hyper.kernel]):  # which includes its own product
        (hyper,) = smoothness_candidates(hyper)
    # The sum's optimum is a separate one, which no step from a short kernel reaches.
    long = (settings.sum_lengthscale,) * dimension
    return [
        replace(hyper, radial=False, metric_offdiag=()),
        replace(fresh, kernel="matern32", radial=False, lengthscales=long),
    ]


def _with_offdiag(hyper: Hyperparameters, most: int) -> Hyperparameters:
    """`hyper`, with a full metric to fit if it is radial and that has at most `most` entries."""
    n_offdiag = offdiag_count(ordered_count(len(hyper.lengthscales), hyper.listed))
    if hyper.radial and 0 < n_offdiag <= most:
        return replace(hyper, metric_offdiag=hyper.metric_offdiag or (0.0,) * n_offdiag)
    # Where the two are the same kernel, the product has the faster map.
    differs = len(hyper.lengthscales) > 1 and math.isfinite(ORDERS[hyper.kernel])
    return replace(hyper, radial=hyper.radial and differs, metric_offdiag=())
