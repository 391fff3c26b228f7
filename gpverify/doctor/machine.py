"""What this machine has: libraries, a C++ compiler and GPUs."""

import platform
import shlex
import shutil
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata

import torch

from gpverify import __version__
from gpverify.simulation.kernel.cache import folder
from gpverify.simulation.kernel.cpu import compile_source, compiler
from gpverify.simulation.kernel.tracer import Unsupported

_LIBRARIES = (
    *("torch", "torchdiffeq", "gpytorch", "botorch", "rtamt", "numpy", "scipy", "typer"),
    *("cuda-bindings", "triton", "distributed", "fmpy"),
)
_VERSION = """
#include <cmath>
#ifdef __clang__
__VERSION__
#else
"GCC " __VERSION__
#endif
"""


@dataclass(frozen=True)
class Gpu:
    """One CUDA device. `memory` is in bytes."""

    device: str
    name: str
    capability: str
    memory: int


@dataclass(frozen=True)
class Machine:
    """What a report of a fault should say.

    Attributes:
        compiler: Its command and version, if there is one that works.
        notes: By "compiler" or "gpu", why there is none.
    """

    system: str
    threads: int
    versions: dict[str, str]
    compiler: str | None
    cache: str
    gpus: list[Gpu]
    notes: dict[str, str]


def this_machine() -> Machine:
    """Never raises for what is missing or broken: `notes` says so."""
    versions = {"gpverify": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    cxx, gpus, notes = None, [], {}
    try:
        command = compiler()
        version = compile_source([*command, "-x", "c++", "-E", "-P"], _VERSION).strip()
        name = " ".join(version.rpartition("\n")[2].replace('"', "").split())
        cxx = f"{shlex.join(command)} ({name})"
    except Unsupported as error:
        notes["compiler"] = str(error)
    try:
        gpus = [_gpu(index) for index in range(torch.cuda.device_count())]
    except RuntimeError as error:
        notes["gpu"] = f"CUDA cannot start: {str(error).strip().splitlines()[0]}"
    if not gpus:
        notes.setdefault("gpu", _why_no_gpu())
    system = f"{platform.system()} {platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
    return Machine(system, torch.get_num_threads(), versions, cxx, str(folder()), gpus, notes)


def _gpu(index: int) -> Gpu:
    properties = torch.cuda.get_device_properties(index)
    return Gpu(
        f"cuda:{index}",
        properties.name,
        f"{properties.major}.{properties.minor}",
        properties.total_memory,
    )


def _why_no_gpu() -> str:
    if torch.version.cuda is not None:
        return (
            f"torch is built for CUDA {torch.version.cuda} and sees no GPU "
            "(if there is one, check its driver and CUDA_VISIBLE_DEVICES)"
        )
    if shutil.which("nvidia-smi"):
        return "an NVIDIA driver is installed, but this torch lacks CUDA (install a CUDA build)"
    return "this torch is built without CUDA"
