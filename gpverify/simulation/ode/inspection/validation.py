"""Learn a `System`'s states by calling it, and find its mistakes before any budget is spent."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gpverify.blocks.linear import check_sampling
from gpverify.errors import InputError, SimulatorError, positive, suggest
from gpverify.numerics import stream
from gpverify.simulation.ode.adapter import Shapes, SystemAdapter, Tensors
from gpverify.simulation.ode.inputs.declarations import Inputs
from gpverify.simulation.ode.inspection.listed_texts import check_comparisons
from gpverify.simulation.ode.inspection.memory import find_memory
from gpverify.simulation.ode.inspection.torch_calls import WriteWatch
from gpverify.simulation.ode.model_copy import cast_copy
from gpverify.simulation.ode.system import System
from gpverify.space.grid import Grid

# Two sizes tell the batch axis from a vector that happens to be as long.
_BATCHES = (7, 11)
_ARGUMENTS = {"initial": "p", "derivative": "t, x, p", "update": "t, x, p", "outputs": "t, x, p"}


def probe(grid: Grid, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`(count, d)` legal points from all over the space, the same at every call."""
    return grid.random_points(count, stream(0, "probe", 0, torch.device("cpu"))).to(device, dtype)


def dry_run(
    model: object, grid: Grid, step: float, dtype: torch.dtype, device: torch.device
) -> SystemAdapter:
    """A checked adapter of a copy of `model`, which must be a `System`."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus, device_type="cuda"):
        system = cast_copy(_instance(model), dtype, device)
        inputs = Inputs(system, grid, step, dtype, device)
        adapter = SystemAdapter(system, dtype, device, inputs, not _defines(system, "derivative"))
        _check_methods(adapter)
        with torch.no_grad():
            try:
                return _examine(replace(adapter, shapes={}), grid, step)
            except SimulatorError as error:
                if not isinstance(error.__cause__, RuntimeError):
                    raise
            return _examine(replace(adapter, shapes={}, coerce=True), grid, step)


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


def _check_methods(adapter: SystemAdapter) -> None:
    system, name = adapter.system, type(adapter.system).__name__
    for method, arguments in _ARGUMENTS.items():
        wanted = f"def {method}(self, {arguments})"
        needed = method == "initial" or (method == "derivative" and not _defines(system, "update"))
        if needed and not _defines(system, method):
            raise InputError(f'{name} has no method "{method}": add {wanted}')
        if not _accepts(getattr(system, method), arguments.count(",") + 1):
            raise InputError(f"{adapter.title(method)} must be a method written as {wanted}")
    if _defines(system, "update") and system.period is None and not adapter.discrete:
        raise InputError(f"{name} has an update method: set period, the seconds between its calls")


def _examine(adapter: SystemAdapter, grid: Grid, step: float) -> SystemAdapter:
    """Fill in `adapter`. Only copies of its model are called, each with one size of batch."""
    ps = [grid.named(probe(grid, count, adapter.dtype, adapter.device)) for count in _BATCHES]
    t = torch.zeros((), dtype=adapter.dtype, device=adapter.device)
    adapter.protect = True
    starts = [adapter.copy().call("initial", None, {}, p) for p in ps]
    states = adapter.shapes["initial"] = _shapes(adapter, "initial", *starts)
    if not states:
        raise InputError(f"{adapter.title('initial')} returns no states: return at least one")
    adapter.inputs.check_names(states)
    methods, returns = ("update", "derivative", "outputs"), []
    for p in ps:
        private = adapter.copy()
        x = private.initial(p)
        _check_start(adapter, x)
        returns.append([private.call(method, t, x, p) for method in methods])
    for method, few, more in zip(methods, *returns, strict=True):
        adapter.shapes[method] = _shapes(adapter, method, few, more)
    _check_names(adapter)
    adapter.memory = find_memory(adapter.copy, ps)
    _check_rows(adapter, x, ps[1])
    _check_blocks(adapter.copy(), t, ps[1], step)
    check_comparisons(adapter.copy(), grid, t, ps[1])
    adapter.protect = _writes(replace(adapter.copy(), protect=False), t, x, ps[1])
    return adapter


def _check_start(adapter: SystemAdapter, x: Tensors) -> None:
    for name, value in x.items():
        if not value.isfinite().any():
            raise InputError(
                f'{adapter.title("initial")}: "{name}" is not finite, so every point would count '
                "as diverged: start it at a finite number"
            )


def _shapes(
    adapter: SystemAdapter, method: str, few: Mapping[str, Any], more: Mapping[str, Any]
) -> Shapes:
    """The shape, for one point, of each value that `method` returned for the two batches."""
    states, shapes = adapter.shapes.get("initial", {}), {}
    for name in few:
        if not isinstance(name, str):
            raise InputError(f"{adapter.title(method)}: names must be text, not {name!r}")
        returned, other = (
            tuple(adapter.tensor(method, name, values.get(name)).shape) for values in (few, more)
        )
        batched = (returned[:1], other[:1]) == tuple((count,) for count in _BATCHES)
        shape = returned[batched:]
        if method in ("derivative", "update"):
            if name not in states:
                raise InputError(
                    f'{adapter.title(method)}: unknown state "{name}"{suggest(name, states)}; '
                    "every state needs a value in initial"
                )
            allowed = [states[name]] if batched else [states[name], (), (1, *states[name])]
            if shape not in allowed or shape != other[batched:]:
                raise adapter.misshapen(method, name, returned, states[name], _BATCHES[0])
            shape = states[name]
        elif shape != other[batched:] or 0 in shape:
            sizes = zip(returned, other, strict=False)
            fixed = tuple(size for size, same in sizes if size == same and size)
            raise adapter.misshapen(method, name, returned, fixed, _BATCHES[0])
        shapes[name] = shape
    return shapes


def _check_names(adapter: SystemAdapter) -> None:
    for name in adapter.shapes["initial"]:
        if name not in adapter.shapes["derivative"] and name not in adapter.shapes["update"]:
            if adapter.discrete:
                raise InputError(
                    f'{adapter.title("update")} leaves out the state "{name}": return its next '
                    f'value (x["{name}"] if it is constant), or add a derivative method'
                )
            raise InputError(
                f'{adapter.title("derivative")} leaves out the state "{name}": return its rate '
                "(0.0 if it is constant), or set it in update if it is sampled"
            )
        if name in adapter.shapes["outputs"]:
            raise InputError(
                f'{adapter.title("outputs")}: "{name}" is already a state, which formulas can '
                "read: drop the output or rename it"
            )


def _check_blocks(adapter: SystemAdapter, t: Tensor, p: Tensors, step: float) -> None:
    system, x = adapter.system, adapter.initial(p)
    timed = adapter.shapes["update"] and system.period is not None
    check_sampling(
        lambda method: adapter.call(method, t, x, p),
        type(system).__name__,
        positive(system.period, "the model's period") if timed else step,
        hybrid=not adapter.discrete,
    )


def _evaluate(adapter: SystemAdapter, t: Tensor, x: Tensors, p: Tensors) -> dict[str, Tensors]:
    return {
        "initial": adapter.initial(p),
        "update": adapter.update(t, x, p, t)[0],
        "derivative": adapter.derivative(t, x, p),
        "outputs": adapter.outputs(t, x, p),
    }


def _check_rows(adapter: SystemAdapter, x: Tensors, p: Tensors) -> None:
    """Refuse a model whose answer for a point changes with the rest of the batch."""
    t = torch.zeros((), dtype=adapter.dtype, device=adapter.device)
    # Many states start at 0 in every row, which would hide a sum over the batch.
    nudge = torch.linspace(0.01, 0.1, _BATCHES[1], dtype=adapter.dtype, device=adapter.device)
    held = adapter.shapes["initial"].keys() - adapter.shapes["derivative"].keys()
    x = {name: value if name in held else value + nudge for name, value in x.items()}
    try:
        whole = _evaluate(adapter.copy(), t, x, p)
        part = _evaluate(
            adapter.copy(), t, *({k: v[..., 2:5] for k, v in d.items()} for d in (x, p))
        )
    except SimulatorError:
        return  # the model may refuse states that it would never reach
    for method, values in part.items():
        for name, value in values.items():
            expected = whole[method][name][..., 2:5]
            slack = 1e-4 * float(expected.nan_to_num(0, 0, 0).abs().max()) + 1e-6
            if not value.allclose(expected, rtol=0, atol=slack, equal_nan=True):
                raise InputError(
                    f'{adapter.title(method)}: "{name}" differs between two calls for the same '
                    "point. Give sums and norms a dim, so that they do not mix the batch's rows; "
                    "keep memory in states, not attributes; make random numbers parameters; and "
                    "make each module an attribute of the System, so that it runs in eval mode"
                    + (f". {adapter.memory}" if adapter.memory else "")
                )


def _writes(adapter: SystemAdapter, t: Tensor, x: Tensors, p: Tensors) -> bool:
    """Whether the model changes its arguments in place."""
    before = [t, *x.values(), *p.values()]
    t = t.clone()
    x, p = ({name: value.clone() for name, value in part.items()} for part in (x, p))
    with WriteWatch() as watch:
        _evaluate(adapter, t, x, p)
    # NumPy and TorchScript write out of the watch's sight.
    pairs = zip(before, [t, *x.values(), *p.values()], strict=True)
    # What a time loop supplies is not here to be watched.
    supplied = bool(adapter.inputs.noises or adapter.inputs.delays) and watch.saw_any()
    return supplied or any(
        watch.saw(new) or not old.allclose(new, 0, 0, True) for old, new in pairs
    )
