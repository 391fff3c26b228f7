"""The examples written by hand for one point at a time: the peers of the simulation benchmark.

Numba compiles them into parallel loops. The parts of `mrac` also serve the scipy peer.
"""

import math

import numpy as np
from numba import njit, prange

K = 180 / math.pi
FEET = 1 / 0.3048
RHO, G = 0.9862, 9.799
POWER = 0.7355 * (
    -326.5
    + 0.00412 * (22.643 + 7.4) * (1810.144 + 2010)
    + (408 - 0.0965 * 1810.144) * (1 - RHO / 1.225)
)
IX, IZ, IXZ = 5368.39, 11158.75, 117.64
OMEGA, FRICTION = 20 * math.pi, 2 * 0.7 * 20 * math.pi
TRIM = np.array([-0.0317657, -0.0320210, -0.0365180])
ERRORS = np.array([-544.0, -206, -116, -52, 52, 116, 206])
CLIMBS = np.array([-42.0, -26, -19, -13, 13, 19, 26])

inlined = njit(inline="always", fastmath=True, error_model="numpy")
parallel = njit(parallel=True, fastmath=True, error_model="numpy")


def _stepper(rates, size):
    """The 3/8 rule, in place, for `rates(y, held, out)`."""

    @inlined
    def step(y, held, dt, z, k1, k2, k3, k4):
        rates(y, held, k1)
        for i in range(size):
            z[i] = y[i] + dt * k1[i] / 3
        rates(z, held, k2)
        for i in range(size):
            z[i] = y[i] + dt * (k2[i] - k1[i] / 3)
        rates(z, held, k3)
        for i in range(size):
            z[i] = y[i] + dt * (k1[i] - k2[i] + k3[i])
        rates(z, held, k4)
        for i in range(size):
            y[i] += (k1[i] + 3 * (k2[i] + k3[i]) + k4[i]) * dt / 8

    return step


@inlined
def mrac_rates(y, held, out):
    x1, x2, m1, m2, w1, w2 = y[0], y[1], y[2], y[3], y[4], y[5]
    theta1, theta2, command, s11, s12, s22 = held
    e1, e2, reference = m1 - x1, m2 - x2, command - m1 - m2
    control = reference + 1.5 * e1 + 1.3 * e2 - w1 * x1 - w2 * x2
    tracking = -2 * (e1 / 3 + 25 / 39 * e2)
    out[0], out[1] = x2, (theta1 - 0.2) * x1 + (theta2 - 0.2) * x2 + control
    out[2], out[3] = m2, reference
    out[4] = tracking * x1 - 0.2 * (s11 * (w1 - theta1) + s12 * (w2 - theta2))
    out[5] = tracking * x2 - 0.2 * (s12 * (w1 - theta1) + s22 * (w2 - theta2))
    return out


@inlined
def mrac_command(tenths):
    if tenths < 20:
        return 1.0
    return 1.5 if 100 <= tenths < 120 else -1.5 if 200 <= tenths < 220 else 0.0


@inlined
def _least(a, b, c):
    return 0.5 * (a + c) - math.sqrt(0.25 * (a - c) ** 2 + b * b)


@inlined
def mrac_offer(x1, x2, stack, stored, s11, s12, s22):
    if x1 * x1 + x2 * x2 <= 1e-6:
        return stored, s11, s12, s22
    a, b, c = s11 + x1 * x1, s12 + x1 * x2, s22 + x2 * x2
    slot, best = stored, _least(s11, s12, s22)
    if stored == 20:
        for i in range(20):
            p, q = stack[0, i], stack[1, i]
            value = _least(a - p * p, b - p * q, c - q * q)
            if value > best:
                slot, best = i, value
        if slot == 20:
            return stored, s11, s12, s22
    p, q = stack[0, slot], stack[1, slot]
    stack[0, slot], stack[1, slot] = x1, x2
    return min(stored + 1, 20), a - p * p, b - p * q, c - q * q


_mrac_step = _stepper(mrac_rates, 6)


@parallel
def mrac(points):
    """The robustness `(n,)` of the example `mrac` at `points` `(n, 2)`."""
    result = np.empty(len(points))
    for row in prange(len(points)):
        y, z, stack = np.zeros(6), np.empty(6), np.zeros((2, 20))
        k1, k2, k3, k4 = np.empty(6), np.empty(6), np.empty(6), np.empty(6)
        stored, s11, s12, s22, worst = 0, 0.0, 0.0, 0.0, 0.0
        for tenths in range(400):
            stored, s11, s12, s22 = mrac_offer(y[0], y[1], stack, stored, s11, s12, s22)
            held = (points[row, 0], points[row, 1], mrac_command(tenths), s11, s12, s22)
            for _ in range(2):
                _mrac_step(y, held, 0.05, z, k1, k2, k3, k4)
                worst = max(worst, abs(y[2] - y[0]))
        result[row] = 1 - worst
    return result


@inlined
def _sat(value, limit):
    return min(max(value, -limit), limit)


