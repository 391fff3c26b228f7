"""Simulating a few stored points again, to see whether a value that has changed matters.

A time stamp in a script must not cost its user the stored simulations, and a changed gain must not
pass for one.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpverify.acquisition.repeats import ROUND_OFF, flipped_verdicts, moved_scores
from gpverify.caveat import Caveat, Code
from gpverify.data.dataset import Purpose
from gpverify.data.samples import Samples
from gpverify.execution import Execution
from gpverify.numerics import CPU
from gpverify.problem import Problem
from gpverify.simulation.factory import open_simulator
from gpverify.space.points import describe, same_point
from gpverify.store.logs.sample_log import SampleLog
from gpverify.store.writer import Store, some_of
from gpverify.text import counted, shorten
from gpverify.workflows.common import device_for
from gpverify.workflows.observer import Observer
from gpverify.workflows.progress import Display

_POINTS = 4  # few, since one simulation may take an hour
_FLOAT32_ROUND_OFF = 1e-3  # relative: the kernel and plain torch differ by up to about this


def confirm_model(
    store: Store,
    problem: Problem,
    execution: Execution,
    device: str | torch.device,
    display: Display,
) -> None:
    """Settle what `store` is `unsure` of. Raises `InputError` if the model answers otherwise."""
    if not store.unsure:
        return
    stored = _varied(store.log)
    if not len(stored):  # points were handed out, and none has a verdict yet
        store.unsure = []
        return
    display.progress("Checking the model")
    round_off = _FLOAT32_ROUND_OFF if execution.precision == "float32" else ROUND_OFF
    with open_simulator(problem, execution, device, display.notify) as simulator:
        simulator.expect(len(stored), 1)
        observer = Observer(simulator, Purpose.INSPECTION, display, device_for(problem, device))
        again = observer.probe(stored.points).to(CPU)
        if not again.judged.any():  # the machine may be at fault, so the next command tries again
            error = shorten(again.messages[0].partition("\n")[0], 200)
            display.notify(
                reused_despite(store.unsure, f"Simulating to check that failed: {error}")
            )
            return
        again = again[same_point(problem.grid, stored.points, again.points)]
        outcome = f"{counted(len(stored), 'stored point')} gave the same scores again"
        for row in _differing(stored, again, round_off).nonzero()[:1]:
            if not _differing(again[row], observer.probe(again[row].points).to(CPU), round_off):
                raise store.refusal(store.unsure, _evidence(problem, stored[row], again[row]))
            outcome = "The model is not repeatable, so simulating again cannot check that"
    store.confirm(reused_despite(store.unsure, outcome))


def reused_despite(unsure: Sequence[str], outcome: str) -> Caveat:
    """The caveat that names the `unsure` values, and gives the `outcome` of checking them."""
    return Caveat(
        Code.MODEL_MAY_HAVE_CHANGED,
        f"The stored simulations are reused, although this may have changed: {some_of(unsure)}. "
        f"{outcome}. If it bears on the results anywhere, use another folder.",
    )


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
