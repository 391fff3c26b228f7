"""From samples to the surrogate's parts: which GPs there are, and their hyperparameters."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gpverify.execution import Notify
from gpverify.grid import Grid
from gpverify.samples import Samples, Status
from gpverify.surrogate.ensemble import Part, training_data
from gpverify.surrogate.fit import fit_flexible, fit_signs
from gpverify.surrogate.gp import stable_cholesky
from gpverify.surrogate.grouping import clause_sizes, group_columns
from gpverify.surrogate.hyperparameters import Hyperparameters, typical_size
from gpverify.surrogate.kernel import correlation
from gpverify.surrogate.model import fit_paper

Fitter = Callable[[Tensor, Tensor, Hyperparameters | None], Hyperparameters]

# Hyperparameters come from at most this many samples, as a fit's cost is cubic in them.
# The GP itself is always conditioned on every sample.
_PAPER_ROWS = 1200
_CLAUSE_ROWS = 500
_DISTANT_ROWS = 150


def learn(
    grid: Grid, samples: Samples, previous: Sequence[Part], *, per_clause: bool, notify: Notify
) -> list[Part]:
    """Fit a GP per group of clauses, or the paper's single GP, starting from `previous`."""
    parts = []
    if samples.ok.any():
        everything = [list(range(len(samples.columns)))]
        groups, sizes = everything, [1.0] * len(samples.columns)
        if per_clause and len(samples.columns) > 1:
            groups, sizes = _groups(grid, samples, previous)
        for group in groups:
            own = tuple(sizes[column] for column in group)
            inputs, values = training_data(grid, samples, group, own)
            rows = _CLAUSE_ROWS if len(groups) == 1 or values.min() <= 0 else _DISTANT_ROWS
            kept = _thin(values, rows if per_clause else _PAPER_ROWS)
            fitter = fit_flexible if per_clause else fit_paper
            hyper = _try(fitter, inputs[kept], values[kept], _closest(previous, group), notify)
            parts.append(Part(tuple(group), own, hyper))
    if (samples.status == Status.DIVERGED).any():
        inputs, values = training_data(grid, samples, (), ())
        kept = _thin(values, _CLAUSE_ROWS)
        hyper = _try(_fit_finite, inputs[kept], values[kept], _closest(previous, []), notify)
        parts.append(Part((), (), hyper))
    return parts


def _groups(
    grid: Grid, samples: Samples, previous: Sequence[Part]
) -> tuple[list[list[int]], list[float]]:
    scores = samples.scores[samples.ok]
    sizes = clause_sizes(scores, samples.columns)
    kept = _thin(scores.amin(1), 2 * _CLAUSE_ROWS)
    inputs = grid.unit(samples.points[samples.ok])[kept]
    hyper = previous[0].hyper if previous else _fallback(inputs, scores.amin(1))
    covariance = correlation(inputs, inputs, inputs.new_tensor(hyper.lengthscales), hyper.kernel)
    covariance.diagonal().add_(hyper.nugget)
    precision = torch.cholesky_inverse(stable_cholesky(covariance))
    return group_columns(scores[kept] / sizes, samples.columns, precision), sizes.tolist()


def _thin(values: Tensor, most: int) -> Tensor:
    """Positions of about `most` evenly spread rows, with the least and the greatest value."""
    count = len(values)
    spread = torch.arange(min(count, most), device=values.device) * count // min(count, most)
    return torch.cat([spread, values.argmin()[None], values.argmax()[None]]).unique()


def _closest(previous: Sequence[Part], group: Sequence[int]) -> Hyperparameters | None:
    """The hyperparameters of the earlier part that is most like `group`."""
    own = set(group) or {-1}

    def likeness(part: Part) -> float:
        other = set(part.columns) or {-1}
        return len(own & other) / len(own | other)

    closest = max(previous, key=likeness, default=None)
    return closest.hyper if closest and likeness(closest) else None


def _fit_finite(inputs: Tensor, values: Tensor, start: Hyperparameters | None) -> Hyperparameters:
    return fit_signs(inputs, values > 0, start)[1]


def _try(
    fitter: Fitter, inputs: Tensor, values: Tensor, start: Hyperparameters | None, notify: Notify
) -> Hyperparameters:
    try:
        return fitter(inputs, values, start)
    except (torch.linalg.LinAlgError, ArithmeticError) as error:
        kept = "the last good hyperparameters" if start else "cautious default hyperparameters"
        notify(f"A GP fit failed ({error}), so it went on with {kept}.")
        return start or _fallback(inputs, values)


def _fallback(inputs: Tensor, values: Tensor) -> Hyperparameters:
    dimension = inputs.shape[1]
    return Hyperparameters(
        kernel="matern52",
        lengthscales=(0.3 * math.sqrt(dimension),) * dimension,
        nugget=1e-4,
        knee=float(typical_size(values)),
    )
