"""From a `System` to one C++ source that holds the whole time loop, for any target."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
import torch
from numpy.typing import NDArray

from gpverify.errors import InputError, SimulatorError
from gpverify.simulation.kernel.graph import FOREIGN, TILE, Graph, Ids, Weights
from gpverify.simulation.kernel.operations.table import RULES
from gpverify.simulation.kernel.primitives import TRANSCENDENTAL
from gpverify.simulation.kernel.printer import Function, print_function
from gpverify.simulation.kernel.tracer import Tracer, Unsupported
from gpverify.simulation.ode import adaptive
from gpverify.simulation.ode.adapter import SystemAdapter, Tensors, out_of_memory
from gpverify.simulation.ode.inputs.declarations import TICK, hidden
from gpverify.simulation.ode.integrator import Integrator
from gpverify.simulation.ode.solvers import block

STAGES = {
    **{"rk4": 4, "euler": 1, "midpoint": 2, "heun2": 2, "heun3": 3},
    **{"explicit_adams": 4, "dopri5": 7},
}
"""The solvers in solvers.h, and the most calls of `derivative` in a step of each."""

# Beyond these, a build takes longer than torch.compile, or a thread's stack could overflow.
_MOST_STATEMENTS, _MOST_STACK = 20_000, 2**14
# Inlining lets independent chains overlap, and multiplies what the compiler has to work through.
_INLINED_STATEMENTS, _INLINED_MATH = 600, 24


@dataclass(frozen=True)
class Program:
    """A model and its solver, as the code for one point.

    Attributes:
        weights: Every constant tensor that the model reads. The source holds none of their values.
        places: Where each state and output starts among a point's values.
        has_initial: Whether the kernel computes the initial states itself.
        delayed: How many numbers its delays record at each end of a step.
        work: About how many operations a step takes.
    """

    settings: dict[str, object]
    functions: dict[str, Function]
    weights: NDArray[np.float64]
    places: dict[str, int]
    has_initial: bool
    delayed: int
    work: int

    def source(self, target: str) -> str:
        """The C++ for `target`: "simd", a lane for each point, or "thread", a thread for each."""
        settings = "".join(f"#define {name} {value}\n" for name, value in self.settings.items())
        headers = ["simd.h", "simd_math.h"] if target == "simd" else ["thread.h"]
        parts = [settings, *map(_header, headers), _header("common.h")]
        for name, function in self.functions.items():
            copies = self.settings["STAGES"] if name == "derivative" else 1
            assert isinstance(copies, int)
            # On a GPU, a call would move the states from registers to memory.
            most = _INLINED_STATEMENTS if target == "simd" else _MOST_STATEMENTS // 2
            inlined = copies * function.statements.total() <= most
            parts.append(f"{'INLINE' if inlined else 'NOINLINE'} void {name}{function.text}")
        return "\n".join([*parts, *map(_header, ("solvers.h", "noise.h", "trajectory.h"))])


@cache
def _header(name: str) -> str:
    return (files(__package__) / "include" / name).read_text(encoding="utf-8")


def generate(integrator: Integrator) -> Program:
    """Trace the integrator's model. Raises `Unsupported` if the kernel cannot take it."""
    if integrator.solver not in STAGES:
        raise Unsupported(f'the kernel lacks the solver "{integrator.solver}" (use "dopri5")')
    adapter = integrator.adapter
    states, continuous = adapter.shapes["initial"], adapter.shapes["derivative"]
    supplied = adapter.inputs.supplied(states)
    shapes = continuous | states | supplied | adapter.shapes["outputs"]
    starts = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
    places = dict(zip(shapes, starts, strict=False))
    p = adapter.inputs.with_lags(integrator.named(integrator.probe(4)), integrator.horizon)
    weights, functions = Weights(), {}
    for method in ("derivative", *["update"] * bool(adapter.shapes["update"]), "outputs"):
        functions[method] = _function(adapter, method, p, places, weights)
    try:
        functions["initial"] = _function(adapter, "initial", p, places, weights)
    except Unsupported:
        has_initial = False  # it runs once a batch, so eager torch serves as well
    else:
        has_initial = True

    statements = sum((function.statements for function in functions.values()), Counter[str]())
    stack = sum(function.stack for function in functions.values()) + 10 * starts[len(continuous)]
    if statements.total() > _MOST_STATEMENTS or stack + 2 * starts[-1] > _MOST_STACK:
        raise Unsupported("the model is too large for the kernel", compilable=True)
    stages = STAGES[integrator.solver]
    relative, absolute = adaptive.TOLERANCES[adapter.dtype]
    math_calls = sum(statements[name] for name in TRANSCENDENTAL)
    calls = [*functions.values(), *[functions["derivative"]] * (stages - 1)]
    work = sum((function.work for function in calls), Counter[str]())
    settings = {
        "SINGLE": int(adapter.dtype == torch.float32),
        "PARAMETERS": len(p),
        "CONTINUOUS": starts[len(continuous)],
        "STATES": starts[len(states)],
        "FIRST_OUTPUT": starts[len(states) + len(supplied)],
        "VALUES": starts[-1],
        "DISCRETE": int(adapter.discrete),
        "HAS_INITIAL": int(has_initial),
        "HAS_UPDATE": int("update" in functions),
        f"SOLVER_{integrator.solver}": 1,
        **{"STAGES": stages, "RESTART": block(adapter), "RELATIVE": relative, "ABSOLUTE": absolute},
        **{"SHORTEST": adaptive.SHORTEST, "MOST_STEPS": adaptive.MOST_STEPS, "TILE": TILE},
        "MOSTLY_DENSE": int(2 * work["dense"] > work.total()),
        "MATH": "INLINE" if math_calls <= _INLINED_MATH else "NOINLINE",
    }
    lists, delayed = _input_lists(adapter, places, list(p))
    numbers = np.concatenate(weights.parts)
    return Program(settings | lists, functions, numbers, places, has_initial, delayed, work.total())


