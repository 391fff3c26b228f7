"""What every command that simulates has in common."""

from pathlib import Path

import torch
from torch import Tensor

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
    """The device that holds the points and the result. Give simulators `device` as it was named."""
    return resolve_device(device, problem.model)
