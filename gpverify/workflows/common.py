"""What every command that simulates has in common."""

from itertools import chain
from pathlib import Path

import torch
from torch import Tensor, nn

from gpverify.errors import InputError
from gpverify.execution import resolve_device
from gpverify.io.problem.loader import load_problem
from gpverify.problem import Problem


def reuse_notice(out: Path | str | None) -> str:
    """What to say where a command that simulates had nothing left to do."""
    return (
        f"Nothing was simulated: this is the result of the simulations stored in {out}. "
        "To simulate afresh, delete that folder or give another --out."
    )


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
