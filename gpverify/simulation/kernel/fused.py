"""The fused path: when it repays its compile time, and how it is built and proved."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from gpverify.simulation.kernel.step_by_step import StepByStep
from gpverify.simulation.ode.adapter import Hooks, Tensors
from gpverify.simulation.ode.integrator import Integrator
from gpverify.simulation.ode.loop import Sources
from gpverify.simulation.ode.model_copy import twin
from gpverify.simulation.ode.rk4 import LANES, Kernels, plain_kernels
from gpverify.simulation.ode.time_grid import Clock
from gpverify.simulation.ode.validation import probe
from gpverify.simulation.tracebacks import user_line

# Rough costs in seconds. Counting operations, not timing them, keeps the choice repeatable.
_SOLVER_STEP = 250e-6
_OPERATION = 4e-6
_ELEMENT = 1e-9
_COMPILE_START = 12.0
_COMPILE_OPERATION = 0.015

_FIXED_ROWS = 7 * LANES


class NotFusable(Exception):
    """The step cannot be compiled. The message says why, in one line."""


class Fused(Protocol):
    """A compiled `Loop`."""

    def __call__(self, p: Tensors, clock: Clock, sources: Sources) -> tuple[list[Tensor], Tensor]:
        """See `Loop`."""

    def chunk(self, row_bytes: int) -> int | None:
        """The most points to simulate at once, if memory is not the only limit."""


def repays(integrator: Integrator, points: int, batches: int) -> bool:
    """Whether simulating `points` points in `batches` batches would outlast compiling."""
    hooks, clock = integrator.hooks, integrator.horizon
    p = probe(integrator.grid, 2, hooks.dtype, hooks.device)
    x, t = hooks.initial(p), torch.zeros((), dtype=hooks.dtype, device=hooks.device)
    with _Counter() as advance:
        plain_kernels(hooks, integrator.grid.names).advance(
            t.expand(6), t, *x.values(), *p.values()
        )
    with _Counter() as update:
        hooks.update(t, x, p, t)
    share = 1 / clock.stride if clock.stride else 0
    per_batch = _SOLVER_STEP + _OPERATION * (advance.calls + share * update.calls)
    per_point = _ELEMENT * (advance.elements + share * update.elements) / 2
    eager = clock.last * (batches * per_batch + points * per_point)
    return bool(eager > _COMPILE_START + _COMPILE_OPERATION * (advance.calls + update.calls))


class _Counter(TorchFunctionMode):
    """Counts the torch calls that make a tensor, and the elements that they make."""

    calls = 0
    elements = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            self.calls += 1
            self.elements += result.numel()
        return result


def fuse(integrator: Integrator) -> Fused:
    """Compile the integrator's step, and confirm it against torchdiffeq on a few steps."""
    if integrator.solver != "rk4":
        raise NotFusable(f'only the solver "rk4" is compiled, not "{integrator.solver}"')
    try:
        fused = _compile(integrator.hooks, integrator.grid.names)
        agrees = _agrees(integrator, fused)
    except Exception as error:
        raise NotFusable(_reason(error)) from error
    if not agrees:
        raise NotFusable("the compiled step gives other results than the model itself")
    return fused


def _compile(hooks: Hooks, parameters: tuple[str, ...]) -> Fused:
    # A model that stores tensors on itself must not be left holding traced ones.
    traced = replace(hooks, system=twin(hooks.system, hooks.dtype, hooks.device))
    plain = plain_kernels(traced, parameters)
    try:
        return _by_inductor(plain, hooks, parameters)
    except (ImportError, AttributeError, TypeError):  # this torch's internals differ
        return _by_torch_compile(plain, hooks)


def _by_torch_compile(plain: Kernels, hooks: Hooks) -> Fused:
    """The public route: slower to start and to call. One batch size keeps it to one compile."""
    kernels = (torch.compile(kernel, fullgraph=True, dynamic=False) for kernel in plain)
    return StepByStep(hooks, Kernels(*kernels), _FIXED_ROWS)


def _by_inductor(plain: Kernels, hooks: Hooks, parameters: tuple[str, ...]) -> Fused:
    with warnings.catch_warnings(action="ignore"):  # importing the compiler takes seconds
        from gpverify.simulation.kernel.compiling import Traced
        from gpverify.simulation.kernel.native import NativeLoop
        from gpverify.simulation.kernel.tape import NotRecordable

    states = [(math.prod(shape),) if shape else () for shape in hooks.shapes["initial"].values()]
    shapes = [(), *states, *(() for _ in parameters)]

    kernels = [plain.advance, plain.update] if hooks.shapes["update"] else [plain.advance]
    traced = [Traced(kernel, shapes, hooks.dtype, hooks.device) for kernel in kernels]
    if hooks.device.type == "cpu" and all(graph.self_contained for graph in traced):
        serial = [graph.compile(serial=True) for graph in traced]
        # Another torch or platform may also lack a private name, a symbol or a compiler flag.
        with suppress(NotRecordable, AttributeError, OSError, RuntimeError):
            return NativeLoop(hooks, len(parameters), *serial)
    advance, *update = compiled = [graph.compile(serial=False) for graph in traced]
    rows = max(kernel.rows or 0 for kernel in compiled) or None
    return StepByStep(hooks, Kernels(update[0] if update else plain.update, advance), rows)


def _agrees(integrator: Integrator, fused: Fused) -> bool:
    hooks = integrator.hooks
    points = torch.stack(list(probe(integrator.grid, 8, hooks.dtype, hooks.device).values()), 1)
    clock = replace(integrator.clock, samples=min(4, integrator.clock.samples))
    names = list(hooks.signals)
    plain, finite = integrator.simulate(points, clock, names)
    compiled, _ = integrator.simulate(points, clock, names, fused)
    expected, found = (torch.stack(list(s.values()))[..., finite] for s in (plain, compiled))
    # Loose enough for a model that computes part of its step in float32.
    slack = 1e-4 * expected.abs().amax(1, keepdim=True) + 1e-6
    return bool((((found - expected).abs() <= slack) | ~expected.isfinite()).all())


def _reason(error: Exception) -> str:
    """Why compiling failed, in one line."""
    cause = error.__cause__ or error
    text = f"{type(cause).__name__}: {cause}"
    if "InvalidCxxCompiler" in f"{text} {error}":
        return "no C++ compiler was found (install g++, or set CXX)"
    if "DataDependent" in text or "data-dependent" in text:
        text = "the model branches on a tensor's value or reads it as a number (use torch.where)"
    elif "mutating a non-functional tensor" in text:
        text = "the model writes into a tensor that it keeps (make a new one, or use a state)"
    elif "numpy" in text.partition("\n")[0]:
        text = "the model calls NumPy (use torch's functions)"
    place = user_line(cause).strip().partition("\n")[0] if cause is not error else ""
    return text.partition("\n")[0][:200] + (f" at {place}" if place else "")
