"""Where and how simulations run. None of it changes the problem that is verified."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import torch

from gpverify.constants import MONITORS, PRECISIONS
from gpverify.errors import InputError, one_of, positive, whole

Notify = Callable[[str], None]
"""Receives a warning for the user, as one sentence."""

Progress = Callable[[str, int, int], None]
"""Receives a stage's name, the units done and the units in all."""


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


def resolve_device(device: str | torch.device) -> torch.device:
    """The torch device that "auto", "cpu", "cuda" or "cuda:N" names, if this machine has it."""
    name = str(device).strip().lower()
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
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
