"""From a random model's runs to its components: what is learnt from margins, or from verdicts."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpverify.data.samples import Samples, Status
from gpverify.execution import Notify
from gpverify.gp.hyperparameters import Hyperparameters, typical_size, usual_lengthscales
from gpverify.gp.noisy.level import ProbitGP, QuantileGP, compressed
from gpverify.gp.noisy.likelihood import fit_noisy, fit_probit
from gpverify.gp.noisy.scatter import Scatter, ScatterHyperparameters
from gpverify.space.grid import Grid
from gpverify.surrogate.clause_groups import clause_sizes
from gpverify.surrogate.components import error_region
from gpverify.surrogate.distances import listed_axes
from gpverify.surrogate.model import ComponentSpec
from gpverify.surrogate.random_model import level_gps, margins, passed
from gpverify.surrogate.subsets import thin

_ROWS = 700  # a fit sees this many runs: more than without noise, as each run says less
_FEWEST_MARGINS = 8  # fewer cannot tell a mean from a spread
_TIES = 3  # runs of one verdict that all have the same score, which is then no margin
# Nats by which a model that uses fewer margins must predict the verdicts better, as it learns less.
_HEAD_START = 2.0
_GAP = 0.3  # between failures, on a scale where the passes span about 0.9: more than chance leaves
_NUGGET = 1e-9  # keeps the matrices factorisable; the noise of the runs is apart from it


def learn_random(
    grid: Grid, samples: Samples, previous: Sequence[ComponentSpec], level: float, notify: Notify
) -> list[ComponentSpec]:
    """Fit the components to runs without their seeds, starting from `previous`."""
    runs = samples[thin(samples.robustness.nan_to_num(0.0), _ROWS)]
    everything = tuple(range(len(samples.columns)))
    discrete = _without_margin(samples)
    rest = tuple(column for column in everything if column not in discrete)
    candidates = []
    for floor in dict.fromkeys([None, _floor(runs)]):
        if rest and passed(runs, discrete, floor).sum() >= _FEWEST_MARGINS:
            outright = discrete or floor or not samples.ok.all()
            first = [_probit(grid, runs, discrete, floor, previous, level)] if outright else []
            candidates.append([*first, _quantile(grid, runs, rest, first, previous, level)])
    if not candidates or (runs.robustness[runs.ok] <= 0).any():
        candidates.append([_probit(grid, runs, everything, None, previous, level)])
    components = max(
        candidates,
        key=lambda specs: _log_score(grid, runs, specs) + _HEAD_START * (specs is candidates[0]),
    )
    if (samples.status == Status.ERROR).any():
        components += error_region(grid, samples, previous, notify)
    return components


def _without_margin(samples: Samples) -> tuple[int, ...]:
    """The columns of the requirements whose passes, or whose failures, all score the same."""
    names = set()
    for name, values in samples[samples.ok].by_requirement().items():
        sides = values[values > 0], values[values <= 0]
        flat = [len(side) >= _TIES and len(side.unique()) == 1 for side in sides]
        # One that has never failed, however flat, takes nothing from the others' chance.
        if flat[1] or (flat[0] and (len(sides[1]) or len(samples.requirements) == 1)):
            names.add(name)
    return tuple(i for i, column in enumerate(samples.columns) if column.requirement in names)


def _floor(runs: Samples) -> float | None:
    """The middle of a wide gap in the failed runs' robustness, as rare catastrophes leave one.

    They are not a mean plus a spread, and would pass for a long tail of the ordinary noise.
    """
    values = runs.robustness[runs.ok]
    if not (values > 0).any() or not (values < 0).any():
        return None
    scale = values[values > 0].quantile(0.95)
    steps = (torch.cat([values[values < 0], values.new_zeros(1)]).sort().values / scale).asinh()
    wide = (steps.diff() > _GAP).nonzero()[:, 0]
    return float(steps[wide[-1] :][:2].mean().sinh() * scale) if len(wide) else None


def _first_guess(grid: Grid) -> Hyperparameters:
    scales, listed = usual_lengthscales(grid.dimension), listed_axes(grid)
    return Hyperparameters(kernel="matern52", lengthscales=scales, listed=listed, nugget=_NUGGET)


def _probit(
    grid: Grid,
    runs: Samples,
    columns: tuple[int, ...],
    floor: float | None,
    previous: Sequence[ComponentSpec],
    level: float,
) -> ComponentSpec:
    alike = (s.hyper for s in previous if s.level and not s.scatter and s.columns == columns)
    start = next(alike, _first_guess(grid))
    hyper = fit_probit(grid.unit(runs.points), passed(runs, columns, floor), level, start)
    return ComponentSpec(columns, (1.0,) * len(columns), hyper, level=level, floor=floor)


def _quantile(
    grid: Grid,
    runs: Samples,
    columns: tuple[int, ...],
    before: list[ComponentSpec],
    previous: Sequence[ComponentSpec],
    level: float,
) -> ComponentSpec:
    rows = passed(runs, before[0].columns, before[0].floor) if before else runs.ok
    spec = next((spec for spec in previous if spec.scatter and spec.columns == columns), None)
    if spec is None:
        sizes = clause_sizes(runs.scores[rows], runs.columns)[list(columns)].tolist()
        spec = ComponentSpec(columns, tuple(sizes), _first_guess(grid), level=level)
    inputs, values = margins(grid, runs, spec, rows)
    # Nearly linear over the margins that pass, and logarithmic in a loop that blows up.
    good = values[values > 0]
    scale = 2 * float(good.quantile(0.95) if len(good) >= _TIES else typical_size(values))
    hyper = replace(spec.hyper, warp_scale=max(scale, 1e-6 * float(typical_size(values))))
    start = spec.scatter or ScatterHyperparameters(_first_guess(grid), _first_guess(grid))
    scatter = Scatter(inputs, compressed(values, hyper), start, level, refit=True).hyper
    hyper = replace(scatter.mean, warp_scale=hyper.warp_scale)
    spec = replace(spec, hyper=hyper, scatter=scatter)
    gp = level_gps(grid, runs, [*before, spec])[-1]
    assert isinstance(gp, QuantileGP)
    amplitudes = (hyper.amplitude / 100, hyper.amplitude * 100)
    return replace(spec, hyper=fit_noisy(inputs, *gp.stand_ins, hyper, amplitudes)[0])


def _log_score(grid: Grid, runs: Samples, components: Sequence[ComponentSpec]) -> float:
    """The log probability of each run's verdict given the other runs, summed."""
    chances: Tensor = torch.ones_like(runs.robustness)
    rows = runs.ok
    for spec, gp in zip(components, level_gps(grid, runs, components), strict=True):
        if isinstance(gp, ProbitGP):
            chances, rows = gp.left_out, passed(runs, spec.columns, spec.floor)
        elif isinstance(gp, QuantileGP):
            # The runs that it has not seen are left out already.
            by_margin = torch.special.ndtr(gp.score(grid.unit(runs.points)))
            chances = chances * by_margin.masked_scatter(rows, gp.scatter.left_out)
    return float(chances.where(runs.robustness > 0, 1 - chances).clamp(min=1e-9).log().sum())
