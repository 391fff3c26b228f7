"""Trace a kernel into a flat graph, and compile that with Inductor, torch.compile's backend.

Tracing anew for each simulator picks up every change to the model. Its tensors become inputs of
the graph, so new weights reuse the compiled code. Dynamo is left out: its guards would be checked
at every step, and it stops compiling after a few models.
"""

import logging
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch._guards import TracingContext, tracing
from torch._inductor import compile as inductor
from torch._subclasses import FakeTensorMode
from torch.fx import GraphModule, Node
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import ShapeEnv, is_concrete_int

from gpverify.simulation.stepping import LANES, Kernel

_TRACED_BLOCKS = 15
_KEPT = 64
_OPTIONS: dict[str, Any] = {
    # `march` makes every argument itself.
    "size_asserts": False,
    "alignment_asserts": False,
    # One loop over the batch, whose intermediate values never reach memory.
    "max_fusion_size": 4096,
    "cpp.max_horizontal_fusion_size": 4096,
    # These only cost time and memory here: patterns for transformers, a pool of worker
    # processes, and trial builds for instructions that the processor already reports.
    "pattern_matcher": False,
    "compile_threads": 1,
    "cpp.vec_isa_ok": True,
    "cpp.dynamic_threads": True,
}
# An index out of range must raise, and inside an OpenMP loop it would end the process.
_SERIAL = {"cpp.dynamic_threads": False, "cpp.threads": 1}
_INDEXING = ("index", "gather", "scatter", "embedding", "take")


@dataclass(frozen=True)
class _Program:
    run: Callable[..., list[Tensor]]
    rows: int | None


_programs: OrderedDict[Hashable, _Program] = OrderedDict()


def compile_kernel(
    kernel: Kernel, shapes: Sequence[tuple[int, ...]], dtype: torch.dtype, device: torch.device
) -> tuple[Kernel, int | None]:
    """`kernel` compiled, and the one batch size that it takes if the model has fixed that.

    Otherwise it takes any multiple of `LANES`. `shapes` are those of the arguments after the
    first, without their last axis, the batch.
    """
    with _quietly():
        mode = FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True)
        # The batch's size is given as a number of blocks, by the length of an unread tensor.
        # The compiler then knows that no rows are left over, and writes half the code.
        blocks = mode.from_tensor(torch.empty(_TRACED_BLOCKS, device=device), static_shapes=False)
        with mode:
            sizes = [(6,), *((*shape, LANES * blocks.shape[0]) for shape in shapes)]
            inputs = [blocks, *(torch.empty(size, dtype=dtype, device=device) for size in sizes)]

        def flat(blocks: Tensor, *arguments: Tensor) -> list[Tensor]:
            dense = torch.contiguous_format
            return [value.clone(memory_format=dense) for value in kernel(*arguments)]

        graph = make_fx(flat, tracing_mode="symbolic", _allow_non_fake_inputs=True)(*inputs)
        constants = _lift_constants(graph)
        layouts = tuple((c.shape, c.stride(), c.dtype, c.device) for c in constants)
        fixed = is_concrete_int(blocks.shape[0])
        key = (graph.code, tuple(shapes), layouts, fixed, dtype, device)
        if key not in _programs:
            inputs += [mode.from_tensor(constant, static_shapes=True) for constant in constants]
            with tracing(TracingContext(mode)):
                run = inductor(graph, list(inputs), _options(graph))
            fixed = is_concrete_int(blocks.shape[0])
            _programs[key] = _Program(run, LANES * _TRACED_BLOCKS if fixed else None)
            if len(_programs) > _KEPT:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
    return _bind(_programs[key].run, constants, device), _programs[key].rows


def _bind(
    run: Callable[..., list[Tensor]], constants: list[Tensor], device: torch.device
) -> Kernel:
    blocks: dict[int, Tensor] = {}

    def bound(row: Tensor, tainted: Tensor, *values: Tensor) -> list[Tensor]:
        count = tainted.shape[0] // LANES
        if count not in blocks:
            blocks[count] = torch.empty(count, device=device)
        return run(blocks[count], row, tainted, *values, *constants)

    return bound


def _lift_constants(module: GraphModule) -> list[Tensor]:
    """Turn the tensors that a graph has captured into its last inputs, and return them."""
    graph = module.graph
    last = graph.find_nodes(op="placeholder")[-1]
    lifted: dict[int, tuple[Node, Tensor]] = {}
    for node in graph.find_nodes(op="get_attr"):
        value = attrgetter(node.target)(module)
        if not isinstance(value, Tensor):
            raise NotImplementedError("it uses control-flow operators such as torch.cond")
        if id(value) not in lifted:
            with graph.inserting_after(last):
                last = graph.placeholder(f"constant{len(lifted)}")
            last.meta = dict(node.meta)
            lifted[id(value)] = last, value
        node.replace_all_uses_with(lifted[id(value)][0])
        graph.erase_node(node)
    module.recompile()
    return [value.detach() for _, value in lifted.values()]


def _options(module: GraphModule) -> dict[str, Any]:
    targets = {str(node.target) for node in module.graph.nodes if node.op == "call_function"}
    indexes = any(word in target for target in targets for word in _INDEXING)
    return _OPTIONS | _SERIAL if indexes else _OPTIONS


@contextmanager
def _quietly() -> Iterator[None]:
    """Hold back the compiler's logs and warnings, and keep its own tensors on the CPU."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.CRITICAL)
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield
