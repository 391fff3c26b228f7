"""Maximum likelihood for the default method's GPs.

The gradients are written out, because the method tries several models on each of several clauses
and autograd through the kernel takes several times as long.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.gp.ep import Sites, expectation_propagation
from gpverify.gp.hyperparameters import (
    LENGTHSCALE_RANGE,
    Hyperparameters,
    usual_lengthscales,
)
from gpverify.gp.kernels import MANY_AXES, ORDERS, Levels, levels, product_gram
from gpverify.gp.posterior import stable_cholesky
from gpverify.gp.radial_kernels import radial_gram

_PRIOR_SD = 1.5  # of a log lengthscale: keeps a few samples from claiming a flat function
_OFFDIAG_SD = 0.4  # keeps the metric near the axes until the samples say otherwise

Range = tuple[float, float]
Loss = Callable[[Tensor], tuple[Tensor, Tensor]]


def gram(
    inputs: Tensor, hyper: Hyperparameters, shape: Tensor, known: Levels | None = None
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The kernel matrix and its gradient at `shape`: log lengthscales, then `metric_offdiag`."""
    # A squared-exponential product is radial too, and that form takes all axes in one product.
    if hyper.radial or (inputs.shape[1] > MANY_AXES and math.isinf(ORDERS[hyper.kernel])):
        return radial_gram(inputs, shape, hyper.kernel, hyper.listed)
    return product_gram(inputs, shape, hyper.kernel, known, hyper.listed)


