"""A DHC-2 Beaver in six degrees of freedom, under a digital heading and altitude hold.

The airframe works in SI units and radians, with body axes x forward, y right and z down. The
autopilot works in degrees and feet.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

import gpverify

Named = Mapping[str, Tensor]

DEGREES = 180 / math.pi  # per radian
FEET = 1 / 0.3048  # per metre

AREA, SPAN, CHORD, MASS = 23.23, 14.63, 1.5875, 2288.231
IXX, IZZ, IXZ = 5368.39, 11158.75, 117.64  # the inertia matrix has -IXZ in its corners

SERVO_FREQUENCY, SERVO_DAMPING, SERVO_RATE = 20 * math.pi, 0.7, 40 / DEGREES
TRIM = {"elevator": -0.0317657, "aileron": -0.0320210, "rudder": -0.0365180}

PERIOD = 0.025
START_HEIGHT, TRIM_PITCH, TARGET_HEADING = 2202.0, 7.4654, 112.0  # m, deg, deg
# Commanded rate of climb (ft/s) against altitude error (ft).
CLIMB_TABLE = (
    *((-544, -42), (-206, -26), (-116, -19), (-52, -13)),
    *((52, 13), (116, 19), (206, 26)),
)


@dataclass(frozen=True)
class Airframe:
    """The rigid body, flaps up, in constant air and at a constant engine setting."""

    density: float = 0.9862
    gravity: float = 9.799
    rpm: float = 1810.144
    manifold_pressure: float = 22.643  # inHg

    @property
    def power(self) -> float:
        """The engine's, in kW."""
        throttle = 0.00412 * (self.manifold_pressure + 7.4) * (self.rpm + 2010)
        thin_air = (408 - 0.0965 * self.rpm) * (1 - self.density / 1.225)
        return 0.7355 * (-326.5 + throttle + thin_air)

    def loads(self, x: Named) -> tuple[Tensor, ...]:
        """Three forces and three moments, from the air and the propeller."""
        speed = airspeed(x)
        slowness = speed.reciprocal()
        a, b = torch.atan2(x["w"], x["u"]), torch.asin(x["v"] * slowness)  # attack and sideslip
        p, r = x["p"] * slowness * (SPAN / 2), x["r"] * slowness * (SPAN / 2)
        q = x["q"] * slowness * CHORD
        de, da, dr = x["elevator"], x["aileron"], x["rudder"]
        d = 0.08696 + 191.18 * self.power / (self.density / 2) * slowness**3  # the slipstream

        cx = -0.03554 + 0.00292 * a + 5.459 * a**2 - 5.162 * a**3 - 0.6748 * q
        cx = cx + 0.03412 * dr + 0.1161 * d + 0.1453 * a * d**2
        cy = -0.002226 - 0.7678 * b - 0.1240 * p + 0.3666 * r
        cy = cy - 0.02956 * da + 0.1158 * dr + 0.5238 * a * dr
        cz = -0.05504 - 5.578 * a + 3.442 * a**3 - 2.988 * q
        cz = cz - 0.3980 * de - 15.93 * de * b**2 - 0.1563 * d
        cl = 0.000591 - 0.0618 * b - 0.5045 * p + 0.1695 * r
        cl = cl - 0.09917 * da + 0.006934 * dr - 0.08269 * a * da - 0.01406 * a**2 * d
        cm = 0.09448 - 0.6028 * a - 2.140 * a**2 - 15.56 * q
        cm = cm - 1.921 * de + 0.6921 * b**2 - 0.3118 * r - 0.07895 * d
        cn = -0.003117 + 0.006719 * b - 0.1585 * p - 0.1112 * r
        cn = cn - 0.003872 * da - 0.08265 * dr + 0.1595 * q + 0.1373 * b**3 - 0.003026 * d**3

        force = self.density / 2 * AREA * speed**2
        moments = force * SPAN * cl, force * CHORD * cm, force * SPAN * cn
        return force * cx, force * cy, force * cz, *moments

    def rates(self, x: Named, iyy: Tensor) -> dict[str, Tensor]:
        """Of the velocity (u, v, w), rotation (p, q, r), attitude (phi, theta, psi) and height."""
        u, v, w, p, q, r = (x[name] for name in "uvwpqr")
        sin_phi, cos_phi = x["phi"].sin(), x["phi"].cos()
        sin_theta, cos_theta = x["theta"].sin(), x["theta"].cos()
        fx, fy, fz, rolling, pitching, yawing = self.loads(x)

        hx, hy, hz = IXX * p - IXZ * r, iyy * q, IZZ * r - IXZ * p  # angular momentum
        rolling, yawing = rolling - (q * hz - r * hy), yawing - (p * hy - q * hx)
        determinant = IXX * IZZ - IXZ**2
        turn = (q * sin_phi + r * cos_phi) / cos_theta
        return {
            "u": fx * (1 / MASS) - self.gravity * sin_theta + r * v - q * w,
            "v": fy * (1 / MASS) + self.gravity * cos_theta * sin_phi + p * w - r * u,
            "w": fz * (1 / MASS) + self.gravity * cos_theta * cos_phi + q * u - p * v,
            "p": IZZ / determinant * rolling + IXZ / determinant * yawing,
            "q": (pitching - (r * hx - p * hz)) / iyy,
            "r": IXZ / determinant * rolling + IXX / determinant * yawing,
            "phi": p + turn * sin_theta,
            "theta": q * cos_phi - r * sin_phi,
            "psi": turn,
            "height": u * sin_theta - (v * sin_phi + w * cos_phi) * cos_theta,
        }


