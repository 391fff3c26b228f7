"""Choose how a `System` is simulated: by the kernel, else through `torch.compile`, else eagerly."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from gpverify.caveat import Caveat, Code
from gpverify.execution import Notify
from gpverify.simulation.kernel import check
from gpverify.simulation.kernel.cpu import CpuExecutable
from gpverify.simulation.kernel.cuda import CudaExecutable
from gpverify.simulation.kernel.job import Executable, Kernel, KernelStatus
from gpverify.simulation.kernel.program import STAGES, generate
from gpverify.simulation.kernel.torch_compile import CompiledSteps
from gpverify.simulation.kernel.tracer import Unsupported
from gpverify.simulation.ode.adapter import out_of_memory
from gpverify.simulation.ode.integrator import Integrator
from gpverify.simulation.ode.solvers import block
from gpverify.simulation.tracebacks import user_line

Compiled = Kernel | CompiledSteps

# Rough costs in seconds. Counting operations, not timing them, keeps the choice repeatable.
_SOLVER_STAGE, _CALL, _ELEMENT = 60e-6, 4e-6, 3e-9
_SOLVER_CALL, _DELAY_STAGE = 400e-6, 100e-6
KERNEL_SECONDS = 0.4
"""What building and checking a kernel takes. An eager run that is shorter stays eager."""
_TORCH_COMPILE_SECONDS = 60.0  # twice what it takes, since it saves about half of an eager run


def eager_costs(integrator: Integrator) -> tuple[float, float]:
    """About how many seconds a CPU takes eagerly for each batch, and for each point."""
    adapter, clock = integrator.adapter.for_batch(), integrator.horizon
    p = integrator.named(integrator.probe(2))
    x, t = adapter.initial(p), torch.zeros((), dtype=adapter.dtype, device=adapter.device)
    stages = STAGES.get(integrator.solver, STAGES["dopri5"])
    calls = {"update": 1 / clock.stride if clock.stride else 0, "derivative": stages, "outputs": 1}
    per_batch = stages * (_SOLVER_STAGE + _DELAY_STAGE * len(adapter.inputs.delays))
    per_batch, per_point = per_batch + _SOLVER_CALL / block(adapter), 0.0
    for method, count in calls.items():
        with _Counter() as counter:
            adapter.evaluate(method, t, x, p)
        per_batch += count * _CALL * counter.calls
        per_point += count * _ELEMENT * counter.elements / 2
    return per_batch * clock.last, per_point * clock.last


class _Counter(TorchFunctionMode):
    """Counts the torch calls that make a tensor, and the elements that they make."""

    calls = 0
    elements = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            self.calls += 1
            self.elements += result.numel()
        return result


def build_kernel(integrator: Integrator, target: str = "simd") -> Kernel:
    """The kernel for the integrator's device, once it has agreed with torchdiffeq there.

    Raises `Unsupported` if there can be none.

    Args:
        target: On a CPU, "thread" builds the form that a GPU runs.
    """
    if integrator.adapter.memory:
        raise Unsupported(integrator.adapter.memory)
    program, device = generate(integrator), integrator.adapter.device
    executable: Executable = (
        CpuExecutable(program, target) if device.type == "cpu" else CudaExecutable(program, device)
    )
    kernel = Kernel(integrator, program, executable)
    points, clock = integrator.probe(check.POINTS), check.checked_clock(integrator)
    sources = list(integrator.adapter.signals.values())
    traces, status = kernel.run(points, clock, sources)
    # A fault may lie outside the problem's own points, and then its first steps can still be used.
    if (status >= KernelStatus.FAULT.value).all():
        clock = replace(clock, samples=2)
        traces, status = kernel.run(points, clock, sources)
    usable = status < KernelStatus.FAULT.value
    if not usable.any():
        raise Unsupported("the kernel cannot be checked, since its first step fails everywhere")
    if problem := check.disagreement(integrator, points, clock, traces, usable):
        raise Unsupported(f"the kernel is not used, since {problem}", compilable=True)
    return kernel


def compiled_path(integrator: Integrator, seconds: float, notify: Notify) -> Compiled | None:
    """The quickest compiled loop that takes the model. Each step down is said, in one line.

    Args:
        seconds: What the work would take eagerly.
    """
    try:
        kernel = build_kernel(integrator)
    except Unsupported as error:
        reason, compilable = explain(error), error.compilable
    else:
        if kernel.executable.warning:
            notify(Caveat(Code.SLOW_PATH, kernel.executable.warning))
        return kernel
    if compilable and integrator.solver == "rk4" and seconds > _TORCH_COMPILE_SECONDS:
        try:
            steps = _compiled_steps(integrator)
        except (Exception, Unsupported) as error:
            if out_of_memory(error):
                raise
            reason += f"; torch.compile failed too: {explain(error)}"
        else:
            notify(
                Caveat(
                    Code.SLOW_PATH,
                    f"simulating through torch.compile, which is slower than the kernel: {reason}",
                )
            )
            return steps
    notify(Caveat(Code.SLOW_PATH, f"simulating eagerly, which is slower: {reason}"))
    return None


def _compiled_steps(integrator: Integrator) -> CompiledSteps:
    steps, points = CompiledSteps(integrator), integrator.probe(check.POINTS)
    clock = check.checked_clock(integrator)
    signals, _ = integrator.simulate(points, clock, list(integrator.adapter.signals), steps)
    traces, usable = torch.stack(list(signals.values())), torch.ones_like(points[:, 0]).bool()
    if problem := check.disagreement(integrator, points, clock, traces, usable):
        raise Unsupported(problem)
    return steps


def explain(error: BaseException) -> str:
    """Why a path was left, and at which of the user's lines, in one line."""
    text = str(error).strip().partition("\n")[0][:300] or type(error).__name__
    cause = error
    while not user_line(cause) and cause.__cause__ is not None:
        cause = cause.__cause__
    place = ": ".join(line.strip() for line in user_line(cause).strip().splitlines())
    return f"{text} at {place}" if place and isinstance(error, Unsupported) else text
