"""Measures one stage in this process. The arguments are STAGE, DEVICE, SIZE and FILE."""

import json
import os
import platform
import sys
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module, metadata
from pathlib import Path

import torch

from benchmarks.speed.timing import Row, Table
from gpverify.execution import resolve_device

_LIBRARIES = "gpverify torch torchdiffeq gpytorch botorch scipy rtamt jax numba dppy stlcgpp"


def hardware(device: torch.device) -> str:
    """The machine and the device, in one line."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        details = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = details.splitlines()[0].partition(":")[2].strip()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return (
        f"{processor} ({torch.backends.cpu.get_cpu_capability()}), CPUs: {os.cpu_count()}, "
        f"torch threads: {torch.get_num_threads()}, memory: {memory / 1e9:.0f} GB, "
        f"{platform.system()}, device: "
        + (torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu")
    )


def versions() -> str:
    """Those of Python, our libraries and the peers that are installed."""
    found = [f"Python {platform.python_version()}"]
    for name in _LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):
            found.append(f"{name} {metadata.version(name)}")
    return ", ".join(found)


def main(stage: str, device_name: str, size: str, file: str) -> None:
    """Write the stage's rows to `file`, with the machine that gave them."""
    device = resolve_device(device_name)
    rows = import_module(f"benchmarks.speed.stages.{stage}").measure(device, size == "quick")
    content = {"hardware": hardware(device), "versions": versions()}
    for key, kind in (("rows", Row), ("tables", Table)):
        content[key] = [asdict(row) for row in rows if isinstance(row, kind)]
    Path(file).write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
