"""Robustness with gradients, for training a controller on its counterexamples."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gpverify.constants import PRECISIONS
from gpverify.errors import InputError, one_of, suggest
from gpverify.numerics import plain_torch
from gpverify.problem import Problem
from gpverify.simulation.ode.integrator import Integrator
from gpverify.space.grid import Grid
from gpverify.space.points import by_axis

Points = Tensor | Sequence[Sequence[float]] | Mapping[str, Any]


def robustness(problem: Problem, points: Points, *, precision: str = "float64") -> Tensor:
    """The least robustness over the requirements of a problem whose model is a `System`.

    It is differentiable with respect to the model's weights and to the points. The model runs in
    eval mode, and the whole batch is simulated at once.

    Args:
        points: `(n, d)` in the order of the problem's parameters, or `(n,)` values by name.
        precision: "float64" or "float32".

    Returns:
        `(n,)` in that precision, on the points' device. A point that diverges gives -inf and adds
        nothing to any gradient.
    """
    dtype = getattr(torch, one_of(precision, "precision", PRECISIONS))
    gradients = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    table = _table(points, problem.grid)
    with plain_torch(table.device), torch.set_grad_enabled(gradients):
        integrator = Integrator(problem, dtype, table.device)
        table = table.clone()  # it may have been made in inference mode
        least = _least(integrator, table)
        finite = least.isfinite()
        if least.requires_grad and not finite.all():
            # One NaN row would spoil the gradient of every weight, even if the loss leaves it out.
            again = _least(integrator, table[finite])
            least = least.detach().masked_scatter(finite, again)
        return least.masked_fill(~finite, -torch.inf)


def _least(integrator: Integrator, points: Tensor) -> Tensor:
    if not len(points):
        return points[:, 0].to(integrator.adapter.dtype)
    signals, finite = integrator.simulate(
        points, integrator.horizon, integrator.specification.signals
    )
    least = integrator.score(points, signals, finite).amin(1)
    cast = least.to(integrator.adapter.dtype)
    # A tie that holds scores less than any float32 above 0.
    return cast + torch.finfo(cast.dtype).tiny * ((least > 0) & (cast == 0)).to(cast.dtype)


def _table(points: Points, grid: Grid) -> Tensor:
    """`points` as `(n, d)` float64, with their gradients."""
    names = grid.names
    if isinstance(points, Mapping):
        points = by_axis(grid, points)
        for name in points:
            if name not in names:
                raise InputError(f'unknown parameter "{name}"{suggest(name, names)}')
        for name in names:
            if name not in points:
                raise InputError(f'the points have no values for the parameter "{name}"')
    try:
        if isinstance(points, Mapping):
            given = [value.device for value in points.values() if isinstance(value, Tensor)]
            device = given[0] if given else torch.device("cpu")
            columns = [
                torch.as_tensor(points[n], dtype=torch.float64, device=device) for n in names
            ]
            table = torch.stack(torch.broadcast_tensors(*map(torch.atleast_1d, columns)), -1)
        else:
            device = points.device if isinstance(points, Tensor) else torch.device("cpu")
            table = torch.as_tensor(points, dtype=torch.float64, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the points must be a table of numbers: {error}") from None
    if table.ndim != 2 or table.shape[1] != len(names):
        raise InputError(
            f"the points must have shape (n, {len(names)}), with a column for each of "
            f"{', '.join(names)}, not {tuple(table.shape)}"
        )
    if not table.isfinite().all():
        raise InputError("the points must be finite numbers")
    return table
