"""Whether simulating a whole grid is quicker than the GPs that would save a part of it.

This is the one choice that goes by a timing. It is made once and stored, so a run resumes alike.
"""

import math
import time

import torch

from gpverify.gp.kernels import decay
from gpverify.numerics import CPU
from gpverify.problem import Problem
from gpverify.simulation.ode.system import System
from gpverify.workflows.observer import Observer

# The GPs' work is counted in kernel entries, and low, so that a close case keeps them: a GP for
# each requirement, and one entry for each cell and sample, as for the map's means alone.
_SEARCH_ENTRIES = 200  # for each pair of samples, over the fits and the choice of batches
_WORTH_SAVING = 4e8  # entries: to save under some seconds, no run should depend on its machine
_TIMED_BLOCKS = 256  # of 120 by 120 entries: long enough to feel other programs on the machine
_FIRST_PROBE, _PROBE_GROWTH = 64, 8
_PROBE_SHARE = 0.01  # of the GPs' time, past which no larger probe follows


def sweep_pays(problem: Problem, budget: int, spent: int, draws: int, observer: Observer) -> bool:
    """For a discrete grid, of which a certificate would simulate `draws` random cells anyway."""
    grid, gps = problem.grid, max(1, len(problem.requirements))
    entries = gps * (grid.size * budget + _SEARCH_ENTRIES * (budget**2 - spent**2))
    if entries < _WORTH_SAVING or (witness := observer.watch.witness) is None:
        return False
    seconds = entries * _entry_seconds()
    saved = grid.feasible_size * math.exp(-draws / grid.feasible_size)
    pace, count, took = observer.pace or math.inf, _FIRST_PROBE, 0.0
    # A System's first batch is too small to show its pace, and waits for its kernel.
    while isinstance(problem.model, System) and pace * saved > seconds > took / _PROBE_SHARE:
        start = time.perf_counter()
        observer.probe(witness.repeat(count, 1))
        took = time.perf_counter() - start
        pace, count = min(pace, took / count), count * _PROBE_GROWTH
    return pace * saved <= seconds


def _entry_seconds() -> float:
    points = torch.linspace(0, 1, 3 * 120, dtype=torch.float64, device=CPU).view(120, 3)
    start = time.perf_counter()
    for _ in range(_TIMED_BLOCKS):
        decay(torch.cdist(points, points), 2.5)
    return (time.perf_counter() - start) / (_TIMED_BLOCKS * len(points) ** 2)
