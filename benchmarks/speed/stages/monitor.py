"""The torch monitor beside rtamt and stlcg++, on the same formulas and traces."""

import math
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.speed.timing import Device, Row, median_seconds, peak_bytes
from gpverify.stl import Specification

_DURATION = 40  # seconds
_CHUNKS = (1, 2, 4, 8, 16, 32)  # traces that stlcg++ may take at once
_MEMORY = 4e9  # bytes that its masked copies of them may fill


class Case(NamedTuple):
    """A formula with `{}` for each window's end, and those ends in seconds.

    Attributes:
        stlcg: Builds it for stlcg++ from that module, x, y and the ends in samples.
        copies: Given the ends in samples, how many masked matrices stlcg++ holds per trace.
    """

    name: str
    text: str
    ends: tuple[float, ...]
    stlcg: Callable[..., Any] | None = None
    copies: Callable[..., int] = lambda *ends: 3
    rtamt_traces: int = 5


_CASES = (
    Case(
        "bounded",
        "always[0,{}](abs(x) <= 1)",
        (40,),
        lambda stl, x, y, end: stl.Always(
            stl.Predicate("abs(x)", lambda trace: x(trace).abs()) <= 1, [0, end]
        ),
    ),
    Case(
        "nested",
        "always[0,{}]((x >= 1) implies (eventually[0,{}](y >= 0)))",
        (35, 5),
        lambda stl, x, y, outer, inner: stl.Always(
            stl.Implies(x >= 1, stl.Eventually(y >= 0, [0, inner])), [0, outer]
        ),
    ),
    # stlcg++ would need over 13 GB for one trace of this.
    Case("until", "always[0,{}]((x <= 2) until[0,{}] (y >= 1))", (39, 1), rtamt_traces=1),
    # Its until also needs the left side where the right one holds, so the text says that.
    Case(
        "short until",
        "always[0,{}]((x <= 2) until[0,{}] ((x <= 2) and (y >= 1)))",
        (39.9, 0.1),
        lambda stl, x, y, outer, inner: stl.Always(
            stl.Until(x <= 2, y >= 1, [0, inner]), [0, outer]
        ),
        lambda outer, inner: 2 * inner + 5,
    ),
    Case("unbounded until", "(x <= 2) until (y >= 1)", ()),
)


def measure(device: Device, quick: bool) -> list[Row]:
    """A row for each formula and installed peer. Raises if a peer's values differ from ours."""
    samples, traces = (401, 256) if quick else (4001, 4096)
    step = _DURATION / (samples - 1)
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(2, samples, traces, dtype=torch.float64, generator=generator)
    signals = dict(zip("xy", noise.to(device), strict=True))
    rows = []
    for case in _CASES:
        formulas = {case.name: case.text.format(*case.ends)}
        specification = Specification(formulas, signals=signals, step=step, samples=samples)
        score = partial(specification.score, signals, {})
        expected = score().amin(1)
        ours, peak = median_seconds(score, device, 3 if quick else 7), peak_bytes(score, device)
        ends = [round(end / step) for end in case.ends]
        for peer, module, run in (
            ("rtamt", "rtamt", _rtamt),
            ("stlcg++", "stlcgpp", _stlcg),
        ):
            if find_spec(module) and (module == "rtamt" or case.stlcg):
                each, how = run(case, ends, signals, expected)
                note = f"`{formulas[case.name]}`, {traces:,} traces of {samples:,} samples; {how}"
                stage = f"monitor, {case.name}"
                rows.append(Row(stage, peer, ours, each * traces, note, peak))
    return rows


def _rtamt(
    case: Case, ends: list[int], signals: dict[str, Tensor], expected: Tensor
) -> tuple[float, str]:
    """Seconds per trace, with parsing and the conversion to lists left out."""
    monitor = import_module("rtamt").StlDiscreteTimeOfflineSpecification()
    for name in (*signals, "out"):
        monitor.declare_var(name, "float")
    monitor.spec = f"out = {case.text.format(*ends)}"
    monitor.parse()
    time = list(range(len(signals["x"])))
    rows = range(case.rtamt_traces)
    subset = [{name: v[:, row].tolist() for name, v in signals.items()} for row in rows]
    found: list[float] = []

    def next_trace() -> None:
        found.append(monitor.evaluate({"time": time, **subset[len(found)]})[0][1])

    seconds = median_seconds(next_trace, "cpu", len(subset), warm_up=False)
    torch.testing.assert_close(expected.new_tensor(found), expected[: len(found)], rtol=0, atol=0)
    return seconds, f"rtamt scaled from {len(subset)} of them"


def _stlcg(
    case: Case, ends: list[int], signals: dict[str, Tensor], expected: Tensor
) -> tuple[float, str]:
    """Seconds per trace with its masked operators under vmap, at its best chunk size."""
    assert case.stlcg
    stl = import_module("stlcgpp.formula")
    x, y = stl.Predicate("x", lambda trace: trace[:, 0]), stl.Predicate("y", lambda t: t[:, 1])
    robustness = torch.vmap(case.stlcg(stl, x, y, *ends).robustness)
    traces = torch.stack([values[:, : max(_CHUNKS)].T for values in signals.values()], 2).float()
    samples = traces.shape[1]
    bytes_each = 4 * samples * (samples + min(ends)) * case.copies(*ends)
    best, best_chunk = math.inf, 1
    for chunk in (size for size in _CHUNKS if size == 1 or size * bytes_each <= _MEMORY):
        run = partial(robustness, traces[:chunk])
        torch.testing.assert_close(run(), expected[:chunk].float())
        each = median_seconds(run, traces.device, 1, warm_up=False) / chunk
        if each > best:  # past the cache, larger chunks only get slower
            break
        best, best_chunk = each, chunk
    return best, f"stlcg++ in its own float32, scaled from its best chunk ({best_chunk})"
