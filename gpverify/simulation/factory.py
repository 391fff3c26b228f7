"""Picks the simulator for a problem's model, and where it runs."""

from pathlib import Path

import torch

from gpverify.caveat import Caveat, Code
from gpverify.errors import InputError
from gpverify.execution import Execution, Notify
from gpverify.problem import Problem
from gpverify.simulation.auto_device import system_simulator
from gpverify.simulation.base import Simulator
from gpverify.simulation.blackbox.fmu import pack_fmu
from gpverify.simulation.blackbox.function_call import Call
from gpverify.simulation.blackbox.simulator import FunctionSimulator
from gpverify.simulation.file_watch import FileWatch
from gpverify.simulation.ode.system import System
from gpverify.simulation.parallel.executor import Executor, uses_dask
from gpverify.simulation.parallel.function_job import pack_function
from gpverify.simulation.parallel.job_bundle import JobBundle
from gpverify.simulation.parallel.remote_ode import RemoteOdeSimulator
from gpverify.stl import check_syntax


def open_simulator(
    problem: Problem,
    execution: Execution,
    device: str | torch.device,
    notify: Notify,
    *,
    watch_files: bool = False,
) -> Simulator:
    """A simulator for the problem's model. Close it, or use it in a `with` block.

    Args:
        device: As the user named it: "auto" chooses for each batch of a `System`.
        watch_files: Note the files that the model opens, as a run folder needs.
    """
    files = FileWatch(hooked=watch_files)
    try:
        simulator = _simulator(problem, execution, device, notify, files)
    except BaseException:
        files.close()
        raise
    simulator.files = files
    return simulator


def _simulator(
    problem: Problem,
    execution: Execution,
    device: str | torch.device,
    notify: Notify,
    files: FileWatch,
) -> Simulator:
    model = problem.model
    if model is None:
        raise InputError(f"{problem.name} has no model to simulate: add one, or use ask and tell")
    if isinstance(model, System):
        if execution.timeout is not None:
            notify(
                Caveat(
                    Code.OPTION_IGNORED,
                    "The timeout has no effect on a System, whose points are simulated together.",
                )
            )
        if uses_dask(execution):
            return RemoteOdeSimulator(problem, execution, device, notify, files)
        return system_simulator(problem, execution, device, notify)
    if isinstance(model, type):
        raise InputError(
            f"the model is the class {model.__name__}: give an instance, {model.__name__}()"
        )
    check_syntax(problem.requirements, source=problem.name)
    job: Call | JobBundle
    if not callable(model):
        # An FMU always gets a process of its own: it is foreign code that may print, crash or leak.
        problem, job = pack_fmu(problem, Path(model), notify, runs_here=execution.cluster is None)
    elif uses_dask(execution) or execution.timeout is not None:
        job = pack_function(model, problem.grid.arguments, problem.duration, problem.files)
    else:
        job = Call(model, problem.grid.arguments, problem.duration)
    return FunctionSimulator(problem, execution, notify, Executor(job, execution, notify, files))
