"""A `System`'s four methods as the integrators call them: checked, and with the batch last.

Here a scalar is `(batch,)` and a vector is `(size, batch)`, so that loops run along the batch.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gpverify.errors import InputError, SimulatorError, suggest
from gpverify.simulation.ode.inputs.declarations import Inputs
from gpverify.simulation.ode.inputs.declarations import Shapes as Shapes
from gpverify.simulation.ode.inputs.declarations import Tensors as Tensors
from gpverify.simulation.ode.model_copy import Coercion, cast_copy
from gpverify.simulation.ode.system import System
from gpverify.simulation.tracebacks import user_error, user_line


def out_of_memory(error: BaseException) -> bool:
    """Whether `error` is a failed allocation, on any device."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and "can't allocate memory" in str(error)


def batch_of(p: Tensors) -> int:
    """The number of points whose parameters `p` holds."""
    return next(iter(p.values())).shape[0]


def nonfinite_flag(values: Tensors, nonfinite: Tensor) -> Tensor:
    """`nonfinite` `(batch,)`, which is 0 or NaN, with NaN also where any value is not finite."""
    for value in values.values():
        zero = value.detach() - value.detach()
        nonfinite = nonfinite + (zero if zero.ndim == 1 else zero.flatten(0, -2).sum(0))
    return nonfinite


class _UnknownName(KeyError):
    """The model asked for a state or parameter that does not exist."""


class _Lookup(dict[str, Tensor]):
    kind = "parameter"

    def __missing__(self, name: object) -> Tensor:
        raise _UnknownName(f'unknown {self.kind} "{name}"{suggest(str(name), self)}')


class _States(_Lookup):
    kind = "state"