def _input_lists(
    adapter: SystemAdapter, places: dict[str, int], parameters: list[str]
) -> tuple[dict[str, object], int]:
    """The macros that list the noises and delays for trajectory.h, and `Program.delayed`."""
    inputs, noises, delays, delayed = adapter.inputs, "", "", 0
    for name, noise in inputs.noises.items():
        place, size = places[hidden(name)], math.prod(noise.shape)
        seed = parameters.index(inputs.seed)
        noises += f"DO(NOISE_{noise.kind}, {place}, {size}, {seed}, {noise.stream}u) "
    for name, delay in inputs.delays.items():
        source, size = places[delay.source], math.prod(adapter.shapes["initial"][delay.source])
        whole = parameters.index(hidden(name, "whole"))
        delays += f"DO({source}, {size}, {places[hidden(name)]}, {whole}, {delayed}) "
        delayed += size
    lists = {"EACH_NOISE(DO)": noises, "EACH_DELAY(DO)": delays}
    return {**lists, "DELAYED": delayed, "TICK": places.get(TICK, 0)}, delayed


def _function(
    adapter: SystemAdapter, method: str, p: Tensors, places: dict[str, int], weights: Weights
) -> Function:
    """`method` as C++. It is traced at two of the points `p`, and again at two others.

    What torch does out of a mode's sight, as in TorchScript, looks like a constant. Such a
    constant changes with the points.
    """
    halves = [{name: values[rows] for name, values in p.items()} for rows in (np.s_[:2], np.s_[2:])]
    spare, before = weights.copy(), len(weights.parts)
    function = _trace(adapter, method, halves[0], 0.0, places, weights)
    again = _trace(adapter, method, halves[1], 2**-7, places, spare)
    numbers = [b"".join(part.tobytes() for part in w.parts[before:]) for w in (weights, spare)]
    if function.text != again.text or numbers[0] != numbers[1]:
        raise Unsupported(
            f"{adapter.title(method)} uses a value that no torch call in Python made, as "
            "TorchScript, an extension or a clock gives (use a plain nn.Module)"
        )
    return function


def _trace(
    adapter: SystemAdapter,
    method: str,
    p: Tensors,
    time: float,
    places: dict[str, int],
    weights: Weights,
) -> Function:
    """Trace a batch of two points, of which the second stands for all the others."""
    graph = Graph(weights)
    tracer = Tracer(graph, adapter.dtype, RULES)
    states, continuous = adapter.shapes["initial"], adapter.shapes["derivative"]
    supplied = adapter.inputs.supplied(states)
    size = sum(map(math.prod, (states | supplied).values()))

    def bound(value: torch.Tensor, ids: Ids) -> torch.Tensor:
        pairs = np.stack([ids, np.full_like(ids, FOREIGN)], -1)
        return tracer.bind(value.clone(), pairs.reshape(value.shape))

    x = {}
    first = adapter.initial(p)
    for name, delay in adapter.inputs.delays.items():
        first[hidden(name)] = torch.stack([first[delay.source]] * 4)
    like = next(iter(p.values()))
    first |= {n: like.new_full((*supplied[n], 2), time) for n in supplied if n not in first}
    for name, value in first.items():
        # A solver's stages change the continuous states alone, and so keep a copy of those alone.
        ids = graph.array("name", (), "x" if name in continuous else "held", size)
        shifted = value + time if name in continuous else value
        x[name] = bound(shifted, ids[places[name] :][: value[..., 0].numel()])
    columns = graph.array("name", (), "p", len(p))
    p = {name: bound(value, ids) for (name, value), ids in zip(p.items(), columns, strict=True)}
    t = torch.full((), time, dtype=adapter.dtype, device=adapter.device)
    tracer.bind(t, np.array(graph.add("name", detail="t")))
    try:
        with tracer:
            values = adapter.evaluate(method, t, x, p)
    except (InputError, SimulatorError) as error:
        if out_of_memory(error.__cause__ or error):
            raise
        reason = str(error).partition("\n")[0]
        raise Unsupported(f"tracing failed: {reason}", compilable=True) from error
    values = {name: x[name] for name in states} | values if method == "update" else values
    parts = [tracer.ids(values[name])[..., 0].ravel() for name in places if name in values]
    results = np.concatenate([np.zeros(0, np.int64), *parts])
    if (results == FOREIGN).any():
        raise Unsupported(
            f"{adapter.title(method)} mixes the points of a batch (give sums and norms a dim)"
        )
    return print_function(graph, graph.convert(results, "v").tolist())
