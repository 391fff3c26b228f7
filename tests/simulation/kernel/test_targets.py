"""Other compilers, instruction sets and processors. Each test skips without its tools."""

import ctypes
import os
import platform
import re
import shutil
import subprocess
from dataclasses import replace
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
import torch

from gpverify import System, load_problem
from gpverify.io.problem.examples import list_examples
from gpverify.simulation.kernel import cpu, cuda, paths
from gpverify.simulation.kernel.job import Job, Kernel
from gpverify.simulation.kernel.program import STAGES
from tests.simulation.kernel.building import (
    ELEMENTWISE,
    LAYERS,
    SHAPED,
    assert_like_torch,
    integrator_of,
    kernel_of,
    program_of,
    simulate,
    with_operations,
)
from tests.simulation.kernel.test_properties import composed_model
from tests.simulation.ode.test_inputs import everything
from tests.simulation.systems import steered

TEXTS = [*ELEMENTWISE, LAYERS[0], "s.table[index(a), index(b)]"]
ARCHITECTURES = (75, 90, 120)
ON_X86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs x86")
NVRTC = pytest.mark.skipif(
    not (find_spec("cuda") and find_spec("cuda.bindings")), reason="needs cuda.bindings"
)
GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def needs(*tools):
    return pytest.mark.skipif(not all(map(shutil.which, tools)), reason=f"needs {tools}")


def assert_all_agree(build):
    """Every elementwise operation, and an adaptive integration with noise and delays."""
    integrator = with_operations(TEXTS)
    assert_like_torch(integrator, build(integrator), TEXTS)
    integrator = integrator_of(everything("dopri5"), torch.float32)
    points = integrator.probe(21)
    found = simulate(integrator, points, build(integrator))
    torch.testing.assert_close(found, simulate(integrator, points), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "compiler",
    [
        pytest.param("clang++", marks=needs("clang++")),
        pytest.param("g++ -march=x86-64 -mavx2 -mfma", marks=[ON_X86, needs("g++")]),
        pytest.param("g++ -march=x86-64", marks=[ON_X86, needs("g++")]),
    ],
)
def test_another_compiler_or_instruction_set_agrees_with_torch(compiler, monkeypatch):
    if "avx2" in compiler and not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        pytest.skip("needs AVX2")
    monkeypatch.setenv("CXX", compiler)
    assert_all_agree(kernel_of)


@ON_X86
@pytest.mark.parametrize("compiler", [pytest.param(c, marks=needs(c)) for c in ("g++", "clang++")])
def test_it_builds_for_avx512(compiler, tmp_path):
    for integrator in (with_operations(TEXTS), integrator_of(everything("dopri5"), torch.float32)):
        command = [compiler, "-march=skylake-avx512", *cpu.FLAGS, "-c", "-o", tmp_path / "run.o"]
        cpu.compile_source(command, program_of(integrator).source("simd"))
        assert (tmp_path / "run.o").stat().st_size


MAIN = """
#include <stdio.h>
#include <stdlib.h>
int main() {  // reads a Job, then the size and bytes of each of its arrays; writes the last two
  Job job;
  long long size[7], stop = 0, next = 0;
  void** arrays = (void**)&job;
  fread(&job, sizeof job, 1, stdin);
  fread(size, sizeof size, 1, stdin);
  for (int i = 0; i < 7; i++) fread(arrays[i] = malloc(size[i]), 1, size[i], stdin);
  job.stop = &stop;
  job.history = (S*)malloc(2 * job.history_spacing * job.width * sizeof(S));
  run(&job, &next);
  for (int i = 5; i < 7; i++) fwrite(arrays[i], 1, size[i], stdout);
}
"""