class Autopilot(gpverify.System):
    """Parameters: the starting roll, pitch and heading (deg), and the pitch inertia iyy (kg m²)."""

    period = PERIOD
    airframe = Airframe()

    def initial(self, p: Named) -> dict[str, Tensor | float]:
        return {
            **{"u": 44.54, "v": 2.714, "w": 5.836, "p": 0.0, "q": 0.0, "r": 0.0},
            "phi": p["roll"] / DEGREES,
            "theta": p["pitch"] / DEGREES,
            "psi": p["heading"] / DEGREES,
            "height": START_HEIGHT,
            **TRIM,
            **{f"{surface}_rate": 0.0 for surface in TRIM},
            **{f"{surface}_command": angle for surface, angle in TRIM.items()},
            **{"roll_integral": 0.0, "pitch_integral": 0.0},
            **{"altitude_integral": TRIM_PITCH, "pitch_command": TRIM_PITCH},
        }

    def derivative(self, t: Tensor, x: Named, p: Named) -> Named:
        rates = self.airframe.rates(x, p["iyy"])
        for surface in TRIM:  # second-order servos, with a limit on their rate
            rate, friction = x[f"{surface}_rate"], 2 * SERVO_DAMPING * SERVO_FREQUENCY
            error = x[f"{surface}_command"] - x[surface]
            pull = saturate(SERVO_FREQUENCY**2 * error, friction * SERVO_RATE)
            rates[surface], rates[f"{surface}_rate"] = rate, pull - friction * rate
        return rates

    def update(self, t: Tensor, x: Named, p: Named) -> Named:
        speed = FEET * airspeed(x)
        per_speed = DEGREES / speed.clamp(min=100)  # degrees of flight path per ft/s across it
        sin_phi, cos_phi = x["phi"].sin(), x["phi"].cos()

        heading_error = TARGET_HEADING - DEGREES * x["psi"]
        heading_error = heading_error - 360 * (heading_error / 360 + 0.5).floor()
        bank = saturate(0.015 * speed * heading_error, 30)
        roll_error = saturate(bank - DEGREES * x["phi"], 6) - DEGREES * x["p"]
        aileron = saturate(3 * roll_error + x["roll_integral"], 15)

        sinking = x["v"] * sin_phi + x["w"] * cos_phi
        climb = FEET * (x["u"] * x["theta"].sin() - sinking * x["theta"].cos())
        path = saturate(
            (climb_command(FEET * (START_HEIGHT - x["height"])) - climb) * per_speed, 20
        )
        change = path + x["altitude_integral"] - x["pitch_command"]
        pitch_command = x["pitch_command"] + saturate(change, PERIOD * 6.44 * per_speed)

        pitch_rate = DEGREES * (x["q"] * cos_phi - x["r"] * sin_phi)
        wanted_rate = saturate(2 * (saturate(pitch_command, 20) - DEGREES * x["theta"]), 3)
        pitch_error = wanted_rate - pitch_rate
        elevator = saturate(2 * pitch_error + x["pitch_integral"], 20)

        rudder = saturate(32.2 * sin_phi * per_speed - DEGREES * x["r"], 25)
        return {
            "elevator_command": TRIM["elevator"] - elevator / DEGREES,
            "aileron_command": TRIM["aileron"] - aileron / DEGREES,
            "rudder_command": TRIM["rudder"] - rudder / DEGREES,
            "roll_integral": saturate(x["roll_integral"] + PERIOD * roll_error, 5),
            "pitch_integral": saturate(x["pitch_integral"] + 0.5 * PERIOD * pitch_error, 5),
            "altitude_integral": saturate(x["altitude_integral"] + 0.2 * PERIOD * path, 20),
            "pitch_command": pitch_command,
        }

    def outputs(self, t: Tensor, x: Named, p: Named) -> Named:
        return {"altitude": FEET * x["height"]}


def airspeed(x: Named) -> Tensor:
    """In m/s."""
    return (x["u"] ** 2 + x["v"] ** 2 + x["w"] ** 2).sqrt()


def saturate(value: Tensor, limit: Tensor | float) -> Tensor:
    """`value`, kept within plus and minus `limit`."""
    return value.clamp(-limit, limit)  # type: ignore[arg-type]


def climb_command(error: Tensor) -> Tensor:
    """`CLIMB_TABLE`, linear between its entries and level past its ends."""
    rate = torch.full_like(error, CLIMB_TABLE[0][1])
    for (left, low), (right, high) in pairwise(CLIMB_TABLE):
        rate = rate + (high - low) / (right - left) * (error.clamp(left, right) - left)
    return rate
