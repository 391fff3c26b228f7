"""The kernel's operations a second, beside the most that this processor can do."""

import ctypes
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import torch

from benchmarks.speed.models import NETWORK, Ours
from benchmarks.speed.timing import Device, Table, median_seconds
from gpverify.simulation.kernel.cpu import compile_source, compiler
from gpverify.simulation.kernel.paths import build_kernel
from gpverify.simulation.kernel.primitives import PRIMITIVES, TRANSCENDENTAL
from gpverify.simulation.kernel.printer import Function
from gpverify.simulation.ode.integrator import Integrator

_CPU = torch.device("cpu")
_RULE = 18  # operations of the 3/8 rule on one state: 3, 4 and 4 for its stages, and 7 to end
# Twelve independent chains hide a multiply-add's latency, and fit the 16 registers of AVX2.
_MULTIPLY_ADDS = """
#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif
typedef double V __attribute__((vector_size(BYTES)));
#define EACH(F) F(0) F(1) F(2) F(3) F(4) F(5) F(6) F(7) F(8) F(9) F(10) F(11)
#define START(i) V a##i = x + double(i);
#define STEP(i) a##i = a##i * x + x;
#define SUM(i) + a##i
extern "C" double spin(long rounds, double number, double* result) {
  const V x = V{} + number;
  EACH(START)
  for (long round = 0; round < rounds; round++) { EACH(STEP) }
  const V sum = x EACH(SUM);
  __builtin_memcpy(result, &sum, BYTES);
  return 2.0 * 12 * BYTES / 8 * rounds;
}
"""


def measure(device: Device, quick: bool) -> list[Table]:
    """On the CPU, whatever the device."""
    peak, lines = peak_rate(3 if quick else 15), []
    for name in ("autopilot", "mrac", "pendulum", NETWORK):
        ours = Ours(name, _CPU)
        with torch.no_grad():
            integrator = Integrator(ours.problem, torch.float64, _CPU)
            kernel, clock = build_kernel(integrator), integrator.horizon
            points, read = ours.points(256 if quick else 4096), integrator.specification.signals
            run = partial(integrator.simulate, points, clock, read, kernel)
            seconds = median_seconds(run, _CPU, 1 if quick else 5) / len(points)
        functions = kernel.program.functions
        updates = clock.last // clock.stride + 1 if clock.stride else 0
        calls = {"derivative": 4 * clock.last, "update": updates, "outputs": clock.samples}
        total, elementary = (
            sum(calls.get(method, 1) * operations(f, kinds) for method, f in functions.items())
            for kinds in (tuple(PRIMITIVES), TRANSCENDENTAL)
        )
        total += sum(calls.get(method, 1) * _in_products(f) for method, f in functions.items())
        total += _RULE * clock.last * int(kernel.program.settings["CONTINUOUS"])
        rate = total / seconds
        cells = f"{total:,}", f"{elementary:,}", f"{seconds * 1e6:,.1f} µs", f"{rate / 1e9:.3g}"
        lines.append([name, *cells, f"{rate / peak:.0%}"])
    header = ["model", "operations in a trajectory", "elementary functions among them", "time"]
    header += ["10⁹ operations a second", "share of the peak"]
    note = f"The measured peak is {peak / 1e9:.3g} × 10⁹ float64 operations a second."
    return [Table("The kernel's share of the arithmetic peak", header, lines, note)]


def operations(function: Function, kinds: tuple[str, ...]) -> int:
    """How many of the primitives `kinds` one call carries out."""
    count = sum(function.statements[kind] for kind in kinds)
    shapes = [re.escape(PRIMITIVES[kind].text).replace(r"\{\}", r"[^;]+") for kind in kinds]
    # A statement on an array stands for an operation on each of its elements.
    looped = re.findall(rf"LOOP\((\d+)\) \w+(?:\[i\])? = (?:{'|'.join(shapes)});", function.text)
    return count + sum(int(size) - 1 for size in looped)


def _in_products(function: Function) -> int:
    return sum(2 * int(m) * int(n) for m, n in re.findall(r"Dense<(\d+), (\d+)>", function.text))


def peak_rate(tries: int) -> float:
    """Operations a second of torch's threads, in the quickest try at nothing but multiply-adds."""
    flags = ["-x", "c++", "-O2", "-ffp-contract=fast", "-shared", "-fPIC"]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = str(Path(folder, "peak.so"))
        compile_source([*compiler(), *flags, "-o", path], _MULTIPLY_ADDS)
        spin = ctypes.CDLL(path).spin
    spin.restype, threads, done = ctypes.c_double, torch.get_num_threads(), []

    def one(_: int) -> float:
        return spin(ctypes.c_long(2**24), ctypes.c_double(0.5), (ctypes.c_double * 8)())

    with ThreadPoolExecutor(threads) as pool:
        seconds = min(
            median_seconds(lambda: done.append(sum(pool.map(one, range(threads)))), _CPU, 1)
            for _ in range(tries)
        )
    return done[0] / seconds
