"""The default method with one part switched off at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.accuracy.records import Records
from benchmarks.pages import markdown_table
from gpverify.surrogate.settings import SETTINGS, Settings

_NEVER = 10**9
_LEAST_SHARE = 1e-6  # added to each share: a few cells in the tails would rule the ratios
_RESAMPLES = 10_000  # enough to settle an interval's ends to two digits

_LOOPS = ("mrac", "autopilot", "servo", "pendulum", "van-der-pol")  # these have windows of time
_LONG = ("mrac", "mrac-temporal", "autopilot", "rastrigin")  # a short run leaves no sample out
_QUICK = ("mrac", "servo", "ball", "cliff")  # enough for a part that changes nothing but the time
_SMALL = (
    "pendulum",
    "van-der-pol",
    "four-branch",
    "oscillator",
    "rastrigin",
    "borehole",
    "ball",
    "cliff",
)
_USUAL = (*_SMALL, "two-planes", "servo", "mrac", "autopilot")
_ROUGH = ("cliff", "mrac-temporal")


class Variant(NamedTuple):
    """The default method without one of its parts.

    Attributes:
        without: The part's name in the table.
        settings: The settings that switch it off.
        problems: The problems that it is measured on.
        meant_for: Those among them that the part is there for. Each has a row of its own.
    """

    without: str
    settings: Settings
    problems: tuple[str, ...] = _USUAL
    meant_for: tuple[str, ...] = ()


WHOLE = "whole"
VARIANTS = {
    WHOLE: Variant("nothing", SETTINGS, (*_USUAL, "mrac-temporal")),
    "no-noise": Variant("the noisy model", replace(SETTINGS, rough=math.inf), _ROUGH, _ROUGH),
    "no-exploration": Variant(
        "exploration", replace(SETTINGS, explore_every=_NEVER), meant_for=("rastrigin",)
    ),
    "no-subsets": Variant(
        "leaving samples out", replace(SETTINGS, sure=None), _LONG, ("mrac-temporal",)
    ),
    "no-sum": Variant(
        "the sum kernel's start", replace(SETTINGS, sum_lengthscale=0.3), meant_for=("rastrigin",)
    ),
    "no-setback": Variant(
        "keeping a better earlier model", replace(SETTINGS, setback=math.inf), _SMALL
    ),
    "no-calibration": Variant("local calibration", replace(SETTINGS, calibrated=False), _SMALL),
    "no-cuts": Variant("all cuts in time", replace(SETTINGS, samples_per_cut=_NEVER), _LOOPS),
    "no-peaks": Variant("the cut between peaks", replace(SETTINGS, peak_share=1.0), _LOOPS),
    "no-merge": Variant(
        "one classifier for all clauses", replace(SETTINGS, merge=False), _LOOPS, ("pendulum",)
    ),
    "autograd": Variant("closed-form gradients", replace(SETTINGS, autograd=True), _QUICK),
}

Figure = Callable[[dict[str, Any]], float]
"""A positive figure from the record of one trial."""

_FIGURES: dict[str, Figure] = {
    "error": lambda run: run["weighted"]["error"] + _LEAST_SHARE,
    "95 %-sure and wrong": lambda run: run["plain"]["sure_wrong"] + _LEAST_SHARE,
    "time": lambda run: run["seconds"],
}


def ablation_table(records: Records) -> str:
    """Each variant's error, false confidence and time, divided by those of the whole method."""
    rows = []
    for method, variant in list(VARIANTS.items())[1:]:
        scopes: dict[str, Sequence[str]] = {f"`{name}`": [name] for name in variant.meant_for}
        if variant.problems != variant.meant_for:
            scopes[f"{len(variant.problems)} problems"] = variant.problems
        for index, (scope, names) in enumerate(scopes.items()):
            cells = [_ratio(records, method, names, figure) for figure in _FIGURES.values()]
            rows.append(["" if index else variant.without, scope, *cells])
    return markdown_table(["switched off", "on", *_FIGURES], rows)


def _ratio(records: Records, method: str, names: Sequence[str], figure: Figure) -> str:
    """The geometric mean over the problems of a ratio of means, with its 95 % bootstrap interval.

    The runs of `method` and of the whole method are resampled in pairs, by their seeds.
    """
    generator, log_ratios = np.random.default_rng(0), []
    for name in names:
        runs, whole = records[name][method], records[name][WHOLE]
        pairs = np.array([(figure(runs[seed]), figure(whole[seed])) for seed in sorted(runs)])
        picks = generator.integers(len(pairs), size=(1 + _RESAMPLES, len(pairs)))
        picks[0] = np.arange(len(pairs))  # the runs as they are
        without, with_part = pairs[picks].mean(1).T
        log_ratios.append(np.log(without / with_part))
    ratios = np.exp(np.mean(log_ratios, 0))
    low, high = np.quantile(ratios[1:], [0.025, 0.975])
    return f"{_rounded(ratios[0])} ({_rounded(low)} to {_rounded(high)})"


def _rounded(ratio: float) -> str:
    return f"{ratio:.{2 if ratio < 2 else 1 if ratio < 10 else 0}f}"
