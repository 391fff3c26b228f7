"""Clocks and memory gauges that every stage of the speed benchmark shares."""

import contextlib
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

Device = torch.device | str


@dataclass(frozen=True)
class Row:
    """One stage beside one peer, on the same work.

    Attributes:
        peer_seconds: Scaled up to the whole work if the peer ran on a subset, which `note` states.
        target: The least ratio that we aim for, if there is one.
        peak_bytes: Ours, from `peak_bytes`.
    """

    stage: str
    peer: str
    ours_seconds: float
    peer_seconds: float
    target: float | None = None
    note: str = ""
    peak_bytes: int | None = None

    @property
    def ratio(self) -> float:
        """How many times as fast as the peer we are."""
        return self.peer_seconds / self.ours_seconds


def median_seconds(
    fn: Callable[[], object], device: Device, repeats: int = 5, *, warm_up: bool = True
) -> float:
    """The median wall time of `fn()`, including the work that it queues on a GPU."""
    if warm_up:
        fn()
    times = []
    for _ in range(repeats):
        _synchronize(device)
        start = time.perf_counter()
        fn()
        _synchronize(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_bytes(fn: Callable[[], object], device: Device) -> int:
    """The most memory in use while `fn()` runs: torch's on a GPU, the whole process's on a CPU.

    Only Linux can reset a process's peak; elsewhere this is its peak so far.
    """
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        fn()
        return torch.cuda.max_memory_allocated(device)
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    fn()
    with contextlib.suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _synchronize(device: Device) -> None:
    if torch.device(device).type == "cuda":
        torch.cuda.synchronize(device)
