"""Trace a kernel into a flat graph, and compile that with Inductor, torch.compile's backend.

Tracing anew for each simulator picks up every change to the model. Its tensors become inputs of
the graph, so new weights reuse the compiled code.

The two stages that torch.compile puts before Inductor are left out. Dynamo checks guards at every
call and stops compiling after a few models. AOTAutograd would trace twice more, even with a warm
cache, and its wrappers take longer than a small batch's whole step.
"""

import copy
import logging
import sys
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from types import MethodType
from typing import Any, cast

import torch
from torch import Tensor
from torch._dispatch.python import enable_python_dispatcher
from torch._guards import TracingContext, tracing
from torch._inductor import config
from torch._inductor.codecache import CppCodeCache
from torch._inductor.compile_fx import compile_fx_inner
from torch._inductor.decomposition import select_decomp_table
from torch._inductor.lowering import fallbacks, lowerings
from torch._inductor.utils import BoxedBool
from torch._inductor.virtualized import V
from torch._ops import OpOverload
from torch._subclasses import FakeTensorMode
from torch.fx import Graph, GraphModule, Node
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import ShapeEnv, is_concrete_int

from gpverify.simulation.kernel.rewriting import copy_first, lift_constants, untranspose
from gpverify.simulation.ode.rk4 import LANES, Kernel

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
_SERIAL = {"cpp.dynamic_threads": False, "cpp.threads": 1}
_INDEXING = ("index", "gather", "scatter", "embedding", "take")
_DIVIDING = ("div", "mod", "remainder")


@dataclass(frozen=True)
class Compiled:
    """A compiled kernel, with the tensors that it has captured.

    Attributes:
        rows: The one batch size that it takes if the model has fixed that; else it takes any
            multiple of `LANES`.
        turned, vectors: Which results `run` gives transposed, and which have two axes.
    """

    run: Run
    rows: int | None
    turned: list[int]
    vectors: list[int]
    constants: Sequence[Tensor] = ()

    @property
    def wrapper(self) -> MethodType | None:
        """Inductor's Python code around the loops, unless the graph has no operations."""
        return None if hasattr(self.run, "_boxed_call") else cast(MethodType, self.run)

    def __call__(self, *arguments: Tensor) -> Sequence[Tensor]:
        results = self.results(arguments)
        # The next call takes the layout on trust, and would mix the points of any other.
        for index in self.vectors:
            results[index] = results[index].contiguous()
        return results

    def results(self, arguments: Sequence[Tensor], run: Run | None = None) -> list[Tensor]:
        """The results in the layout that they are written in. `run` stands in for our own."""
        blocks = arguments[1].shape[0] // LANES
        results = list((run or self.run)([blocks, *arguments, *self.constants]))
        for index in self.turned:
            results[index] = results[index].T
        return results


_programs: OrderedDict[Hashable, Compiled] = OrderedDict()
_lock = threading.Lock()


class Traced:
    """A kernel as a graph.

    `shapes` are those of its arguments after the first, without their last axis, the batch.
    """

    def __init__(
        self,
        kernel: Kernel,
        shapes: Sequence[tuple[int, ...]],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        def flat(blocks: int, *arguments: Tensor) -> list[Tensor]:
            return [value.contiguous() for value in kernel(*arguments)]

        with _lock, _quietly():
            self._mode = mode = FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True)
            # The batch's size is a number of blocks. The compiler then knows that no rows are left
            # over, and writes half the code.
            blocks = mode.from_tensor(torch.empty(_TRACED_BLOCKS), static_shapes=False).shape[0]
            with mode:
                sizes = [(6,), *((*shape, LANES * blocks) for shape in shapes)]
                self._inputs: list[Any] = [
                    blocks,
                    *(torch.empty(s, dtype=dtype, device=device) for s in sizes),
                ]
            module = _trace(flat, self._inputs)
            if any(_writes(node) for node in module.graph.nodes):
                module = _trace(torch.func.functionalize(module), self._inputs)
            copy_first(module)
            results: Any = module.graph.output_node().args[0]
            self._vectors = [i for i, node in enumerate(results) if node.meta["val"].ndim > 1]
            self._constants, self._turned = lift_constants(module), untranspose(module)
            self._graph, code = module.graph, module.recompile().src
        layouts = tuple((c.shape, c.stride(), c.dtype, c.device) for c in self._constants)
        fixed = is_concrete_int(blocks)
        self._key = (code, tuple(shapes), layouts, tuple(self._turned), fixed, dtype, device)

    @property
    def self_contained(self) -> bool:
        """Whether it should compile to loops and products that many threads can run at once."""
        nodes = [node for node in self._graph.nodes if isinstance(node.target, OpOverload)]
        lowered = all(node.target in lowerings and node.target not in fallbacks for node in nodes)
        return lowered and not any(map(_divides_integers, nodes))

    def compile(self, *, serial: bool) -> Compiled:
        """The compiled kernel, which runs on one thread if `serial`."""
        serial = serial or _indexes(self._graph)
        key = (self._key, serial)
        with _lock, _quietly():
            if key not in _programs:
                lifted = [self._mode.from_tensor(c, static_shapes=True) for c in self._constants]
                # What the tracer leaves on its module would keep the graph out of the disk cache.
                module = GraphModule(torch.nn.Module(), copy.deepcopy(self._graph))
                run = _compile(module, self._inputs + lifted, self._mode, serial)
                rows = LANES * _TRACED_BLOCKS if is_concrete_int(self._inputs[0]) else None
                _programs[key] = Compiled(run, rows, self._turned, self._vectors)
                if len(_programs) > _KEPT:
                    _programs.popitem(last=False)
            _programs.move_to_end(key)
            return replace(_programs[key], constants=self._constants)


def build_library(source: str) -> Any:
    """C++ `source` as a `ctypes` library, built with Inductor's compiler and kept in its cache."""
    with _lock, _quietly(), config.patch(_OPTIONS):
        return CppCodeCache.load(source)


def _trace(function: Callable[..., Any], inputs: list[Any]) -> GraphModule:
    """The operations of `function` as a graph, in the forms that Inductor takes."""
    with enable_python_dispatcher():
        table = {**select_decomp_table(), torch.ops.aten.addmm.default: _addmm}
        return make_fx(function, table, "symbolic", _allow_non_fake_inputs=True)(*inputs)


def _addmm(bias: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    """A bare product, which a tape can record. The bias joins the loop that follows it."""
    return (beta * bias if beta else 0) + alpha * (left @ right)


def _writes(node: Node) -> bool:
    return isinstance(node.target, OpOverload) and node.target._schema.is_mutable


def _compile(module: GraphModule, inputs: list[Any], mode: FakeTensorMode, serial: bool) -> Run:
    output: Any = module.graph.output_node()
    # These keep the layout that they were traced with, which the next call expects.
    output.meta["user_visible_output_idxs"] = list(range(len(output.args[0])))
    with (
        config.patch(_OPTIONS | _SERIAL if serial else _OPTIONS),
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


def _indexes(graph: Graph) -> bool:
    """An index out of range must raise, and inside Inductor's OpenMP loop it ends the process."""
    targets = {str(node.target) for node in graph.nodes if node.op == "call_function"}
    return any(word in target for target in targets for word in _INDEXING)


def _divides_integers(node: Node) -> bool:
    """Inductor's loops report such a division by 0 through one pointer that all threads share."""
    value = node.meta.get("val")
    return (
        isinstance(value, Tensor)
        and not value.is_floating_point()
        and any(word in str(node.target) for word in _DIVIDING)
        and any(isinstance(divisor, Node) for divisor in node.args[1:2])
    )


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
