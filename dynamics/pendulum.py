"""An inverted pendulum held up by a PD controller whose motor saturates."""

from collections.abc import Mapping

from torch import Tensor

import gpverify

Named = Mapping[str, Tensor]


class Pendulum(gpverify.System):
    """The angle is in radians from upright. Each tensor holds one value per simulated point."""

    def initial(self, p: Named) -> dict[str, Tensor | float]:
        return {"angle": p["angle0"], "rate": 0.0}

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        torque = (-8 * x["angle"] - 2 * x["rate"]).clamp(-3, 3)
        return {"angle": x["rate"], "rate": 9.81 * x["angle"].sin() + torque / p["inertia"]}
