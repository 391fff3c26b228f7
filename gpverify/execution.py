"""Where and how simulations run. None of it changes the problem that is verified."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain

import torch
from torch import nn

from gpverify.caveat import Caveat
from gpverify.constants import MONITORS, PRECISIONS
from gpverify.errors import InputError, one_of, positive, whole

Notify = Callable[[Caveat], None]
"""Receives what the user should know. The same caveat may come more than once."""

Progress = Callable[[str, int, int], None]
"""Receives a stage's name, the units done and the units in all."""

# The thresholds of "auto". They are reasoned from the hardware's design: no GPU has timed them.
# One thread of a GPU is some 60 times slower than a core, which also takes 8 points at once.
_GPU_BATCH = 512
# Eagerly, each operation costs a GPU a launch, about 10 µs, in which a core does 10,000 elements.
_GPU_EAGER_BATCH = 8192
# Starting CUDA and building for it takes a second or two: on a core, some thousand trajectories.
_GPU_POINTS = 8192
# Grid points × samples × GPs. Two cores map this many in about the second that CUDA takes to start.
_GPU_MAP = 5e8


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Options of the simulator.

    Attributes:
        fused: Compile a `System` into a kernel. `None` compiles where that repays its cost.
        monitor: "torch", the batched monitor, or "rtamt", the reference.
        precision: "float64" or "float32", for simulating a `System`. GPs always use float64.
        memory: Bytes that one chunk of simulations may take.
        workers: Start a local Dask cluster of this many processes.
        cluster: Address of a Dask scheduler to join.
        timeout: Seconds after which one simulation of a function or FMU counts as an error.
    """

    fused: bool | None = None
    monitor: str = "torch"
    precision: str = "float64"
    memory: int = 512 * 2**20
    workers: int | None = None
    cluster: str | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        one_of(self.monitor, "monitor", MONITORS)
        one_of(self.precision, "precision", PRECISIONS)
        whole(self.memory, "memory", least=1)
        if self.workers is not None:
            whole(self.workers, "workers", least=1)
        if self.timeout is not None:
            positive(self.timeout, "timeout")
        if self.workers is not None and self.cluster is not None:
            raise InputError("workers starts a cluster and cluster joins one: give only one")


def is_auto(device: str | torch.device) -> bool:
    """Whether `device` leaves it to gpverify where each piece of work is done."""
    return str(device).strip().lower() == "auto"


def weights_device(model: object) -> torch.device:
    """Where a module keeps its weights: the first device that is no CPU, if there is one."""
    tensors = chain(model.parameters(), model.buffers()) if isinstance(model, nn.Module) else ()
    return next((tensor.device for tensor in tensors if not tensor.is_cpu), torch.device("cpu"))


def resolve_device(device: str | torch.device, model: object = None) -> torch.device:
    """The device that holds the points, the GPs and the result, if this machine has it.

    For "auto" that is the GPU of `model`'s weights, or else the CPU: a search is a long chain of
    small steps, each of which would wait for a GPU. Only large work then goes to `spare_gpu`.

    Args:
        device: "auto", "cpu", "cuda" or "cuda:N".
    """
    name = str(device).strip().lower()
    if is_auto(device):
        weights = weights_device(model)
        return weights if weights.type == "cuda" else torch.device("cpu")
    if name in ("cpu", "cpu:0"):
        return torch.device("cpu")
    match = re.fullmatch(r"cuda(?::(\d+))?", name)
    if match is None:
        raise InputError(f'unknown device "{device}": use auto, cpu, cuda or cuda:N')
    if not torch.cuda.is_available():
        raise InputError(
            f'device "{device}" needs a GPU, and torch {torch.__version__} sees none: '
            'use the device "cpu", or install a CUDA build of torch'
        )
    index = torch.cuda.current_device() if match[1] is None else int(match[1])
    if index >= (count := torch.cuda.device_count()):
        raise InputError(f'there is no device "{device}": use cuda:0 to cuda:{count - 1}')
    return torch.device("cuda", index)


def spare_gpu(turn: int = 0) -> torch.device | None:
    """The GPU for this process's large work, if it has one. Asking does not start CUDA.

    Args:
        turn: The number of the process among those that share the machine's GPUs.
    """
    if not torch.cuda.is_available():
        return None
    first = torch.cuda.current_device() if torch.cuda.is_initialized() else 0
    return torch.device("cuda", (first + turn) % torch.cuda.device_count())


def batch_repays_gpu(batch: int, total: int, *, kernel: bool = True) -> bool:
    """Whether a GPU is the quicker place to simulate `batch` points.

    Args:
        total: The points of the whole job, which share the cost of starting the GPU.
        kernel: The GPU runs the model as one kernel, and not an operation at a time.
    """
    return batch >= (_GPU_BATCH if kernel else _GPU_EAGER_BATCH) and total >= _GPU_POINTS


def map_repays_gpu(points: int, samples: int, gps: int) -> bool:
    """Whether a GPU is the quicker place to map `points` grid points from GPs of `samples`."""
    return points * samples * gps >= _GPU_MAP
