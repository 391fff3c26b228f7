"""Map where a closed loop meets its requirements, from few simulations."""

import random
from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpverify.caveat import Caveat
from gpverify.errors import InputError, SimulatorError

if TYPE_CHECKING:
    from gpverify.acquisition.dpp import sample_k_dpp
    from gpverify.acquisition.entropy_dpp import entropy_dpp_batch
    from gpverify.acquisition.scores import BinaryEntropy
    from gpverify.blocks.linear import LinearBlock
    from gpverify.blocks.onnx.loader import load_onnx
    from gpverify.comparison import compare
    from gpverify.execution import Execution
    from gpverify.io.problem.loader import load_problem
    from gpverify.problem import Problem
    from gpverify.result import Result
    from gpverify.simulation.ode.differentiable import robustness
    from gpverify.simulation.ode.system import System
    from gpverify.space.parameter import Parameter
    from gpverify.verifier import Verifier
    from gpverify.workflows.load import load_result
    from gpverify.workflows.verify import verify

__version__ = "0.2.0"

__all__ = [
    "BinaryEntropy",
    "Caveat",
    "Execution",
    "InputError",
    "LinearBlock",
    "Parameter",
    "Problem",
    "Result",
    "SimulatorError",
    "System",
    "Verifier",
    "compare",
    "entropy_dpp_batch",
    "load_onnx",
    "load_problem",
    "load_result",
    "robustness",
    "sample_k_dpp",
    "verify",
]

# Imported on first use, so that `gpverify --help` does not wait for torch.
_HOMES = {
    "BinaryEntropy": "acquisition.scores",
    "Execution": "execution",
    "LinearBlock": "blocks.linear",
    "Parameter": "space.parameter",
    "Problem": "problem",
    "Result": "result",
    "System": "simulation.ode.system",
    "Verifier": "verifier",
    "load_onnx": "blocks.onnx.loader",
    "compare": "comparison",
    "entropy_dpp_batch": "acquisition.entropy_dpp",
    "load_problem": "io.problem.loader",
    "load_result": "workflows.load",
    "robustness": "simulation.ode.differentiable",
    "sample_k_dpp": "acquisition.dpp",
    "verify": "workflows.verify",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'gpverify' has no attribute {name!r}")
        state = random.getstate()  # importing rich draws from the host's generator
        try:
            return getattr(import_module(f"gpverify.{_HOMES[name]}"), name)
        finally:
            random.setstate(state)
