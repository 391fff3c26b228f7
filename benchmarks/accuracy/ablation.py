"""The default method with one part switched off at a time."""

import math
from dataclasses import replace
from statistics import geometric_mean, mean
from typing import NamedTuple

from benchmarks.accuracy.records import Records
from benchmarks.pages import markdown_table
from gpverify.surrogate.settings import SETTINGS, Settings

_NEVER = 10**9
_LEAST_ERROR = 1e-6  # added to each error: a few cells in the tails would rule the ratios

_LOOPS = ("mrac", "autopilot", "servo", "pendulum", "van-der-pol")  # these have windows of time
_LONG = ("mrac", "autopilot", "rastrigin")  # no sample is left out of a short run
_ALL = (
    *_LOOPS,
    "four-branch",
    "oscillator",
    "rastrigin",
    "borehole",
    "two-planes",
    "ball",
    "cliff",
)


class Variant(NamedTuple):
    """What is switched off, the settings that do it, and the problems that it could change."""

    without: str
    settings: Settings
    problems: tuple[str, ...] = _ALL


WHOLE = "whole"
VARIANTS = {
    WHOLE: Variant("nothing", SETTINGS),
    "no-noise": Variant("the noisy model", replace(SETTINGS, rough=math.inf)),
    "no-sum": Variant("the sum kernel's own start", replace(SETTINGS, sum_lengthscale=0.3)),
    "no-setback": Variant("keeping a better earlier model", replace(SETTINGS, setback=math.inf)),
    "no-cuts": Variant("all cuts in time", replace(SETTINGS, samples_per_cut=_NEVER), _LOOPS),
    "no-peaks": Variant("the cut between peaks", replace(SETTINGS, peak_share=1.0), _LOOPS),
    "no-merge": Variant("one classifier for all clauses", replace(SETTINGS, merge=False), _LOOPS),
    "no-calibration": Variant("local calibration", replace(SETTINGS, calibrated=False)),
    "no-exploration": Variant("exploration", replace(SETTINGS, explore_every=_NEVER)),
    "no-subsets": Variant("leaving out foretold samples", replace(SETTINGS, sure=None), _LONG),
    "autograd": Variant("closed-form gradients", replace(SETTINGS, autograd=True)),
}


def ablation_table(records: Records) -> str:
    """Each variant's error and time, divided by those of the whole method."""

    def figure(name: str, variant: str, key: str) -> float:
        runs = records[name][variant].values()
        return mean(run.get(key) or run["weighted"][key] + _LEAST_ERROR for run in runs)

    rows = []
    for variant in list(VARIANTS)[1:]:
        errors, times = (
            {
                name: figure(name, variant, key) / figure(name, WHOLE, key)
                for name in VARIANTS[variant].problems
            }
            for key in ("error", "seconds")
        )
        worst, best = (pick(errors, key=errors.__getitem__) for pick in (max, min))
        extremes = [
            f"{errors[name]:.3g} on `{name}`" if abs(errors[name] - 1) > 0.005 else ""
            for name in (worst, best)
        ]
        means = [f"{geometric_mean(ratios.values()):.2f}" for ratios in (errors, times)]
        rows.append([VARIANTS[variant].without, len(errors), means[0], *extremes, means[1]])
    return markdown_table(
        ["switched off", "problems", "error", "at most", "at least", "time"], rows
    )
