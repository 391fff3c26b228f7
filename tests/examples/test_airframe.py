"""The Beaver's airframe against the trim and modes that are published with the FDC toolbox."""

import numpy as np
import pytest
import torch

from dynamics.autopilot import Airframe

AIRFRAME = Airframe(density=1.0240576, gravity=9.80102, rpm=1800, manifold_pressure=21.0716255573)
SURFACES = {"elevator": -0.0425220828, "aileron": 0.0091414485, "rudder": -0.045971379}
ATTACK, SIDESLIP = 0.14438875961, -0.014713301158
ROTATION = ("p", "q", "r", "phi", "theta")
# Airspeed, angle of attack and sideslip, then ROTATION.
TRIM = torch.tensor([45, ATTACK, SIDESLIP, 0, 0, 0, 0, ATTACK], dtype=torch.float64)


def velocity(air):
    speed, attack, sideslip = air
    along = speed * sideslip.cos()
    return torch.stack([along * attack.cos(), speed * sideslip.sin(), along * attack.sin()])


def rates(state):
    x = dict(zip(("u", "v", "w", *ROTATION), [*velocity(state[:3]), *state[3:]], strict=True))
    body = AIRFRAME.rates(x | SURFACES, 6928.93)
    to_body = torch.autograd.functional.jacobian(velocity, state[:3], create_graph=True)
    air = torch.linalg.solve(to_body, torch.stack([body[name] for name in "uvw"]))
    return torch.cat([air, torch.stack([body[name] for name in ROTATION])])


def test_nothing_accelerates_at_the_published_trim():
    assert float(rates(TRIM).detach().abs().max()) < 1e-4


@pytest.mark.parametrize(
    ("block", "modes"),
    [
        ([0, 1, 4, 7], [-2.1606 + 2.4112j, -0.01614 + 0.2631j]),
        ([2, 3, 5, 6], [-0.4770 + 0.9763j, -5.1351, -0.04573]),
    ],
    ids=["longitudinal", "lateral"],
)
def test_the_modes_are_the_published_ones(block, modes):
    jacobian = torch.autograd.functional.jacobian(rates, TRIM).numpy()
    found = np.linalg.eigvals(jacobian[np.ix_(block, block)])
    for mode in modes:
        assert np.abs(found - mode).min() < 0.01 * abs(mode)
