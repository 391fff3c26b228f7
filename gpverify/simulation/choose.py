"""Picks the simulator for a problem's model."""

import torch

from gpverify.errors import InputError
from gpverify.execution import Execution, Notify
from gpverify.problem import Problem
from gpverify.simulation.function import FunctionSimulator
from gpverify.simulation.ode import OdeSimulator
from gpverify.simulation.returns import Call
from gpverify.simulation.runner import InProcess
from gpverify.simulation.simulator import Simulator
from gpverify.simulation.system import System


def open_simulator(
    problem: Problem, execution: Execution, device: torch.device, notify: Notify
) -> Simulator:
    """A simulator for the problem's model. Close it, or use it in a `with` block."""
    if isinstance(problem.model, System):
        return OdeSimulator(problem, execution, device, notify)
    if not callable(problem.model):
        raise InputError(f"{problem.name} has no model to simulate: add one, or use ask and tell")
    runner = InProcess(Call(problem.model, problem.grid.names))
    return FunctionSimulator(problem, execution, notify, runner)
