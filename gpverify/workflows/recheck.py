"""Simulating a few stored points again, to see whether a value that has changed matters.

A time stamp in a script must not cost its user the stored simulations, and a changed gain must not
pass for one.
"""

import torch
from torch import Tensor

from gpverify.acquisition.repeats import ROUND_OFF, flipped_verdicts, moved_scores
from gpverify.data.dataset import Purpose
from gpverify.data.samples import Samples
from gpverify.errors import SimulatorError
from gpverify.execution import Execution
from gpverify.numerics import CPU
from gpverify.problem import Problem
from gpverify.simulation.factory import open_simulator
from gpverify.space.points import describe, same_point
from gpverify.store.logs.sample_log import SampleLog
from gpverify.store.writer import Store, some_of
from gpverify.text import counted, percent, shorten
from gpverify.workflows.common import device_for
from gpverify.workflows.observer import Observer
from gpverify.workflows.progress import Display

_POINTS = 4  # few, since one simulation may take an hour
_TOLD_ROUNDING = 1e-2  # relative: results that were told may have been rounded to three figures
_BEYOND_NOISE = 20  # times the largest change between two repeats, which chance seldom reaches
_FLOAT32_ROUND_OFF = 1e-3  # relative: the kernel and plain torch differ by up to about this


def confirm_model(
    store: Store,
    problem: Problem,
    execution: Execution,
    device: str | torch.device,
    display: Display,
) -> None:
    """Settle the store's `unchecked_values`. Raises `InputError` if the model answers otherwise."""
    if not store.unchecked_values:
        return
    stored = _varied(store.log)
    if not len(stored):  # points were handed out, and none has a verdict yet
        store.unchecked_values = []
        return
    display.progress("Checking the model")
    slack = _FLOAT32_ROUND_OFF if execution.precision == "float32" else ROUND_OFF
    slack = _TOLD_ROUNDING if store.asked else slack
    with open_simulator(problem, execution, device, display.notify) as simulator:
        simulator.expect(len(stored), 1)
        observer = Observer(simulator, Purpose.INSPECTION, display, device_for(problem, device))

        def simulated() -> Samples:
            samples = observer.probe(stored.points).to(CPU)
            return samples[same_point(problem.grid, stored.points, samples.points)]

        again = simulated()
        if not again.judged.any():
            _unchecked(store, shorten(again.messages[0].partition("\n")[0], 200), display)
            return
        outcome = f"{counted(len(stored), 'stored point')} gave the same scores again"
        outcome += f", to within {percent(slack)}" * (slack > ROUND_OFF)
        if (differs := _differing(stored, again, slack)).any():
            third = simulated()
            steady = differs & ~_differing(again, third, slack)
            shift = (again.robustness - stored.robustness).abs().nan_to_num(0)
            noise = (third.robustness - again.robustness).abs().nan_to_num(0).max()
            for row in (steady | (differs & (shift > _BEYOND_NOISE * noise))).nonzero()[:1]:
                evidence = _evidence(problem, stored[row], again[row])
                raise store.refusal(store.unchecked_values, evidence)
            outcome = "The model is not repeatable, so simulating again cannot check that"
    store.confirm(store.reused_despite(outcome))


def _unchecked(store: Store, error: str, display: Display) -> None:
    """Every point gave `error`, which may be the machine's. The next command checks again."""
    if not store.only_clocks_differ:
        raise SimulatorError(
            f"this may have changed since {store.folder.path} was written: "
            f"{some_of(store.unchecked_values)}. Points that had worked now fail, so that could "
            "not be checked. Once the cause is mended, the same command goes on, and gpverify "
            f"report shows the stored result.\n{error}"
        )
    display.notify(store.reused_despite(f"The check could not run: {error}"))


def _varied(log: SampleLog) -> Samples:
    """The closest call of `log`, and some of its rows from the least robust to the most."""
    pool = [Samples.empty(log.dimension, CPU)]
    for piece in log.pieces():  # a few of each, since a sweep's may not fit in memory
        piece = piece[piece.judged]
        pool.append(piece[:: 1 + len(piece) // (16 * _POINTS)])
    samples = Samples.concat(pool)
    # A divergence has no score that could change.
    samples = samples[samples.ok] if samples.ok.any() else samples
    if not len(samples):
        return samples
    ranks = torch.linspace(0, len(samples) - 1, _POINTS - 1, device=CPU).long()
    rows = [samples.robustness.argsort()[ranks], samples.robustness.abs().argmin()[None]]
    return samples[torch.cat(rows).unique()]


def _differing(first: Samples, again: Samples, round_off: float) -> Tensor:
    if first.ok.any() and again.ok.any() and set(first.requirements) != set(again.requirements):
        return torch.ones_like(first.ok)
    both = Samples.concat([first, again])  # which gives them the same columns
    first, again = both[: len(first)], both[len(first) :]
    return moved_scores(first, again, both, round_off).any(1) | flipped_verdicts(first, again)


def _evidence(problem: Problem, stored: Samples, again: Samples) -> str:
    now = f"{float(again.robustness):.8g}" if again.judged else f"an error ({again.messages[0]})"
    return (
        f"The model answers otherwise at {describe(problem.grid, stored.points[0])}, where it gave "
        f"robustness {float(stored.robustness):.8g} and now gives {now}. "
    )
