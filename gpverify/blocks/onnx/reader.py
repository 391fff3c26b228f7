"""From a file to a network. A trial run settles the graph's shapes and finds its faults."""

import hashlib
import inspect
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnx.inliner
import torch
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto
from torch import Tensor, nn

from gpverify.blocks.onnx.network import Node, OnnxNetwork, Port
from gpverify.blocks.onnx.operators import OPERATORS
from gpverify.errors import InputError, one_of

_STANDARD = ("", "ai.onnx")
_RANDOM = ("Random", "Multinomial", "Bernoulli")
_ALWAYS_CONSTANT = ("Shape", "Size")
_POINTS = 2  # in the trial run, enough to tell what varies from a constant
_HALF_TYPES = (TensorProto.BFLOAT16, TensorProto.FLOAT16)


def read(path: Path, outputs: Sequence[str] | None) -> OnnxNetwork:
    """The network that computes `outputs`, or all the file's outputs."""
    content = path.read_bytes()
    model = _parse(content, path)
    graph = model.graph
    names = [output.name for output in graph.output]
    wanted = names if outputs is None else [one_of(name, "output", names) for name in outputs]
    protos = _needed(graph.node, wanted)
    _check_operators(protos, names)

    trial = _Trial(next((o.version for o in model.opset_import if o.domain in _STANDARD), 1))
    trial.add_weights(graph)
    # Early files list their weights among the inputs.
    inputs = [_port(value) for value in graph.input if value.name not in trial.values]
    if not inputs:
        raise InputError("the network has no input")
    for port in inputs:
        trial.add_input(port)
    with torch.no_grad():
        for proto in protos:
            trial.add_node(proto)
    results = [Port(n, tuple(trial.value(n).shape[1:]), trial.value(n).dtype) for n in wanted]
    nodes, used = list[Node](), set(wanted)
    for node in reversed(trial.nodes):
        if used.intersection(node.outputs):
            nodes.insert(0, node)
            used.update(filter(None, node.inputs))
    constants = {name: tensor for name, tensor in trial.constants.items() if name in used}
    return OnnxNetwork(nodes, inputs, results, constants, hashlib.sha256(content).hexdigest())


def _parse(content: bytes, path: Path) -> ModelProto:
    try:
        model = onnx.load_model_from_string(content)
    except Exception:  # protobuf's own kind
        model = ModelProto()
    if not model.graph.output:
        stub = content.startswith(b"version https://git-lfs")
        fix = "run `git lfs pull`" if stub else "export the network to ONNX again"
        raise InputError(f"this is not a whole ONNX model: {fix}")
    try:
        onnx.load_external_data_for_model(model, str(path.parent))
    except (OSError, ValueError, onnx.checker.ValidationError) as error:
        reason = f"its weights are in another file, which must lie beside it, whole ({error})"
        raise InputError(reason) from None
    return onnx.inliner.inline_local_functions(model) if model.functions else model


def _nested(protos: Iterable[NodeProto]) -> Iterator[NodeProto]:
    for proto in protos:
        yield proto
        for attribute in proto.attribute:
            yield from _nested(attribute.g.node)


def _needed(protos: Sequence[NodeProto], outputs: Iterable[str]) -> list[NodeProto]:
    """The nodes that `outputs` depend on, in the file's order."""
    kept, used = [], set(outputs)
    for proto in reversed(protos):
        if used.intersection(proto.output):
            kept.append(proto)
            used.update(name for inner in _nested([proto]) for name in inner.input if name)
    return kept[::-1]


def _check_operators(protos: Iterable[NodeProto], outputs: Sequence[str]) -> None:
    names = {
        proto.op_type if proto.domain in _STANDARD else f"{proto.domain}.{proto.op_type}"
        for proto in _nested(protos)
    }
    missing = sorted(names - {*OPERATORS, "Constant", "If"})
    if not missing:
        return
    fix = "export the network without that, or write it as a torch module"
    if any(name.startswith(_RANDOM) for name in missing):
        fix = "the policy draws random numbers, so export its deterministic action"
    if len(outputs) > 1:
        fix += f"; or pick an output that needs none of it, with outputs= one of {outputs}"
    raise InputError(
        f"unsupported ONNX operator{'s' * (len(missing) > 1)} {', '.join(missing)}: {fix}"
    )


def _dtype(code: int) -> torch.dtype:
    if code in _HALF_TYPES:
        return torch.float32
    return _tensor(onnx.helper.make_tensor("", code, [0], [])).dtype


def _tensor(proto: TensorProto) -> Tensor:
    array = onnx.numpy_helper.to_array(proto)
    if proto.data_type in _HALF_TYPES:
        array = array.astype(np.float32)
    if array.dtype.kind not in "fiub" or array.dtype.isbuiltin != 1:
        kind = TensorProto.DataType.Name(proto.data_type)
        raise InputError(f"unsupported ONNX type {kind}: export the network with real numbers")
    return torch.from_numpy(array.copy())


