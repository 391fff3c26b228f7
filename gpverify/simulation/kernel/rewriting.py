"""Rewrites of a traced kernel's graph that spare Inductor a compile or a copy."""

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Node


def lift_constants(module: GraphModule) -> list[Tensor]:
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


def copy_first(module: GraphModule) -> None:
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


def untranspose(module: GraphModule) -> list[int]:
    """Drop the results' last transposes, which Inductor would copy, and say which had one."""
    output: Any = module.graph.output_node()
    results = list(output.args[0])
    turned = [index for index, node in enumerate(results) if _transposes(node)]
    for index in turned:
        results[index] = results[index].args[0]
    output.args = (results,)
    module.graph.eliminate_dead_code()
    return turned
