"""The bounded quasi-Newton search that fits every GP's hyperparameters."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from gpverify.gp import quiet_import  # noqa: F401

# isort: split
from botorch.optim.core import scipy_minimize
from torch import Tensor


def minimise(
    closure: Callable[[], tuple[Tensor, Sequence[Tensor]]],
    parameters: dict[str, Tensor],
    bounds: dict[str, Any],
    **options: int,
) -> float:
    """BoTorch's L-BFGS-B on a loss per sample, which `closure` gives with its gradients."""
    with warnings.catch_warnings():  # BoTorch leaves a filter behind on every call
        # Loose, as hyperparameters within a fraction of a nat of the best give the same map.
        tolerances = {"ftol": 1e-4, "gtol": 2e-3}
        return float(scipy_minimize(closure, parameters, bounds, options=tolerances | options).fval)
