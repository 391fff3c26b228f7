"""Each requirement's robustness by the GPs' means, though a GP may learn several at once."""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.constants import HOLDING_TIE
from gpverify.data.samples import Status
from gpverify.gp.noisy.level import QuantileGP, compressed
from gpverify.gp.posterior import GaussianProcess
from gpverify.surrogate.model import ComponentSpec, Surrogate, training_data
from gpverify.surrogate.random_model import margins, passed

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
    broke = [samples.ok & (score <= limit) for score, limit in zip(scores, least, strict=True)]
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
            training_data(surrogate.grid, surrogate.samples, list(sizes), list(sizes.values()))[1]
            for sizes in members.values()
        ]
        values = [targets[surrogate.rows[surrogate.components.index(spec)]] for targets in values]
        if gp.hyper.classifier:
            # A regression cannot tell the two kinds of tie apart, so it gets their verdicts.
            size = gp.hyper.amplitude
            values = [
                size * (2 * (targets > 0).double() - 1)
                if (targets.abs() <= HOLDING_TIE).any()
                else targets
                for targets in values
            ]
            gp = GaussianProcess(gp.inputs, values[0], replace(gp.hyper, classifier=False))
        means = gp.mean(unit, gp.solve(gp.hyper.warp(torch.stack(values, 1))))
    return {
        name: (gp.hyper.unwarp(mean) - gp.hyper.threshold) * min(sizes.values())
        for (name, sizes), mean in zip(members.items(), means.T, strict=True)
    }
