"""Runs each path on each device, and compares it with a reference that shares none of its code."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from gpverify.caveat import Caveat
from gpverify.constants import PRECISIONS
from gpverify.data.samples import Samples
from gpverify.doctor import model
from gpverify.doctor.machine import Machine
from gpverify.errors import SimulatorError
from gpverify.execution import Execution
from gpverify.maps.on_grid.grid_map import block_probability, blocks
from gpverify.maps.on_grid.map_device import moved
from gpverify.numerics import CPU, plain_torch
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.simulation.auto_device import AutoSimulator
from gpverify.simulation.kernel.paths import build_kernel, explain
from gpverify.simulation.kernel.torch_compile import CompiledSteps
from gpverify.simulation.kernel.tracer import Unsupported
from gpverify.simulation.ode.integrator import Integrator
from gpverify.simulation.ode.loop import Loop
from gpverify.simulation.ode.simulator import OdeSimulator
from gpverify.surrogate.model import Surrogate
from gpverify.verifier import Verifier

# On signals of size 1: a thousand times the round-off of 50 steps, and far below any real fault.
_ROUND_OFF = {"float64": 1e-11, "float32": 1e-4}
_ADAPTIVE = 1e-6  # ten times the solver's own relative tolerance
_PROBABILITY = 1e-4  # a GP's kernel matrix is ill-conditioned, and so magnifies round-off
_LARGE_BATCH = 2**13


@dataclass(frozen=True)
class Check:
    """One path on one device.

    Attributes:
        difference: The largest from `reference`, if the path ran.
        detail: Why it failed or was skipped.
    """

    name: str
    device: str
    reference: str
    status: Literal["ok", "failed", "skipped"]
    difference: float | None
    tolerance: float
    detail: str


class _Trial(NamedTuple):
    """`work` gives the path's values and the reference's, unless the machine `lacks` something."""

    name: str
    reference: str
    tolerance: float
    work: Callable[[], tuple[Tensor, Tensor]]
    lacks: str = ""


class _Unavailable(Exception):
    """The machine turns out not to have a path, which a run would then do without."""


def run_checks(machine: Machine, *, quick: bool = False) -> Iterator[Check]:
    """Each check as it ends. One that fails stops none of the others.

    Args:
        quick: Leave out `torch.compile`, which takes far longer than all the rest.
    """
    for device in (CPU, *(torch.device(gpu.device) for gpu in machine.gpus)):
        for trial in _trials(machine, device, quick):
            yield _outcome(trial, device)


def _trials(machine: Machine, device: torch.device, quick: bool) -> Iterator[_Trial]:
    lacks = machine.notes.get("compiler", "")
    if device != CPU:
        missing = "cuda-bindings" not in machine.versions
        lacks = "cuda-bindings is missing (pip install cuda-bindings)" if missing else ""

    def path(name: str, loop: "_MakeLoop", solver: str, precision: str, lacks: str) -> _Trial:
        tolerance = _ROUND_OFF[precision] if solver == "rk4" else _ADAPTIVE
        work = partial(_traces, loop, solver, precision, device)
        return _Trial(f"{name}, {solver}, {precision}", "torchdiffeq", tolerance, work, lacks)

    cases = [*(("rk4", precision) for precision in PRECISIONS), ("dopri5", "float64")]
    yield from (path("eager", lambda _: None, *case, "") for case in cases)
    yield from (path("kernel", build_kernel, *case, lacks) for case in cases)
    slow = "--quick leaves it out" if quick else lacks if device == CPU else ""
    yield path("torch.compile", _compiled_steps, "rk4", "float64", slow)
    yield _Trial("monitor", "rtamt", _ROUND_OFF["float64"], partial(_scores, device))
    searched = cache(partial(_search, device))
    if device == CPU:
        yield _Trial("map", "the GP, point by point", _PROBABILITY, lambda: _map(searched()))
        return
    yield _Trial("search and GP", "the CPU", _PROBABILITY, lambda: _gp(searched()))
    yield _Trial("map", "the CPU", _PROBABILITY, lambda: _map(searched()))
    yield _Trial("map, moved by auto", "the CPU", _PROBABILITY, partial(_moved_map, device))
    moved_batch = partial(_moved_batch, device)
    yield _Trial("batch, moved by auto", "the CPU", _ROUND_OFF["float64"], moved_batch, lacks)


def _outcome(trial: _Trial, device: torch.device) -> Check:
    check = partial(Check, trial.name, str(device), trial.reference)
    if trial.lacks:
        return check("skipped", None, trial.tolerance, trial.lacks)
    try:
        with plain_torch(device):
            computed, expected = (values.to(CPU).double() for values in trial.work())
            difference = float((computed - expected).abs().max())
    except _Unavailable as error:
        return check("skipped", None, trial.tolerance, str(error))
    except (Exception, Unsupported) as error:
        return check("failed", None, trial.tolerance, f"{type(error).__name__}: {explain(error)}")
    if difference <= trial.tolerance:  # which NaN is not
        return check("ok", difference, trial.tolerance, "")
    detail = f"differs from {trial.reference} by {difference:.1e}, over {trial.tolerance:.0e}"
    return check("failed", difference, trial.tolerance, detail)


_MakeLoop = Callable[[Integrator], Loop | None]


def _traces(
    loop: _MakeLoop, solver: str, precision: str, device: torch.device
) -> tuple[Tensor, Tensor]:
    integrator = Integrator(model.problem(solver), getattr(torch, precision), device)
    signals, finite = integrator.simulate(
        model.points(), integrator.clock, ["reach"], loop(integrator)
    )
    return signals["reach"].where(finite, torch.nan), model.reference(solver)


def _compiled_steps(integrator: Integrator) -> Loop:
    try:
        steps = CompiledSteps(integrator)
        integrator.simulate(model.points(), integrator.clock, ["reach"], steps)
    except Exception as error:  # it needs Python's headers, or Triton
        raise _Unavailable(f"it does not build here: {explain(error)}") from error
    return steps


def _scores(device: torch.device) -> tuple[Tensor, Tensor]:
    specification = Integrator(model.problem(), torch.float64, CPU).specification
    reach = model.reference("rk4")[: specification.samples]
    computed = specification.score({"reach": reach.to(device)}, {})
    return computed.amin(1), specification.score({"reach": reach}, {}, monitor="rtamt").amin(1)


def _search(device: torch.device) -> Result:
    """A short search on two margins that cost nothing, so that it needs no path of simulation."""
    problem = Problem(None, {"a": (-1, 1, 60), "b": (-1, 1, 50)})
    verifier = Verifier(problem, budget=40, initial=30, batch=5, device=device)
    while not verifier.done:
        points = verifier.ask()
        verifier.tell(points, (0.6 - points.square().sum(1)).minimum(0.4 - points[:, 0]))
    return verifier.result()


def _on_the_cpu(surrogate: Surrogate) -> tuple[Surrogate, Tensor]:
    """The same GPs, built anew on the CPU, and their whole grid `(m, d)` in the map's order."""
    grid = surrogate.grid.coarse
    everywhere = grid.points(grid.unravel(torch.arange(grid.size, device=CPU)))
    return Surrogate(surrogate.grid, surrogate.samples.to(CPU), surrogate.components), everywhere


