"""Learn a `System`'s states by calling it, and find its mistakes before any budget is spent."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gpverify.errors import InputError, SimulatorError, suggest
from gpverify.grid import Grid
from gpverify.simulation.ode.adapter import Hooks, Shapes, Tensors
from gpverify.simulation.ode.model_copy import twin
from gpverify.simulation.ode.system import System

# Two sizes tell the batch axis from a vector that happens to be as long.
_BATCHES = (7, 11)
_ARGUMENTS = {"initial": "p", "derivative": "t, x, p", "update": "t, x, p", "outputs": "t, x, p"}


def probe(grid: Grid, count: int, dtype: torch.dtype, device: torch.device) -> Tensors:
    """The parameters `(count,)` of the first points of a fixed sequence that fills the box."""
    p = {}
    for axis, (name, parameter) in enumerate(grid.parameters.items()):
        shares = [(0.37 + row * math.sqrt(axis + 0.3)) % 1 for row in range(count)]
        values = [parameter.low + share * (parameter.high - parameter.low) for share in shares]
        p[name] = torch.tensor(values, dtype=dtype, device=device)
    return p


def dry_run(model: object, grid: Grid, dtype: torch.dtype, device: torch.device) -> Hooks:
    """Checked hooks into a twin of `model`, which must be a `System`."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus, device_type="cuda"):
        hooks = Hooks(twin(_instance(model), dtype, device), dtype, device)
        _check_methods(hooks)
        with torch.no_grad():
            try:
                return _examine(replace(hooks, shapes={}), grid)
            except SimulatorError as error:
                if not isinstance(error.__cause__, RuntimeError):
                    raise
            return _examine(replace(hooks, shapes={}, coerce=True), grid)


def _instance(model: object) -> System:
    if isinstance(model, System):
        return model
    if isinstance(model, type) and issubclass(model, System):
        name = model.__name__
        raise InputError(f"the model is the class {name}: give an instance, {name}()")
    raise InputError(f"the model must be a gpverify.System, not {model!r:.60}")


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True


def _defines(system: System, method: str) -> bool:
    return getattr(getattr(system, method), "__func__", None) is not getattr(System, method)


def _check_methods(hooks: Hooks) -> None:
    system, name = hooks.system, type(hooks.system).__name__
    for method, arguments in _ARGUMENTS.items():
        wanted = f"def {method}(self, {arguments})"
        if method in ("initial", "derivative") and not _defines(system, method):
            raise InputError(f'{name} has no method "{method}": add {wanted}')
        if not _accepts(getattr(system, method), arguments.count(",") + 1):
            raise InputError(f"{hooks.title(method)} must be a method written as {wanted}")
    if _defines(system, "update") and system.period is None:
        raise InputError(f"{name} has an update method: set period, the seconds between its calls")


def _examine(hooks: Hooks, grid: Grid) -> Hooks:
    ps = [probe(grid, count, hooks.dtype, hooks.device) for count in _BATCHES]
    t = torch.zeros((), dtype=hooks.dtype, device=hooks.device)
    hooks.protect = True
    states = hooks.shapes["initial"] = _shapes(hooks, "initial", None, [{}, {}], ps)
    if not states:
        raise InputError(f"{hooks.title('initial')} returns no states: return at least one")
    xs = [hooks.initial(p) for p in ps]
    for name, value in xs[1].items():
        if not value.isfinite().any():
            raise InputError(
                f'{hooks.title("initial")}: "{name}" is not finite, so every point would count '
                "as diverged: start it at a finite number"
            )
    for method in ("update", "derivative", "outputs"):
        hooks.shapes[method] = _shapes(hooks, method, t, xs, ps)
    _check_names(hooks)
    _check_rows(hooks, xs[1], ps[1])
    hooks.protect = _writes(replace(hooks, protect=False), t, xs[1], ps[1])
    return hooks


