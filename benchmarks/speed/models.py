"""The closed loops that the stages simulate: the examples, and one with a network."""

import numpy as np
import torch
from torch import Tensor, nn

from gpverify import Execution, Problem, System, load_problem
from gpverify.simulation.ode.simulator import OdeSimulator

NETWORK = "network"
_WIDTH = 64


class Swing(System):
    """A damped pendulum under a sampled policy with two hidden layers of tanh units."""

    period = 0.05

    def __init__(self) -> None:
        random, sizes = np.random.default_rng(0), (2, _WIDTH, _WIDTH, 1)
        self.layers = nn.ModuleList(map(nn.Linear, sizes, sizes[1:])).double()
        for layer in self.layers:  # untrained, since the weights' values do not change the cost
            for weights in layer.parameters():
                drawn = random.normal(0, layer.in_features**-0.5, weights.shape)
                weights.data = torch.from_numpy(drawn)

    def initial(self, p):
        return {"angle": p["angle0"], "rate": p["rate0"], "torque": 0.0}

    def update(self, t, x, p):
        hidden = torch.stack([x["angle"], x["rate"]], -1)
        for layer in self.layers[:-1]:
            hidden = layer(hidden).tanh()
        return {"torque": self.layers[-1](hidden)[:, 0]}

    def derivative(self, t, x, p):
        return {"angle": x["rate"], "rate": x["torque"] - x["angle"].sin() - x["rate"]}


def problem_of(name: str) -> Problem:
    """An example, or `NETWORK`."""
    if name != NETWORK:
        return load_problem(name)
    box = {"angle0": (-1, 1), "rate0": (-1, 1)}
    return Problem(Swing(), box, {"low": "always (abs(angle) <= 2)"}, duration=5, step=0.05)


class Ours:
    """A model in gpverify's kernel. Any step down from it is an error."""

    def __init__(self, name: str, device: torch.device) -> None:
        self.name, self.problem, self.device = name, problem_of(name), device
        self.simulator = OdeSimulator(self.problem, Execution(fused=True), device, _refuse)

    def points(self, count: int) -> Tensor:
        """Random grid points. Fewer are the first of more."""
        grid = self.problem.grid
        uniforms = torch.from_numpy(np.random.default_rng(0).random((count, grid.dimension)))
        return grid.points(grid.quantiles(uniforms)).to(self.device)

    def robustness(self, points: Tensor) -> Tensor:
        return torch.cat([samples.robustness for samples in self.simulator.run(points)])


def _refuse(warning: str) -> None:
    raise RuntimeError(warning)
