"""Trace a kernel into a flat graph, and compile that with Inductor, torch.compile's backend.

Tracing anew for each simulator picks up every change to the model. Its tensors become inputs of
the graph, so new weights reuse the compiled code.

The two stages that torch.compile puts before Inductor are left out. Dynamo checks guards at every
call and stops compiling after a few models. AOTAutograd would trace twice more, even with a warm
cache, and its wrappers take longer than a small batch's whole step.
"""

import logging
import sys
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch._dispatch.python import enable_python_dispatcher
from torch._guards import TracingContext, tracing
from torch._inductor import config
from torch._inductor.compile_fx import compile_fx_inner
from torch._inductor.decomposition import select_decomp_table
from torch._inductor.utils import BoxedBool
from torch._inductor.virtualized import V
from torch._subclasses import FakeTensorMode
from torch.fx import GraphModule, Node
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import ShapeEnv, is_concrete_int

from gpverify.simulation.stepping import LANES, Kernel

Run = Callable[[list[Any]], Sequence[Tensor]]

_TRACED_BLOCKS = 15
_KEPT = 64
_OPTIONS: dict[str, Any] = {
    # `march` makes every argument itself.
    "size_asserts": False,
    "alignment_asserts": False,
    # One loop over the batch, whose intermediate values never reach memory.
    "max_fusion_size": 4096,
    "cpp.max_horizontal_fusion_size": 4096,
    # A value with several readers is worked out once, not inlined into each.
    "realize_reads_threshold": 1,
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
    run: Run
    rows: int | None


_programs: OrderedDict[Hashable, _Program] = OrderedDict()
_lock = threading.Lock()


def compile_kernel(
    kernel: Kernel, shapes: Sequence[tuple[int, ...]], dtype: torch.dtype, device: torch.device
) -> tuple[Kernel, int | None]:
    """`kernel` compiled, and the one batch size that it takes if the model has fixed that.

    Otherwise it takes any multiple of `LANES`. `shapes` are those of the arguments after the
    first, without their last axis, the batch.
    """
    with _lock, _quietly():
        mode = FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True)
        # The batch's size is a number of blocks. The compiler then knows that no rows are left
        # over, and writes half the code.
        blocks = mode.from_tensor(torch.empty(_TRACED_BLOCKS), static_shapes=False).shape[0]
        with mode:
            sizes = [(6,), *((*shape, LANES * blocks) for shape in shapes)]
            inputs = [blocks, *(torch.empty(size, dtype=dtype, device=device) for size in sizes)]

        def flat(blocks: int, *arguments: Tensor) -> list[Tensor]:
            return [value.contiguous() for value in kernel(*arguments)]

        graph = _trace(flat, inputs)
        if any(_writes(node) for node in graph.graph.nodes):
            graph = _trace(torch.func.functionalize(graph), inputs)
        _copy_first(graph)
        results: Any = graph.graph.output_node().args[0]
        vectors = [index for index, node in enumerate(results) if node.meta["val"].ndim > 1]
        constants, turned = _lift_constants(graph), _untranspose(graph)
        # What the tracer leaves on its module would keep the graph out of the cache on disk.
        graph = GraphModule(torch.nn.Module(), graph.graph)
        layouts = tuple((c.shape, c.stride(), c.dtype, c.device) for c in constants)
        fixed = is_concrete_int(blocks)
        key = (graph.code, tuple(shapes), layouts, fixed, dtype, device)
        if key not in _programs:
            inputs += [mode.from_tensor(constant, static_shapes=True) for constant in constants]
            run = _compile(graph, inputs, mode)
            fixed = is_concrete_int(blocks)
            _programs[key] = _Program(run, LANES * _TRACED_BLOCKS if fixed else None)
            if len(_programs) > _KEPT:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
    return _bind(_programs[key].run, constants, turned, vectors), _programs[key].rows


def _trace(function: Callable[..., Any], inputs: list[Any]) -> GraphModule:
    """The operations of `function` as a graph, in the forms that Inductor takes."""
    with enable_python_dispatcher():
        tracer = make_fx(function, select_decomp_table(), "symbolic", _allow_non_fake_inputs=True)
        return tracer(*inputs)


def _writes(node: Node) -> bool:
    return isinstance(node.target, torch._ops.OpOverload) and node.target._schema.is_mutable


def _compile(module: GraphModule, inputs: list[Any], mode: FakeTensorMode) -> Run:
    output: Any = module.graph.output_node()
    # These keep the layout that they were traced with, which the next call expects.
    output.meta["user_visible_output_idxs"] = list(range(len(output.args[0])))
    with (
        config.patch(_options(module)),
        tracing(TracingContext(mode)),
        V.set_fake_mode(mode),
        enable_python_dispatcher(),
    ):
        compiled: Any = compile_fx_inner(
            module, inputs, is_inference=True, cudagraphs=BoxedBool(False)
        )
    # A graph with no operations comes back as a plain function.
    run: Run = getattr(compiled, "current_callable", compiled)
    return run


def _bind(run: Run, constants: list[Tensor], turned: list[int], vectors: list[int]) -> Kernel:
    def bound(row: Tensor, tainted: Tensor, *values: Tensor) -> Sequence[Tensor]:
        results = list(run([tainted.shape[0] // LANES, row, tainted, *values, *constants]))
        # The next call takes the layout on trust, and would mix the points of any other.
        for index in vectors:
            results[index] = (results[index].T if index in turned else results[index]).contiguous()
        return results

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
    return [value.detach() for _, value in lifted.values()]


def _copy_first(module: GraphModule) -> None:
    """Where a result is a transposed copy of a value, let the value's other readers use the copy.

    The value is then written once, in the result's layout, and not once more for them.
    """
    graph, aten = module.graph, torch.ops.aten
    if any("as_strided" in str(node.target) for node in graph.nodes):
        return  # it would go on reading by the layout that was traced
    output: Any = graph.output_node()
    for copy in output.args[0]:
        if copy.target is not aten.clone.default or not _transposes(turn := copy.args[0]):
            continue
        value = turn.args[0]
        readers = [node for node in value.users if node is not turn and node is not output]
        if value.op != "call_function" or not readers:
            continue
        value.append(turn)
        turn.append(copy)
        with graph.inserting_after(copy):
            back = graph.call_function(aten.permute.default, (copy, [1, 0]))
        back.meta["val"] = copy.meta["val"].T
        turn.replace_all_uses_with(copy, lambda user, copy=copy: user is not copy)
        for reader in readers:
            reader.replace_input_with(value, back)


def _transposes(node: Any) -> bool:
    return node.target is torch.ops.aten.permute.default and list(node.args[1]) == [1, 0]


def _untranspose(module: GraphModule) -> list[int]:
    """Drop the results' last transposes, which Inductor would copy, and say which had one."""
    output: Any = module.graph.output_node()
    results = list(output.args[0])
    turned = [index for index, node in enumerate(results) if _transposes(node)]
    for index in turned:
        results[index] = results[index].args[0]
    output.args = (results,)
    module.graph.eliminate_dead_code()
    return turned


def _options(module: GraphModule) -> dict[str, Any]:
    targets = {str(node.target) for node in module.graph.nodes if node.op == "call_function"}
    indexes = any(word in target for target in targets for word in _INDEXING)
    return _OPTIONS | _SERIAL if indexes else _OPTIONS


@contextmanager
def _quietly() -> Iterator[None]:
    """Hold back the compiler's logs and warnings, and undo what it sets for the whole process."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.callback(sys.setrecursionlimit, sys.getrecursionlimit())
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.CRITICAL)
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield
