"""What every command that simulates has in common."""

from collections import Counter
from collections.abc import Callable, Generator
from itertools import chain
from pathlib import Path

import torch
from torch import Tensor, nn

from gpverify.errors import InputError, SimulatorError
from gpverify.execution import resolve_device
from gpverify.io.problem.loader import load_problem
from gpverify.problem import Problem
from gpverify.samples import Samples, Status
from gpverify.simulation.base import Simulator

SEVERAL = 8  # a model that fails on half of the box is stopped wrongly once in 256 seeds


class NoVerdictError(SimulatorError):
    """The first simulations all ended in errors."""


class ErrorWatch:
    """Stops work whose first simulations all fail, and shows why they did.

    Attributes:
        working: A simulation has given a verdict, so errors now cost one point each.
    """

    def __init__(self) -> None:
        self.working = False
        self._messages: Counter[str] = Counter()

    def see(self, samples: Samples) -> None:
        """Take finished simulations. Raises `NoVerdictError` after `SEVERAL` errors in a row."""
        self.working = self.working or bool((samples.status != Status.ERROR).any())
        if not self.working:
            self._messages.update(samples.messages)
            if self._messages.total() >= SEVERAL:
                self.require_verdict()

    def require_verdict(self) -> None:
        """Raise `NoVerdictError` if there have been simulations, and nothing but errors."""
        if not self.working and (count := self._messages.total()):
            which = f"the first {count:,} simulations all" if count > 1 else "the simulation"
            raise NoVerdictError(
                f"{which} failed. Once the cause is mended, the same command tries again.\n"
                f"{self._messages.most_common(1)[0][0]}"
            )


def simulate_each(simulator: Simulator, points: Tensor, take: Callable[[Samples], None]) -> None:
    """Hand each finished piece to `take`. If that raises, work still in flight is given up."""
    pieces = simulator.run(points)
    try:
        for piece in pieces:
            take(piece)
    finally:
        if isinstance(pieces, Generator):
            pieces.close()


def scattered(count: int, device: torch.device) -> Tensor:
    """A permutation `(count,)` whose first entries lie far apart."""
    golden = (torch.arange(count, dtype=torch.float64, device=device) * 0.6180339887498949) % 1
    return golden.argsort().argsort()


def as_problem(problem: Problem | Path | str) -> Problem:
    """`problem` itself, or the one in the file or example that it names."""
    if isinstance(problem, Problem):
        return problem
    if not isinstance(problem, Path | str):
        raise InputError(
            "problem must be a gpverify.Problem, a problem file or an example's name, "
            f"not a {type(problem).__name__}"
        )
    return load_problem(problem)


def device_for(problem: Problem, device: str | torch.device) -> torch.device:
    """The device to work on. "auto" follows the weights of a live model."""
    if str(device).strip().lower() == "auto" and isinstance(problem.model, nn.Module):
        weights = next(chain(problem.model.parameters(), problem.model.buffers()), None)
        # A model from a problem file is on the CPU because it was just made, not by choice.
        if weights is not None and not (problem.files and weights.is_cpu):
            return resolve_device(weights.device)
    return resolve_device(device)