def _shapes(
    hooks: Hooks, method: str, t: Tensor | None, xs: list[Tensors], ps: list[Tensors]
) -> Shapes:
    """The shape, for one point, of each value that `method` returns."""
    few, more = (hooks.call(method, t, x, p) for x, p in zip(xs, ps, strict=True))
    states, shapes = hooks.shapes.get("initial", {}), {}
    for name in few:
        if not isinstance(name, str):
            raise InputError(f"{hooks.title(method)}: names must be text, not {name!r}")
        found, other = (
            tuple(hooks.tensor(method, name, values.get(name)).shape) for values in (few, more)
        )
        batched = (found[:1], other[:1]) == tuple((count,) for count in _BATCHES)
        shape = found[batched:]
        if method in ("derivative", "update"):
            if name not in states:
                raise InputError(
                    f'{hooks.title(method)}: unknown state "{name}"{suggest(name, states)}; '
                    "every state needs a value in initial"
                )
            allowed = [states[name]] if batched else [states[name], (), (1, *states[name])]
            if shape not in allowed or shape != other[batched:]:
                raise hooks.misshapen(method, name, found, states[name], _BATCHES[0])
            shape = states[name]
        elif shape != other[batched:] or 0 in shape:
            sizes = zip(found, other, strict=False)
            fixed = tuple(size for size, same in sizes if size == same and size)
            raise hooks.misshapen(method, name, found, fixed, _BATCHES[0])
        shapes[name] = shape
    return shapes


def _check_names(hooks: Hooks) -> None:
    for name in hooks.shapes["initial"]:
        if name not in hooks.shapes["derivative"] and name not in hooks.shapes["update"]:
            raise InputError(
                f'{hooks.title("derivative")} leaves out the state "{name}": return its rate '
                "(0.0 if it is constant), or set it in update if it is sampled"
            )
        if name in hooks.shapes["outputs"]:
            raise InputError(
                f'{hooks.title("outputs")}: "{name}" is already a state, which formulas can '
                "read: drop the output or rename it"
            )


def _evaluate(hooks: Hooks, t: Tensor, x: Tensors, p: Tensors) -> dict[str, Tensors]:
    return {
        "initial": hooks.initial(p),
        "update": hooks.update(t, x, p, t)[0],
        "derivative": hooks.derivative(t, x, p),
        "outputs": hooks.outputs(t, x, p),
    }


def _check_rows(hooks: Hooks, x: Tensors, p: Tensors) -> None:
    """Refuse a model whose answer for a point changes with the rest of the batch."""
    t = torch.zeros((), dtype=hooks.dtype, device=hooks.device)
    # Many states start at 0 in every row, which would hide a sum over the batch.
    nudge = torch.linspace(0.01, 0.1, _BATCHES[1], dtype=hooks.dtype, device=hooks.device)
    held = hooks.shapes["initial"].keys() - hooks.shapes["derivative"].keys()
    x = {name: value if name in held else value + nudge for name, value in x.items()}
    try:
        whole = _evaluate(hooks, t, x, p)
        part = _evaluate(hooks, t, *({k: v[..., 2:5] for k, v in d.items()} for d in (x, p)))
    except SimulatorError:
        return  # the model may refuse states that it would never reach
    for method, values in part.items():
        for name, value in values.items():
            expected = whole[method][name][..., 2:5]
            slack = 1e-4 * float(expected.nan_to_num(0, 0, 0).abs().max()) + 1e-6
            if not value.allclose(expected, rtol=0, atol=slack, equal_nan=True):
                raise InputError(
                    f'{hooks.title(method)}: "{name}" differs between two calls for the same '
                    "point. Give sums and norms a dim, so that they do not mix the batch's rows; "
                    "keep memory in states, not attributes; make random numbers parameters; and "
                    "make each module an attribute of the System, so that it runs in eval mode"
                )


def _writes(hooks: Hooks, t: Tensor, x: Tensors, p: Tensors) -> bool:
    """Whether the model changes its arguments in place."""
    t = t.clone()
    x, p = ({name: value.clone() for name, value in part.items()} for part in (x, p))
    _evaluate(hooks, t, x, p)
    return any(value._version for value in (t, *x.values(), *p.values()))
