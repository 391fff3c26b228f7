"""Find what a model remembers outside its states.

A compiled path runs the model's Python once, so it would forget such memory. A model that changes
nothing that it can reach does the same at every call, however late. So everything that its methods
can reach is noted, and compared after each of them has run.
"""

import random
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gpverify.caveat import Caveat, Code
from gpverify.simulation.ode.adapter import SystemAdapter, Tensors
from gpverify.simulation.ode.inspection.reachable import (
    PLAIN,
    checksum,
    contents_of,
    named,
    reach,
    reads,
)
from gpverify.simulation.ode.inspection.torch_calls import WriteWatch

_RANDOM = "random numbers"

Changes = dict[str, tuple[Any, Any]]
"""By name, the old value and the new."""


def find_memory(fresh: Callable[[], SystemAdapter], ps: list[Tensors]) -> str | None:
    """What the model keeps between calls and how to mend that, in one line; or None.

    Args:
        fresh: Makes a copy of the model that has not been called.
        ps: The parameters of two batches of different sizes.
    """
    adapter = fresh()
    first = _changes(adapter, ps[0], 0.0)
    # A constant that is worked out at its first use is no memory.
    other = _changes(fresh(), ps[1], 2**-7) if first else {}
    kept = [name for name, change in first.items() if not _is_cache(change, other.get(name))]
    kept = kept or list(_changes(adapter, ps[1], 2**-7))
    if not kept:
        return None
    model = type(adapter.system).__name__
    if kept[0] == _RANDOM:
        return f"{model} draws random numbers (make them parameters, and put modules in eval mode)"
    return (
        f"{model} keeps memory in {kept[0]} (make it a state: return it from initial, and its "
        "next value from update)"
    )


def _is_cache(change: tuple[Any, Any], other: tuple[Any, Any] | None) -> bool:
    old, new = change
    if old is not None or other is None or type(new) is not type(other[1]):
        return False
    if isinstance(new, Tensor):
        return new.equal(other[1])
    return isinstance(new, np.ndarray | float) and np.array_equal(new, other[1])


def _changes(adapter: SystemAdapter, p: Tensors, time: float) -> Changes:
    """What a call of each method changes."""
    t = torch.full((), time, dtype=adapter.dtype, device=adapter.device)
    reached, x, changes = list(reach(adapter.system)), Tensors(), Changes()
    draws = _generators(adapter.device)
    for method in ("initial", "update", "derivative", "outputs"):
        with WriteWatch() as watch:
            values = adapter.evaluate(method, t, x, p)
        x = x or values
        for name, item, before in reached:
            if isinstance(item, Tensor) and watch.saw(item):
                changes.setdefault(name, (item, item))
            after = contents_of(item)
            for key in before | after:
                if key not in before or key not in after or not _same(before[key], after[key]):
                    changes.setdefault(named(name, item, key), (before.get(key), after.get(key)))
    if _generators(adapter.device) != draws:
        changes[_RANDOM] = (draws, None)
    return changes


def _generators(device: torch.device) -> list[object]:
    states = [
        torch.get_rng_state(),
        *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else []),
    ]
    legacy: Any = np.random.get_state()
    return [
        *map(checksum, states),
        legacy[1].tobytes(),
        legacy[2:],
        random.getstate(),
    ]


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, PLAIN) and bool(a == b))


def left_training(adapter: SystemAdapter) -> Caveat | None:
    """A warning of a module that its copy could not put in eval mode, if the mode matters to it."""
    for name, item, _ in reach(adapter.system):
        if isinstance(item, nn.Module) and vars(item).get("training"):
            methods = (method for kind in type(item).__mro__[:-2] for method in vars(kind).values())
            if any(reads(method, "training") for method in methods):
                return Caveat(
                    Code.TRAINING_MODE,
                    f"the module {name} is in training mode, and that is how it is verified: "
                    "call its eval(), or make it an attribute of the System",
                )
    return None