@njit(fastmath=True, error_model="numpy")
def _aircraft_rates(y, held, out):
    u, v, w, p, q, r, phi, theta = y[0], y[1], y[2], y[3], y[4], y[5], y[6], y[7]
    de, da, dr, iy = y[10], y[11], y[12], held[3]
    speed = math.sqrt(u * u + v * v + w * w)
    a, b = math.atan2(w, u), math.asin(v / speed)
    pp, qq, rr = p * 7.315 / speed, q * 1.5875 / speed, r * 7.315 / speed
    d = 0.08696 + 191.18 * POWER / (RHO / 2 * speed**3)
    cx = -0.03554 + 0.00292 * a + 5.459 * a**2 - 5.162 * a**3 - 0.6748 * qq
    cx += 0.03412 * dr + 0.1161 * d + 0.1453 * a * d**2
    cy = -0.002226 - 0.7678 * b - 0.124 * pp + 0.3666 * rr
    cy += -0.02956 * da + 0.1158 * dr + 0.5238 * a * dr
    cz = -0.05504 - 5.578 * a + 3.442 * a**3 - 2.988 * qq
    cz += -0.398 * de - 15.93 * de * b**2 - 0.1563 * d
    cl = 0.000591 - 0.0618 * b - 0.5045 * pp + 0.1695 * rr
    cl += -0.09917 * da + 0.006934 * dr - 0.08269 * a * da - 0.01406 * a**2 * d
    cm = 0.09448 - 0.6028 * a - 2.14 * a**2 - 15.56 * qq
    cm += -1.921 * de + 0.6921 * b**2 - 0.3118 * rr - 0.07895 * d
    cn = -0.003117 + 0.006719 * b - 0.1585 * pp - 0.1112 * rr
    cn += -0.003872 * da - 0.08265 * dr + 0.1595 * qq + 0.1373 * b**3 - 0.003026 * d**3
    force = RHO / 2 * 23.23 * speed**2
    sp, cp, st, ct = math.sin(phi), math.cos(phi), math.sin(theta), math.cos(theta)
    out[0] = force * cx / 2288.231 - G * st + r * v - q * w
    out[1] = force * cy / 2288.231 + G * ct * sp + p * w - r * u
    out[2] = force * cz / 2288.231 + G * ct * cp + q * u - p * v
    hx, hy, hz = IX * p - IXZ * r, iy * q, IZ * r - IXZ * p
    rolling, yawing = force * 14.63 * cl - q * hz + r * hy, force * 14.63 * cn - p * hy + q * hx
    out[3] = (IZ * rolling + IXZ * yawing) / (IX * IZ - IXZ**2)
    out[4] = (force * 1.5875 * cm - r * hx + p * hz) / iy
    out[5] = (IXZ * rolling + IX * yawing) / (IX * IZ - IXZ**2)
    turn = (q * sp + r * cp) / ct
    out[6], out[7], out[8] = p + turn * st, q * cp - r * sp, turn
    out[9] = u * st - (v * sp + w * cp) * ct
    for i in range(3):
        pull = _sat(OMEGA**2 * (held[i] - y[10 + i]), FRICTION * 40 / K)
        out[10 + i], out[13 + i] = y[13 + i], pull - FRICTION * y[13 + i]


@inlined
def _climb_command(error):
    rate = CLIMBS[0]
    for i in range(6):
        slope = (CLIMBS[i + 1] - CLIMBS[i]) / (ERRORS[i + 1] - ERRORS[i])
        rate += slope * (min(max(error, ERRORS[i]), ERRORS[i + 1]) - ERRORS[i])
    return rate


@inlined
def _control(y, memory):
    """The three surfaces' commands. `memory` is the three integrators and the pitch command."""
    u, v, w, p, q, r, phi, theta = y[0], y[1], y[2], y[3], y[4], y[5], y[6], y[7]
    speed = FEET * math.sqrt(u * u + v * v + w * w)
    gain, sp, cp = K / max(speed, 100.0), math.sin(phi), math.cos(phi)
    heading = (112 - K * y[8] + 180) % 360 - 180
    roll = _sat(_sat(0.015 * speed * heading, 30.0) - K * phi, 6.0) - K * p
    aileron = _sat(3 * roll + memory[0], 15.0)
    climb = FEET * (u * math.sin(theta) - (v * sp + w * cp) * math.cos(theta))
    path = _sat((_climb_command(FEET * (2202 - y[9])) - climb) * gain, 20.0)
    memory[3] += _sat(path + memory[2] - memory[3], 0.025 * 6.44 * gain)
    pitch = _sat(2 * (_sat(memory[3], 20.0) - K * theta), 3.0) - K * (q * cp - r * sp)
    elevator, rudder = _sat(2 * pitch + memory[1], 20.0), _sat(32.2 * sp * gain - K * r, 25.0)
    memory[0] = _sat(memory[0] + 0.025 * roll, 5.0)
    memory[1] = _sat(memory[1] + 0.0125 * pitch, 5.0)
    memory[2] = _sat(memory[2] + 0.005 * path, 20.0)
    return TRIM[0] - elevator / K, TRIM[1] - aileron / K, TRIM[2] - rudder / K


@inlined
def _aircraft_start(point):
    y = np.zeros(16)
    y[0], y[1], y[2], y[9] = 44.54, 2.714, 5.836, 2202.0
    for i in range(3):
        y[6 + i], y[10 + i] = point[i] / K, TRIM[i]
    return y, np.array([0.0, 0.0, 7.4654, 7.4654])


_aircraft_step = _stepper(_aircraft_rates, 16)


@parallel
def autopilot(points):
    """The robustness `(n,)` of the example `autopilot` at `points` `(n, 4)`."""
    result = np.empty(len(points))
    for row in prange(len(points)):
        y, memory = _aircraft_start(points[row])
        z, k1, k2, k3, k4 = np.empty(16), np.empty(16), np.empty(16), np.empty(16), np.empty(16)
        worst = 0.0
        for _ in range(2000):
            de, da, dr = _control(y, memory)
            _aircraft_step(y, (de, da, dr, points[row, 3]), 0.025, z, k1, k2, k3, k4)
            worst = max(worst, abs(y[9] - 2202))
        result[row] = 35 - FEET * worst
    return result
