"""Build a program with NVRTC, and launch it on torch's current stream.

`cuda.bindings` and NVRTC come with torch's CUDA wheels. Building needs no GPU.
"""

import ctypes
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import torch

from gpverify.simulation.kernel.cache import cached, contents
from gpverify.simulation.kernel.job import Job
from gpverify.simulation.kernel.program import Program
from gpverify.simulation.kernel.tracer import Unsupported

BLOCK = 64
"""Threads in a block. A small block spreads a small batch over the multiprocessors."""

# As on a CPU, no product is fused into a sum that torch would round first.
_OPTIONS = ("--std=c++17", "--fmad=false", f"-DBLOCK={BLOCK}", "--ptxas-options=-v")


class Build(NamedTuple):
    """Code that the driver loads, and the compiler's report of its registers and spills."""

    image: bytes
    log: str


def _bindings(name: str) -> Any:
    try:
        return import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        reason = "cuda.bindings is missing (pip install cuda-bindings nvidia-cuda-nvrtc)"
        raise Unsupported(reason, compilable=True) from error


def _call(function: Any, *args: Any) -> Any:
    """The result of a call of `cuda.bindings`, which returns a status first."""
    try:
        status, *results = function(*args)
    except RuntimeError as error:  # the library itself was not found
        reason = f"{function.__name__} failed: {str(error).strip().splitlines()[0]}"
        raise Unsupported(reason, compilable=True) from error
    if status.name == "CUDA_ERROR_OUT_OF_MEMORY":
        raise torch.OutOfMemoryError(f"{function.__name__} ran out of memory")
    if int(status):
        raise Unsupported(f"{function.__name__} failed: {status.name}", compilable=True)
    return results[0] if len(results) == 1 else results


def build(program: Program, architecture: int) -> Build:
    """Compile for a compute capability, such as 90 for 9.0.

    For a GPU that is newer than NVRTC the image is PTX, which the driver compiles.
    """
    nvrtc = _bindings("nvrtc")
    known = _call(nvrtc.nvrtcGetSupportedArchs)
    nearest = max((number for number in known if number <= architecture), default=architecture)
    kind, prefix = ("CUBIN", "sm") if nearest == architecture else ("PTX", "compute")
    options = [option.encode() for option in (*_OPTIONS, f"-arch={prefix}_{nearest}")]
    unit = _call(nvrtc.nvrtcCreateProgram, program.source("thread").encode(), b"run.cu", 0, [], [])

    def read(what: str) -> bytes:
        buffer = bytearray(_call(getattr(nvrtc, f"nvrtcGet{what}Size"), unit))
        _call(getattr(nvrtc, f"nvrtcGet{what}"), unit, buffer)
        return bytes(buffer)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(unit, len(options), options)
        log = read("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if int(status):
            first = next((line for line in log.splitlines() if "error" in line), status.name)
            raise Unsupported(f"NVRTC failed: {first[:200]}", compilable=True)
        return Build(read(kind), log)
    finally:
        nvrtc.nvrtcDestroyProgram(unit)


class CudaExecutable:
    """An `Executable` for the GPU `device`."""

    lanes = 1

    def __init__(self, program: Program, device: torch.device) -> None:
        major, minor = torch.cuda.get_device_capability(device)
        architecture, version = 10 * major + minor, _call(_bindings("nvrtc").nvrtcVersion)

        def write(path: Path) -> None:
            path.write_bytes(build(program, architecture).image)

        key = f"{version} {architecture} {_OPTIONS}\n{program.source('thread')}"
        path, self.warning = cached(key, ".cubin", write)
        self._device, self._driver = device, _bindings("driver")
        driver = self._driver
        _call(driver.cuInit, 0)
        index = torch.cuda.current_device() if device.index is None else device.index
        # torch works in the device's primary context, so its tensors and streams are valid there.
        self._context = _call(driver.cuDevicePrimaryCtxRetain, _call(driver.cuDeviceGet, index))
        with _current(driver, self._context):
            module = _call(driver.cuModuleLoadData, contents(path))
            self._function = _call(driver.cuModuleGetFunction, module, b"run")
        weakref.finalize(self, _unload, driver, self._context, module).atexit = False

    def launch(self, job: Job, work: float) -> None:
        """See `Executable`. It returns at once; torch's later work on the stream waits for it."""
        driver, parameters = self._driver, (ctypes.c_void_p * 1)(ctypes.addressof(job))
        stream = driver.CUstream(torch.cuda.current_stream(self._device).cuda_stream)
        shape = (-(-job.count // BLOCK), 1, 1, BLOCK, 1, 1)
        with _current(driver, self._context):
            arguments = (self._function, *shape, 0, stream, ctypes.addressof(parameters), 0)
            _call(driver.cuLaunchKernel, *arguments)


@contextmanager
def _current(driver: Any, context: Any) -> Iterator[None]:
    _call(driver.cuCtxPushCurrent, context)
    try:
        yield
    finally:
        driver.cuCtxPopCurrent()


def _unload(driver: Any, context: Any, module: Any) -> None:
    with _current(driver, context):
        driver.cuModuleUnload(module)
