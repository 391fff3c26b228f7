"""A drifting platform that is held in place over a slow link."""

from collections.abc import Mapping

from torch import Tensor

import gpverify

Named = Mapping[str, Tensor]


class Remote(gpverify.System):
    """The offset is in metres, and the controller sees it `lag` seconds late.

    While gain * lag < pi / 2, the offset settles to a normal distribution with the variance
    drift² (1 + sin(gain lag)) / (2 gain cos(gain lag)) (Küchler and Mensch 1992).
    """

    delays: Mapping[str, tuple[str, str]] = {"seen": ("offset", "lag")}
    noise: Mapping[str, str] = {"gust": "white"}

    def initial(self, p: Named) -> dict[str, float]:
        return {"offset": 0.0}

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        return {"offset": -p["gain"] * x["seen"] + p["drift"] * x["gust"]}