@dataclass(eq=False)
class SystemAdapter:
    """Calls `system`. A dry run fills in the fields that have defaults.

    Attributes:
        discrete: The model has no `derivative`.
        shapes: By method, the names that it returns and their shapes without the batch. The
            outputs end with the `inputs`, so that formulas can read those.
        coerce: The model meets tensors of another precision or device.
        protect: The model writes into its arguments, so it is given copies.
        memory: What the model keeps between calls outside its states, in one line.
    """

    system: System
    dtype: torch.dtype
    device: torch.device
    inputs: Inputs
    discrete: bool
    shapes: dict[str, Shapes] = field(default_factory=dict)
    coerce: bool = False
    protect: bool = False
    memory: str | None = None

    def copy(self) -> "SystemAdapter":
        """An adapter of a new copy of the model."""
        return replace(self, system=cast_copy(self.system, self.dtype, self.device))

    def for_batch(self) -> "SystemAdapter":
        """An adapter whose model remembers nothing of an earlier batch."""
        return self.copy() if self.memory else self

    @property
    def signals(self) -> dict[str, tuple[str, int | None]]:
        """For each signal's name, the state or output that holds it and its row there."""
        sources: dict[str, tuple[str, int | None]] = {}
        for name, shape in (self.shapes["initial"] | self.shapes["outputs"]).items():
            if shape:
                sources |= {f"{name}[{row}]": (name, row) for row in range(math.prod(shape))}
            else:
                sources[name] = (name, None)
        return sources

    def initial(self, p: Tensors) -> Tensors:
        """Every state at time 0."""
        return self.evaluate("initial", None, {}, p)

    def start(self, p: Tensors) -> tuple[Tensors, Tensor]:
        """Every state at time 0, and their `nonfinite_flag`."""
        x = self.initial(p)
        return x, nonfinite_flag(x, torch.zeros(batch_of(p), dtype=self.dtype, device=self.device))

    def derivative(self, t: Tensor, x: Tensors, p: Tensors) -> Tensors:
        """The continuous states' rates."""
        return self.evaluate("derivative", t, x, p)

    def update(
        self, t: Tensor, x: Tensors, p: Tensors, nonfinite: Tensor
    ) -> tuple[Tensors, Tensor]:
        """The sampled states' new values, and `nonfinite` with any value that comes or goes."""
        new = self.evaluate("update", t, x, p)
        reset = {name: x[name] for name in new if name in self.shapes["derivative"]}
        return new, nonfinite_flag(new, nonfinite_flag(reset, nonfinite))

    def outputs(self, t: Tensor, x: Tensors, p: Tensors) -> Tensors:
        """The derived signals."""
        return self.evaluate("outputs", t, x, p)

    def evaluate(self, method: str, t: Tensor | None, x: Tensors, p: Tensors) -> Tensors:
        """What any of the four methods returns. `initial` gets neither `t` nor `x`."""
        if method == "initial":
            t, x = None, {}
        values = self.call(method, t, x, p)
        return self._conform(method, values, batch_of(p))

    def title(self, method: str) -> str:
        """How messages name one of the model's methods."""
        return f"{type(self.system).__name__}.{method}"

    def call(self, method: str, t: Tensor | None, x: Tensors, p: Tensors) -> Mapping[str, Any]:
        """What the model's method returns, unchecked."""
        if self.protect:
            t = t if t is None else t.clone()
            x, p = ({name: value.clone() for name, value in part.items()} for part in (x, p))
        states, parameters = self._visible(method, t, x, p)
        shown = {}
        if method == "outputs":  # copies, since the model may write into what it is given
            shown = {
                name: states[name].clone() for name in (*self.inputs.delays, *self.inputs.noises)
            }
            shown |= {name: parameters[name].clone() for name in self.inputs.signals}
        arguments = (parameters,) if t is None else (t, states, parameters)
        try:
            if self.coerce:
                with self.device, Coercion(self.dtype, self.device):
                    values = getattr(self.system, method)(*arguments)
            else:
                values = getattr(self.system, method)(*arguments)
        except _UnknownName as error:
            raise InputError(f"{self.title(method)}: {error.args[0]}{user_line(error)}") from None
        except (Exception, SystemExit) as error:
            if out_of_memory(error):
                raise
            message = f"{self.title(method)} raised {user_error(error)}{_advice(error)}"
            raise SimulatorError(message) from error
        if not isinstance(values, Mapping):
            raise InputError(
                f"{self.title(method)} must return a dict of values by name, "
                f"not {'None' if values is None else 'a ' + type(values).__name__}"
            )
        if taken := [name for name in shown if name in values]:
            raise InputError(
                f'{self.title(method)}: "{taken[0]}" is already a delay, a noise or an input '
                "signal, which formulas can read: drop the output or rename it"
            )
        return {**values, **shown} if shown else values

    def _visible(
        self, method: str, t: Tensor | None, x: Tensors, p: Tensors
    ) -> tuple[Tensors, Tensors]:
        """`x` and `p` as the model gets them: with its inputs, and with the batch first."""
        inputs, shapes = self.inputs, self.shapes["initial"] if x else {}
        if inputs.signals or inputs.delays or inputs.noises:
            values = inputs.values(method, t, x, p, self.shapes.get("derivative", {}))
            shapes = shapes | inputs.shapes(shapes) if x else {}
            x = {n: values[n] if n in values else x[n] for n in shapes if n not in inputs.signals}
            p = {name: value for name, value in p.items() if not name.startswith("@")}
            p |= {name: values[name] for name in inputs.signals}
        states = _States(x)
        for name, shape in shapes.items():
            if shape:
                states[name] = x[name].T if len(shape) == 1 else x[name].T.unflatten(1, shape)
        return states, _Lookup(p)

    def tensor(self, method: str, name: str, value: Any) -> Tensor:
        """A returned value as a tensor. The items of a list are the components of a vector."""
        if isinstance(value, Tensor) and not value.is_complex():
            return value.to(self.device, self.dtype)
        if isinstance(value, int | float):
            return torch.full((), value, dtype=self.dtype, device=self.device)
        try:
            if isinstance(value, list | tuple) and any(isinstance(v, Tensor) for v in value):
                parts = [self.tensor(method, name, part) for part in value]
                return torch.stack(torch.broadcast_tensors(*parts), -1)
            if not isinstance(value, Tensor):
                return torch.tensor(value, dtype=self.dtype, device=self.device)
        except (TypeError, ValueError, RuntimeError) as error:
            if out_of_memory(error):
                raise
        raise InputError(
            f'{self.title(method)}: "{name}" must be a real tensor, a number or a list of '
            f"them with one shape, not {value!r:.60}"
        )

    def _conform(self, method: str, values: Mapping[str, Any], batch: int) -> Tensors:
        shapes = self.shapes[method]
        if values.keys() != shapes.keys():
            raise InputError(
                f"{self.title(method)} must return the same names at every call, but gave "
                f"{list(shapes)} and then {list(values)}"
            )
        conformed = {}
        for name, shape in shapes.items():
            value = values[name]
            if not isinstance(value, Tensor) or value.dtype != self.dtype or self.coerce:
                value = self.tensor(method, name, value)
            if value.ndim != len(shape) + 1 or value.shape != (batch, *shape):
                if value.shape not in (shape, (), (1, *shape)):
                    raise self.misshapen(method, name, tuple(value.shape), shape, batch)
                value = value.to(self.device).expand(batch, *shape)
            conformed[name] = value.flatten(1).T if shape else value
        return conformed

    def misshapen(
        self, method: str, name: str, returned: tuple[int, ...], shape: tuple[int, ...], batch: int
    ) -> InputError:
        """The error for a value of shape `returned`, where each point's should have `shape`."""
        fix = "return one row per point"
        if returned == (batch, *shape, 1):
            fix = "drop the last axis with .squeeze(-1)"
        elif returned == (batch, batch):
            fix = "a (batch, 1) tensor has met a (batch,) one, so .squeeze(-1) the first"
        elif shape:
            fix = "join a vector's components with torch.stack([...], -1)"
        return InputError(
            f'{self.title(method)}: "{name}" has shape {returned} for a batch of {batch} points, '
            f"but must have shape {(batch, *shape)}: {fix}"
        )


def _advice(error: BaseException) -> str:
    if "Boolean value of Tensor with more" in str(error):
        return "\nA tensor holds a whole batch: use torch.where or .clamp, not if, min or max."
    if "only one element tensors can be converted" in str(error):
        return "\nA tensor holds a whole batch: use torch's functions, not those of math."
    return ""
