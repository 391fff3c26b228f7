"""What can be known of the CUDA kernel without a GPU: registers, spills, launches and waits."""

import re
from collections import Counter
from collections.abc import Callable
from importlib import metadata
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from benchmarks.speed.models import NETWORK, Ours
from benchmarks.speed.timing import Device, Table
from gpverify.simulation.kernel import cuda
from gpverify.simulation.kernel.job import Job
from gpverify.simulation.kernel.paths import build_kernel
from gpverify.simulation.ode.integrator import Integrator

_CPU = torch.device("cpu")
_ARCHITECTURES = (75, 90, 120)
_BATCH = 64
# Each brings a tensor's numbers to the host, or needs them to size its result.
_WAITING = {"item", "tolist", "numpy", "cpu", "nonzero", "unique", "equal", "allclose"}
_WAITING |= {"__bool__", "__int__", "__float__", "__index__"}


class _Calls(TorchFunctionMode):
    """Counts the torch calls that would wait for a GPU, and all those that give a tensor."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, result = getattr(func, "__name__", ""), func(*args, **(kwargs or {}))
        indices = (args[1] if isinstance(args[1], tuple) else args[1:2]) if "item__" in name else ()
        masked = any(isinstance(index, Tensor) and index.dtype == torch.bool for index in indices)
        self.counts["waits"] += name in _WAITING or masked
        self.counts["others"] += isinstance(result, Tensor)
        return result


def measure(device: Device, quick: bool) -> list[Table]:
    """NVRTC builds each model, and the host runs the same code to count what a batch asks for."""
    architectures, lines = _ARCHITECTURES[1:2] if quick else _ARCHITECTURES, []
    for name in ("autopilot", "mrac", "pendulum", NETWORK):
        ours = Ours(name, _CPU)
        with torch.no_grad():
            integrator = Integrator(ours.problem, torch.float64, _CPU)
            kernel = build_kernel(integrator, "thread")
            points, read = ours.points(_BATCH), integrator.specification.signals
            integrator.simulate(points, integrator.horizon, read, kernel)  # uploads the times
            calls, launch = _Calls(), kernel.executable.launch

            def counted(job: Job, work: float, calls=calls, launch=launch) -> None:
                calls.counts["launches"] += 1
                launch(job, work)

            kernel.executable.launch = counted
            with calls:
                integrator.simulate(points, integrator.horizon, read, kernel)
        builds = [_registers(cuda.build(kernel.program, number).log) for number in architectures]
        lines.append([name, *(str(calls.counts[k]) for k in ("launches", "others", "waits"))])
        lines[-1] += builds
    header = ["model", "launches of the kernel", "other torch calls", "waits"]
    header += [f"sm_{number}" for number in architectures]
    note = (
        "Launches, calls and waits are for simulating one batch, without scoring it. Each "
        "architecture has a thread's registers, bytes spilled and bytes of stack, in float64, as "
        f"NVRTC of cuda-bindings {metadata.version('cuda-bindings')} reports them."
    )
    return [Table("The CUDA kernel, built but not run", header, lines, note)]


def _registers(log: str) -> str:
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame"
    return ", ".join(str(max(map(int, re.findall(pattern, log)))) for pattern in patterns)