def warped_loss(
    inputs: Tensor,
    values: Tensor,
    hyper: Hyperparameters,
    logs: Tensor,
    known: Levels | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Negative log likelihood of `values` `(n,)`, up to a constant, at the best amplitude.

    `logs` holds `gram`'s shape, then the logs of `nugget`, `warp_scale` and `noise_coef`; the rest
    is `hyper`'s. Returns the loss, its gradient by `logs`, and that amplitude.

    This is a warped GP's likelihood (Snelson, Rasmussen and Ghahramani 2003). With t the warped
    values, A = K + diag(noise), a = A⁻¹ t and the best squared amplitude σ² = tᵀ a / n:

        L = n/2 log σ² + ½ log |A| - Σ log t'(valueᵢ)
        ∂L/∂θ = ½ tr((A⁻¹ - a aᵀ / σ²) ∂A/∂θ)        (Rasmussen and Williams 2006, 5.4.1)

    for the kernel and the noise. The warp's scale b acts through t instead:

        ∂L/∂log b = aᵀ (∂t/∂log b) / σ² + Σ 1 / (1 + ((valueᵢ - centre) / b)²)
    """
    count = len(values)
    nugget, warp_scale, noise_coef = logs[-3:].exp()
    noise_coef = noise_coef * (values / hyper.noise_scale).asinh().square()
    ratio, shift = (values - hyper.centre) / warp_scale, hyper.centre / warp_scale
    targets, hypotenuse = ratio.asinh() + shift.asinh(), ratio.hypot(torch.ones_like(ratio))
    covariance, by_shape = gram(inputs, hyper, logs[:-3], known)
    covariance.diagonal().add_(nugget + noise_coef)
    factor = stable_cholesky(covariance)
    weights = torch.cholesky_solve(targets[:, None], factor)[:, 0]
    variance = (targets @ weights / count).clamp(min=1e-30)
    loss = (
        count / 2 * variance.log()
        + factor.diagonal().log().sum()
        + (warp_scale * hypotenuse).log().sum()
    )

    slopes = torch.cholesky_inverse(factor).T.addr_(weights / -variance, weights).mul_(0.5)
    by_nugget, by_noise_coef = nugget * slopes.diagonal().sum(), noise_coef @ slopes.diagonal()
    shrinking = ratio / hypotenuse + shift / (1 + shift**2).sqrt()
    by_warp_scale = hypotenuse.pow(-2).sum() - weights @ shrinking / variance
    gradient = torch.cat([by_shape(slopes), torch.stack([by_nugget, by_warp_scale, by_noise_coef])])
    return loss, gradient, variance.sqrt()


def fit_values(
    inputs: Tensor, values: Tensor, start: Hyperparameters, ranges: list[Range]
) -> Hyperparameters:
    """`start` at its likeliest, with `nugget`, `warp_scale` and `noise_coef` within `ranges`."""
    # The likelihood is flat where the noise is tiny or the warp scale large, so start elsewhere.
    warp_scale = min(
        start.warp_scale or start.noise_scale, max(3 * start.noise_scale, float(values.abs().max()))
    )
    guess = [max(start.nugget, 1e-8), warp_scale, max(start.noise_coef, 10 * start.nugget, 1e-7)]
    known = None if start.radial else levels(inputs)
    amplitudes: dict[tuple[float, ...], Tensor] = {}

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient, amplitude = warped_loss(inputs, values, start, logs, known)
        amplitudes[tuple(logs.tolist())] = amplitude
        return value, gradient

    _, logs = least_loss(loss, inputs, start, guess, ranges)
    nugget, warp_scale, noise_coef = logs[-3:].exp().tolist()
    fitted = replace(
        shaped(start, logs[:-3]), nugget=nugget, warp_scale=warp_scale, noise_coef=noise_coef
    )
    return replace(fitted, amplitude=float(amplitudes[tuple(logs.tolist())]))


def verdict_loss(
    inputs: Tensor, satisfied: Tensor, hyper: Hyperparameters, logs: Tensor, start: Sites | None
) -> tuple[Tensor, Tensor, Sites]:
    """EP's negative log evidence for verdicts `satisfied` `(n,)`, its gradient, and its sites.

    `logs` is `gram`'s shape, and `start` warms EP up. At EP's fixed point the sites' own changes
    drop out, so the gradient is that of a regression on them (Rasmussen and Williams 2006, 5.5.2):

        ∂L/∂θ = ½ tr((P - a aᵀ) ∂K/∂θ),   P = (K + diag(noise))⁻¹,   a = P targets.
    """
    covariance, by_shape = gram(inputs, hyper, logs)
    sites = expectation_propagation(covariance, satisfied, hyper.nugget, start)
    weights = sites.precision @ sites.targets
    return -sites.log_evidence, by_shape(0.5 * (sites.precision - weights.outer(weights))), sites


def fit_verdicts(
    inputs: Tensor, satisfied: Tensor, start: Hyperparameters
) -> tuple[Hyperparameters, float]:
    """`start` as it best explains the verdicts `satisfied` `(n,)`, and its loss in nats."""
    sites: Sites | None = None

    def loss(logs: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal sites
        value, gradient, sites = verdict_loss(inputs, satisfied, start, logs, sites)
        return value, gradient

    least, logs = least_loss(loss, inputs, start, [], [])
    return shaped(start, logs), least


def shaped(hyper: Hyperparameters, shape: Tensor) -> Hyperparameters:
    """`hyper` with the kernel of `gram`'s `shape`."""
    scales, metric_offdiag = shape.tensor_split([len(hyper.lengthscales)])
    return replace(
        hyper,
        lengthscales=tuple(scales.exp().tolist()),
        metric_offdiag=tuple(metric_offdiag.tolist()),
    )


def least_loss(
    loss: Loss, inputs: Tensor, start: Hyperparameters, guess: list[float], ranges: list[Range]
) -> tuple[float, Tensor]:
    """The least of `loss` plus the prior, and where: `gram`'s shape, then the logs of the rest."""
    (count, dimension), n_offdiag = inputs.shape, len(start.metric_offdiag)
    ends = [LENGTHSCALE_RANGE] * dimension + [(math.exp(-1), math.e)] * n_offdiag + ranges
    low, high = inputs.new_tensor(ends).log().T
    logs = inputs.new_tensor(
        [*start.lengthscales, *map(math.exp, start.metric_offdiag), *guess]
    ).log()
    logs = logs.clamp(low, high)
    centre = inputs.new_tensor(usual_lengthscales(dimension) + (1.0,) * n_offdiag).log()
    spread = inputs.new_tensor([_PRIOR_SD] * dimension + [_OFFDIAG_SD] * n_offdiag)
    best = (math.inf, logs)

    def closure() -> tuple[Tensor, list[Tensor]]:
        nonlocal best
        value, gradient = loss(logs)
        offset = (logs[: len(centre)] - centre) / spread
        value = value + offset.square().sum() / 2
        gradient[: len(centre)] += offset / spread
        if float(value) < best[0]:
            best = (float(value), logs.clone())
        return value / count, [gradient / count]

    tries = 15 + 2 * dimension + n_offdiag
    # It imports BoTorch, which takes seconds, and a sweep or a stored result fits nothing.
    from gpverify.gp.optimiser import minimise

    minimise(closure, {"logs": logs}, {"logs": (low, high)}, maxfun=tries, maxls=6)
    if not math.isfinite(best[0]):
        raise FloatingPointError("the likelihood is not finite")
    return best
