"""A standing robot that is pushed, and a neural network that keeps it on its feet."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

import gpverify

Named = Mapping[str, Tensor]

GRAVITY = 9.81  # m/s^2
FOOT = 0.15  # m, from the middle of the sole to its toe or heel
WEIGHTS = {
    "0.weight": [[6.0, 1.5], [-3.0, -2.0], [1.0, 3.0], [8.0, -0.5]],
    "2.weight": [[1.2, -0.8, 0.5, 0.4]],
}


class Biped(gpverify.System):
    """The linear inverted pendulum: a mass at a fixed height, over a foot that stays in place.

    `lean` is how far the mass is ahead of the middle of the sole, in metres. At 50 Hz, the network
    moves the centre of pressure along the sole. It is not told the height.
    """

    period = 0.02

    def __init__(self) -> None:
        super().__init__()
        # Any torch module will do here, or gpverify.load_onnx("policy.onnx").
        self.policy = nn.Sequential(
            nn.Linear(2, 4, bias=False), nn.Tanh(), nn.Linear(4, 1, bias=False), nn.Hardtanh()
        )
        self.policy.load_state_dict({name: torch.tensor(rows) for name, rows in WEIGHTS.items()})

    def initial(self, p: Named) -> dict[str, Tensor | float]:
        return {"lean": 0.0, "speed": p["push"], "pressure": 0.0}

    def update(self, t: Tensor, x: Named, p: Named) -> Named:
        action = self.policy(torch.stack([x["lean"], x["speed"]], -1))  # (batch, 1), within ±1
        return {"pressure": FOOT * action[:, 0]}

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        return {"lean": x["speed"], "speed": GRAVITY / p["height"] * (x["lean"] - x["pressure"])}
