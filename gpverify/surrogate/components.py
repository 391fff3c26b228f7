"""From samples to the surrogate's components: which GPs there are, and their hyperparameters."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from gpverify.caveat import Caveat, Code
from gpverify.data.samples import Samples, Status
from gpverify.execution import Notify
from gpverify.gp.ep import expectation_propagation
from gpverify.gp.hyperparameters import Hyperparameters, typical_size, usual_lengthscales
from gpverify.gp.listed import Listed
from gpverify.gp.posterior import stable_cholesky
from gpverify.space.grid import Grid
from gpverify.surrogate.clause_groups import clause_sizes, group_columns
from gpverify.surrogate.distances import listed_axes
from gpverify.surrogate.error_region import chance_loss, error_data, errors_cluster
from gpverify.surrogate.leave_one_out import passing_chances
from gpverify.surrogate.model import ComponentSpec, training_data
from gpverify.surrogate.model_selection import (
    best_classifier,
    classifier_if_better,
    fit_classifier,
    fit_flexible,
    fit_single,
)
from gpverify.surrogate.settings import SETTINGS, Settings
from gpverify.surrogate.subsets import informative, thin
from gpverify.surrogate.ties import scaled

Fitter = Callable[[Tensor, Tensor, Hyperparameters | None, Listed, Settings], Hyperparameters]
"""Fits a GP to unit inputs `(n, d)` and values `(n,)`, from earlier hyperparameters if any."""

_MOST_ROWS = 1200  # no fit sees more samples, as its cost is cubic in them
_FIT_ERRORS = (RuntimeError, ArithmeticError)  # torch's and GPyTorch's share no other base


def learn(
    grid: Grid,
    samples: Samples,
    previous: Sequence[ComponentSpec],
    *,
    per_clause: bool,
    turn: int,
    notify: Notify,
    settings: Settings = SETTINGS,
) -> list[ComponentSpec]:
    """Fit a GP per group of clauses, or the paper's single GP, starting from `previous`.

    `turn` grows with each refit.
    """
    sizes = [1.0] * len(samples.columns)
    groups = [list(range(len(sizes)))] if samples.ok.any() else []
    if groups and per_clause and len(sizes) > 1:
        groups, sizes = _groups(grid, samples, previous, settings)

    late = len(samples) > settings.verdict_rows
    failing = samples.scores[samples.ok] <= 0

    def fitted(group: Sequence[int], fitter: Fitter | None = None) -> ComponentSpec:
        group_sizes = tuple(sizes[column] for column in group)
        inputs, values = training_data(grid, samples, group, group_sizes)
        start, sure = _closest(previous, group), settings.sure if per_clause else None
        if start:
            # This choice only makes the fit cheaper. The surrogate makes its own with the fitted
            # hyperparameters, because a run folder stores those and not `start`.
            kept = informative(inputs, values, start, sure)
            inputs, values = inputs[kept], values[kept]
        minor = False
        if fitter is None:
            broken = failing[:, list(group)].sum(1)
            minor = len(groups) > 1 and not ((broken > 0) & (broken == failing.sum(1))).any()
            flexible = partial(fit_flexible, turn=turn, settled=late or minor)
            fitter = flexible if per_clause else fit_single
        kept = thin(values, settings.minor_rows if minor else _MOST_ROWS)
        hyper = _try(fitter, grid, inputs[kept], values[kept], start, notify, settings)
        return ComponentSpec(
            tuple(group), group_sizes, hyper, sure=None if hyper.classifier else sure
        )

    components = [fitted(group) for group in groups]
    # Verdicts have no kinks to avoid, and one boundary takes fewer samples than several.
    if len(jumping := [spec for spec in components if spec.hyper.classifier]) > 1:
        merged = sorted(column for spec in jumping for column in spec.columns)
        components = [
            fitted(merged, fit_classifier),
            *(spec for spec in components if spec not in jumping),
        ]
    if per_clause and settings.merge and not late:
        try:
            components = _merged_if_better(grid, samples, components, previous, settings)
        except _FIT_ERRORS as error:
            notify(
                Caveat(
                    Code.FIT_FAILED,
                    f"A GP fit failed ({error}), so it went on with a GP for each clause.",
                )
            )
    if (samples.status == Status.DIVERGED).any():
        components.append(fitted((), fit_classifier))
    if (samples.status == Status.ERROR).any():
        components += error_region(grid, samples, previous, notify, settings)
    return components


def error_region(
    grid: Grid,
    samples: Samples,
    previous: Sequence[ComponentSpec],
    notify: Notify,
    settings: Settings = SETTINGS,
) -> list[ComponentSpec]:
    """A classifier of where the simulator works; none if its errors are better put down to chance.

    Neighbours tell little among many parameters, so the classifier's evidence is heard as well.
    """
    inputs, values = error_data(grid, samples)
    kept = thin(values, settings.verdict_rows)
    inputs, values = inputs[kept], values[kept]
    start = next((spec.hyper for spec in previous if spec.errors), None)
    hyper = _try(best_classifier, grid, inputs, values, start, notify, settings)
    if hyper.classifier and not errors_cluster(grid, samples):
        sites = expectation_propagation(hyper.correlation(inputs, inputs), values > 0, hyper.nugget)
        if -float(sites.log_evidence) > chance_loss(values):
            return []
    return [ComponentSpec((), (), hyper, errors=True)]


def _merged_if_better(
    grid: Grid,
    samples: Samples,
    components: list[ComponentSpec],
    previous: Sequence[ComponentSpec],
    settings: Settings,
) -> list[ComponentSpec]:
    """One GP of the verdict for all components that have failed, if it predicts better.

    A clause may fail in a thin strip beside another's region, which is hard to learn alone.
    """
    data = {spec: training_data(grid, samples, spec.columns, spec.sizes) for spec in components}
    failing = [spec for spec in components if data[spec][1].min() <= 0]
    if len(failing) < 2:
        return components
    columns, sizes = zip(*_sizes(failing).items(), strict=True)
    inputs, values = training_data(grid, samples, columns, sizes)
    if values.max() <= 0:
        return components
    chances = torch.stack([passing_chances(*data[spec], spec.hyper) for spec in failing]).prod(0)
    signs = classifier_if_better(
        inputs, values, chances, _closest(previous, columns), listed_axes(grid), settings
    )
    if signs is None:
        return components
    return [
        ComponentSpec(columns, sizes, signs),
        *(spec for spec in components if spec not in failing),
    ]


def _sizes(components: Sequence[ComponentSpec]) -> dict[int, float]:
    """The size of each of the components' columns, in the columns' order."""
    return dict(sorted(pair for p in components for pair in zip(p.columns, p.sizes, strict=True)))


def _groups(
    grid: Grid, samples: Samples, previous: Sequence[ComponentSpec], settings: Settings
) -> tuple[list[list[int]], list[float]]:
    scores = samples.scores[samples.ok]
    # Sizes stay as the first samples set them: hyperparameters are in these units, and later
    # samples crowd at the boundary, where every score is small.
    sizes = scores.new_tensor(list(_sizes(previous).values()))
    if len(sizes) != len(samples.columns):
        sizes = clause_sizes(scores, samples.columns)
    kept = thin(scores.amin(1), 2 * settings.fit_rows)
    inputs = grid.unit(samples.points[samples.ok])[kept]
    hyper = previous[0].hyper if previous else _fallback(grid, scores.amin(1))
    covariance = hyper.correlation(inputs, inputs)
    covariance.diagonal().add_(hyper.nugget)
    precision = torch.cholesky_inverse(stable_cholesky(covariance))
    return group_columns(
        scaled(scores[kept], sizes), samples.columns, precision, settings
    ), sizes.tolist()


def _closest(previous: Sequence[ComponentSpec], group: Sequence[int]) -> Hyperparameters | None:
    """The hyperparameters of the earlier component that is most like `group`."""
    wanted = set(group) or {-1}

    def likeness(spec: ComponentSpec) -> float:
        other = set(spec.columns) or {-1}
        return len(wanted & other) / len(wanted | other)

    closest = max((spec for spec in previous if not spec.errors), key=likeness, default=None)
    return closest.hyper if closest and likeness(closest) else None


def _try(
    fitter: Fitter,
    grid: Grid,
    inputs: Tensor,
    values: Tensor,
    start: Hyperparameters | None,
    notify: Notify,
    settings: Settings,
) -> Hyperparameters:
    try:
        return fitter(inputs, values, start, listed_axes(grid), settings)
    except _FIT_ERRORS as error:
        kept = "the last good hyperparameters" if start else "cautious default hyperparameters"
        notify(Caveat(Code.FIT_FAILED, f"A GP fit failed ({error}), so it went on with {kept}."))
        return start or _fallback(grid, values)


def _fallback(grid: Grid, values: Tensor) -> Hyperparameters:
    return Hyperparameters(
        kernel="matern52",
        lengthscales=usual_lengthscales(grid.dimension),
        listed=listed_axes(grid),
        nugget=1e-4,
        warp_scale=float(typical_size(values)),
    )
