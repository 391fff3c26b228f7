"""The torch module that a loaded graph becomes. It runs, and is pickled, without `onnx`."""

import math
from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from gpverify.blocks.onnx.operators import OPERATORS
from gpverify.errors import InputError


class Node(NamedTuple):
    """One operator's call. An input or output that is left out has the name ""."""

    operator: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    options: dict[str, Any]

    def run(self, values: MutableMapping[str, Tensor], dtype: torch.dtype) -> None:
        """Add the outputs to `values`. Whatever is cast to a float is cast to `dtype`."""
        options = self.options
        if self.operator == "Cast" and options["to"].is_floating_point:
            options = {"to": dtype}
        tensors = [values[name] if name else None for name in self.inputs]
        results = OPERATORS[self.operator](*tensors, **options)
        results = results if isinstance(results, tuple) else (results,)
        values.update(zip(self.outputs, results, strict=False))


class Port(NamedTuple):
    """An input or output, with its shape in the graph. An axis of free length has length 1."""

    name: str
    shape: tuple[int, ...]
    dtype: torch.dtype


class OnnxNetwork(nn.Module):
    """A network from an ONNX file.

    Attributes:
        inputs, outputs: In the order of the call's arguments, and of its results.
        digest: Of the graph's file, so that a run folder notices any change to it.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        inputs: Sequence[Port],
        outputs: Sequence[Port],
        constants: Mapping[str, Tensor],
        digest: str,
    ) -> None:
        super().__init__()
        self.nodes, self.inputs, self.outputs = tuple(nodes), tuple(inputs), tuple(outputs)
        self.digest = digest
        # ONNX's names may hold dots, and torch's may not.
        self.attributes = {name: f"tensor{index}" for index, name in enumerate(constants)}
        for name, tensor in constants.items():
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(self.attributes[name], tensor)
            else:
                self.register_buffer(self.attributes[name], tensor)
        # A file that was exported with an example of several rows has that batch built in.
        rows = {port.shape[0] if len(port.shape) > 1 else 1 for port in inputs}
        rows |= {port.shape[0] if port.shape else 1 for port in outputs}
        self.rows = rows.pop() if len(rows) == 1 else 1

    def forward(self, *inputs: Tensor) -> Any:
        """`(batch, m)` from `(batch, n)`, or a tuple if there are several outputs.

        It works in the precision and on the device of its input.
        """
        if len(inputs) != len(self.inputs) or not all(isinstance(x, Tensor) for x in inputs):
            names = ", ".join(port.name for port in self.inputs)
            raise InputError(f"the ONNX network takes one tensor for each of its inputs: {names}")
        floats = (x.dtype for x in (*inputs, *self.parameters()) if x.is_floating_point())
        dtype, device, batch = next(floats, torch.float64), inputs[0].device, inputs[0].shape[:1]
        values = {}
        for name, attribute in self.attributes.items():
            tensor = getattr(self, attribute)
            values[name] = tensor.to(device, dtype if tensor.is_floating_point() else None)[None]
        one_row = math.prod(inputs[0].shape[1:]) != math.prod(self.inputs[0].shape)
        rows = self.rows if one_row else 1
        for port, x in zip(self.inputs, inputs, strict=True):
            x = x.to(dtype if port.dtype.is_floating_point else port.dtype)
            values[port.name] = _shaped(x, port, batch, rows)
        for node in self.nodes:
            node.run(values, dtype)
        results = [
            values[port.name].expand(*batch, *port.shape).reshape(*batch, rows, size // rows)[:, 0]
            for port in self.outputs
            for size in [math.prod(port.shape)]
        ]
        return results[0] if len(results) == 1 else tuple(results)

    def extra_repr(self) -> str:
        sides = (self.inputs, self.outputs)
        return " -> ".join(", ".join(f"{p.name} {list(p.shape)}" for p in side) for side in sides)


def _shaped(x: Tensor, port: Port, batch: tuple[int, ...], rows: int) -> Tensor:
    """`(batch, *port.shape)`, with each point's numbers in each of the file's `rows`."""
    size = math.prod(port.shape) // rows
    if not x.ndim or x.shape[:1] != batch or math.prod(x.shape[1:]) != size:
        raise InputError(
            f'the ONNX network\'s input "{port.name}" must have shape (batch, {size}), not '
            f"{tuple(x.shape)}: join a point's numbers with torch.stack([...], -1)"
        )
    return x.reshape(*batch, 1, size).expand(-1, rows, -1).reshape(*batch, *port.shape)
