"""Maximum likelihood for the default method's GPs.

The gradients are written out, because the method tries several models on each of several clauses
and autograd through `gpytorch_model` takes several times as long.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gpverify.gp.ep import Sites, expectation_propagation
from gpverify.gp.hyperparameters import Hyperparameters, Range
from gpverify.gp.kernels import ORDERS, Array, Gram, Levels, levels, product_gram
from gpverify.gp.optimiser import autograd_loss, least_loss
from gpverify.gp.posterior import stable_cholesky
from gpverify.gp.radial_kernels import radial_gram


def gram(inputs: Tensor, hyper: Hyperparameters, known: Levels | None = None) -> Gram:
    """The kernel matrix, and its gradient by the log lengthscales and then `metric_offdiag`."""
    if _of_distance(hyper):
        return radial_gram(
            inputs, hyper.lengthscales, hyper.metric_offdiag, hyper.kernel, hyper.listed
        )
    return product_gram(inputs, hyper.lengthscales, hyper.kernel, known, hyper.listed)


def _of_distance(hyper: Hyperparameters) -> bool:
    """A squared-exponential product is radial too, and that form takes all axes at once."""
    return hyper.radial or math.isinf(ORDERS[hyper.kernel])


def warped_loss(
    inputs: Tensor, values: Tensor, hyper: Hyperparameters, known: Levels | None = None
) -> tuple[float, Array, float]:
    """Negative log likelihood of `values` `(n,)`, up to a constant, at the best amplitude.

    Returns the loss, its gradient and that amplitude. The gradient is `gram`'s, and then by the
    logarithms of `nugget`, `warp_scale` and `noise_coef`.

    This is a warped GP's likelihood (Snelson, Rasmussen and Ghahramani 2003). With t the warped
    values, A = K + diag(noise), a = A⁻¹ t and the best squared amplitude σ² = tᵀ a / n:

        L = n/2 log σ² + ½ log |A| - Σ log t'(valueᵢ)
        ∂L/∂θ = ½ tr((A⁻¹ - a aᵀ / σ²) ∂A/∂θ)        (Rasmussen and Williams 2006, 5.4.1)

    for the kernel and the noise. The warp's scale b acts through t instead:

        ∂L/∂log b = aᵀ (∂t/∂log b) / σ² + Σ 1 / (1 + (valueᵢ / b)²)
    """
    count, scale = len(values), hyper.warp_scale
    assert scale is not None
    far = (values / hyper.noise_scale).asinh_().square_()
    ratio = values / scale
    targets, hypotenuse = ratio.asinh(), ratio.hypot(ratio.new_ones(()))
    covariance, by_shape = gram(inputs, hyper, known)
    covariance.diagonal().add_(far, alpha=hyper.noise_coef).add_(hyper.nugget)
    factor = stable_cholesky(covariance)
    weights = torch.cholesky_solve(targets[:, None], factor)[:, 0]
    variance = (targets @ weights / count).clamp(min=1e-30)
    slopes = torch.cholesky_inverse(factor).T.addr_(weights / -variance, weights)
    terms = [
        (factor.diagonal() * hypotenuse).log_(),
        slopes.diagonal(),
        hypotenuse.pow(-2) - weights * ratio / hypotenuse / variance,
        slopes.diagonal() * far,
    ]
    square, logs, by_nugget, by_scale, by_coef = torch.cat(
        [variance[None], torch.stack(terms).sum(1)]
    ).tolist()
    rest = [hyper.nugget * by_nugget / 2, by_scale, hyper.noise_coef * by_coef / 2]
    loss = count * math.log(math.sqrt(square) * scale) + logs
    return loss, np.concatenate([by_shape(slopes) / 2, rest]), math.sqrt(square)


def fit_values(
    inputs: Tensor,
    values: Tensor,
    start: Hyperparameters,
    ranges: Mapping[str, Range],
    autograd: bool = False,
) -> Hyperparameters:
    """`start` at its likeliest. `ranges` are those of `nugget`, `warp_scale` and `noise_coef`."""
    # The likelihood is flat where the noise is tiny or the warp scale large, so start elsewhere.
    largest = max(3 * start.noise_scale, float(values.abs().max()))
    start = replace(
        start,
        centre=0.0,
        nugget=max(start.nugget, 1e-8),
        warp_scale=min(start.warp_scale or start.noise_scale, largest),
        noise_coef=max(start.noise_coef, 10 * start.nugget, 1e-7),
    )
    known = None if _of_distance(start) else levels(inputs)
    closed_form = partial(warped_loss, inputs, values, known=known)
    evaluate = autograd_loss(inputs, values, start, ranges) if autograd else closed_form
    amplitudes: dict[Hyperparameters, float] = {}

    def loss(hyper: Hyperparameters) -> tuple[float, Array]:
        value, gradient, amplitudes[hyper] = evaluate(hyper)
        return value, gradient

    fitted, _ = least_loss(loss, len(values), start, ranges)
    return replace(fitted, amplitude=amplitudes[fitted])


def verdict_loss(
    inputs: Tensor, satisfied: Tensor, hyper: Hyperparameters, start: Sites | None
) -> tuple[float, Array, Sites]:
    """EP's negative log evidence for verdicts `satisfied` `(n,)`, its gradient, and its sites.

    The gradient is `gram`'s, and then by the logarithm of `nugget`. `start` warms EP up. At EP's
    fixed point the sites' own changes drop out, so the gradient is that of a regression on them
    (Rasmussen and Williams 2006, 5.5.2):

        ∂L/∂θ = ½ tr((P - a aᵀ) ∂K/∂θ),   P = (K + diag(noise))⁻¹,   a = P targets.
    """
    covariance, by_shape = gram(inputs, hyper)
    sites = expectation_propagation(covariance, satisfied, hyper.nugget, start)
    weights = sites.precision @ sites.targets
    slopes = sites.precision.addr(weights, weights, alpha=-1)
    evidence, trace = torch.stack([sites.log_evidence, slopes.trace()]).tolist()
    return -evidence, np.append(by_shape(slopes), hyper.nugget * trace) / 2, sites


def fit_verdicts(
    inputs: Tensor, satisfied: Tensor, start: Hyperparameters, nuggets: Range
) -> tuple[Hyperparameters, float]:
    """`start` as it best explains the verdicts `satisfied` `(n,)`, and its loss in nats."""
    sites: Sites | None = None

    def loss(hyper: Hyperparameters) -> tuple[float, Array]:
        nonlocal sites
        value, gradient, sites = verdict_loss(inputs, satisfied, hyper, sites)
        return value, gradient

    return least_loss(loss, len(inputs), start, {"nugget": nuggets})
