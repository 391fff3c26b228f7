"""Build a program with the machine's C++ compiler, and run it on threads."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import threading
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import torch

from gpverify.simulation.kernel.cache import cached
from gpverify.simulation.kernel.job import Job
from gpverify.simulation.kernel.program import Program
from gpverify.simulation.kernel.tracer import Unsupported

FLAGS = (
    *("-x", "c++", "-std=c++17", "-O2", "-w", "-fno-exceptions", "-fno-math-errno"),
    # A product fused into a sum would round otherwise than torch: a*b - b*a would not be 0.
    "-ffp-contract=off",
)
# Operations on a block of points. Fewer than the first take less time than starting a thread, and
# fewer than the second, some 20 ms, keep nobody waiting who has pressed Ctrl-C.
_WORTH_A_THREAD, _BRIEF = 1e6, 2e7


def compiler() -> tuple[str, ...]:
    """The command of the C++ compiler, with the flags for this processor unless `CXX` has some."""
    chosen = shlex.split(os.environ.get("CXX", ""), posix=os.name == "posix")
    for name in chosen[:1] or ("c++", "g++", "clang++"):
        if program := shutil.which(name):
            native = (
                "-mcpu=native" if platform.machine() in ("aarch64", "arm64") else "-march=native"
            )
            aimed = any(flag.startswith(("-march=", "-mcpu=")) for flag in chosen)
            return (program, *chosen[1:], *[native] * (not aimed))
    raise Unsupported("no C++ compiler was found (install g++ or clang++, or set CXX)")


def compile_source(command: Sequence[str], source: str) -> str:
    """Run the compiler's `command` on `source`, and return what it printed."""
    try:
        done = subprocess.run(
            [*command, "-"], input=source, capture_output=True, encoding="utf-8", errors="replace"
        )
    except OSError as error:
        raise Unsupported(f"{command[0]} cannot be run: {error.strerror}") from error
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        first = next((line for line in lines if "error" in line), lines[0])
        raise Unsupported(f"{command[0]} failed: {first[:200]}")
    return done.stdout


@cache
def _identity(command: tuple[str, ...]) -> str:
    """The macros that a compiler defines, which name its version and the instruction set."""
    return compile_source([*command, "-x", "c++", "-dM", "-E"], "")


class CpuExecutable:
    """An `Executable` for this machine.

    Args:
        target: "simd", or "thread" for the form that a GPU runs.
    """

    def __init__(self, program: Program, target: str = "simd") -> None:
        source, command = program.source(target), compiler()
        flags = [*command, *FLAGS, "-shared", "-fPIC"]

        def build(path: Path) -> None:
            compile_source([*flags, "-o", str(path)], source)

        path, self.warning = cached("\n".join([*flags, _identity(command), source]), ".so", build)
        try:
            library = ctypes.CDLL(str(path))
        except OSError as error:
            raise Unsupported(f"the kernel cannot be loaded: {error}") from error
        self._run, self.lanes = library.run, int(library.lanes())
        self._run.restype = None

    def launch(self, job: Job, work: float) -> None:
        """See `Executable`. A block's results are the same on any thread."""
        stop, taken = ctypes.c_int64(0), ctypes.c_int64(0)
        job.stop, blocks = ctypes.addressof(stop), job.width // self.lanes
        arguments = ctypes.byref(job), ctypes.byref(taken)
        count = int(max(1, min(torch.get_num_threads(), blocks, blocks * work / _WORTH_A_THREAD)))
        # Python handles Ctrl-C only in its main thread, which therefore only waits for a long job.
        joins_in = blocks * work < _BRIEF
        finished = [threading.Event() for _ in range(count - joins_in)]

        def serve(done: threading.Event) -> None:
            try:
                self._run(*arguments)
            finally:
                done.set()

        threads = [threading.Thread(target=serve, args=(done,)) for done in finished]
        try:
            for thread in threads:
                thread.start()
            if joins_in:
                self._run(*arguments)
            for done in finished:
                while not done.wait(0.1):  # an endless wait cannot be interrupted on Windows
                    pass
        except BaseException:
            # The tensors must outlive the threads that write to them. A thread that has yet to
            # start finds no block left.
            stop.value, taken.value = 1, job.count
            for thread, done in zip(threads, finished, strict=True):
                if thread.ident is not None:
                    done.wait()
            raise