def _port(value: ValueInfoProto) -> Port:
    kind = value.type.tensor_type
    if not kind.HasField("shape"):
        raise InputError(f'the input "{value.name}" is no tensor of known shape: export it as one')
    shape = tuple(max(axis.dim_value, 1) for axis in kind.shape.dim)
    return Port(value.name, shape, _dtype(kind.elem_type))


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, TensorProto):
        return _tensor(value)
    return value.decode() if isinstance(value, bytes) else value


class _Trial:
    """Runs nodes in float64. Those that give constants, as the sums of shapes do, are not kept.

    Attributes:
        constants: Without the axis of points. The file's weights are `nn.Parameter`s.
        nodes: Those that depend on an input or, for the sake of gradients, on a weight.
    """

    def __init__(self, opset: int) -> None:
        self.values: dict[str, Tensor] = {}
        self.constants: dict[str, Tensor] = {}
        self.nodes: list[Node] = []
        self._opset = opset
        self._live: set[str] = set()

    def value(self, name: str) -> Tensor:
        if name not in self.values:
            raise InputError(f'the value "{name}" is used, but no supported node computes it first')
        return self.values[name]

    def add_input(self, port: Port) -> None:
        self._set(port.name, torch.zeros(_POINTS, *port.shape, dtype=port.dtype, device="cpu"))
        self._live.add(port.name)

    def add_weights(self, graph: GraphProto) -> None:
        for proto in graph.initializer:
            tensor = _tensor(proto)
            # A lone number is a limit or an exponent, which training should leave alone.
            if tensor.is_floating_point() and tensor.ndim:
                tensor = nn.Parameter(tensor)
                self._live.add(proto.name)
            self._add_constant(proto.name, tensor)

    def add_node(self, proto: NodeProto) -> None:
        options = {a.name: _plain(onnx.helper.get_attribute_value(a)) for a in proto.attribute}
        options.pop("consumed_inputs", None)  # a hint about memory, in the first opsets
        try:
            if proto.op_type == "Constant":
                (value,) = options.values()
                tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
                self._add_constant(proto.output[0], tensor)
            elif proto.op_type == "If":
                chosen = np.all(self._numbers(proto.input[0], "a condition"))
                self._add_branch(options["then_branch" if chosen else "else_branch"], proto.output)
            else:
                self._run(self._node(proto, options))
        except InputError:
            raise
        except Exception as error:
            node = f'{proto.op_type} (node "{proto.name or proto.output[0]}")'
            reason = str(error).partition("\n")[0]
            if isinstance(error, NotImplementedError | TypeError):
                raise InputError(
                    f"unsupported form of the ONNX operator {node}: {reason}"
                ) from None
            raise InputError(
                f"{node} fails: {reason}. Export the network with a fixed size for every axis "
                "but the batch"
            ) from None

    def _add_branch(self, branch: GraphProto, outputs: Sequence[str]) -> None:
        self.add_weights(branch)
        for proto in branch.node:
            self.add_node(proto)
        for inner, outer in zip(branch.output, outputs, strict=True):
            self._run(Node("Identity", (inner.name,), (outer,), {}))

    def _node(self, proto: NodeProto, options: dict[str, Any]) -> Node:
        """With the inputs that its function wants as numbers among the options."""
        function = OPERATORS[proto.op_type]
        parameters = inspect.signature(function).parameters if inspect.isfunction(function) else {}
        keywords = {name for name, p in parameters.items() if p.kind == p.KEYWORD_ONLY}
        context = {"opset": self._opset, "results": len(proto.output)}
        options |= {key: value for key, value in context.items() if key in keywords}
        if proto.op_type == "Cast":
            options["to"] = _dtype(options["to"])
        formal = [item.name for item in onnx.defs.get_schema(proto.op_type, self._opset).inputs]
        inputs = []
        for index, name in enumerate(proto.input):
            role = formal[min(index, len(formal) - 1)]
            if role not in keywords:
                inputs.append(name)
            elif name:
                options[role] = self._numbers(name, f'"{role}"')
        return Node(proto.op_type, tuple(inputs), tuple(proto.output), options)

    def _numbers(self, name: str, role: str) -> Any:
        if self.value(name).shape[0] != 1:
            raise NotImplementedError(f"{role} that depends on the network's input")
        return self.values[name][0].tolist()

    def _run(self, node: Node) -> None:
        for name in filter(None, node.inputs):
            self.value(name)
        node.run(self.values, torch.float64)
        made = [name for name in node.outputs if name and name in self.values]
        if self._live.intersection(node.inputs) and node.operator not in _ALWAYS_CONSTANT:
            self._live.update(made)
            self.nodes.append(node)
        else:
            for name in made:
                self._add_constant(name, self.values[name][0].clone())

    def _add_constant(self, name: str, tensor: Tensor) -> None:
        self.constants[name] = tensor
        self._set(name, tensor.detach()[None])

    def _set(self, name: str, value: Tensor) -> None:
        self.values[name] = value.double() if value.is_floating_point() else value