def _gp(result: Result) -> tuple[Tensor, Tensor]:
    rebuilt, points = _on_the_cpu(result.fitted)
    computed = result.fitted.moments(points.to(result.fitted.device))
    return torch.stack(computed), torch.stack(rebuilt.moments(points))


def _map(result: Result) -> tuple[Tensor, Tensor]:
    assert result.map is not None
    rebuilt, points = _on_the_cpu(result.fitted)
    # The map holds the simulator's own verdict where there is one.
    fresh = (points[:, None] != rebuilt.samples.points).any(2).all(1)
    return result.map.flatten().to(CPU)[fresh], rebuilt.probability(points[fresh])


def _moved_map(device: torch.device) -> tuple[Tensor, Tensor]:
    surrogate = _search(CPU).fitted
    block = next(blocks(surrogate.grid.coarse))
    return block_probability(moved(surrogate, device), block), block_probability(surrogate, block)


def _moved_batch(device: torch.device) -> tuple[Tensor, Tensor]:
    said: list[Caveat] = []
    problem, points = model.problem(), model.points(_LARGE_BATCH)
    auto = AutoSimulator(problem, Execution(), device, said.append)
    moved_samples = Samples.concat(list(auto.run(points)))
    if "large batches" not in auto.settings():
        raise SimulatorError(said[-1].text if said else "the batch stayed on the CPU")
    here = OdeSimulator(problem, Execution(), CPU, said.append)
    return moved_samples.robustness, Samples.concat(list(here.run(points))).robustness
