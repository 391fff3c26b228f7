"""A linear system as a block of a `System`, and the check that a discrete one keeps its time."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gpverify.blocks.realisation import realise
from gpverify.errors import InputError, positive

Input = Tensor | float | Sequence[Tensor | float]

_calls: ContextVar[list[tuple["LinearBlock", str]] | None] = ContextVar("calls", default=None)


class LinearBlock(nn.Module):
    """A python-control or scipy.signal linear system, for a batch of points.

    The `System` keeps the block's state `x` `(batch, states)` among its own. An input `u` is
    `(batch, inputs)`, a list of the inputs, or `(batch,)` if there is one. It may leave out the
    batch axis where it is a number or a tensor with no dimensions.

    Attributes:
        A, B, C, D: The matrices. A state-space system keeps its own states.
        discrete: Whether it steps by `update`. A plain gain with no time base has `None`.
        sample_time: A discrete system's, in seconds, or `None` if it has none of its own.
    """

    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor

    def __init__(self, system: Any) -> None:
        super().__init__()
        a, b, c, d = realise(system)
        static = not (b.size and b.any())
        if not b.size:  # a System has no empty states, so a plain gain gets one that stays 0
            a, b, c = np.zeros((1, 1)), np.zeros((1, d.shape[1])), np.zeros((len(d), 1))
        for name, matrix in zip("ABCD", (a, b, c, d), strict=True):
            self.register_buffer(name, torch.from_numpy(matrix.copy()))
        self.feedthrough = bool(d.any())
        self.discrete: bool | None = bool(system.dt)
        timed = self.discrete and system.dt is not True
        self.sample_time = positive(system.dt, "a sample time") if timed else None
        # No dt means continuous time to scipy, and either time to python-control.
        if system.dt is None and hasattr(system, "isctime"):
            if not static:
                raise InputError(
                    "this system has dt=None: give dt=0 for continuous time, or its sample time"
                )
            self.discrete = None

    def initial(self) -> Tensor:
        """`(states,)` zeros: the system at rest."""
        return self.A.new_zeros(self.A.shape[0])

    def derivative(self, x: Tensor, u: Input) -> Tensor:
        """`(batch, states)`: A x + B u, the rate of a continuous system's state."""
        if self.discrete:
            raise InputError(
                "this LinearBlock is discrete: return block.update(x, u) from the System's update"
            )
        return self._combine(self.A, x, self.B, u)

    def update(self, x: Tensor, u: Input) -> Tensor:
        """`(batch, states)`: A x + B u, a discrete system's state at the next sample."""
        if self.discrete is False:
            raise InputError(
                "this LinearBlock is continuous: return block.derivative(x, u) from the System's "
                "derivative, or discretise the system first"
            )
        self._note("update")
        return self._combine(self.A, x, self.B, u)

    def output(self, x: Tensor, u: Input | None = None) -> Tensor:
        """C x + D u: `(batch,)` if there is one output, and otherwise `(batch, outputs)`.

        `u` may be left out where D is 0, as it must be for a loop to be closed.
        """
        if u is None and self.feedthrough:
            raise InputError(
                "this LinearBlock's output depends directly on its input: write block.output(x, u)"
            )
        self._note("output")
        return self._combine(self.C, x, self.D, u if self.feedthrough else None).squeeze(-1)

    def extra_repr(self) -> str:
        (outputs, inputs), states = self.D.shape, self.A.shape[0]
        return f"{inputs=}, {outputs=}, {states=}, sample_time={self.sample_time}"

    def _combine(self, of_x: Tensor, x: Tensor, of_u: Tensor, u: Input | None) -> Tensor:
        if not isinstance(x, Tensor) or x.shape[1:] != self.A.shape[:1]:
            given = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise InputError(
                f"this LinearBlock's state must have shape (batch, {self.A.shape[0]}), not "
                f"{given}: start a state at block.initial(), and pass it first"
            )
        result = x @ of_x.to(x.device, x.dtype).mT
        return result if u is None else result + self._input(u, x) @ of_u.to(x.device, x.dtype).mT

    def _input(self, u: Input, x: Tensor) -> Tensor:
        """`(batch, inputs)`."""
        batch, count = x.shape[0], self.B.shape[1]
        parts = [
            part.to(x.dtype) if isinstance(part, Tensor) else x.new_full((), part)
            for part in (u if isinstance(u, Sequence) else [u])
        ]
        if all(part.ndim == 0 or (part.ndim <= 2 and part.shape[0] == batch) for part in parts):
            columns = [p if p.ndim == 2 else p.expand(batch)[:, None] for p in parts]
            if sum(column.shape[1] for column in columns) == count:
                return torch.cat(columns, 1) if len(columns) > 1 else columns[0]
        shapes = ", ".join(str(tuple(part.shape)) for part in parts)
        raise InputError(
            f"this LinearBlock has {count} input{'s' * (count > 1)}: give a tensor of shape "
            f"(batch, {count}), or a list of {count} of shape (batch,), not {shapes}"
        )

    def _note(self, method: str) -> None:
        if self.discrete and not torch.compiler.is_compiling():
            calls = _calls.get()
            if calls is not None:
                calls.append((self, method))


def check_sampling(
    call: Callable[[str], object], name: str, period: float, *, hybrid: bool
) -> None:
    """Refuse a `System` that would run a discrete block at the wrong rate, or a sample early.

    Args:
        call: Calls one of its methods, by name. This finds blocks that are no attributes too.
        name: How messages name it.
        period: Seconds between its updates.
        hybrid: Whether it has continuous states, so that a sample holds the states after `update`.
    """
    for method in ("update", "derivative", "outputs"):
        calls: list[tuple[LinearBlock, str]] = []
        token = _calls.set(calls)
        try:
            call(method)
        finally:
            _calls.reset(token)
        for block, used in calls:
            if method != "update" and used == "update":
                raise InputError(
                    f"{name}.{method} steps a discrete LinearBlock: do that in {name}.update"
                )
            if method != "update" and hybrid:
                raise InputError(
                    f"{name}.{method} reads a discrete LinearBlock's output, which would come a "
                    f"sample early: read it in {name}.update, and hold it in a state"
                )
            block_period = block.sample_time
            if block_period and not math.isclose(block_period, period, rel_tol=1e-6):
                raise InputError(
                    f"{name} updates every {period:g} s, but its LinearBlock has a sample time of "
                    f"{block_period:g} s: set period = {block_period:g}, or discretise the block "
                    f"for {period:g} s"
                )
