"""What failure is due to: which requirement, and which parameters. Uses the GPs' means alone."""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.constants import HOLDING_TIE
from gpverify.gp.noisy.level import QuantileGP, compressed
from gpverify.gp.posterior import GaussianProcess
from gpverify.numerics import sobol
from gpverify.samples import Status
from gpverify.summary import RequirementSummary
from gpverify.surrogate.model import ComponentSpec, Surrogate, training_data
from gpverify.surrogate.random_model import margins, passed

_POINTS = 2**13  # quasi-random: enough to share the failures out to about a percent
_FLIP_EVALUATIONS = 2**14  # over all parameters, so that many of them cost no more
_VERDICT_NOISE = 0.25  # the most variance that a toss of 0 or 1 can have


def predicted_robustness(surrogate: Surrogate, points: Tensor) -> Tensor:
    """`(m, requirements + 1)` at `points` `(m, d)`; the last is -inf where they would diverge."""
    names = surrogate.samples.requirements
    unit = surrogate.grid.unit(points)
    table = points.new_full((len(points), len(names) + 1), torch.inf)
    for spec, gp in zip(surrogate.components, surrogate.gps, strict=True):
        if spec.errors:
            continue
        if spec.level is not None:
            table = table.minimum(_level_margins(surrogate, spec, gp, unit))
            continue
        if not spec.columns:
            table[:, -1].masked_fill_(gp.mean(unit) <= 0, -torch.inf)
            continue
        for name, values in _by_requirement(surrogate, spec, gp, unit).items():
            table[:, names.index(name)].clamp_(max=values)
    return table


def _level_margins(
    surrogate: Surrogate, spec: ComponentSpec, gp: GaussianProcess, unit: Tensor
) -> Tensor:
    """`predicted_robustness` by one GP of a random model, which learnt its requirements together.

    The one that is worst on average gets the GP's own mean, and the others a rough margin above it.
    """
    samples, names = surrogate.samples, surrogate.samples.requirements
    members: dict[int, dict[int, float]] = defaultdict(dict)
    for column, size in zip(spec.columns, spec.sizes, strict=True):
        members[names.index(samples.columns[column].requirement)][column] = size
    overall = gp.hyper.amplitude * gp.mean(unit)[:, None]
    table = unit.new_full((len(unit), len(names) + 1), torch.inf)
    if isinstance(gp, QuantileGP):
        first, mean = surrogate.components[0], gp.scatter.mean
        rows = samples.ok if first is spec else passed(samples, first.columns, first.floor)
        specs = (replace(spec, columns=(*o,), sizes=(*o.values(),)) for o in members.values())
        values = torch.stack([margins(surrogate.grid, samples, s, rows)[1] for s in specs], 1)
        means = mean.mean(unit, mean.solve(compressed(values[: len(mean.inputs)], spec.hyper)))
        table[:, list(members)] = overall + means - means.amin(1, keepdim=True)
        return table
    least = [0.0 if i in members else spec.floor or -torch.inf for i in range(len(names))]
    scores = samples.by_requirement().values()
    broke = [samples.ok & (own <= limit) for own, limit in zip(scores, least, strict=True)]
    failed = torch.stack([*broke, samples.status == Status.DIVERGED], 1).double()
    noise = torch.full_like(failed[:, 0], _VERDICT_NOISE)
    smoother = GaussianProcess(gp.inputs, failed[:, 0], gp.hyper, noise=noise)
    rates = smoother.mean(unit, smoother.solve(failed)).masked_fill(~failed.any(0), -torch.inf)
    spare = (1 - (spec.level or 0) - rates).maximum(overall)
    worst = (rates == rates.amax(1, keepdim=True)) & failed.any(0)
    table = overall.where(worst, spare)
    table[:, -1] = torch.where(table[:, -1] > 0, torch.inf, -torch.inf)
    return table


def _by_requirement(
    surrogate: Surrogate, spec: ComponentSpec, gp: GaussianProcess, unit: Tensor
) -> dict[str, Tensor]:
    members: dict[str, dict[int, float]] = defaultdict(dict)
    for column, size in zip(spec.columns, spec.sizes, strict=True):
        members[surrogate.samples.columns[column].requirement][column] = size
    if len(members) == 1:
        means = gp.mean(unit)[:, None]
    else:  # the GP learnt their minimum; its kernel serves for each of them too
        values = [
            training_data(surrogate.grid, surrogate.samples, list(own), list(own.values()))[1]
            for own in members.values()
        ]
        values = [own[surrogate.rows[surrogate.components.index(spec)]] for own in values]
        if gp.hyper.classifier:
            # A regression cannot tell the two kinds of tie apart, so it gets their verdicts.
            size = gp.hyper.amplitude
            values = [
                size * (2 * (own > 0).double() - 1) if (own.abs() <= HOLDING_TIE).any() else own
                for own in values
            ]
            gp = GaussianProcess(gp.inputs, values[0], replace(gp.hyper, classifier=False))
        means = gp.mean(unit, gp.solve(gp.hyper.warp(torch.stack(values, 1))))
    return {
        name: (gp.hyper.unwarp(mean) - gp.hyper.threshold) * min(own.values())
        for (name, own), mean in zip(members.items(), means.T, strict=True)
    }


def requirement_summaries(
    surrogate: Surrogate, failed: float, unknown: float, generator: torch.Generator
) -> dict[str, RequirementSummary]:
    """Share out the grid's `failed` fraction. Divergence breaks every requirement, binds none.

    `failed` includes the `unknown` fraction, where no requirement is met and none binds.
    """
    grid, observed = surrogate.grid, surrogate.samples.by_requirement()
    cells = grid.quantiles(sobol(_POINTS, grid.dimension, generator), widen=torch.inf)
    points = grid.points(cells)
    points = points[grid.feasible(points)]
    table = predicted_robustness(surrogate, points)[~surrogate.unknown(points)]
    if not (table <= 0).any():  # too rare to meet by chance: go by the simulations
        table = predicted_robustness(surrogate, surrogate.samples.points)
    table = table[(table <= 0).any(1)]
    each = (failed - unknown) / max(1, len(table))
    breaks = (table.minimum(table[:, -1:]) <= 0).sum(0).tolist()
    binds = table.argmin(1).bincount(minlength=table.shape[1]).tolist()
    return {
        name: RequirementSummary(
            satisfied_fraction=1
            - (unknown + each * breaks[index] if len(observed) > 1 else failed),
            binding_fraction=each * binds[index],
            failures=int((values <= 0).sum()),
        )
        for index, (name, values) in enumerate(observed.items())
    }


def importance(surrogate: Surrogate, generator: torch.Generator) -> dict[str, float]:
    """For each parameter, the chance that drawing it anew flips the predicted verdict."""
    grid = surrogate.grid
    count = max(512, _FLIP_EVALUATIONS // (grid.dimension + 1))
    uniforms = sobol(count, 2 * grid.dimension, generator).view(count, 2, -1)
    base, other = grid.points(grid.quantiles(uniforms, widen=torch.inf)).unbind(1)

    def verdicts(points: Tensor) -> Tensor:
        return torch.stack([gp.mean(grid.unit(points)) > 0 for gp in surrogate.gps]).all(0)

    before, axes = verdicts(base), torch.arange(grid.dimension, device=surrogate.device)
    feasible, chances = grid.feasible(base), {}
    for axis, name in enumerate(grid.names):
        redrawn = other.where(axes == axis, base)
        flips = (verdicts(redrawn) != before)[feasible & grid.feasible(redrawn)]
        chances[name] = int(flips.sum()) / max(1, len(flips))
    return chances
