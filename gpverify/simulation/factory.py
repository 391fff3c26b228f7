"""Picks the simulator for a problem's model, and where it runs."""

from pathlib import Path

import torch

from gpverify.errors import InputError
from gpverify.execution import Execution, Notify
from gpverify.problem import Problem
from gpverify.simulation.base import Simulator
from gpverify.simulation.blackbox.fmu import pack_fmu
from gpverify.simulation.blackbox.outputs import Call
from gpverify.simulation.blackbox.simulator import FunctionSimulator
from gpverify.simulation.ode.simulator import OdeSimulator
from gpverify.simulation.ode.system import System
from gpverify.simulation.parallel.dask_cluster import Cluster
from gpverify.simulation.parallel.executor import InProcessExecutor
from gpverify.simulation.parallel.function_job import pack_function
from gpverify.simulation.parallel.remote_ode import RemoteOdeSimulator
from gpverify.simulation.parallel.subprocess_executor import OneProcess, SubprocessExecutor
from gpverify.stl import check_syntax


def open_simulator(
    problem: Problem, execution: Execution, device: torch.device, notify: Notify
) -> Simulator:
    """A simulator for the problem's model. Close it, or use it in a `with` block."""
    model = problem.model
    on_dask = execution.workers is not None or execution.cluster is not None
    if model is None:
        raise InputError(f"{problem.name} has no model to simulate: add one, or use ask and tell")
    if isinstance(model, System):
        kind = RemoteOdeSimulator if on_dask else OdeSimulator
        return kind(problem, execution, device, notify)
    if isinstance(model, type):
        raise InputError(
            f"the model is the class {model.__name__}: give an instance, {model.__name__}()"
        )
    check_syntax(problem.requirements, source=problem.name)
    if callable(model) and not on_dask and execution.timeout is None:
        runner = InProcessExecutor(Call(model, problem.grid.names))
        return FunctionSimulator(problem, execution, notify, runner)
    # An FMU always gets a process of its own: it is foreign code that may print, crash or leak.
    if callable(model):
        bundle = pack_function(model, problem.grid.names, problem.files)
    else:
        problem, bundle = pack_fmu(problem, Path(model), runs_here=execution.cluster is None)
    engine = Cluster(execution, notify) if on_dask else OneProcess()
    return FunctionSimulator(
        problem, execution, notify, SubprocessExecutor(engine, bundle, execution.timeout)
    )