@needs("aarch64-linux-gnu-g++", "qemu-aarch64")
@pytest.mark.parametrize(
    "compiler",
    [
        "aarch64-linux-gnu-g++",
        pytest.param("clang++ --target=aarch64-linux-gnu", marks=needs("clang++")),
    ],
)
def test_it_agrees_with_torch_on_an_emulated_arm(compiler, tmp_path):
    def build(integrator):
        program, item, path = (
            program_of(integrator),
            integrator.adapter.dtype.itemsize,
            tmp_path / "a",
        )
        command = [*compiler.split(), *cpu.FLAGS, "-static", "-o", path]
        cpu.compile_source(command, program.source("simd") + MAIN)

        def launch(job, work):
            traces = job.signal_count * job.samples * job.width * item
            sizes = [
                job.count * program.settings["PARAMETERS"] * item,
                0,
                len(program.weights) * item,
                job.samples * 32,
            ]
            sizes += [job.signal_count * 8, traces, job.width * item]
            places = [getattr(job, name) for name, _ in Job._fields_]
            given = bytes(job) + bytes((ctypes.c_int64 * 7)(*sizes))
            given += b"".join(
                ctypes.string_at(a, n) for a, n in zip(places, sizes, strict=False) if n
            )
            done = subprocess.run(
                ["qemu-aarch64", path], input=given, capture_output=True, check=True
            )
            ctypes.memmove(job.traces, done.stdout[:traces], traces)
            ctypes.memmove(job.status, done.stdout[traces:], sizes[-1])

        return Kernel(integrator, program, SimpleNamespace(lanes=8, launch=launch))

    assert_all_agree(build)


def assert_builds(integrator, architectures=ARCHITECTURES):
    program, logs = program_of(integrator), []
    for architecture in architectures:
        built = cuda.build(program, architecture)
        assert built.image.startswith(b"\x7fELF")
        assert f"sm_{architecture}" in built.log
        logs.append(built.log)
    return logs


@NVRTC
@pytest.mark.parametrize("name", list(list_examples()))
def test_nvrtc_builds_each_example(name):
    problem = load_problem(name)
    if not isinstance(problem.model, System):
        pytest.skip("no System")
    for log in assert_builds(integrator_of(problem)):
        spills = re.findall(r"(\d+) bytes spill", log)
        assert spills
        assert name != "autopilot" or set(spills) == {"0"}


@NVRTC
@pytest.mark.parametrize(("seed", "solver"), list(enumerate(STAGES)))
def test_nvrtc_builds_each_solver(seed, solver):
    dtype = (torch.float64, torch.float32)[seed % 2]
    assert_builds(integrator_of(replace(steered(), solver=solver), dtype))


@NVRTC
@pytest.mark.parametrize(
    ("texts", "architecture"), [(ELEMENTWISE, 75), (SHAPED, 90), (LAYERS, 120)]
)
def test_nvrtc_builds_each_operation(texts, architecture):
    """These take seconds each, so only CI builds every group for every GPU."""
    assert_builds(with_operations(texts), ARCHITECTURES if os.environ.get("CI") else [architecture])


@NVRTC
def test_nvrtc_builds_delays_noise_and_signals():
    assert_builds(integrator_of(everything(), torch.float32))


@NVRTC
def test_a_gpu_that_is_newer_than_nvrtc_gets_ptx():
    assert b".entry run" in cuda.build(program_of(integrator_of(steered())), 9990).image


@GPU
@pytest.mark.parametrize(("seed", "solver"), list(enumerate(STAGES)))
def test_a_gpu_agrees_with_the_cpu_on_any_stream(seed, solver):
    integrator = composed_model(seed, solver)
    points = integrator.probe(200)
    on_gpu = composed_model(seed, solver, device=torch.device("cuda", 0))
    with torch.no_grad(), torch.cuda.stream(torch.cuda.Stream()):
        found = simulate(on_gpu, points, paths.build_kernel(on_gpu))
        expected = simulate(integrator, points)
        torch.testing.assert_close(found, expected, atol=2e-6, rtol=0, check_device=False)
