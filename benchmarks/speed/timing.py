"""Clocks and memory gauges that every stage of the speed benchmark shares."""

import contextlib
import pkgutil
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import torch

Device = torch.device | str


@dataclass(frozen=True)
class Row:
    """One stage beside one peer, on the same work.

    Attributes:
        peer_seconds: Scaled up to the whole work if the peer ran on a subset, which `note` states.
        peak_bytes: Ours, from `peak_bytes`.
        scaling: The row shows how gpverify's own cost grows, so any peer is gpverify on less work.
        parts, peer_parts: Where the seconds go, by name.
    """

    stage: str
    peer: str
    ours_seconds: float
    peer_seconds: float | None
    note: str = ""
    peak_bytes: int | None = None
    scaling: bool = False
    parts: dict[str, float] = field(default_factory=dict)
    peer_parts: dict[str, float] = field(default_factory=dict)

    @property
    def ratio(self) -> float:
        """How many times as fast as the peer we are."""
        assert self.peer_seconds is not None
        return self.peer_seconds / self.ours_seconds


@dataclass(frozen=True)
class Table:
    """Figures that are no times beside a peer's, under a heading of their own."""

    title: str
    header: list[str]
    lines: list[list[str]]
    note: str


class Stopwatch:
    """Seconds by name. Where parts nest, the time counts for the innermost alone."""

    def __init__(self, device: Device) -> None:
        self.seconds: dict[str, float] = {}
        self._device, self._counted = device, 0.0

    @contextlib.contextmanager
    def part(self, name: str) -> Iterator[None]:
        """Time a block, or as a decorator every call of a function."""
        _synchronize(self._device)
        start, before = time.perf_counter(), self._counted
        yield
        _synchronize(self._device)
        own = time.perf_counter() - start - (self._counted - before)
        self.seconds[name] = self.seconds.get(name, 0.0) + own
        self._counted += own

    @contextlib.contextmanager
    def watching(self, functions: Mapping[str, str]) -> Iterator[None]:
        """Time the functions at these dotted paths, each under its name."""
        with contextlib.ExitStack() as patches:
            for name, path in functions.items():
                timed: Any = self.part(name)(pkgutil.resolve_name(path))
                patches.enter_context(mock.patch(path, timed))
            yield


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


def once(fn: Callable[[], object], device: Device) -> tuple[float, int]:
    """The seconds and `peak_bytes` of a single call, for work that is too slow to repeat."""
    watch = Stopwatch(device)
    peak = peak_bytes(watch.part("all")(fn), device)
    return watch.seconds["all"], peak


def _synchronize(device: Device) -> None:
    if torch.device(device).type == "cuda":
        torch.cuda.synchronize(device)
